"""The [factory.NAME] sections."""

from dataclasses import dataclass
from pathlib import Path

from hsm.userfiles.settings import Table

from ..errors import UsageError
from ..pki.identifiers import parse_pattern
from .values import check_name, spelling

FACTORY_TYPES = ("permanent-identifier", "dns", "ip")
FACTORY_SOURCES = ("serial-number", "common-name", "alternative-name", "list")


@dataclass(frozen=True)
class FactorySection:
    """An outside root. `identifier` is one of FACTORY_SOURCES; {} in `template` is what is found there."""

    name: str
    roots: tuple[Path, ...]
    allow: tuple[str, ...]
    identifier: str
    template: str
    key_list: tuple[Path, ...]
    crls: tuple[Path, ...]


def read_factories(top: Table) -> tuple[FactorySection, ...]:
    tables = top.tables("factory", ("roots", "allow", "identifier", "template", "list", "crls"))
    return tuple(_factory(top, name, table) for name, table in tables.items())


def _factory(top: Table, name: str, table: Table) -> FactorySection:
    check_name(top, "factory", name)
    source = spelling(table, "identifier", table.text("identifier"), FACTORY_SOURCES)
    if source != "list" and "list" in table:
        raise table.error("list", 'is read only with identifier = "list"')
    template = table.text("template", "")
    if template and (template.count("{}") != 1 or "*" in template):
        raise table.error("template", 'needs one {} and no *, as in "dns:{}.plant.example"')
    return FactorySection(
        name,
        _paths(table, "roots"),
        tuple(_factory_pattern(table, "allow", text) for text in _filled(table, "allow")),
        source,
        template and _factory_template(table, template),
        _paths(table, "list") if source == "list" else (),
        _paths(table, "crls") if table.texts("crls", []) else (),
    )


def _filled(table: Table, key: str) -> list[str]:
    if not (texts := table.texts(key)) or not all(texts):
        raise table.error(key, "is empty")
    return texts


def _paths(table: Table, key: str) -> tuple[Path, ...]:
    return tuple(table.file.parent / Path(text).expanduser() for text in _filled(table, key))


def _factory_template(table: Table, text: str) -> str:
    return _factory_pattern(table, "template", text.replace("{}", "*")).replace("*", "{}")


def _factory_pattern(table: Table, key: str, text: str) -> str:
    try:
        pattern = parse_pattern(text)
    except UsageError as error:
        raise table.error(key, f"is wrong: {error}") from None
    if pattern.partition(":")[0] not in FACTORY_TYPES:
        raise table.error(key, f"cannot hold {text!r}: a factory root gives only {', '.join(FACTORY_TYPES)}")
    return pattern
