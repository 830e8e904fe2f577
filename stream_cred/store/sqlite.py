"""The journal as one SQLite file. The manual's page of formats describes it."""

import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from zlib import crc32

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError, StoreError, UnusableError
from stream_cred.ledger.ledger import Ledger
from stream_cred.store import segment_rows, segments, sqlite_file
from stream_cred.store.journal import Contents, StoredModel
from stream_cred.store.open_store import OpenStore
from stream_cred.store.segment_rows import SegmentRow
from stream_cred.store.segments import StoredBatch
from stream_cred.store.tuning import TUNING
from stream_cred.system.read_ahead import read_ahead

_INSERT_SEGMENT = "INSERT INTO segments VALUES (?, ?, ?, ?)"
_MOVE_HEAD = (
    "UPDATE head SET events = ?, models = ?, positions = ?, erasures = ?"
    " WHERE events = ? AND models = ? AND positions = ? AND erasures = ?"
)
_NOT_STORED = "Nothing was stored. Close this engine, and open the store again."
_OVERTAKEN = f"was changed by another writer while this one had it open. {_NOT_STORED}"


class _Head(NamedTuple):
    """What the tables must hold, so that a lost row is noticed."""

    events: int
    models: int
    positions: int
    erasures: int


class Selection(Protocol):
    """For a reader that needs only some of the events."""

    def columns(self, model: StoredModel) -> Collection[str]:
        """The columns that `rows` reads. With none, every event is needed under this model."""

    def rows(self, table: pa.Table) -> pa.ChunkedArray:
        """Which of a segment's events are needed. Several threads call it."""


