"""The store's SQLite file: how it is opened, recognised and locked, and what its errors mean."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from stream_cred.errors import InputError, StoreError, UnusableError
from stream_cred.store import guards
from stream_cred.system.atomic_file import check_writable

VERSION = 2  # the latest. A store starts at 1, and moves up when an event first needs it
APPLICATION_ID = int.from_bytes(b"SCrd")
TABLES = (
    "head (events INTEGER, models INTEGER, positions INTEGER, erasures INTEGER)",
    "segments (first INTEGER PRIMARY KEY, events INTEGER, checksum INTEGER, body BLOB)",
    "models (number INTEGER PRIMARY KEY, accepted_at INTEGER, checksum INTEGER, model TEXT)",
    "positions (source TEXT PRIMARY KEY, checksum INTEGER, position TEXT) WITHOUT ROWID",
)
PATIENCE = 30  # seconds to wait for a reader or a checkpoint
_WRITER_SETTINGS = (
    "synchronous = FULL",
    "fullfsync = 1",
    "wal_autocheckpoint = 0",  # the writer chooses the moment
    "journal_size_limit = 8388608",  # gives back the room that a replay took
)
# SQLite's modes of opening a file. Only a writer's connection may change what the file holds.
_WRITER = "rwc"
_MAY_TIDY = "rw"  # if it is the last to close, it moves the log into the file
_READ_ONLY = "ro"
_IMMUTABLE = "ro&immutable=1"  # it makes no side files, and notices no change
_PRIMARY_CODE = 0xFF  # the bits of an extended error code
_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR}


def is_empty(path: Path) -> bool:
    """Whether the file is an empty database. Raises if it is neither that nor a store."""
    if _has_log(path):  # which may be a foreign file's, and must not be moved into it
        mode = _READ_ONLY
    elif _may_write(path):
        mode = _MAY_TIDY
    else:
        mode = _IMMUTABLE
    with closing(_connect(path, path, mode)) as connection:
        return not _recognise(path, path, connection)


def connect(path: Path, file: Path, readonly: bool) -> sqlite3.Connection:
    """`path` is the store as messages name it, and `file` the same from any working folder."""
    mode = _reading_mode(file) if readonly else _WRITER
    connection = _connect(path, file, mode)
    try:
        is_store = _recognise(path, file, connection)  # before a foreign file could be written to
        if not readonly:
            with translated(path):
                if is_store:
                    start_log(connection)
                for setting in _WRITER_SETTINGS:
                    connection.execute(f"PRAGMA {setting}")
    except BaseException:
        connection.close()
        raise
    return connection


def start_log(connection: sqlite3.Connection) -> None:
    """Turn on the write-ahead log.

    A store's first commit goes without it, or a whole book would be written twice. Cut short, that
    commit is undone from SQLite's rollback journal.
    """
    connection.execute("PRAGMA journal_mode = WAL")


def _has_log(path: Path) -> bool:
    return Path(f"{path.resolve()}-wal").exists()


def _may_write(path: Path) -> bool:
    return os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)


def _reading_mode(path: Path) -> str:
    if _may_write(path):
        # Without guards, a reader could think itself the last to close when it is not.
        return _MAY_TIDY if guards.AVAILABLE else _READ_ONLY
    if _has_log(path):
        return _READ_ONLY
    # It cannot make the side files, so it must connect again whenever the store changes.
    return _IMMUTABLE


def _connect(path: Path, file: Path, mode: str) -> sqlite3.Connection:
    if file.exists() and not file.is_file():
        raise InputError(f"{path} is not a file, so it cannot be a store.")
    with translated(path):
        address = f"{file.resolve().as_uri()}?mode={mode}"
        connection = sqlite3.connect(
            address, PATIENCE, uri=True, isolation_level=None, check_same_thread=False
        )
        connection.execute("PRAGMA trusted_schema = OFF")
        connection.execute(f"PRAGMA query_only = {mode != _WRITER}")
    return connection


def _recognise(path: Path, file: Path, connection: sqlite3.Connection) -> bool:
    """True for a store that this release reads, False for an empty database."""
    with translated(path):
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
    if not (application or version or tables):
        if file.stat().st_size == 1:  # which SQLite takes for an empty file
            raise _foreign(path)
        return False
    if application != APPLICATION_ID:
        raise _foreign(path)
    if version > VERSION:
        raise UnusableError(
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
    """Be the store's one writer. The system frees the lock when its process ends in any way."""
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
    except OSError as error:
        raise StoreError(
            f"{path} cannot be locked for writing, because {lock.lock_file} cannot be opened "
            f"({error.strerror}). Give this user that file and its folder, or if no writer is "
            "running, delete the file."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def translated(path: Path) -> Iterator[None]:
    """Raise SQLite's errors in a block as our own, which say what to do."""
    try:
        yield
    except (sqlite3.Error, UnicodeError) as error:
        raise explained(path, error) from None


def explained(path: Path, error: Exception) -> Exception:
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & _PRIMARY_CODE
    if code == sqlite3.SQLITE_NOTADB:
        return _foreign(path)
    if code in _DAMAGE:
        return damaged(path, str(error))
    return StoreError(
        f"{path}: {error}. Nothing was changed. "
        "Check the disk's free space and the file's permissions, then try again."
    )


def damaged(path: Path, how: str) -> UnusableError:
    return UnusableError(
        f"{path} is damaged: {how}. None of it was read. Restore it from a backup."
    )


def _foreign(path: Path) -> UnusableError:
    return UnusableError(f"{path} is not a stream-cred store, or is damaged. It was left as it is.")
