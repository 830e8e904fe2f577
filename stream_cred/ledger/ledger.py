"""The ledger in memory: every accepted event, in order of arrival.

Events are entered first, and can still be withdrawn. Linking them makes them final.
"""

import json
import math
from collections.abc import Iterator
from time import time_ns
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.errors import UnusableError, quoted
from stream_cred.events.batch import Batch
from stream_cred.events.columns import filled_buffers, is_present
from stream_cred.events.event import MAX_ID_BYTES
from stream_cred.events.record import RECORD
from stream_cred.events.times import KINDS
from stream_cred.jit.compile import Array, Direct, read_only
from stream_cred.jit.text import hash_seed, strings
from stream_cred.ledger import groups, identity, order
from stream_cred.ledger.entries import (
    BARRED,
    CONTRACT,
    COUNTERS,
    DAYS,
    ID_BYTES,
    IDS,
    KIND,
    LATEST,
    LINKED,
    LINKED_CONTRACTS,
    LINKED_KIND,
    MAX_ENTRIES,
    MEMBERSHIP,
    NOTE,
    ONE_GROUP,
    ROOM,
    RUNS,
    SIZE,
    SPAN_BITS,
    UNDECIDED,
    Entries,
    accept,
    accept_all,
    next_time,
)
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.id_index import IdIndex

ALL = slice(None)  # as `which`, every entry
_MOST_FULL = 0.75  # of the event ids' hash table
_RUN = 2**15  # entries gathered at a time, so that they are still in the cache when folded
_SINGLES = 256  # single events to make room for at a time
_enter_one, _accept, _link_all = map(Direct, (identity.enter_one, accept, order.link_all))


class Histories(NamedTuple):
    """The live entries of some contracts, each one's together and in the order of the fold."""

    rows: Array
    counts: Array
    entries: Array


