"""Locks that do for SQLite what its own cannot be trusted to.

SQLite marks a file as in use with POSIX locks, and a process loses all of those on a file when it
closes any descriptor of it, as a checksum or a copy does. The next connection to close then
believes itself the last, and deletes the live log. So we lock the same bytes again, with locks that
belong to a descriptor and not to the process. Linux has those.
"""

import os
import struct
import sys
from pathlib import Path
from typing import ClassVar, TypeAlias

if sys.platform == "linux":
    import fcntl

AVAILABLE = sys.platform == "linux"
Span: TypeAlias = tuple[int, int]  # the first byte, and how many
Identity: TypeAlias = tuple[int, int]  # a file's device and inode
# The bytes that SQLite locks for as long as it has a store open: of the store, and of its -shm.
STORE_BYTES, INDEX_BYTES = (0x40000002, 510), (128, 1)
_FLOCK = struct.Struct("hhqqi4x")


def identity_of(path: Path) -> Identity | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino


class Guard:
    """One for each file, shared within the process, since to close a second descriptor would drop
    SQLite's locks. The caller keeps two threads from making or releasing guards at once.
    """

    _open: ClassVar[dict[Identity, "Guard"]] = {}

    def __init__(self, path: Path, identity: Identity, span: Span) -> None:
        self._descriptor, self._identity, self._span = os.open(path, os.O_RDONLY), identity, span
        self.users = self._holders = 0

    @classmethod
    def of(cls, path: Path, span: Span) -> "Guard | None":
        """None if there is no such file, or no such locks. Call `release` when done with it."""
        if not (AVAILABLE and (identity := identity_of(path))):
            return None
        if identity not in cls._open:
            try:
                cls._open[identity] = cls(path, identity, span)
            except FileNotFoundError:
                return None
        cls._open[identity].users += 1
        return cls._open[identity]

    def release(self) -> None:
        self.users -= 1
        if not self.users:
            self._close()

    def _close(self) -> None:
        del self._open[self._identity]
        os.close(self._descriptor)

    def hold(self) -> None:
        if not self._holders:
            self._lock(fcntl.F_OFD_SETLKW, fcntl.F_RDLCK)
        self._holders += 1

    def let_go(self) -> None:
        self._holders -= 1
        if not self._holders:
            self._lock(fcntl.F_OFD_SETLK, fcntl.F_UNLCK)

    @property
    def is_in_use(self) -> bool:
        """By any connection of any process."""
        return self._holders > 0 or self._lock(fcntl.F_OFD_GETLK, fcntl.F_WRLCK) != fcntl.F_UNLCK

    def byte_at(self, offset: int) -> bytes:
        return os.pread(self._descriptor, 1, offset)

    def _lock(self, command: int, kind: int) -> int:
        asked = _FLOCK.pack(kind, os.SEEK_SET, *self._span, 0)
        return _FLOCK.unpack(fcntl.fcntl(self._descriptor, command, asked))[0]

    @classmethod
    def forget_all(cls) -> None:
        """In a forked child, which shares its parent's locks, and so must not undo them."""
        for guard in [*cls._open.values()]:
            cls._close(guard)
