"""Decode messages into a batch of events. A bad message is refused, and the rest go on."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache, lru_cache, partial
from itertools import chain
from types import NoneType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.events import times
from stream_cred.events.batch import REFUSED, ReadBatch, Rows
from stream_cred.events.calendar import Calendar
from stream_cred.events.columns import Column, is_present, plain, read_event_ids
from stream_cred.events.days import EPOCH
from stream_cred.events.naming import TIMES, Naming, has_content, is_usual, matches
from stream_cred.events.record import DAY
from stream_cred.hints import Column as ColumnOption
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array
from stream_cred.messages.debezium import FULL_ROWS, Debezium, RowChanges
from stream_cred.messages.draft import Draft
from stream_cred.messages.framing import Schemas, read_values
from stream_cred.messages.keys import Keys
from stream_cred.messages.raw import Messages
from stream_cred.messages.records import DELETED, Layout, Records, likely_envelope, unwrapped
from stream_cred.messages.shapes import Path, Shape, as_list

INFER_COUNT = "infer_count"  # a key that is false if an amount alone is not one claim
STORED = "from_store"  # a key of the events of a store, which no option of the feed's applies to
FindContracts: TypeAlias = Callable[[list[str]], dict[str, str]]  # of events, by their ids

_STORE_NAMING = Naming(valued=True)
_IDENTITY = ("contract_id", "event_id", "group")  # the fields that a void needs of a former row
_MOST_SIGHTED_KEYS = 40  # enough for a message that lists them
# Layouts are cached by their keys. A huge set of keys is not, so that the cache stays small.
_MOST_CACHED_LAYOUTS = 64
_TOO_MANY_TO_CACHE = 200
_MILLISECOND = 1000.0  # in microseconds


@dataclass
class Sighting:
    """What some messages showed of a feed. Those from a store show nothing."""

    records: Counter[str] = field(default_factory=Counter)  # how many each topic had
    fields: set[str] = field(default_factory=set)
    named: set[str] = field(default_factory=set)  # the keys that the user named, and they had
    keys: dict[str, None] = field(default_factory=dict)  # the first few, in order

    def add(self, other: "Sighting") -> None:
        self.records += other.records
        self.fields |= other.fields
        self.named |= other.named
        keys = list(self.keys | other.keys)
        self.keys = dict.fromkeys(keys[:_MOST_SIGHTED_KEYS])


class MessageBatch(ReadBatch):
    """A batch of events that were read from messages."""

    messages: Messages  # that of each row. One may give two events, or none
    sighting: Sighting


class _KeyLayout(NamedTuple):
    """What a message's keys mean under the user's naming."""

    layout: Layout
    named: set[str]  # the keys that the user named, and the message has
    fault: str | None = None  # why the keys are unclear, if they are


class Decoder:
    """Reads messages whose keys `naming` maps to the fields of an event."""

    def __init__(
        self, naming: Naming, envelope: str | None = None, schemas: Schemas | None = None
    ) -> None:
        self.naming = replace(naming, combines=False)
        self.keys = Keys(schemas)
        self._envelope = envelope
        self._schemas = schemas
        self._named = list(dict.fromkeys(chain(*naming.columns.values())))
        # A batch's columns are named after their fields, so its naming names none. A message that
        # lacks `until` is thus no open cover, as an empty cell in a named column would be.
        self._batch_naming = replace(self.naming, columns={}, valued=True)
        self._cached_layout = lru_cache(maxsize=_MOST_CACHED_LAYOUTS)(self._find_layout)
        self._debezium: Debezium | None = None
        if envelope == "debezium":
            warn_once = cache(logging.getLogger("stream_cred").warning)
            self._debezium = Debezium(self.naming, warn_once)

    def batch(
        self,
        messages: Messages,
        key_field: str,
        expect_dates: bool,
        find_contracts: FindContracts = lambda _: {},
    ) -> MessageBatch:
        """An event for each message, in the same order.

        `key_field` is the field that messages are keyed by. If it is the contract, a message's key
        stands in for a missing contract id. Its timestamp may stand in for a missing date.
        """
        if self._debezium and None in messages.values:  # a tombstone follows each delete
            kept = [row for row, value in enumerate(messages.values) if value is not None]
            messages = messages.take(kept)

        # 1. Gather the fields of each shape of message into columns.
        draft = Draft(messages)
        sighting = Sighting()
        shapes, reasons = read_values(messages.values, self._schemas)
        draft.refuse_each(reasons)
        for shape in shapes:
            try:
                self._read_shape(shape, draft, sighting)
            except ValueError as error:
                draft.refuse(shape.rows, str(error))
        columns = draft.finish()

        # 2. Find the contracts that the messages do not give.
        if draft.changes:
            _find_contracts_of_deletes(columns, draft, find_contracts)
        if key_field == "contract_id":
            columns["contract_id"] = self._ids_or_keys(columns["contract_id"], draft, sighting)

        # 3. Apply the event's rules.
        rows = Rows("", len(draft.messages), columns, faults=draft.faults)
        layout = {name: [name] for name in columns}
        infer_counts = ~draft.mask(draft.uncounted)
        batch = MessageBatch(rows, layout, self._batch_naming, infer_counts)
        batch.messages = draft.messages
        batch.sighting = sighting

        # 4. Add the times that the broker and the database know.
        calendar = self.naming.calendar
        _offer_timestamps(batch, draft.mask(draft.stored), expect_dates, calendar)
        if self.naming.valued or "reported" in self.naming.columns:
            for changed_rows, changes in draft.changes:
                _report_on_commit(batch, changed_rows, changes, calendar)
        return batch

    def _read_shape(self, shape: Shape, draft: Draft, sighting: Sighting) -> None:
        """Add a shape's events to the draft. Raises ValueError if all its messages are refused."""
        if STORED in shape.sample:
            self._read_stored(Records(shape, None), draft)
            return
        content = unwrapped(shape, self._envelope)
        records = self._debezium.row_of(content) if self._debezium else content
        paths = records.paths([*self._named, *self.naming.factors])
        layout = self._checked_layout(shape, paths, draft, sighting)
        fields = records.fields(paths, layout)

        if self._debezium:
            read_ids = partial(self._read_identity, layout)
            changes = self._debezium.changes(content, fields, read_ids, draft.messages)
            draft.add_changes(shape.rows, changes)
            return
        if DELETED in records.sample and "void" not in layout:
            advice = self._envelope_advice(shape) or ""
            draft.refuse(shape.rows[records.deleted()], f"the row was deleted{advice}")
        is_cloud_event = self._envelope == "cloudevents" and len(records.scopes) > 1
        if is_cloud_event and "event_id" not in fields:
            fields["event_id"] = _cloud_event_ids(Records(shape, None))
        _read_infer_count(records, draft)
        draft.add(shape.rows, fields)

    def _checked_layout(
        self, shape: Shape, paths: dict[str, Path], draft: Draft, sighting: Sighting
    ) -> Layout:
        """The keys that hold each field in a shape. The sighting is told of them."""
        find = self._cached_layout if len(paths) < _TOO_MANY_TO_CACHE else self._find_layout
        layout, named, fault = find(tuple(paths))
        if fault is not None:
            raise ValueError(fault)

        advice = self._envelope_advice(shape)
        if has_content(layout) or advice is None:  # an envelope's keys say nothing of the feed's
            is_whole_batch = len(shape.rows) == len(draft.messages)
            topics = draft.messages.counts(None if is_whole_batch else shape.rows.tolist())
            sighting.add(Sighting(topics, set(layout), named, dict.fromkeys(paths)))
        if not has_content(layout):
            raise ValueError(f"the message has no amount, count or exposure{advice or ''}")
        return layout

    def _find_layout(self, keys: tuple[str, ...]) -> _KeyLayout:
        named = {name for name in self._named if matches(name, keys)}
        try:
            return _KeyLayout(self.naming.layout("the message", keys), named)
        except InputError as error:
            return _KeyLayout({}, named, fault=str(error).rstrip("."))

    def _envelope_advice(self, shape: Shape) -> Hint | None:
        """Advice for messages that seem to have an envelope other than the one that was named."""
        envelope = likely_envelope(shape.sample)
        if envelope in (None, self._envelope):
            return None
        return Hint(". Give {}", Option("envelope", envelope))

    def _read_identity(self, layout: Layout, row: Records) -> dict[str, Column]:
        """The fields that say which event a row is, so far as the row has them."""
        paths = row.paths(self._named)
        identity = {}
        for name, keys in layout.items():
            if name in _IDENTITY and all(key in paths for key in keys):
                identity[name] = keys
        return row.fields(paths, identity)

    def _read_stored(self, records: Records, draft: Draft) -> None:
        paths = records.paths(())
        fields = records.fields(paths, _STORE_NAMING.layout("the message", list(paths)))
        if self.naming.time_format or self.naming.calendar.zone:
            for name in fields.keys() & TIMES:
                fields[name] = [_on_books_clock(value) for value in as_list(fields[name])]
        rows = records.shape.rows
        draft.add(rows, fields)
        draft.stored.append(rows)
        draft.uncounted.append(rows)

    def _ids_or_keys(self, ids: Column, draft: Draft, sighting: Sighting) -> Column:
        """The contract ids, with the message's key wherever one is missing."""
        has_id = is_present(plain(ids))
        if has_id.all():
            return ids
        ids = list(as_list(ids))
        is_refused = draft.mask([fault.rows for fault in draft.faults])
        reasons = {}
        for row in np.flatnonzero(~has_id & ~is_refused).tolist():
            key = self.keys.read(draft.messages.keys[row])
            if key.fault:
                reasons[row] = key.fault
                continue
            try:
                ids[row] = self._contract_in(key.content, sighting)
            except ValueError as error:
                reasons[row] = str(error)
        draft.refuse_each(reasons)
        return ids

    def _contract_in(self, key: Any, sighting: Sighting) -> Any:
        """The contract that a message's key gives."""
        if not isinstance(key, dict):
            # The key of a table's row is mostly the row's id, which is no contract.
            return None if self._debezium else key
        for name in (*self.naming.columns.get("contract_id", ()), "contract_id"):
            found = matches(name, list(key))
            if found:
                sighting.named.add(name)
                return key[found[0]]
        if len(key) == 1:
            [(name, value)] = key.items()
            if is_usual("contract_id", name):
                return value
        advice = Hint(
            ". Name the contract's field, in either, with {}", ColumnOption("contract_id")
        )
        raise ValueError(
            f"the message has no contract, and its key has only {quoted(', '.join(key))}{advice}"
        )


