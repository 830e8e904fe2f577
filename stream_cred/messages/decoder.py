"""Decode messages into a batch of events. A bad message is refused, and the rest go on."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache, lru_cache
from itertools import chain
from types import NoneType
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events import times
from stream_cred.events.batch import REFUSED, Fault, ReadBatch, Rows
from stream_cred.events.calendar import Calendar
from stream_cred.events.columns import Column, is_present, plain, read_event_ids
from stream_cred.events.days import EPOCH
from stream_cred.events.naming import TIMES, Naming, has_content, is_usual, matches
from stream_cred.events.record import DAY
from stream_cred.jit.compile import Array
from stream_cred.messages.debezium import FULL_ROWS, Changes, Debezium
from stream_cred.messages.framing import Schemas, read_values
from stream_cred.messages.keys import Keys
from stream_cred.messages.raw import Messages
from stream_cred.messages.records import DELETED, Layout, Records, likely_envelope, unwrapped
from stream_cred.messages.shapes import Shape, as_list

INFER_COUNT = "infer_count"  # a key that is false if an amount alone is not one claim
STORED = "from_store"  # a key of the events of a store, which no option of the feed's applies to
FindContracts: TypeAlias = Callable[[list[str]], dict[str, str]]  # of events, by their ids
_Piece: TypeAlias = tuple[Array, Column]  # some rows, and a field's values in them
_AS_STORED = Naming(valued=True)
_IDS = ("contract_id", "event_id", "group")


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
        self.keys = dict.fromkeys([*self.keys | other.keys][:40])


class MessageBatch(ReadBatch):
    messages: Messages  # that of each row. One may give two events, or none
    sighting: Sighting


class _Draft:
    """A batch's columns, as the shapes add to them."""

    def __init__(self, messages: Messages) -> None:
        self.messages, self.sighting = messages, Sighting()
        self.pieces: dict[str, list[_Piece]] = {"contract_id": []}
        self.faults: list[Fault] = []
        self.repeated: list[int] = []  # the messages that give a second event
        self.uncounted: list[Array] = []  # rows whose amount alone is not one claim
        self.stored: list[Array] = []
        self.changes: list[tuple[Array, Changes]] = []

    def add(self, rows: Array, fields: dict[str, Column]) -> None:
        for name, column in fields.items():
            self.pieces.setdefault(name, []).append((rows, column))

    def add_changes(self, rows: Array, changes: Changes) -> None:
        self.add(rows, changes.fields)
        self.changes.append((rows, changes))
        if count := len(changes.moved):
            self.add(np.arange(count) + len(self.messages) + len(self.repeated), changes.former)
            self.repeated += rows[changes.moved].tolist()

    def refuse(self, rows: Array | list[int], reason: str | Callable[[int], str]) -> None:
        self.faults.append(Fault(np.asarray(rows, np.intp), None, reason))

    def mask(self, parts: list[Array]) -> Array:
        found = np.zeros(len(self.messages), bool)
        for rows in parts:
            found[rows] = True
        return found


