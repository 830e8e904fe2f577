"""The journal as one SQLite file. The manual's page of formats describes it."""

import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from zlib import crc32

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError, StoreError, UnusableError
from stream_cred.ledger.ledger import Ledger
from stream_cred.store import segments, sqlite_file
from stream_cred.store.journal import Contents, StoredModel
from stream_cred.store.open_store import OpenStore
from stream_cred.store.segments import StoredBatch
from stream_cred.system.read_ahead import read_ahead

_MOST_SMALL = 256  # small segments that may follow the last full one before some are merged
_MOST_MERGED = 8  # full segments' worth of events that one commit may write again
_INSERT_SEGMENT = "INSERT INTO segments VALUES (?, ?, ?, ?)"
_MOVE_HEAD = (
    "UPDATE head SET events = ?, models = ?, positions = ?, erasures = ?"
    " WHERE events = ? AND models = ? AND positions = ? AND erasures = ?"
)
_NOT_STORED = "Nothing was stored. Close this engine, and open the store again."
_OVERTAKEN = f"was changed by another writer while this one had it open. {_NOT_STORED}"
_Row = tuple[int, int, int, bytes]  # of the segments: first, events, checksum, body


class _Head(NamedTuple):
    """What the tables must hold, so that a lost row is noticed."""

    events: int
    models: int
    positions: int
    erasures: int


class Selection(Protocol):
    """For a reader that needs only some of the events."""

    def columns(self, model: StoredModel) -> Collection[str]:
        """Those that `rows` reads. With none, every event is needed under this model."""

    def rows(self, table: pa.Table) -> pa.ChunkedArray:
        """Which of a segment's events are needed. Several threads call it."""