class SqliteJournal:
    """A store's `Journal`, for its one writer or for a reader. A writer can also erase."""

    def __init__(
        self, path: Path, readonly: bool = False, selection: Selection | None = None
    ) -> None:
        self.path = path
        self._readonly = readonly
        self._selection = selection
        with ExitStack() as stack:
            if not readonly:
                stack.enter_context(sqlite_file.writer_lock(path))
            self._store = OpenStore(path, readonly)
            stack.callback(self._store.disconnect)
            self._execute = self._store.execute
            self._resources = stack.pop_all()
        # The store as this journal last read or wrote it.
        self._head = _Head(events=0, models=0, positions=0, erasures=0)
        self._first_model: int | None = None  # its time of acceptance, which tells books apart
        self._small: list[int] = []  # where each segment after the last full one starts
        self._version_read: int | None = None  # SQLite's count of other connections' commits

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
            return not self._pragma("user_version")

    def _pragma(self, name: str) -> int:
        return self._execute(f"PRAGMA {name}").fetchone()[0]

    # Whether the file has changed.

    def has_news(self) -> bool:
        """For a reader: whether a commit may have been made since the last reading."""
        with self._store.busy:
            try:
                return self._is_behind() or self._pragma("data_version") != self._version_read
            except sqlite3.Error as error:
                raise sqlite_file.explained(self.path, error) from None

    def _is_behind(self) -> bool:
        """Whether a reader's connection is closed, or its files have changed under it."""
        store = self._store
        return not (store.connection and store.look() == store.stamp and store.has_its_files())

    def _reconnect(self) -> None:
        """For a reader. SQLite would go on trusting the pages that it has of a changed file."""
        store = self._store
        self._version_read = None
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
        now = store.look()
        left = store.stamp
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
        """Whether all is as this writer left it. Another program may only have emptied the log."""
        with suppress(ValueError), sqlite_file.translated(self.path):
            self._execute("PRAGMA shrink_memory")  # forget the pages that were read before
            [(first_model,)] = self._execute("SELECT accepted_at FROM models WHERE number = 0")
            with closing(self._connection.cursor()) as cursor:
                rows = segment_rows.read_rows(cursor, 0, self._head.events)
                is_intact = all(row.is_intact for row in rows)
            is_same_book = first_model == self._first_model
            return is_intact and self._read_head() == self._head and is_same_book
        return False

    def _confirm(self) -> None:
        """After a commit: raise unless it went to the files that the next reader will open."""
        if not self._store.has_its_files():
            raise self._store.lose(
                "or a side file of it was moved, deleted or replaced while it was open. The last "
                "change may not be stored. Close this engine, open the store again, and resend it."
            )

    # Reading.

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
        head = self._read_head()
        model_rows = self._checked_rows("models", "accepted_at, model", head.models, "number")
        models = [StoredModel(*row) for row in model_rows]
        positions = dict(self._checked_rows("positions", "source, position", head.positions))

        afresh |= not self._can_read_on(head, models)
        start = 0 if afresh else self._head.events
        columns = self._selection.columns(models[-1]) if self._selection else ()
        batches = read_ahead(self._decoding_jobs(cursor, start, head.events, columns))
        yield Contents(afresh, models, positions, filter(None, batches))

        version = self._pragma("data_version")
        self._head = head
        self._first_model = models[0].accepted_at
        self._version_read = version

    def _can_read_on(self, head: _Head, models: Sequence[StoredModel]) -> bool:
        """Whether the store has only grown since the last reading, so that what was read holds."""
        last = self._head
        is_other_book = models[0].accepted_at != self._first_model
        was_erased_from = head.erasures != last.erasures
        is_restored_backup = head.events < last.events or head.models < last.models
        may_select_others = self._selection is not None and head.models != last.models
        return not (is_other_book or was_erased_from or is_restored_backup or may_select_others)

    def _read_head(self) -> _Head:
        rows = self._execute("SELECT * FROM head").fetchall()
        is_one_row = len(rows) == 1 and len(rows[0]) == len(_Head._fields)
        if not (is_one_row and all(type(count) is int for count in rows[0])):
            raise ValueError("its head is not one row of counts")
        return _Head(*rows[0])

    def _damaged(self, error: Exception) -> InputError:
        return sqlite_file.damaged(self.path, str(error))

    def _checked_rows(
        self, table: str, columns: str, count: int, order: str | None = None
    ) -> list[tuple[Any, str]]:
        """Two columns of a table, which must have so many rows, each matching its checksum."""
        query = f"SELECT checksum, {columns} FROM {table}"
        if order:
            query += f" ORDER BY {order}"
        rows = self._execute(query).fetchall()
        if len(rows) != count or any(stored != _checksum(key, text) for stored, key, text in rows):
            raise ValueError(f"its {table} do not match their checksums")
        return [(key, text) for _, key, text in rows]

    def _decoding_jobs(
        self, cursor: sqlite3.Cursor, start: int, stop: int, columns: Collection[str]
    ) -> Iterator[Callable[[], StoredBatch | None]]:
        """Jobs for any thread, which each decode some of the entries from `start` to `stop`."""
        self._small = []
        unread = (row for row in segment_rows.read_rows(cursor, start, stop) if row.end > start)
        for run in segment_rows.in_runs(unread):
            for row in run:
                segment_rows.note_segment(self._small, row)
            yield partial(self._decode, run, start, columns)

    def _decode(
        self, run: list[SegmentRow], start: int, columns: Collection[str]
    ) -> StoredBatch | None:
        """The run's entries from `start` on. With `columns`, only any that the selection needs."""
        already_read = max(start - run[0].first, 0)  # a merge may have joined them to new ones
        if not (columns and self._selection):
            return StoredBatch(segment_rows.decode(run)[already_read:])
        needed = self._selection.rows(segment_rows.decode(run, columns)[already_read:])
        if not pc.any(needed).as_py():
            return None
        return StoredBatch(segment_rows.decode(run)[already_read:].filter(needed))

    # Committing.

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
        last = self._head
        is_first = not last.models
        small = self._small.copy()
        try:
            self._execute("BEGIN IMMEDIATE")  # 1
            if is_first:
                sqlite_file.create(self._connection)
            size = self._write_segments(ledger, small)  # 2
            for number, model in enumerate(models, last.models):  # 3
                self._write_model(number, model)
            new_sources = self._write_positions(positions)  # 4
            head = _Head(
                events=ledger.size,
                models=last.models + len(models),
                positions=last.positions + new_sources,
                erasures=last.erasures,
            )
            self._move_head(head)  # 5
            self._execute("COMMIT")  # 6
        except BaseException as error:
            self._roll_back()
            if isinstance(error, sqlite3.IntegrityError):  # a segment is there already
                raise self._overtaken() from None
            if isinstance(error, sqlite3.Error):
                raise sqlite_file.explained(self.path, error) from None
            raise
        self._head = head
        self._small = small
        if is_first:
            self._first_model = models[0].accepted_at
            self._start_log()
        return size

    def _start_log(self) -> None:
        with suppress(sqlite3.Error):  # all is stored; the next writer tries again
            sqlite_file.start_log(self._connection)
        self._store.guard()
        self._store.note_own_write()

    def _move_head(self, head: _Head) -> None:
        """The last guard against a second writer, which gets in if the lock file is deleted."""
        if self._execute(_MOVE_HEAD, head + self._head).rowcount != 1:
            raise self._overtaken()

    def _overtaken(self) -> StoreError:
        return StoreError(f"{self.path} {_OVERTAKEN}")

    def _write_segments(self, ledger: Ledger, small: list[int]) -> int:
        """Write the ledger's new entries, and keep `small` up to date. Returns their bytes."""
        start = self._head.events
        stop = ledger.size
        if stop <= start:
            return 0
        self._need_version(segments.version_of(ledger, start, stop))
        # To merge small segments, write their entries again with the new ones.
        if len(small) >= TUNING.most_small_segments:
            start = segment_rows.merge_from(small, start)
            del small[small.index(start) :]
            self._execute("DELETE FROM segments WHERE first >= ?", [start])
        if stop - start == 1:  # a single update, which has a quicker encoding
            body = segments.encode_one(ledger, start)
            self._execute(_INSERT_SEGMENT, SegmentRow.of(start, 1, body))
            small.append(start)
            return len(body)

        def encode(first: int) -> SegmentRow:
            table = segments.export(ledger, first, min(first + TUNING.segment_events, stop))
            return SegmentRow.of(first, len(table), segments.encode(table))

        size = 0
        jobs = (partial(encode, first) for first in range(start, stop, TUNING.segment_events))
        for row in read_ahead(jobs):
            self._execute(_INSERT_SEGMENT, row)
            segment_rows.note_segment(small, row)
            size += len(row.body)
        return size

    def _need_version(self, version: int) -> None:
        """Raise the format within the transaction, so that no older release misreads its events."""
        if version > 1 and self._pragma("user_version") < version:
            self._execute(f"PRAGMA user_version = {version}")

    def _write_positions(self, positions: Mapping[str, str]) -> int:
        """Returns how many of their sources are new."""
        replaced = 0
        for source, position in positions.items():
            replaced += self._execute("DELETE FROM positions WHERE source = ?", [source]).rowcount
            row = (source, _checksum(source, position), position)
            self._execute("INSERT INTO positions VALUES (?, ?, ?)", row)
        return len(positions) - replaced

    def _write_model(self, number: int, model: StoredModel) -> None:
        row = (number, model.accepted_at, _checksum(*model), model.text)
        self._execute("INSERT OR REPLACE INTO models VALUES (?, ?, ?, ?)", row)

    # Erasing.

    def erase(self, contract_id: str, models: Sequence[StoredModel]) -> None:
        """Take a contract's events out of the segments, and replace the stored models by these."""
        with self._store.busy:
            self._check()
            self._erase(contract_id, models)
            self._confirm()

    def _erase(self, contract_id: str, models: Sequence[StoredModel]) -> None:
        try:
            with sqlite_file.translated(self.path):
                self._execute("BEGIN IMMEDIATE")
                rows = self._execute("SELECT first, events FROM segments ORDER BY 1").fetchall()
                kept = 0
                found = 0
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
        except InputError:
            raise
        except ValueError as error:
            raise self._damaged(error) from None
        finally:
            self._roll_back()

    def _erase_from(self, first: int, new_first: int, contract_id: str) -> int:
        """Write a segment again without the contract. Returns how many events it has left."""
        found = self._execute("SELECT * FROM segments WHERE first = ?", [first]).fetchone()
        row = SegmentRow(*found)
        table = segment_rows.decode([row])
        kept = table.filter(pc.not_equal(table["contract_id"], contract_id))
        is_whole = len(kept) == len(table)
        if is_whole and new_first == first:
            return len(kept)
        self._execute("DELETE FROM segments WHERE first = ?", [first])
        if len(kept):
            body = row.body if is_whole else segments.encode(kept)
            self._execute(_INSERT_SEGMENT, SegmentRow.of(new_first, len(kept), body))
        return len(kept)

    def scrub(self) -> None:
        """Write the file anew, so that nothing deleted stays in it. Then call `empty_log`."""
        self._clean(lambda: self._execute("VACUUM"))

    def empty_log(self) -> bool:
        """Move the log into the file. Returns False if a reader still needs its old pages."""
        return self._clean(self._store.empty_log)

    def _clean(self, work: Callable[[], Any]) -> Any:
        """Run a step that rids the files of erased bytes, and return its result."""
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