class Ledger:
    def __init__(self) -> None:
        self.contracts = IdIndex()
        self.labels = IdIndex()  # groups and sets of factors, as JSON
        self._columns = [
            GrowingArray(kind)
            for kind in (RECORD, NOTE, DAYS, "i8", "i4", "i8", "u1", "u8", CONTRACT, MEMBERSHIP)
        ]
        self._counters = np.zeros(COUNTERS, np.int64)
        self._counters[[KIND, LINKED_KIND]] = UNDECIDED
        self.counters = self._counters.data  # a memoryview, which Python reads far faster
        self._linked_labels = 0
        self.label_epoch = 0  # rises when the labels' codes start again
        self._one_row = np.empty(1, np.int32)
        self._reserve(0, 0, 0)

    @property
    def size(self) -> int:
        return self.counters[SIZE]

    @property
    def linked(self) -> int:
        return self.counters[LINKED]

    @property
    def time_kind(self) -> int:
        return self.counters[KIND]

    def allow_times(self, kinds: set[int]) -> None:
        """Limit the kinds of time that the book's first event may have."""
        self.counters[BARRED] = sum(1 << kind for kind in range(len(KINDS)) if kind not in kinds)

    def allows(self, kind: int) -> bool:
        return not self.counters[BARRED] >> kind & 1

    def _reserve(self, events: int, ids: int, id_bytes: int) -> None:
        size = self.size + events
        if size > MAX_ENTRIES:
            raise UnusableError(
                f"A book is limited to {MAX_ENTRIES:,} events. Split it by contract."
            )
        records, notes, days, spans, runs, accepted, id_text, slots, *by_contract = self._columns
        self.entries: Entries = None  # type: ignore[assignment]  # let go, so the columns can grow
        self.live, self.counters[ROOM] = np.empty(0, np.int32), 0
        try:
            for column in (records, notes, days, spans, runs, accepted):
                column.reserve(size)
            id_text.reserve(self.counters[ID_BYTES] + id_bytes)
            for column in by_contract:
                column.reserve(self.contracts.limit)
            needed = int((self.counters[IDS] + ids) / _MOST_FULL) + 1
            if needed > len(slots.array):
                larger = GrowingArray("u8", max(needed, 2 * len(slots.array)))
                identity.rehash(slots.array, larger.array)
                self._columns[self._columns.index(slots)] = larger
        finally:
            arrays = (column.array for column in self._columns)
            self.entries = Entries._make([*arrays, self._counters, hash_seed()])
            self.live = self.entries.contracts["live"]

    def locate(self, batch: Batch) -> None:
        """Give each event of the batch its contract's row."""
        batch.records["contract"] = self.contracts.add(batch.contract_id, batch.verdict)
        self._reserve(0, 0, 0)

    def holders(self, batch: Batch) -> Array:
        """For each event of a located batch, the entry that holds its id, or -1."""
        held = np.empty(len(batch), np.int32)
        identity.find_all(
            self.entries, batch.records, *filled_buffers(batch.event_id, len(batch)), held
        )
        return held

    def enter(self, batch: Batch) -> identity.Judgement | None:
        """Judge each event of a located batch, and enter those that are accepted."""
        size = len(batch)
        if self._is_plain(batch):
            self._reserve(size, 0, 0)
            self.entries.records[self.size :][:size].view("u1")[:] = batch.records.view("u1")
            self.counters[SIZE] += size
            self.counters[KIND] = int(batch.time_kind[0]) if size else self.time_kind
            return None
        offsets, text = filled_buffers(batch.event_id, size)
        id_bytes = int(offsets[-1] - offsets[0])
        self._reserve(size, min(size, id_bytes), id_bytes)
        group, factors = (self._codes(labels, size) for labels in (batch.group, batch.factors))
        marks = identity.Marks(
            batch.time_kind, batch.revision, batch.void, group, factors, batch.until, batch.reported
        )
        id_holders = np.empty(size, np.int32)
        identity.enter_all(
            self.entries, batch.records, marks, offsets, text, batch.verdict, id_holders
        )
        return identity.Judgement(marks, id_holders)

    def _is_plain(self, batch: Batch) -> bool:
        """Whether it has times that the book can take, and no ids, labels, days or refusals."""
        bare = batch.event_id is None and batch.group is None and batch.factors is None
        bare = bare and not (batch.verdict.any() or batch.until.any() or batch.reported.any())
        kind = self.time_kind
        if kind == UNDECIDED and len(batch) and self.allows(first := int(batch.time_kind[0])):
            kind = first
        return bare and kind < len(KINDS) and bool((batch.time_kind == kind).all())

    def enter_one(
        self,
        contract_id: str,
        event_id: str | None,
        numbers: tuple[float, float, float, float],
        marks: identity.Marks,
    ) -> tuple[int, int, int]:
        """Judge and enter one event. Returns the verdict, the id's holder, the contract's row."""
        if not self.counters[ROOM]:
            self.contracts.reserve(_SINGLES, _SINGLES * MAX_ID_BYTES)
            self._reserve(_SINGLES, _SINGLES, _SINGLES * MAX_ID_BYTES)
            self.counters[ROOM] = _SINGLES
        self.counters[ROOM] -= 1
        return _enter_one.call(
            self.entries,
            self.contracts.tables,
            contract_id.encode(),
            event_id.encode() if event_id else b"",
            numbers,
            marks,
        )

    def code(self, label: str | None) -> int:
        return 0 if label is None else self.labels.add_one(label) + 1

    def final_code(self, label: str | None) -> int:
        """The code of a label that a final entry has. Raises LookupError for any other."""
        if label is None:
            return 0
        if not 0 <= (row := self.labels.find(label)) < self._linked_labels:
            raise LookupError(label)
        return row + 1

    def label(self, code: int) -> str:
        """For a message."""
        return quoted(self.labels.name(code - 1))[1:-1]

    def labels_of(self, codes: Array) -> pa.Array:
        return self.labels.names(codes - 1)

    def _codes(self, labels: pa.Array | None, size: int) -> Array:
        if labels is None:
            return np.zeros(size, np.int32)
        present = is_present(labels)
        return (self.labels.add(labels, (~present).view(np.uint8)) + 1) * present

    def withdraw(self) -> None:
        """Undo all that was entered since the last linking."""
        if self.size > self.linked:
            identity.withdraw(self.entries, self.linked)
        self.counters[KIND] = self.counters[LINKED_KIND]
        self.contracts.truncate(self.counters[LINKED_CONTRACTS])
        self.labels.truncate(self._linked_labels)

    def now(self, at_least: int = 0) -> int:
        """The time at which to accept something."""
        self.counters[LATEST] = next_time(max(self.counters[LATEST], at_least), time_ns() // 1000)
        return self.counters[LATEST]

    def accept(self) -> None:
        """Give the entered events their time of acceptance."""
        time = self.now()
        if self.size > self.linked:
            _accept.call(self.entries, self.linked, time)

    def restore_acceptance(self, times: Array) -> None:
        """Give the last entries the times at which they were first accepted."""
        accept_all(self.entries, self.size - len(times), read_only(times))
        self.now(at_least=int(times[-1]))

    def accepted_at(self, entries: Any) -> Any:
        runs = self.entries.runs[: self.counters[RUNS]]
        return self.entries.accepted[runs.searchsorted(np.int32(entries), "right") - 1]

    def accepted_by(self, time: float) -> int:
        """How many entries had been accepted by then.

        After a wrong clock the times are out of order, so this is the cut that most of them agree
        with. A time that is still to come is known to be wrong, and has no say against.
        """
        times = self.entries.accepted[: self.counters[RUNS]]
        is_wrong = times > self.now()
        votes = np.where(times <= int(time), 1, np.where(is_wrong, 0, -1))
        later = int(np.append(0, votes.cumsum()).argmax())
        return (
            min(int(self.entries.runs[later]), self.linked) if later < len(times) else self.linked
        )

    def link(self, order_matters: bool, closes_months: int) -> tuple[Array | None, bool]:
        """Make the entered events final. Returns the contracts that must be folded again, and
        whether any amounts were ordered by arrival for want of an event id.
        """
        rows, new, contracts = self._one_row, self.size - self.linked, self.contracts.size
        if new > 1:
            rows = np.empty(min(new, contracts), np.int32)
        self._linked_labels = self.labels.size
        count, tied = _link_all.call(self.entries, contracts, order_matters, closes_months, rows)
        return rows[:count].copy() if count else None, tied

    def unlink(self) -> None:
        """Forget every link, so that all can be made afresh."""
        self.entries.contracts[: self.contracts.size] = 0
        self.counters[LINKED] = 0

    def clear(self) -> None:
        """Drop the entries and keep the contracts, for a book without history."""
        if self.labels.size:
            self.entries.notes[: self.size] = 0
        if self.has_days(0, self.size):
            self.entries.days[: self.size] = 0
        if not self.counters[ONE_GROUP]:  # a hierarchy keeps its groups
            self.label_epoch += 1
            self.labels.truncate(0)
        self.counters[SIZE] = self.counters[LINKED] = 0
        self._linked_labels = self.labels.size

    def histories(
        self, rows: Array | None = None, known: int | None = None, as_of: float = math.inf
    ) -> Iterator[Histories]:
        """The contracts' events up to `as_of`, as they stood when `known` entries had arrived."""
        rows = np.arange(self.contracts.size, dtype=np.int32) if rows is None else rows
        cut = self.linked if known is None else known
        for some, places, found in self.runs_of(rows):
            kept = order.arrange(self.entries, places, cut, as_of, found, np.empty_like(found))
            yield Histories(some, np.diff(places, prepend=0), found[:kept])

    def runs_of(self, rows: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Some of these contracts at a time, where each one's entries end, and the entries."""
        ends = np.cumsum(self.entries.contracts["entries"][rows], dtype=np.int64)
        first, done = 0, 0
        while first < len(rows):
            stop = min(int(np.searchsorted(ends, done + _RUN)) + 1, len(rows))
            yield rows[first:stop], ends[first:stop] - done, self.entries_of(rows[first:stop])
            first, done = stop, ends[stop - 1]

    def entries_of(self, rows: Array) -> Array:
        """Every entry of these contracts, live or not."""
        ends = np.cumsum(self.entries.contracts["entries"][rows], dtype=np.int64)
        found = np.empty(ends[-1] if len(ends) else 0, np.int32)
        order.gather(self.entries, rows, ends, found)
        return found

    def assign_groups(self) -> int:
        """Work out each contract's group afresh. Returns an entry that gives a second, or -1."""
        found, clash = groups.find_memberships(self.entries, self.contracts.size, self.size)
        self.entries.groups[: len(found)] = found
        return clash

    def has_days(self, start: int, stop: int) -> bool:
        """Whether any of these entries gives `until` or `reported`."""
        return bool(self.entries.days[start:stop].view("i8").any())

    # Questions. `which` is some entries, as their numbers or as a slice.

    @property
    def staged(self) -> slice:
        """The entries that can still be withdrawn."""
        return slice(self.linked, self.size)

    def records(self, which: Array | slice = ALL) -> Array:
        """A RECORD for each entry. For a slice it is a view, which must not outlive the call."""
        return self.entries.records[: self.size][which]

    def are_live(self, which: Array | slice = ALL) -> Array:
        return self.entries.notes["ended"][: self.size][which] == 0

    def are_voids(self, which: Array | slice = ALL) -> Array:
        ended = self.entries.notes["ended"][: self.size][which]
        numbers = np.arange(*which.indices(self.size)) if isinstance(which, slice) else which
        return (ended == numbers + 1) | (ended == -2)

    def are_late(self, which: Array | slice = ALL) -> Array:
        """Whether each came after a version that outranks it, and so was never live."""
        return self.entries.notes["ended"][: self.size][which] < 0

    def revisions(self, which: Array | slice = ALL) -> Array:
        return self.entries.notes["revision"][: self.size][which]

    def until_days(self, which: Array | slice = ALL) -> Array:
        return self.entries.days["until"][: self.size][which]

    def reported_days(self, which: Array | slice = ALL) -> Array:
        return self.entries.days["reported"][: self.size][which]

    def group_codes(self, which: Array | slice = ALL) -> Array:
        return self.entries.notes["group"][: self.size][which]

    def factor_codes(self, which: Array | slice = ALL) -> Array:
        return self.entries.notes["factors"][: self.size][which]

    def entry_counts(self) -> Array:
        """How many final entries each contract has, live or not."""
        return self.entries.contracts["entries"][: self.contracts.size]

    def contract_groups(self) -> Array:
        """The code of each contract's group, or 0."""
        return self.entries.groups["group"][: self.contracts.size]

    def with_relatives(self, rows: Array, group: str | None = None) -> Array:
        """These contracts, and all those of any top-level group that they are or were in, or that
        `group` is in.
        """

        def tops(codes: Array) -> list[str]:
            return [json.loads(path)[0] for path in self.labels_of(codes[codes > 0]).to_pylist()]

        wanted = {*tops(np.unique(self.group_codes(self.entries_of(rows))))}
        wanted |= {json.loads(group)[0]} if group else set()
        groups = self.contract_groups()
        codes = np.unique(groups[groups > 0])
        related = codes[np.array([top in wanted for top in tops(codes)], bool)]
        return np.union1d(rows, np.flatnonzero(np.isin(groups, related))).astype(np.int32)

    def settle_time_kind(self, kind: int) -> None:
        """For an empty ledger that is to hold part of a book whose kind of time is known."""
        self.counters[KIND] = kind

    def live_records(self) -> Array:
        """The live events in order of arrival."""
        records, ended = self.entries.records[: self.size], self.entries.notes["ended"][: self.size]
        return records[ended == 0] if ended.any() else records

    def event_ids(self, entries: Array | slice) -> pa.Array:
        starts, lengths = np.divmod(self.entries.spans[entries], 1 << SPAN_BITS)
        return strings(self.entries.id_text, starts, starts + lengths)

    def event_id(self, entry: int) -> str | None:
        start, length = divmod(self.entries.spans.item(entry), 1 << SPAN_BITS)
        return self.entries.id_text[start : start + length].tobytes().decode() or None