def _on_books_clock(stored_time: Any) -> Any:
    """A store's time in a form that neither the feed's time format nor the book's zone changes."""
    if type(stored_time) is not str:
        return stored_time
    return datetime.fromisoformat(stored_time).replace(tzinfo=None)


def _read_infer_count(records: Records, draft: Draft) -> None:
    if INFER_COUNT not in records.sample:
        return
    rows = records.shape.rows
    flags = as_list(records.get(INFER_COUNT))
    is_off = [flag is False for flag in flags]
    is_wrong = [type(flag) not in (bool, NoneType) for flag in flags]
    draft.uncounted.append(rows[is_off])
    draft.refuse(rows[is_wrong], f"{INFER_COUNT} must be true or false")


def _cloud_event_ids(envelopes: Records) -> Column:
    """The ids of CloudEvents. By their specification, two with the same id and source are one."""
    pairs = zip(as_list(envelopes.get("id")), as_list(envelopes.get("source")), strict=True)
    return [None if id_ is None else f"{id_} {source}" for id_, source in pairs]


def _find_contracts_of_deletes(
    columns: dict[str, Column], draft: Draft, find_contracts: FindContracts
) -> None:
    """Fill in the contracts of deleted rows, from the book or from earlier rows of the batch.

    By default a database gives only a deleted row's key, and blanks or zeros for the rest.
    """
    voids = as_list(columns.get("void", []))
    deletes = [row for row, void in enumerate(voids) if void is True]
    if not deletes:
        return
    contracts = list(as_list(columns["contract_id"]))
    blank_rows = {row for row in deletes if contracts[row] in (None, "", 0)}
    if not blank_rows:
        return

    # A bad id is refused later, when the batch is read.
    event_ids = read_event_ids(plain(columns["event_id"]), lambda rows, reason: None).to_pylist()
    contract_of = find_contracts([event_ids[row] for row in sorted(blank_rows)])
    lost = []
    for row, event_id in enumerate(event_ids):
        if row not in blank_rows:
            contract_of[event_id] = contracts[row]
        elif event_id in contract_of:
            contracts[row] = contract_of[event_id]
        else:
            lost.append(row)
    reason = f"the deleted row has no contract, and no event here has its id. {FULL_ROWS}"
    draft.refuse(lost, reason)
    columns["contract_id"] = contracts


