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
from typing import ClassVar, NamedTuple, TypeAlias

if sys.platform == "linux":
    import fcntl

AVAILABLE = sys.platform == "linux"
Identity: TypeAlias = tuple[int, int]  # a file's device and inode
_FLOCK = struct.Struct("hhqqi4x")  # C's struct flock: kind, whence, start, length and process


class Span(NamedTuple):
    """Some bytes of a file."""

    start: int
    length: int


# The bytes that SQLite locks for as long as it has a store open.
STORE_BYTES = Span(0x40000002, 510)
INDEX_BYTES = Span(128, 1)  # of the log's index, which is the -shm file


def identity_of(path: Path) -> Identity | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino


class Guard:
    """Our own lock on a file's span, and a way to see whether anyone has one.

    There is one for each file, shared within the process, since to close a second descriptor would
    drop SQLite's locks. The caller keeps two threads from making or releasing guards at once.
    """

    _open: ClassVar[dict[Identity, "Guard"]] = {}

    def __init__(self, path: Path, identity: Identity, span: Span) -> None:
        self._descriptor = os.open(path, os.O_RDONLY)
        self._identity = identity
        self._span = span
        self.users = 0  # who have it from `of`, and keep its descriptor open
        self._holders = 0  # those of them who keep it locked

    @classmethod
    def of(cls, path: Path, span: Span) -> "Guard | None":
        """The file's guard, to `release` when done. None without such a file, or such locks."""
        identity = identity_of(path) if AVAILABLE else None
        if identity is None:
            return None
        if identity not in cls._open:
            try:
                cls._open[identity] = cls(path, identity, span)
            except FileNotFoundError:
                return None
        guard = cls._open[identity]
        guard.users += 1
        return guard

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
        """Whether any connection of any process has the file open."""
        if self._holders:
            return True
        in_the_way = self._lock(fcntl.F_OFD_GETLK, fcntl.F_WRLCK)  # this only asks
        return in_the_way != fcntl.F_UNLCK

    def byte_at(self, offset: int) -> bytes:
        return os.pread(self._descriptor, 1, offset)

    def _lock(self, command: int, kind: int) -> int:
        """Run a command for a kind of lock. Returns the kind that the system answers with."""
        request = _FLOCK.pack(kind, os.SEEK_SET, self._span.start, self._span.length, 0)
        answered_kind, *_ = _FLOCK.unpack(fcntl.fcntl(self._descriptor, command, request))
        return answered_kind

    @classmethod
    def forget_all(cls) -> None:
        """In a forked child, which shares its parent's locks, and so must not undo them."""
        for guard in [*cls._open.values()]:
            cls._close(guard)
