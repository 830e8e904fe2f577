"""A connection to a store, which stays safe whatever its host process does.

It guards the files against other connections, knows when they are no longer those at the store's
path, and is closed before a fork, since SQLite's state must not cross one.
"""

import ctypes
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Final, NamedTuple, TypeAlias

from stream_cred.errors import StoreError
from stream_cred.store import sqlite_file
from stream_cred.store.guards import INDEX_BYTES, STORE_BYTES, Guard, Identity, Span, identity_of
from stream_cred.store.tuning import TUNING

# A file's identity, time of last change, and size. Each read of a premium takes two stamps, so it
# is a plain tuple, which is the quickest to make.
Stamp: TypeAlias = tuple[Identity, int, int]
_IDENTITY: Final = 0
_MODIFIED: Final = 1

_SMALLEST_COMMIT = 2**13  # bytes that it adds to the log
_COARSEST_CLOCK = 2 * 10**9  # nanoseconds within which two changes may leave the same time
_MODE_BYTE = 18  # of a SQLite file
_IN_LOG_MODE = b"\x02"

_opening = threading.RLock()  # held while any store is being opened or closed
_stores: "weakref.WeakSet[OpenStore]" = weakref.WeakSet()
_inherited: set[Identity] = set()  # stores that were in use when this process was forked
_forking = threading.local()  # has the locks that a thread holds while it forks


class _Files(NamedTuple):
    """A store's file and its two side files."""

    store: Path
    log: Path  # the write-ahead log, which has the latest commits
    log_index: Path

    @classmethod
    def of(cls, path: Path) -> "_Files":
        real = path.resolve()
        return cls(real, Path(f"{real}-wal"), Path(f"{real}-shm"))


def _stamp_of(name: str) -> Stamp | None:
    try:
        status = os.stat(name)  # noqa: PTH116 (each commit comes here, and text is quicker)
    except OSError:
        return None
    return (status.st_dev, status.st_ino), status.st_mtime_ns, status.st_size


class OpenStore:
    """A store that is open. Hold `busy` around each use, so that a fork waits for it."""

    def __init__(self, path: Path, readonly: bool) -> None:
        self.connection: sqlite3.Connection | None = None
        self.path = path  # as messages name it
        self._name = str(path.absolute())  # the same from any working folder
        self._readonly = readonly
        self.busy = threading.Lock()
        self.lost: str | None = None  # why a writer can no longer be used
        self.stamp: Stamp | None = None  # as this connection last left or found the file
        self._log_bytes = TUNING.longest_log_bytes  # a writer before may have left a long log
        self._identities: dict[Path, Identity | None] = {}  # of the files that it has open
        self._folder = ""
        self._quiet_folder: Stamp | None = None  # as it was when the files were last checked
        self._guards: list[Guard] = []
        with self.busy:
            _stores.add(self)
            self.connect()

    def __del__(self) -> None:
        self.disconnect()

    def execute(self, *statement: Any) -> sqlite3.Cursor:
        assert self.connection
        return self.connection.execute(*statement)

    def connect(self) -> None:
        path = Path(self._name)
        with _opening, _explaining_os_errors(self.path), _side_files_checked(self.path, path):
            before = self.look()
            self.connection = sqlite_file.connect(self.path, path, self._readonly)
            try:
                self.guard()
            except BaseException:
                self.disconnect()
                raise
            # A reader must notice a change that came while it connected. A writer made it itself.
            self.stamp = before if self._readonly else self.look()

    def guard(self) -> None:
        """Note which files are open, and guard them if the store has a log. Before it has one
        there is nothing to lose, and a guard would stop the first commit.
        """
        files = _Files.of(Path(self._name))
        with _opening:
            with sqlite_file.translated(self.path):
                self.execute("SELECT count(*) FROM sqlite_master").fetchall()  # opens the log
                [(mode,)] = self.execute("PRAGMA journal_mode")
            if mode == "wal":
                self._hold(Guard.of(files.store, STORE_BYTES))
                self._hold(Guard.of(files.log_index, INDEX_BYTES))
            self._identities = {file: identity_of(file) for file in files}
            self._folder = str(files.store.parent)
            self._quiet_folder = None

    def _hold(self, guard: Guard | None) -> None:
        if guard:
            guard.hold()
            self._guards.append(guard)

    def disconnect(self) -> None:
        """Close the connection.

        A writer first empties the log into the file. So does a reader whose file has left its path,
        which keeps that file whole, and keeps its log from being applied to another.
        """
        connection = self.connection
        if connection is None:
            return
        with _opening:
            if not self._readonly or self.is_replaced(self.look()):
                with suppress(sqlite3.Error):
                    connection.rollback()
                    self.empty_log()
            guards = self._guards
            self._guards = []
            self.connection = None
            # Unlock first, so that SQLite can see whether it is the last. Close our descriptors
            # last, since that drops SQLite's locks.
            for guard in guards:
                guard.let_go()
            connection.close()
            for guard in guards:
                guard.release()
            if not self._readonly:
                self.note_own_write()

    def note_own_write(self) -> None:
        now = self.look()
        if not self.is_replaced(now):
            self.stamp = now

    def note_commit(self, size: int) -> None:
        """Move the log into the file when it is long. SQLite would do that unasked, and its
        writing could then not be told from another program's.
        """
        self._log_bytes += _SMALLEST_COMMIT + size
        if self._log_bytes >= TUNING.longest_log_bytes and self.look() == self.stamp:
            self._log_bytes = 0
            with suppress(sqlite3.Error):  # all is safe in the log
                self.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            self.note_own_write()

    def empty_log(self) -> bool:
        """Move the whole log into the file. Returns False if a reader is in the way."""
        self.execute("PRAGMA busy_timeout = 0")
        try:
            [(was_blocked, _, _)] = self.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            return not was_blocked
        finally:
            self.execute(f"PRAGMA busy_timeout = {sqlite_file.PATIENCE * 1000}")

    def look(self) -> Stamp | None:
        """The stamp of the file that is at the store's path, if any is."""
        return _stamp_of(self._name)

    def is_replaced(self, now: Stamp | None) -> bool:
        return now is None or self.stamp is None or now[_IDENTITY] != self.stamp[_IDENTITY]

    def has_its_files(self) -> bool:
        """Whether the files that it has open are still those at their paths.

        Once the log's times have been asked for, Linux writes them with the next commit, which
        then takes 40% longer. So the log is looked at only when its folder has changed.
        """
        folder = _stamp_of(self._folder)
        if folder and folder == self._quiet_folder:
            return True
        if any(identity_of(file) != identity for file, identity in self._identities.items()):
            return False
        if folder and time.time_ns() - folder[_MODIFIED] > _COARSEST_CLOCK:
            self._quiet_folder = folder
        return True

    def lose(self, why: str) -> StoreError:
        """Give up a writer for good. Returns the error to raise."""
        self.lost = f"{self.path} {why}"
        self.disconnect()
        return StoreError(self.lost)

    def after_fork(self) -> None:
        """Let go of the parent's connection, in the child. A reader connects again by itself."""
        self.busy = threading.Lock()
        if self.connection:  # to close it here could undo the parent's work, so it never is
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.connection))
            if self.stamp:
                _inherited.add(self.stamp[_IDENTITY])
            self.connection = None
            self._guards = []
        if not self._readonly:
            self.lost = (
                f"{self.path} was opened for writing before this process was forked, and only its "
                "parent may use that engine. Open the store after the fork."
            )