def _offer_timestamps(
    batch: MessageBatch, is_stored: Array, expect_dates: bool, calendar: Calendar
) -> None:
    """Give events without a time their message's timestamp, marked as such.

    The ledger keeps it only if its times are dates, and the event is not a revision that inherits
    a time.
    """
    rows = np.flatnonzero((batch.time_kind == times.NO_TIME) & ~batch.void & ~is_stored)
    timestamps = batch.messages.timestamps
    stamps = np.array([timestamps[row] for row in rows.tolist()], np.float64) * _MILLISECOND
    is_usable = (stamps >= 0) & (stamps <= times.LATEST)
    rows = rows[is_usable]
    batch.records["time"][rows] = times.on_clock(stamps[is_usable], calendar)
    batch.time_kind[rows] = times.STAMP if expect_dates else times.STAMP_IF_DATED


def _report_on_commit(
    batch: MessageBatch, rows: Array, changes: RowChanges, calendar: Calendar
) -> None:
    """Set `reported` to the day on which the database committed each version.

    A row's own `reported` is that of its first version, so it is kept only for a new row.
    """
    records = batch.records[rows]
    known_at = times.on_clock(changes.committed * _MILLISECOND, calendar)
    # Where zones differ, a loss may seem to be committed before it happened.
    has_loss = (np.abs(records["amount"]) > 0) | (np.abs(records["count"]) > 0)
    known_at = np.where(has_loss & (records["time"] > known_at), records["time"], known_at)

    is_usable = (known_at >= 0) & (known_at <= times.LATEST)
    needs_day = changes.is_update | (batch.reported[rows] == 0)
    chosen = is_usable & needs_day & (batch.verdict[rows] != REFUSED)
    batch.reported[rows[chosen]] = known_at[chosen] // DAY + EPOCH
