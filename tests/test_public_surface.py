"""What users may rely on, pinned in public_surface.txt. Once released, a line may gain but never lose.

After adding something public: python -m tests.test_public_surface > tests/public_surface.txt
"""

import contextlib
import dataclasses
import importlib
import inspect
import re
import tempfile
from pathlib import Path
from unittest import mock

import click

from hsm.userfiles.settings import Table
from tools.reference import commands

PACKAGES = (
    "agent.host",
    "agent.device",
    "agent.simulator",
    "authority",
    "hsm",
    "firmware_shims.mlkem",
    "pkenroll",
)


def parameters(function):
    """Names and kinds, and which have defaults."""
    plain = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(plain)).replace("Ellipsis", "...")


def names():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            has_own_call = not inspect.isclass(value) or "__init__" in vars(value)
            yield path + (parameters(value) if has_own_call else "")
            for member, found in vars(value).items() if inspect.isclass(value) else ():
                if not member.startswith("_") and (inspect.isfunction(found) or isinstance(found, property)):
                    yield f"{path}.{member}" + (parameters(found) if inspect.isfunction(found) else "")


def flags():
    for context in commands():
        yield context.command_path
        for parameter in context.command.params:
            spelt = parameter.opts if isinstance(parameter, click.Option) else [parameter.name.upper()]
            yield from (f"{context.command_path} {each}" for each in spelt)


def settings():
    """The keys that each reader allows, seen as it reads a file that has every section."""
    import board_configs
    from agent.gateway import fleet
    from agent.gateway.settings import read_settings
    from agent.host.options import read_config
    from authority import create

    seen, real = set(), Table.__init__

    def record(self, file, values, known, prefix=""):
        known = list(known)
        seen.update(f"{file.name} {prefix}{key}" for key in known)
        real(self, file, values, known, prefix)

    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        mock.patch.object(Table, "__init__", record),
    ):
        create(Path("ca"), ["127.0.0.1"], settings="[profiles.NAME]")
        fleet.new_secret(Path("secret"))
        gateway = 'ca = "https://127.0.0.1/"\ntrust = "ca/root.pem"\nfleet_secrets = "secret"\n'
        for file, text, read in (
            ("enroll.toml", "", read_config),
            ("gateway.toml", gateway + '[serial.NAME]\nports = "/none"', read_settings),
            ("board.toml", 'architecture = "x64"', lambda path: board_configs.load(str(path))),
        ):
            Path(file).write_text(text)
            read(Path(file))
    return sorted(seen)


def outputs():
    from agent.host.health import STATES, Health
    from authority.server import routes

    yield from (f"route {re.sub(r'[(][^()]*[)]', '*', route.pattern)}" for route in routes._ROUTES)
    yield from (f"status field {field.name}" for field in dataclasses.fields(Health))
    yield from (f"status state {state}: {status}" for state, status in STATES.items())


def surface():
    return [*names(), *flags(), *settings(), *outputs()]


def test_the_public_names_flags_settings_and_routes_are_those_pinned():
    assert surface() == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*surface(), sep="\n")