def is_vacant(path: Path) -> bool:
    """Whether there is no store here yet: no file, or one whose making was interrupted."""
    if not path.exists():
        return True
    with _opening, _explaining_os_errors(path), _side_files_checked(path, path):
        return sqlite_file.is_empty(path)


@contextmanager
def _explaining_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"{path} cannot be opened: {error}. Check its permissions.") from None


@contextmanager
def _side_files_checked(shown: Path, path: Path) -> Iterator[None]:
    """Raise unless the side files at a store's path are its own, before a block that opens it.

    SQLite pairs a file with its log by name alone. Every connection locks both, so if only one is
    in use, they do not belong together. `shown` is the path as messages name it.
    """
    files = _Files.of(path)
    if identity_of(files.store) in _inherited:
        raise StoreError(
            f"{shown} was in use on another thread when this process was forked, so it cannot be "
            "opened safely here. Start the process afresh, as multiprocessing's spawn does."
        )
    with ExitStack() as stack:

        def guard_of(file: Path, span: Span) -> Guard | None:
            guard = Guard.of(file, span)
            if guard:
                stack.callback(guard.release)
            return guard

        # Another process that is opening or closing the store has only one locked for a moment.
        deadline = time.monotonic() + TUNING.settling_seconds
        store = guard_of(files.store, STORE_BYTES) if files.store.is_file() else None
        while not _settle_side_files(files, store, guard_of(files.log_index, INDEX_BYTES)):
            if time.monotonic() > deadline:
                raise StoreError(
                    f"{shown} was moved, linked or replaced while it was open elsewhere, or lost "
                    "its side files. Close every engine that has it open, and try again."
                )
            time.sleep(TUNING.poll_seconds)
        yield


def _settle_side_files(files: _Files, store: Guard | None, index: Guard | None) -> bool:
    """Whether the store is safe to open. If another file left an empty log, that is deleted."""
    index_was_in_use = _is_in_use(index)
    store_in_use = _is_in_use(store)
    index_in_use = _is_in_use(index)
    if index_in_use != index_was_in_use:  # so the answers are not of one moment
        return False
    if store_in_use == index_in_use:
        return True
    if store_in_use and not _has_log_mode(store):  # as during its first commit
        return True
    if index_in_use and not (files.log.exists() and files.log.stat().st_size):
        files.log.unlink(missing_ok=True)
        files.log_index.unlink(missing_ok=True)
        return True
    return False


def _is_in_use(guard: Guard | None) -> bool:
    return guard is not None and guard.is_in_use


def _has_log_mode(store: Guard | None) -> bool:
    return store is not None and store.byte_at(_MODE_BYTE) == _IN_LOG_MODE


def _before_fork() -> None:
    """Disconnect each store. One that stays busy is left open, and the child keeps away from it."""
    _forking.held = ExitStack()
    deadline = time.monotonic() + TUNING.settling_seconds
    for store in list(_stores):
        if store.busy.acquire(timeout=max(deadline - time.monotonic(), 0)):
            _forking.held.callback(store.busy.release)
            store.disconnect()
    if _opening.acquire(timeout=TUNING.settling_seconds):
        _forking.held.callback(_opening.release)


def _after_fork_in_child() -> None:
    global _opening
    _opening = threading.RLock()
    Guard.forget_all()
    for store in list(_stores):
        store.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _forking.held.close(),
        after_in_child=_after_fork_in_child,
    )
