"""The store's SQLite file: how it is opened, recognised and locked, and what its errors mean."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stream_cred.errors import InputError, StoreError
from stream_cred.system.atomic_file import check_writable

VERSION = 2  # the latest. A store starts at 1, and moves up when an event first needs it
APPLICATION_ID = int.from_bytes(b"SCrd")
TABLES = (
    "head (events INTEGER, models INTEGER, positions INTEGER, erasures INTEGER)",
    "segments (first INTEGER PRIMARY KEY, events INTEGER, checksum INTEGER, body BLOB)",
    "models (number INTEGER PRIMARY KEY, accepted_at INTEGER, checksum INTEGER, model TEXT)",
    "positions (source TEXT PRIMARY KEY, checksum INTEGER, position TEXT) WITHOUT ROWID",
)
_PATIENCE = 30  # seconds to wait for a reader or a checkpoint
_IMMUTABLE = "ro&immutable=1"
_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR}


def is_vacant(path: Path) -> bool:
    """Whether there is no store here yet: no file, or one whose making was interrupted."""
    if not path.exists():
        return True
    # On closing, a connection that may write would move a foreign file's log into it.
    connection = _connect(path, "ro" if _has_log(path) else _reading_mode(path))
    try:
        return not _recognise(path, connection)
    finally:
        connection.close()


def connect(path: Path, readonly: bool) -> sqlite3.Connection:
    connection = _connect(path, _reading_mode(path) if readonly else "rwc")
    try:
        is_store = _recognise(path, connection)  # before a foreign file could be written to
        if not readonly:
            with translated(path):
                if is_store:
                    start_log(connection)
                # The last limit gives back the room that a large replay took in the log.
                for setting in (
                    "synchronous = FULL",
                    "fullfsync = 1",
                    "journal_size_limit = 8388608",
                ):
                    connection.execute(f"PRAGMA {setting}")
    except BaseException:
        connection.close()
        raise
    return connection


def start_log(connection: sqlite3.Connection) -> None:
    """A store's first commit goes without the log, through which a whole book would be written
    twice. Cut short, that commit is undone from SQLite's rollback journal.
    """
    connection.execute("PRAGMA journal_mode = WAL")


def _has_log(path: Path) -> bool:
    return Path(f"{path.resolve()}-wal").exists()


def _reading_mode(path: Path) -> str:
    if os.access(path, os.W_OK) and os.access(path.parent, os.W_OK):
        return "rw"  # a reader that may write tidies the side files away
    return "ro" if _has_log(path) else _IMMUTABLE


def is_immutable(path: Path) -> bool:
    """Whether a reader must open the file as immutable, because it may not create the -wal and
    -shm files through which it would learn of a writer.
    """
    return _reading_mode(path) == _IMMUTABLE


def stamp(path: Path) -> tuple[int, int, bool]:
    """What a writer changes, as far as can be seen from outside the file."""
    status = path.stat()
    return status.st_mtime_ns, status.st_size, _has_log(path)


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file, so it cannot be a store.")
    with translated(path):
        address = f"{path.resolve().as_uri()}?mode={mode}"
        connection = sqlite3.connect(
            address, _PATIENCE, uri=True, isolation_level=None, check_same_thread=False
        )
        connection.execute("PRAGMA trusted_schema = OFF")
        connection.execute(f"PRAGMA query_only = {mode != 'rwc'}")
    return connection


def _recognise(path: Path, connection: sqlite3.Connection) -> bool:
    """True for a store that this release reads, False for an empty database."""
    with translated(path):
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
    if not (application or version or tables):
        if path.stat().st_size == 1:  # which SQLite takes for an empty file
            raise _foreign(path)
        return False
    if application != APPLICATION_ID:
        raise _foreign(path)
    if version > VERSION:
        raise InputError(
            f"{path} has store format {version}, and this release reads up to {VERSION}. "
            "Upgrade stream-cred."
        )
    if version < 1:
        raise damaged(path, "it has no format version")
    return True


def create(connection: sqlite3.Connection) -> None:
    for table in TABLES:
        connection.execute(f"CREATE TABLE {table}")
    connection.execute("INSERT INTO head VALUES (0, 0, 0, 0)")
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    connection.execute("PRAGMA user_version = 1")


@contextmanager
def writer_lock(path: Path) -> Iterator[None]:
    """The system lets go of it when its process ends, however that happens."""
    from filelock import FileLock, Timeout

    check_writable(path)
    # Not on the store itself: closing any handle of that file would drop SQLite's own locks.
    lock = FileLock(f"{path.resolve()}-lock", blocking=False, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise StoreError(
            f"{path} is in use by another writer, and a store has one at a time. "
            "Stop or close that one, or open the store read-only."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def translated(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, UnicodeError) as error:
        raise explained(path, error) from None


def explained(path: Path, error: Exception) -> Exception:
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
    if code == sqlite3.SQLITE_NOTADB:
        return _foreign(path)
    if code in _DAMAGE:
        return damaged(path, str(error))
    return StoreError(
        f"{path}: {error}. Nothing was changed. "
        "Check the disk's free space and the file's permissions, then try again."
    )


def damaged(path: Path, how: str) -> InputError:
    return InputError(f"{path} is damaged: {how}. None of it was read. Restore it from a backup.")


def _foreign(path: Path) -> InputError:
    return InputError(f"{path} is not a stream-cred store, or is damaged. It was left as it is.")
