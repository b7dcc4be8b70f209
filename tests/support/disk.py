"""A disk whose power fails, or which fills, at a chosen write."""

import contextlib
import errno
import os
import shutil
import stat

import pytest

NEEDS_SPACE = ("open", "fsync", "mkdir", "symlink")


class PowerCut(BaseException):
    pass


class Disk:
    """Fails the n-th change under `root` and all after it, and knows what had reached the medium by then."""

    def __init__(self, root, fail_at, error):
        self.root, self.fail_at, self.error = root, fail_at, error
        self.count, self.failed = 0, False
        self._synced, self._pins = {}, []
        for path in [root, *root.rglob("*")]:
            if not path.is_symlink():
                self._sync(str(path))

    def _sync(self, path):
        """A file's bytes, or a folder's entries, are now safe."""
        if not os.path.isdir(path):
            with open(path, "rb") as file:
                self._synced[os.stat(path).st_ino] = file.read()
            return
        entries = self._synced[os.stat(path).st_ino] = {}
        for entry in os.scandir(path):
            self._pins.append(os.open(entry.path, os.O_PATH | os.O_NOFOLLOW))  # so no inode number is reused
            entries[entry.name] = os.readlink(entry) if entry.is_symlink() else entry.stat()

    def _guard(self, operation, real):
        def guarded(target, *arguments, **options):
            path = os.readlink(f"/proc/self/fd/{target}") if operation == "fsync" else str(target)
            path = str(arguments[0]) if operation == "symlink" else path
            ours = path.startswith(str(self.root)) or options.get("dir_fd") is not None
            is_change = operation != "open" or arguments[0] & os.O_WRONLY
            is_change = is_change and (operation != "unlink" or "dir_fd" in options or os.path.lexists(path))
            if ours and is_change and (self.error is PowerCut or operation in NEEDS_SPACE):
                self.count += 1
                if self.count >= self.fail_at:
                    if operation == "fsync" and not self.failed and os.path.isfile(path):
                        os.truncate(path, os.path.getsize(path) // 2)  # a torn write
                    self.failed = True
                    raise PowerCut if self.error is PowerCut else OSError(errno.ENOSPC, "No space left", path)
            if ours and operation == "fsync":
                return self._sync(path)
            return real(target, *arguments, **options)

        return guarded

    @contextlib.contextmanager
    def failing(self):
        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(self.error):
            for operation in (*NEEDS_SPACE, "replace", "rename", "unlink", "rmdir"):
                patch.setattr(os, operation, self._guard(operation, getattr(os, operation)))
            yield
        for descriptor in self._pins:
            os.close(descriptor)

    def lose_what_was_not_synced(self):
        inode = self.root.stat().st_ino
        shutil.rmtree(self.root)
        self._restore(self.root, inode)

    def _restore(self, folder, inode):
        folder.mkdir()
        for entry, found in self._synced.get(inode, {}).items():
            if isinstance(found, str):
                (folder / entry).symlink_to(found)
            elif stat.S_ISDIR(found.st_mode):
                self._restore(folder / entry, found.st_ino)
            else:
                (folder / entry).write_bytes(self._synced.get(found.st_ino, b""))