class Decoder:
    """Reads messages whose keys `naming` maps to the fields of an event."""

    def __init__(
        self, naming: Naming, envelope: str | None = None, schemas: Schemas | None = None
    ) -> None:
        naming = replace(naming, combines=False)
        self.naming, self._envelope, self._schemas = naming, envelope, schemas
        self.keys = Keys(schemas)
        self._named = [*dict.fromkeys(chain(*naming.columns.values()))]
        # A message that lacks `until` is no open cover, as an empty cell of --until is.
        self._reading = replace(naming, columns={}, valued=True)
        self._layout = lru_cache(maxsize=64)(self._find_layout)
        warn_once = cache(logging.getLogger("stream_cred").warning)
        self._debezium = Debezium(naming, warn_once) if envelope == "debezium" else None

    def _find_layout(self, keys: tuple[str, ...]) -> tuple[Layout | str, set[str]]:
        """The keys that hold each field, or why they are unclear; and the named keys among them."""
        named = {name for name in self._named if matches(name, keys)}
        try:
            return self.naming.layout("the message", keys), named
        except InputError as error:
            return str(error).rstrip("."), named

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
            messages = messages.take([r for r, v in enumerate(messages.values) if v is not None])
        draft = _Draft(messages)
        shapes, reasons = read_values(messages.values, self._schemas)
        draft.refuse([*reasons], reasons.__getitem__)
        for shape in shapes:
            try:
                self._read_shape(shape, draft)
            except ValueError as error:
                draft.refuse(shape.rows, str(error))
        if draft.repeated:
            draft.messages = messages = messages.take([*range(len(messages)), *draft.repeated])
        if "until" in draft.pieces:  # so that what a message means does not depend on others
            draft.pieces.setdefault("exposure", [])
        columns = {name: _merged(some, len(messages)) for name, some in draft.pieces.items()}
        if draft.changes:
            _place_deletes(columns, draft, find_contracts)
        if key_field == "contract_id":
            columns["contract_id"] = self._ids_or_keys(columns["contract_id"], draft)
        rows = Rows("", len(messages), columns, faults=draft.faults)
        layout, infer = {name: [name] for name in columns}, ~draft.mask(draft.uncounted)
        batch = MessageBatch(rows, layout, self._reading, infer)
        batch.messages, batch.sighting = messages, draft.sighting
        _offer_timestamps(batch, ~draft.mask(draft.stored), expect_dates, self.naming.calendar)
        if self.naming.valued or "reported" in self.naming.columns:
            for own, changes in draft.changes:
                _report_on_commit(batch, own, changes, self.naming.calendar)
        return batch

    def _read_shape(self, shape: Shape, draft: _Draft) -> None:
        if STORED in shape.sample:
            return self._read_stored(Records(shape, None), draft)
        outer = unwrapped(shape, self._envelope)
        records = self._debezium.row_of(outer) if self._debezium else outer
        paths = records.paths([*self._named, *self.naming.factors])
        # A huge set of keys is not cached, so that the cache stays small.
        layout, named = (self._layout if len(paths) < 200 else self._find_layout)(tuple(paths))
        if isinstance(layout, str):
            raise ValueError(layout)
        is_all = len(shape.rows) == len(draft.messages)
        topics = draft.messages.counts(None if is_all else shape.rows.tolist())
        envelope = likely_envelope(shape.sample)
        advice = f". Give --envelope {envelope}" * (envelope not in (None, self._envelope))
        if has_content(layout) or not advice:  # an envelope's keys say nothing of the feed's
            draft.sighting.add(Sighting(topics, {*layout}, named, dict.fromkeys(paths)))
        if not has_content(layout):
            raise ValueError(f"the message has no amount, count or exposure{advice}")
        fields = records.fields(paths, layout)
        if self._debezium:
            ids = {name: keys for name, keys in layout.items() if name in _IDS}

            def read_ids(row: Records) -> dict[str, Column]:
                own = row.paths(self._named)
                return row.fields(own, {n: keys for n, keys in ids.items() if {*keys} <= {*own}})

            changes = self._debezium.changes(outer, fields, read_ids, draft.messages)
            return draft.add_changes(shape.rows, changes)
        if DELETED in records.sample and "void" not in layout:
            draft.refuse(shape.rows[records.deleted()], f"the row was deleted{advice}")
        if len(records.scopes) > 1 and self._envelope == "cloudevents" and "event_id" not in fields:
            fields["event_id"] = _cloud_event_ids(Records(shape, None))
        _read_infer_count(records, draft)
        return draft.add(shape.rows, fields)

    def _read_stored(self, records: Records, draft: _Draft) -> None:
        paths, rows = records.paths(()), records.shape.rows
        fields = records.fields(paths, _AS_STORED.layout("the message", [*paths]))
        is_read_otherwise = self.naming.time_format or self.naming.calendar.zone
        for name in fields.keys() & TIMES if is_read_otherwise else ():
            fields[name] = [  # a store's times are on the book's clock already
                datetime.fromisoformat(v).replace(tzinfo=None) if type(v) is str else v
                for v in as_list(fields[name])
            ]
        draft.add(rows, fields)
        draft.stored.append(rows)
        draft.uncounted.append(rows)

    def _ids_or_keys(self, ids: Column, draft: _Draft) -> Column:
        """The contract ids, with the message's key wherever one is missing."""
        if (present := is_present(plain(ids))).all():
            return ids
        ids, reasons = [*as_list(ids)], dict[int, str]()
        is_refused = draft.mask([fault.rows for fault in draft.faults])
        for row in np.flatnonzero(~present & ~is_refused).tolist():
            key = self.keys.read(draft.messages.keys[row])
            try:
                if key.fault:
                    raise ValueError(key.fault)
                ids[row] = self._contract_in(key.content, draft.sighting)
            except ValueError as error:
                reasons[row] = str(error)
        draft.refuse([*reasons], reasons.__getitem__)
        return ids

    def _contract_in(self, key: Any, sighting: Sighting) -> Any:
        """The key of a table's row is mostly its own id, which must not be taken for a contract."""
        if not isinstance(key, dict):
            return None if self._debezium else key
        for name in (*self.naming.columns.get("contract_id", ()), "contract_id"):
            if found := matches(name, [*key]):
                sighting.named.add(name)
                return key[found[0]]
        if len(key) == 1 and is_usual("contract_id", *key):
            return key[min(key)]
        raise ValueError(
            f"the message has no contract, and its key has only {quoted(', '.join(key))}. Name the "
            "contract's field, in either, with --contract"
        )


