"""Compiling the modules of one role and its key types for one architecture."""

import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from agent.core.errors import ConfigError, EnrollError
from agent.core.holder.key_set import key_set
from board_configs import Board
from hsm.algorithms import algorithm

from . import launchers, linker, sources

KEY_TYPES = ("p256", "ml-kem-512", "ml-kem-768", "ml-kem-1024")
MPY_VERSION = (6, 3)  # of the .mpy format, from MicroPython 1.23 on

# What is imported only on use, by the part that uses it.
PARTS = {
    "device": (
        "agent.device.provisioning",
        "agent.device.sleep",
        "agent.core.holder.certificate",
        "firmware_shims.clock",
    ),
    "serial": ("agent.device.relay", "firmware_shims.ports"),
    "tcp": ("agent.device.dial",),
    "https": ("agent.device.standalone", "firmware_shims.p256"),
    "http-01": ("agent.device.http01",),
    "ntp": ("firmware_shims.net.sntp",),
    "wifi": ("firmware_shims.net.wifi",),
    "ec": ("agent.core.holder.csr", "firmware_shims.p256"),
    "ml-kem": ("firmware_shims.mlkem", "firmware_shims.hpke"),
    "attest": ("agent.core.holder.packed", "firmware_shims.p256"),
}

_MANIFEST = '# Include this in a board\'s manifest to freeze pkenroll into its firmware.\nfreeze_mpy("lib")\n'


@dataclass(frozen=True)
class Features:
    """`link` is "serial" or "tcp" to a gateway, or "https" to the CA. `more` names further PARTS."""

    key_type: str | tuple[str, ...] = "p256"
    link: str = "serial"
    attest: bool = False
    more: frozenset[str] = frozenset()

    def parts(self, board: Board) -> frozenset[str]:
        if board.network == "none" and self.link != "serial":
            raise ConfigError(
                f"the {board.description} has no network.\nPut it behind a gateway, on a serial line"
            )
        families = {algorithm(name).family for name in board_key_types(self.key_type)}
        optional = {"attest": self.attest, "wifi": board.network == "wifi" and self.link != "serial"}
        return self.more | families | {"device", self.link} | {part for part in optional if optional[part]}


def board_key_types(given: str | Sequence[str]) -> tuple[str, ...]:
    """The usual names of one key type or of two, in their order."""
    names = key_set(given)
    for name in names:
        if name not in KEY_TYPES:
            raise ConfigError(f"a board cannot hold {name} keys.\nUse one of: {', '.join(KEY_TYPES)}")
    return names


@dataclass(frozen=True)
class Bundle:
    """`files` are the compiled modules, by their path under lib/."""

    board: Board
    files: dict[str, bytes]

    @property
    def size(self) -> int:
        return sum(map(len, self.files.values()))

    def write(self, folder: Path) -> None:
        """lib/, main.py, a package.json for mip and a manifest.py for freezing. Replaces an earlier build."""
        package = {"urls": [[name, f"lib/{name}"] for name in self.files], "version": version("pkenroll")}
        contents = {f"lib/{name}": data for name, data in self.files.items()}
        contents["main.py"] = launchers.main(locked=False)
        contents["manifest.py"] = _MANIFEST.encode()
        contents["package.json"] = json.dumps(package, indent=1).encode() + b"\n"
        if folder.is_dir() and any(folder.iterdir()):
            _clear_earlier_build(folder)
        for name in sorted(contents, key=lambda name: name != "manifest.py"):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(contents[name])


def _clear_earlier_build(folder: Path) -> None:
    manifest, main = folder / "manifest.py", folder / "main.py"
    if (
        not manifest.is_file()
        or manifest.read_bytes() != _MANIFEST.encode()
        or (main.is_file() and not launchers.is_ours(main.read_bytes()))
    ):
        raise ConfigError(f"{folder} holds files that are not from a build.\nName a new or empty folder")
    for package in sources.PACKAGES:
        for stale in (folder / "lib" / package).rglob("*.mpy"):
            stale.unlink()


def compiled_name(source: Path) -> str:
    return source.with_suffix(".mpy").as_posix()


def sign_of(part: str) -> Path:
    """An empty module, which shows that a board has this part."""
    return Path("agent", f"has_{part.replace('-', '_')}.py")


def modules(board: Board, parts: frozenset[str]) -> list[str]:
    wanted = [module for part in sorted(parts) for module in PARTS[part]]
    if "ec" in parts and board.network != "none":
        wanted.append("agent.device.tls")
        if board.tls_reserve and "https" not in parts:
            wanted.append("agent.device.relayed_reserve")
    return wanted


def build(board: Board, features: Features) -> Bundle:
    return build_parts(board, features.parts(board))


def build_parts(board: Board, parts: frozenset[str]) -> Bundle:
    with TemporaryDirectory() as scratch:
        texts = linker.link(sources.gather(modules(board, parts), board.architecture.startswith("arm")))
        texts |= {sign_of(part): "" for part in parts}
        files = {compiled_name(path): _compile(board, path, texts[path], Path(scratch)) for path in texts}
    return Bundle(board, files)


def _compile(board: Board, path: Path, text: str, scratch: Path) -> bytes:
    import mpy_cross

    source, target = scratch / "module.py", scratch / "module.mpy"
    source.write_text(text, "utf-8")
    # Freezing takes a module's name from -s. -O3 leaves out line numbers, which a board would hold in RAM.
    options = [f"-march={board.architecture}", "-O3", "-s", path.as_posix(), "-o", str(target), str(source)]
    result = subprocess.run([mpy_cross.mpy_cross, *options], capture_output=True, text=True)
    if result.returncode:
        cause = result.stderr.strip().rpartition("\n")[2]
        raise EnrollError(f"mpy-cross cannot compile {path} for {board.architecture}: {cause}")
    compiled = target.read_bytes()
    # Only a file with native code states the minor version.
    if compiled[1] != MPY_VERSION[0] or (compiled[2] and compiled[2] & 3 != MPY_VERSION[1]):
        raise ConfigError(
            f"mpy-cross {version('mpy-cross')} writes a .mpy format that the boards cannot load.\n"
            "Install mpy-cross 1.28, or a later pkenroll"
        )
    return compiled
