"""What the flow remembers between runs."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Notes:
    """JSON values by name. These last as long as the object; a subclass that overrides `save` keeps them."""

    def __init__(self, values: "dict[str, Any] | None" = None) -> None:
        self.values = values or {}

    def get(self, name: str) -> "Any":
        return self.values.get(name)

    def set(self, **changes: "Any") -> None:
        """Change several values in one write. None removes one."""
        if any(self.values.get(name) != value for name, value in changes.items()):
            self.values.update(changes)
            self.values = {name: value for name, value in self.values.items() if value is not None}
            self.save()

    def save(self) -> None:
        pass
