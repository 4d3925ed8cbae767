"""A private folder of bounded size, whose entries are read whole or not at all."""

import contextlib
import hashlib
import os
import pathlib
import re
import stat
import tempfile

# The most bytes in the folder of `use_cache`.
_STORED_BYTES = 10**9

_CHECKSUM_BYTES = hashlib.sha256().digest_size
#: An entry, or one that is being written. No other file is ever deleted.
_OURS = re.compile(r"[0-9a-f]{64}\.jaxband(\.\w+\.partial)?")


def _is_private(status: os.stat_result) -> bool:
    """Whether the user alone can write to it. Windows does not say so in a file's mode."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


class Folder:
    """Bytes by key, where a key is 64 hexadecimal digits. Once it is open, nothing raises."""

    def __init__(self, path: pathlib.Path, capacity: int = _STORED_BYTES) -> None:
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = path.stat()
        except OSError as error:
            raise ValueError(
                f"path={str(path)!r} cannot be used as a folder: {error.strerror}. Name another."
            ) from None
        if not _is_private(status):
            raise ValueError(
                f"path={str(path)!r} is a folder that other users can write to, and stored "
                "programs are run as code. Name a new folder, or one that only you can write to."
            )
        self.path = path.resolve()
        self.capacity = capacity

    def _entry(self, key: str) -> pathlib.Path:
        return self.path / f"{key}.jaxband"

    def read(self, key: str) -> bytes | None:
        """What was written under the key; None if that is missing, damaged or not the user's."""
        try:
            with self._entry(key).open("rb") as file:
                # The folder may have been swapped for another since it was opened.
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum = file.read(_CHECKSUM_BYTES)
                contents = file.read()
        except OSError:
            return None
        if checksum != _checksum(key, contents):
            return None
        with contextlib.suppress(OSError):
            os.utime(self._entry(key))  # Entries leave in the order of their last use.
        return contents

    def write(self, key: str, contents: bytes) -> None:
        """Store the contents if the disk allows, and make room for them."""
        size = _CHECKSUM_BYTES + len(contents)
        if size > self.capacity:
            return
        with contextlib.suppress(OSError):
            self._shrink_to(self.capacity - size)
            self._replace(self._entry(key), _checksum(key, contents) + contents)

    def _replace(self, entry: pathlib.Path, contents: bytes) -> None:
        """Write under a name of its own and then rename, so that no reader sees a part."""
        descriptor, partial = tempfile.mkstemp(".partial", f"{entry.name}.", self.path)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(contents)
            os.replace(partial, entry)
        finally:
            pathlib.Path(partial).unlink(missing_ok=True)

    def _shrink_to(self, room: int) -> None:
        """Delete the entries that were used longest ago, until the others fit."""
        files = []
        for path in self.path.iterdir():
            if _OURS.fullmatch(path.name):
                with contextlib.suppress(FileNotFoundError):  # Another process may delete it.
                    status = path.stat()
                    files.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > room:
                path.unlink(missing_ok=True)