class SqliteJournal:
    def __init__(
        self, path: Path, readonly: bool = False, selection: Selection | None = None
    ) -> None:
        self.path, self._readonly, self._selection = path, readonly, selection
        with ExitStack() as stack:
            if not readonly:
                stack.enter_context(sqlite_file.writer_lock(path))
            self._store = OpenStore(path, readonly)
            stack.callback(self._store.disconnect)
            self._execute = self._store.execute
            self._resources = stack.pop_all()
        self._head = _Head(0, 0, 0, 0)
        self._first_model: int | None = None  # its time of acceptance, which tells books apart
        self._small: list[int] = []  # where each segment after the last full one starts
        self._seen = -1

    @property
    def _connection(self) -> sqlite3.Connection:
        assert self._store.connection
        return self._store.connection

    @property
    def erasures(self) -> int:
        return self._head.erasures

    def close(self) -> None:
        with self._store.busy:
            self._resources.close()

    def is_vacant(self) -> bool:
        with self._store.busy, sqlite_file.translated(self.path):
            self._check()
            return not self._execute("PRAGMA user_version").fetchone()[0]

    def has_news(self) -> bool:
        """For a reader: whether a commit may have been made since the last reading."""
        with self._store.busy:
            try:
                return self._is_behind() or self._data_version() != self._seen
            except sqlite3.Error as error:
                raise sqlite_file.explained(self.path, error) from None

    def _is_behind(self) -> bool:
        store = self._store
        return not (store.connection and store.look() == store.stamp and store.has_its_files())

    def _reconnect(self) -> None:
        """For a reader. SQLite would go on trusting the pages that it has of a changed file."""
        store, self._seen = self._store, -1
        now = store.look()
        store.disconnect()
        if store.is_replaced(now):
            self._first_model = None
        if now is None:
            raise StoreError(
                f"{self.path} was moved or deleted. Put it back, or open its new path."
            )
        store.connect()

    def check(self) -> None:
        """For a writer: raise unless the file at the path is the one that it left there."""
        with self._store.busy:
            self._check()

    def _check(self) -> None:
        store = self._store
        if store.lost:
            raise StoreError(store.lost)
        now, left = store.look(), store.stamp
        if store.connection and now == left:
            return
        if store.is_replaced(now):
            raise store.lose(f"was moved, deleted or replaced while it was open. {_NOT_STORED}")
        if not store.connection:  # since a fork
            store.connect()
        if now != left and self._first_model is not None:
            store.stamp = left  # until it has been checked
            if not self._holds_this_book():
                raise store.lose(_OVERTAKEN)
        store.stamp = store.look()

    def _holds_this_book(self) -> bool:
        """Another program has written to the file, though perhaps it only emptied the log."""
        with suppress(ValueError), sqlite_file.translated(self.path):
            self._execute("PRAGMA shrink_memory")  # forget the pages that were read before
            [(first_model,)] = self._execute("SELECT accepted_at FROM models WHERE number = 0")
            with closing(self._connection.cursor()) as cursor:
                rows = self._segments(cursor, 0, self._head.events)
                is_whole = all(crc32(body) == checksum for _, _, checksum, body in rows)
            return is_whole and (self._read_head(), first_model) == (self._head, self._first_model)
        return False

    def _confirm(self) -> None:
        """After a commit: raise unless it went to the files that the next reader will open."""
        if not self._store.has_its_files():
            raise self._store.lose(
                "or a side file of it was moved, deleted or replaced while it was open. The last "
                "change may not be stored. Close this engine, open the store again, and resend it."
            )

    def _data_version(self) -> int:
        return self._execute("PRAGMA data_version").fetchone()[0]

    @contextmanager
    def read(self, afresh: bool) -> Iterator[Contents]:
        with self._store.busy:
            if not self._readonly:
                self._check()
            elif self._is_behind():
                self._reconnect()
            self._roll_back()  # in case an interruption cut the last one short
            # Left open, as by a traceback, the cursor would hold this connection in the past.
            with sqlite_file.translated(self.path), closing(self._connection.cursor()) as cursor:
                try:
                    yield from self._read(cursor, afresh)
                except UnusableError:
                    raise
                except InputError as error:  # sound bytes, such as a model of a later release
                    cannot = f"{self.path} cannot be read by this release."
                    raise UnusableError(f"{cannot} {error}") from None
                except (ValueError, TypeError, LookupError) as error:
                    raise self._damaged(error) from None
                finally:
                    self._roll_back()

    def _read(self, cursor: sqlite3.Cursor, afresh: bool) -> Iterator[Contents]:
        self._execute("BEGIN")
        head, known = self._read_head(), self._head
        rows = self._checked("accepted_at, model", "models ORDER BY number", head.models)
        positions = self._checked("source, position", "positions", head.positions)
        models = [*map(StoredModel._make, rows)]
        afresh |= models[0].accepted_at != self._first_model or head.erasures != known.erasures
        afresh |= head.events < known.events or head.models < known.models  # a backup was restored
        afresh |= self._selection is not None and head.models != known.models
        names = self._selection.columns(models[-1]) if self._selection else ()
        jobs = self._batches(cursor, 0 if afresh else known.events, head.events, names)
        yield Contents(afresh, models, dict(positions), filter(None, read_ahead(jobs)))
        self._head, self._seen, self._first_model = (
            head,
            self._data_version(),
            models[0].accepted_at,
        )

    def _read_head(self) -> _Head:
        rows = self._execute("SELECT * FROM head").fetchall()
        if [[*map(type, row)] for row in rows] != [[int] * len(_Head._fields)]:
            raise ValueError("its head is not one row of counts")
        return _Head(*rows[0])

    def _damaged(self, error: Exception) -> InputError:
        return sqlite_file.damaged(self.path, str(error))

    def _checked(self, columns: str, table: str, expected: int) -> list[Any]:
        rows = self._execute(f"SELECT checksum, {columns} FROM {table}").fetchall()
        if len(rows) != expected or any(row[0] != _checksum(*row[1:]) for row in rows):
            raise ValueError(f"its {table.split()[0]} do not match their checksums")
        return [row[1:] for row in rows]

    def _segments(self, cursor: sqlite3.Cursor, start: int, stop: int) -> Iterator[_Row]:
        """The rows of the segments that hold these entries, which must be all that follow."""
        rows = cursor.execute(
            "SELECT * FROM segments WHERE first >="
            " (SELECT coalesce(max(first), 0) FROM segments WHERE first <= ?) ORDER BY first",
            [start],
        )
        end = None if start else 0
        for first, events, checksum, body in rows:
            if end not in (None, first) or not isinstance(body, bytes):
                raise ValueError(f"the segment that starts at event {end} is missing")
            end = first + events
            yield first, events, checksum, body
        if end != stop:
            raise ValueError(f"it should hold {stop:,} events, and its segments end at {end}")

    def _batches(
        self, cursor: sqlite3.Cursor, start: int, stop: int, names: Collection[str]
    ) -> Iterator[Callable[[], StoredBatch | None]]:
        def decode(rows: list[_Row]) -> StoredBatch | None:
            new = slice(max(start - rows[0][0], 0), None)
            if not (names and self._selection):
                return StoredBatch(_decode(rows)[new])
            needed = self._selection.rows(_decode(rows, names)[new])
            return (
                StoredBatch(_decode(rows)[new].filter(needed)) if pc.any(needed).as_py() else None
            )

        self._small = []
        unread = (row for row in self._segments(cursor, start, stop) if row[0] + row[1] > start)
        for _, run in groupby(unread, lambda row: -1 if segments.is_single(row[3]) else row[0]):
            rows = list(run)
            for first, events, _, _ in rows:
                _note_segment(self._small, first, events)
            yield partial(decode, rows)

    def commit(
        self, ledger: Ledger, models: Sequence[StoredModel], positions: Mapping[str, str]
    ) -> None:
        with self._store.busy:
            self._check()
            size = self._commit(ledger, models, positions)
            self._confirm()
            self._store.note_commit(size)

    def _commit(
        self, ledger: Ledger, models: Sequence[StoredModel], positions: Mapping[str, str]
    ) -> int:
        """One transaction, whose steps are numbered as in the manual. Returns its events' bytes."""
        events, model_count, position_count, erasures = self._head
        small, is_first = self._small.copy(), not model_count
        try:
            self._execute("BEGIN IMMEDIATE")  # 1
            if is_first:
                sqlite_file.create(self._connection)
            size = self._write_segments(ledger, small) if ledger.size > events else 0  # 2
            for model in models:  # 3
                self._write_model(model_count, model)
                model_count += 1
            for source, position in positions.items():  # 4
                old = self._execute("DELETE FROM positions WHERE source = ?", [source]).rowcount
                row = (source, _checksum(source, position), position)
                self._execute("INSERT INTO positions VALUES (?, ?, ?)", row)
                position_count += 1 - old
            head = _Head(ledger.size, model_count, position_count, erasures)
            self._move_head(head)  # 5
            self._execute("COMMIT")  # 6
        except BaseException as error:
            self._roll_back()
            if isinstance(error, sqlite3.IntegrityError):  # a segment is there already
                raise self._overtaken() from None
            if isinstance(error, sqlite3.Error):
                raise sqlite_file.explained(self.path, error) from None
            raise
        self._head, self._small = head, small
        if is_first:
            self._first_model = models[0].accepted_at
            with suppress(sqlite3.Error):  # all is stored; the next writer tries again
                sqlite_file.start_log(self._connection)
            self._store.guard()
            self._store.note_own_write()
        return size

    def _move_head(self, head: _Head) -> None:
        """The last guard against a second writer, which gets in if the lock file is deleted."""
        if self._execute(_MOVE_HEAD, head + self._head).rowcount != 1:
            raise self._overtaken()

    def _overtaken(self) -> StoreError:
        return StoreError(f"{self.path} {_OVERTAKEN}")

    def _write_segments(self, ledger: Ledger, small: list[int]) -> int:
        start, stop = self._head.events, ledger.size
        if (version := segments.version_of(ledger, start, stop)) > 1:
            self._need_version(version)
        if len(small) >= _MOST_SMALL:
            start = _merge_from(small, start)
            del small[small.index(start) :]
            self._execute("DELETE FROM segments WHERE first >= ?", [start])
        if stop - start == 1:
            body = segments.encode_one(ledger, start)
            self._execute(_INSERT_SEGMENT, (start, 1, crc32(body), body))
            small.append(start)
            return len(body)

        def row(first: int) -> tuple[int, int, int, memoryview]:
            table = segments.export(ledger, first, min(first + segments.EVENTS, stop))
            return first, len(table), crc32(body := segments.encode(table)), body

        size = 0
        for values in read_ahead(partial(row, at) for at in range(start, stop, segments.EVENTS)):
            self._execute(_INSERT_SEGMENT, values)
            _note_segment(small, *values[:2])
            size += len(values[3])
        return size

    def _need_version(self, version: int) -> None:
        """Within the transaction, so that an older release never misreads what it commits."""
        if self._execute("PRAGMA user_version").fetchone()[0] < version:
            self._execute(f"PRAGMA user_version = {version}")

    def _write_model(self, number: int, model: StoredModel) -> None:
        row = (number, model.accepted_at, _checksum(*model), model.text)
        self._execute("INSERT OR REPLACE INTO models VALUES (?, ?, ?, ?)", row)

    def erase(self, contract_id: str, models: Sequence[StoredModel]) -> None:
        """Take a contract's events out of the segments, and put these models for the stored."""
        with self._store.busy:
            self._check()
            self._erase(contract_id, models)
            self._confirm()

    def _erase(self, contract_id: str, models: Sequence[StoredModel]) -> None:
        try:
            with sqlite_file.translated(self.path):
                self._execute("BEGIN IMMEDIATE")
                rows = self._execute("SELECT first, events FROM segments ORDER BY 1").fetchall()
                kept = found = 0
                for first, events in rows:
                    kept += self._erase_from(first, kept, contract_id)
                    found += events
                for number, model in enumerate(models):
                    self._write_model(number, model)
                head = self._head._replace(events=kept, erasures=self._head.erasures + 1)
                self._move_head(head)
                if found != self._head.events:  # the new head would hide the loss
                    raise ValueError("a segment is missing")
                self._execute("COMMIT")
                self._head = head
        except ValueError as error:
            raise error if isinstance(error, InputError) else self._damaged(error) from None
        finally:
            self._roll_back()

    def _erase_from(self, first: int, place: int, contract_id: str) -> int:
        """Move a segment to `place`, without the contract. Returns the events that it has left."""
        row = self._execute("SELECT * FROM segments WHERE first = ?", [first]).fetchone()
        table = _decode([row])
        kept = table.filter(pc.not_equal(table["contract_id"], contract_id))
        if place != first or len(kept) < len(table):
            self._execute("DELETE FROM segments WHERE first = ?", [first])
            if len(kept):
                body = row[3] if len(kept) == len(table) else segments.encode(kept)
                self._execute(_INSERT_SEGMENT, (place, len(kept), crc32(body), body))
        return len(kept)

    def scrub(self) -> None:
        """Write the file anew, so that nothing deleted stays in it. Then call `empty_log`."""
        self._clean(lambda: self._execute("VACUUM"))

    def empty_log(self) -> bool:
        """Returns whether it could: a reader may still need the old pages."""
        return self._clean(self._store.empty_log)

    def _clean(self, work: Callable[[], Any]) -> Any:
        with self._store.busy:
            self._check()
            try:
                return work()
            except sqlite3.Error as error:
                raise self.unfinished_erasure(str(error)) from None
            finally:
                self._store.note_own_write()
                self._confirm()

    def unfinished_erasure(self, obstacle: str) -> StoreError:
        return StoreError(
            f"{self.path}: the contract's events no longer count, but may still be in the file's "
            f"bytes ({obstacle}). Erase it again to finish."
        )

    def _roll_back(self) -> None:
        with suppress(sqlite3.Error):  # SQLite has often rolled back by itself
            self._connection.rollback()


def _checksum(key: object, text: str) -> int:
    return crc32(f"{key} {text}".encode())


def _decode(rows: Sequence[_Row], names: Collection[str] = ()) -> Any:
    for first, _, checksum, body in rows:
        if crc32(body) != checksum:
            raise ValueError(f"the segment that starts at event {first} fails its checksum")
    table = segments.decode([row[3] for row in rows], names)
    if len(table) != sum(row[1] for row in rows):
        raise ValueError(f"the segment that starts at event {rows[0][0]} has the wrong length")
    return table


def _note_segment(small: list[int], first: int, events: int) -> None:
    if events < segments.EVENTS:
        small.append(first)
    else:
        small.clear()


def _merge_from(small: Sequence[int], end: int) -> int:
    """The first segment that is no larger than all those after it together. An event is then
    only written again when its segment at least doubles. Those far back are left as they are,
    or one update after an erasure would write the whole book again.
    """
    earliest = end - _MOST_MERGED * segments.EVENTS
    return next(a for a, b in pairwise(small) if a >= earliest and b - a <= end - b)