def _merged(pieces: list[_Piece], size: int) -> Column:
    """Join the pieces into one column for the batch. Rows that no piece covers are empty."""
    if len(pieces) == 1 and len(rows := pieces[0][0]) == size and (rows[1:] > rows[:-1]).all():
        return pieces[0][1]
    places, start = np.full(size, -1), 0
    for rows, _ in pieces:
        places[rows] = np.arange(start, start := start + len(rows))
    columns = [plain(column) for _, column in pieces]
    if len(kinds := {getattr(c, "type", list) for c in columns}) == 1 and list not in kinds:
        return pa.concat_arrays(columns).take(pa.array(places, mask=places < 0))
    values = [*chain.from_iterable(as_list(column) for _, column in pieces), None]
    return [values[place] for place in places.tolist()]


def _read_infer_count(records: Records, draft: _Draft) -> None:
    if INFER_COUNT in records.sample:
        rows, flags = records.shape.rows, as_list(records.get(INFER_COUNT))
        draft.uncounted.append(rows[[flag is False for flag in flags]])
        wrong = rows[[type(flag) not in (bool, NoneType) for flag in flags]]
        draft.refuse(wrong, f"{INFER_COUNT} must be true or false")


def _cloud_event_ids(envelopes: Records) -> Column:
    """By their specification, two with the same id and source are one."""
    pairs = zip(as_list(envelopes.get("id")), as_list(envelopes.get("source")), strict=True)
    return [None if id_ is None else f"{id_} {source}" for id_, source in pairs]


def _place_deletes(columns: dict[str, Column], draft: _Draft, find: FindContracts) -> None:
    """By default a delete has only its row's key, and blanks or zeros. Find its contract."""
    voids = as_list(columns.get("void", []))
    if not (deletes := [row for row, void in enumerate(voids) if void is True]):
        return
    contracts = [*as_list(columns["contract_id"])]
    if not (blank := [row for row in deletes if contracts[row] in (None, "", 0)]):
        return
    ids = read_event_ids(plain(columns["event_id"]), lambda *_: None).to_pylist()
    known, lost, wanted = find([ids[row] for row in blank]), [], set(blank)
    for row, (id_, contract) in enumerate(zip(ids, contracts, strict=True)):
        if row not in wanted:
            known[id_] = contract
        elif id_ in known:
            contracts[row] = known[id_]
        else:
            lost.append(row)
    reason = f"the deleted row has no contract, and no event here has its id. {FULL_ROWS}"
    draft.refuse(lost, reason)
    columns["contract_id"] = contracts


def _offer_timestamps(
    batch: MessageBatch, may: Array, expect_dates: bool, calendar: Calendar
) -> None:
    """Give events without a time their message's timestamp, marked as such. The ledger keeps it
    only if its times are dates, and the event is not a revision that inherits a time.
    """
    rows = np.flatnonzero((batch.time_kind == times.NO_TIME) & ~batch.void & may)
    sent = batch.messages.timestamps
    stamps = np.array([sent[row] for row in rows.tolist()], np.float64) * 1000
    usable = (stamps >= 0) & (stamps <= times.LATEST)
    batch.records["time"][rows[usable]] = times.on_clock(stamps[usable], calendar)
    batch.time_kind[rows[usable]] = times.STAMP if expect_dates else times.STAMP_IF_DATED


def _report_on_commit(
    batch: MessageBatch, rows: Array, changes: Changes, calendar: Calendar
) -> None:
    """A version became known when the source committed it. A row's own day is that of its first."""
    own, time = batch.records[rows], times.on_clock(changes.committed * 1000.0, calendar)
    has_loss = (np.abs(own["amount"]) > 0) | (np.abs(own["count"]) > 0)
    time = np.where(has_loss & (own["time"] > time), own["time"], time)  # as zones may differ
    is_set = (time >= 0) & (time <= times.LATEST) & (batch.verdict[rows] != REFUSED)
    is_set &= changes.is_update | (batch.reported[rows] == 0)
    batch.reported[rows[is_set]] = time[is_set] // DAY + EPOCH
