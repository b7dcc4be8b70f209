"""One named certificate on disk. Key and chain go live together, when one symbolic link is replaced.

certificates/NAME/N/    generation N: the previous pair, the live pair, or the staged key
live/NAME               a link to the live generation
"""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from agent.core.errors import EnrollError
from hsm.userfiles import durable

from .directory import State, check_name
from .generation import Generation
from .records import Damaged, FileNotes, read_bytes
from .settings import Settings


class CertificateStore:
    """Reading needs no lock; everything else needs the state's."""

    def __init__(self, state: State, name: str) -> None:
        self.state = state
        self.name = check_name(name)
        self.folder = state.certificates / name
        self.link = state.live / name

    def live(self) -> Generation | None:
        """Raises `Damaged` if the live files are not those that were installed."""
        if not os.path.lexists(self.link):
            return None
        number = self._live_number()
        if number:
            generation = Generation(self.folder / str(number))
            if generation.is_intact():
                return generation
        raise Damaged(f"the files in {self.link} are not those that were installed")

    def next(self) -> Generation | None:
        """The staged generation."""
        later = [self._open(number) for number in self._numbers() if number > self._live_number()]
        return next(filter(None, reversed(later)), None)

    def settings(self) -> Settings:
        """The newest that can be read."""
        for generation in reversed(self.generations()):
            return generation.settings
        if spare := self._spare().get("settings"):
            return Settings(**spare)
        raise Damaged(f"nothing in {self.folder} can be read.\nRun `pkenroll enroll` for it again")

    def generations(self) -> list[Generation]:
        return [generation for generation in map(self._open, self._numbers()) if generation]

    def status(self) -> FileNotes:
        return FileNotes(self.folder / "status.json")

    def prepare(self, settings: Settings, key_file: str, record: bytes | None = None) -> Generation:
        """The staged generation for these settings: the one that exists, or a new one in its place."""
        staged = self.next()
        if staged and staged.settings.same_order(settings) and record in (None, staged.record()):
            staged.change_settings(settings)
            return staged
        # A new number, so that what was staged, and its settings, last until these are safely written.
        for folder in (self.state.certificates, self.folder):
            durable.make_folder(folder, 0o755)
        number = max([self._live_number(), *self._numbers()]) + 1
        generation = Generation.create(self.folder / str(number), settings, key_file)
        if record is not None:
            durable.write(generation.key_file, record)
        self._remove([n for n in self._numbers() if self._live_number() < n < number])
        return generation

    def abandon(self) -> None:
        """Drop what is staged; without a live pair, the certificate itself."""
        self._remove([number for number in self._numbers() if number > self._live_number()])
        if not self._numbers() and not self._spare().values:
            shutil.rmtree(self.folder, ignore_errors=True)

    def discard_key(self) -> None:
        """The next order gets a fresh key."""
        staged = self.next()
        if staged and not staged.is_issued():
            staged.key_file.unlink(missing_ok=True)

    def go_live(self, generation: Generation) -> None:
        previous = self._live_number()
        self._keep_spare(generation)
        durable.make_folder(self.state.live, 0o755)
        with suppress(EnrollError, OSError):  # deploying reports it; the old pair must not be left to expire
            if any(each.settings.group for each in self.generations()):
                self.share(generation.settings.group)
        aside = self.state.live / f".{self.name}.new"
        aside.unlink(missing_ok=True)
        aside.symlink_to(Path("..", self.state.certificates.name, self.name, generation.folder.name))
        os.replace(aside, self.link)
        durable.sync_folder(self.state.live)
        if previous:
            self._remove([number for number in self._numbers() if number < min(previous, generation.number)])

    def share(self, group: str | None) -> None:
        """Let this group read the issued pairs. None takes back what a group was given."""
        from .access import share

        way = (self.state.root, self.state.live, self.state.certificates, self.folder)
        share([generation for generation in self.generations() if generation.is_issued()], group, way)

    def change_settings(self, live: Generation, settings: Settings) -> None:
        """For settings that need no new certificate."""
        if live.settings.group and not settings.group:
            self.share(None)
        live.change_settings(settings)

    def repair(self) -> str | None:
        """If the live pair is damaged or unlinked, make the newest sound pair live. Says what was done."""
        try:
            if live := self.live():
                self._keep_spare(live)
            if live or not any(generation.is_issued() for generation in self.generations()):
                return None
            damage = f"{self.link} was missing"
        except Damaged as error:
            damage = str(error)
        self._set_damage_aside()
        sound = [generation for generation in self.generations() if generation.is_intact()]
        if not sound:
            return f"{damage}, and no earlier pair is sound, so a new certificate is ordered"
        self.go_live(sound[-1])
        return f"{damage}, so the last sound pair is live"

    def remove(self) -> None:
        if self.link.is_symlink():
            self.link.unlink()
        shutil.rmtree(self.folder)

    def _set_damage_aside(self) -> None:
        """Keep it for the operator to look at, and stage its settings so that it is replaced."""
        number = self._live_number()
        if not number and not self.link.exists():
            return
        # Without a number, `live/NAME` is a folder: the state was copied by a tool that follows links.
        source, kept = self.folder / str(number) if number else self.link, self.folder / "damaged"
        if number and not self.next():
            self._stage_again(number)
        if source.exists():
            durable.make_folder(self.folder, 0o755)
            shutil.rmtree(kept, ignore_errors=True)
            source.rename(kept)
        if number:
            self.link.unlink()

    def _stage_again(self, number: int) -> None:
        """The previous pair may have older settings, and a kept key may have no other copy."""
        if broken := self._open(number):
            settings, key_file, record = broken.settings, broken.key_file.name, broken.record()
        elif key_file := self._spare().get("key_file"):
            settings = Settings(**self._spare().get("settings"))
            record = read_bytes(self.folder / str(number) / key_file)
        else:
            return
        self.prepare(settings, key_file, record if settings.keep_key else None)

    def _keep_spare(self, live: Generation) -> None:
        self._spare().set(settings=live.settings.stored(), key_file=live.key_file.name)

    def _spare(self) -> FileNotes:
        """A second copy of the live settings, so that losing the only generation does not end renewal."""
        return FileNotes(self.folder / "settings.json")

    def _live_number(self) -> int:
        try:
            return int(self.link.readlink().name)
        except (OSError, ValueError):
            return 0

    def _numbers(self) -> list[int]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        return sorted(int(name) for name in names if name.isdecimal())

    def _open(self, number: int) -> Generation | None:
        try:
            return Generation(self.folder / str(number))
        except Damaged:
            return None

    def _remove(self, numbers: list[int]) -> None:
        for number in numbers:
            shutil.rmtree(self.folder / str(number))


class HolderStore:
    """The store as `agent.core.holder.LocalHolder` sees it.

    `held` says how the key of a record is held, and `now` gives the CA's time if it is known.
    """

    def __init__(
        self,
        store: CertificateStore,
        settings: Settings,
        key_file: str,
        held: Callable[[bytes], str],
        now: Callable[[], int | None] = lambda: None,
    ) -> None:
        self._store = store
        self._settings = settings
        self._key_file = key_file
        self._held = held
        self._now = now

    def _next(self) -> Generation:
        return self._store.prepare(self._settings, self._key_file)

    def staged(self) -> bytes | None:
        return self._next().record()

    def stage(self, record: bytes) -> None:
        durable.write(self._next().key_file, record)

    def commit(self, record: bytes, chain: list[bytes]) -> None:
        generation = self._next()
        generation.write_chain(record, chain, self._held(record), self._now())
        if not generation.is_intact():
            raise EnrollError(f"what was written to {generation.folder} does not read back")
        self._store.go_live(generation)
