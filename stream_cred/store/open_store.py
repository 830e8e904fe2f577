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
from typing import Any, Final, TypeAlias

from stream_cred.errors import StoreError
from stream_cred.store import sqlite_file
from stream_cred.store.guards import INDEX_BYTES, STORE_BYTES, Guard, Identity, identity_of

Stamp: TypeAlias = tuple[Identity, int, int]  # a file's identity, time of last change, and size
_IDENTITY: Final = 0
_MODIFIED: Final = 1
_LONGEST_LOG = 2**22  # bytes, about
_OVERHEAD = 2**13  # what the smallest commit adds to the log
_COARSEST_CLOCK = 2 * 10**9  # nanoseconds within which two changes may leave the same time
_SETTLING = 2.0  # seconds to wait for another thread or process to finish what it is doing
_IN_LOG_MODE = b"\x02"  # byte 18 of a SQLite file
_opening = threading.RLock()  # held while any store is being opened or closed
_stores: "weakref.WeakSet[OpenStore]" = weakref.WeakSet()
_inherited: set[Identity | None] = set()  # stores that were in use when this process was forked
_forking = threading.local()


def _files_of(path: Path) -> tuple[Path, Path, Path]:
    real = path.resolve()
    return real, Path(f"{real}-wal"), Path(f"{real}-shm")


def _stamp_of(name: str) -> Stamp | None:
    try:
        status = os.stat(name)  # noqa: PTH116 (each commit comes here, and text is quicker)
    except OSError:
        return None
    return (status.st_dev, status.st_ino), status.st_mtime_ns, status.st_size


class OpenStore:
    """Hold `busy` around each use, so that a fork waits for it."""

    def __init__(self, path: Path, readonly: bool) -> None:
        self.connection: sqlite3.Connection | None = None
        self.path, self._readonly, self._name = path, readonly, str(path.absolute())
        self.busy = threading.Lock()
        self.lost: str | None = None  # why a writer can no longer be used
        self.stamp: Stamp | None = None  # as this connection last left or found the file
        self._files: dict[Path, Identity | None] = {}
        self._folder, self._logged = "", _LONGEST_LOG  # a writer before may have left a long log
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
        with _opening, _named(self.path), _side_files_checked(self.path, path):
            before = self.look()
            self.connection = sqlite_file.connect(self.path, path, self._readonly)
            try:
                self.guard()
            except BaseException:
                self.disconnect()
                raise
            self.stamp = before if self._readonly else self.look()

    def guard(self) -> None:
        """Note its files, and if the store has a log, guard it. Before that there is nothing
        to lose, and a guard would stop the first commit.
        """
        real, log, index = _files_of(Path(self._name))
        with _opening:
            with sqlite_file.translated(self.path):
                self.execute("SELECT count(*) FROM sqlite_master").fetchall()  # opens the log
                [(mode,)] = self.execute("PRAGMA journal_mode")
            for name, span in ((real, STORE_BYTES), (index, INDEX_BYTES)):
                if mode == "wal" and (guard := Guard.of(name, span)):
                    guard.hold()
                    self._guards.append(guard)
            self._files = {name: identity_of(name) for name in (real, log, index)}
            self._folder, self._quiet_folder = str(real.parent), None

    def disconnect(self) -> None:
        """A writer empties the log into the file. So does anyone whose file has left its path,
        which keeps that file whole, and keeps its log from being applied to another.
        """
        if (connection := self.connection) is None:
            return
        with _opening:
            if not self._readonly or self.is_replaced(self.look()):
                with suppress(sqlite3.Error):
                    connection.rollback()
                    self.empty_log()
            guards, self._guards, self.connection = self._guards, [], None
            for guard in guards:
                guard.let_go()
            connection.close()
            for guard in guards:
                guard.release()
            if not self._readonly:
                self.note_own_write()

    def note_own_write(self) -> None:
        if not self.is_replaced(now := self.look()):
            self.stamp = now

    def note_commit(self, size: int) -> None:
        """Move the log into the file when it is long. SQLite would do that unasked, and its
        writing could then not be told from another program's.
        """
        self._logged += _OVERHEAD + size
        if self._logged >= _LONGEST_LOG and self.look() == self.stamp:
            self._logged = 0
            with suppress(sqlite3.Error):  # all is safe in the log
                self.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            self.note_own_write()

    def empty_log(self) -> bool:
        """Returns whether it could, without waiting for a reader."""
        self.execute("PRAGMA busy_timeout = 0")
        try:
            return not self.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0]
        finally:
            self.execute(f"PRAGMA busy_timeout = {sqlite_file.PATIENCE * 1000}")

    def look(self) -> Stamp | None:
        return _stamp_of(self._name)

    def is_replaced(self, now: Stamp | None) -> bool:
        return now is None or self.stamp is None or now[_IDENTITY] != self.stamp[_IDENTITY]

    def has_its_files(self) -> bool:
        """Once the log's times have been asked for, Linux writes them with the next commit, which
        then takes 40% longer. So the log is looked at only when its folder has changed.
        """
        folder = _stamp_of(self._folder)
        if folder and folder == self._quiet_folder:
            return True
        if any(identity_of(name) != identity for name, identity in self._files.items()):
            return False
        if folder and time.time_ns() - folder[_MODIFIED] > _COARSEST_CLOCK:
            self._quiet_folder = folder
        return True

    def lose(self, why: str) -> StoreError:
        self.lost = f"{self.path} {why}"
        self.disconnect()
        return StoreError(self.lost)

    def after_fork(self) -> None:
        """In the child. A reader connects again by itself."""
        self.busy = threading.Lock()
        if self.connection:  # to close it here could undo the parent's work, so it never is
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.connection))
            _inherited.add(self.stamp and self.stamp[_IDENTITY])
            self.connection, self._guards = None, []
        if not self._readonly:
            self.lost = (
                f"{self.path} was opened for writing before this process was forked, and only its "
                "parent may use that engine. Open the store after the fork."
            )


def is_vacant(path: Path) -> bool:
    """Whether there is no store here yet: no file, or one whose making was interrupted."""
    if not path.exists():
        return True
    with _opening, _named(path), _side_files_checked(path, path):
        return sqlite_file.is_empty(path)


@contextmanager
def _named(path: Path) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"{path} cannot be opened: {error}. Check its permissions.") from None


@contextmanager
def _side_files_checked(shown: Path, path: Path) -> Iterator[None]:
    """SQLite pairs a file with its log by name alone. Every connection locks both, so if only one
    is in use, they do not belong together.
    """
    real, log, index = _files_of(path)
    if (identity := identity_of(real)) and identity in _inherited:
        raise StoreError(
            f"{shown} was in use on another thread when this process was forked, so it cannot be "
            "opened safely here. Start the process afresh, as multiprocessing's spawn does."
        )
    with ExitStack() as stack:
        deadline, store = time.monotonic() + _SETTLING, None
        if real.is_file() and (store := Guard.of(real, STORE_BYTES)):
            stack.callback(store.release)
        while True:
            if guard := Guard.of(index, INDEX_BYTES):
                stack.callback(guard.release)
            before, own, after = (bool(each and each.is_in_use) for each in (guard, store, guard))
            if before == after and (own == after or (own and not _has_log_mode(store))):
                break
            if before and after and not (log.exists() and log.stat().st_size):
                for stale in (log, index):  # those of a file that was here before, and empty
                    stale.unlink(missing_ok=True)
                break
            if time.monotonic() > deadline:
                raise StoreError(
                    f"{shown} was moved, linked or replaced while it was open elsewhere, or lost "
                    "its side files. Close every engine that has it open, and try again."
                )
            time.sleep(0.01)
        yield


def _has_log_mode(store: Guard | None) -> bool:
    return store is not None and store.byte_at(18) == _IN_LOG_MODE


def _before_fork() -> None:
    """A store that stays busy is left open, and the child will keep away from it."""
    _forking.held, deadline = ExitStack(), time.monotonic() + _SETTLING
    for store in list(_stores):
        if store.busy.acquire(timeout=max(deadline - time.monotonic(), 0)):
            _forking.held.callback(store.busy.release)
            store.disconnect()
    if _opening.acquire(timeout=_SETTLING):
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
