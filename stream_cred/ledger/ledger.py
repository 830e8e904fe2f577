"""The ledger in memory: every accepted event, in order of arrival. It knows no model.

Events are entered first, and can still be withdrawn. Linking them makes them final.
"""

from time import time_ns
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.errors import UnusableError
from stream_cred.events.batch import Batch
from stream_cred.events.columns import filled_buffers, is_present
from stream_cred.events.event import MAX_ID_BYTES
from stream_cred.events.times import KINDS
from stream_cred.jit.compile import Array, Direct, read_only
from stream_cred.ledger import acceptance, chains, entering, groups
from stream_cred.ledger.entries import (
    COUNTERS,
    ID_BYTES,
    IDS,
    KIND,
    LATEST,
    LINKED,
    LINKED_CONTRACTS,
    LINKED_KIND,
    MAX_ENTRIES,
    ROOM,
    RUNS,
    SIZE,
    UNDECIDED,
)
from stream_cred.ledger.id_index import IdIndex
from stream_cred.ledger.identity import Marks, Numbers, Rules
from stream_cred.ledger.questions import Questions
from stream_cred.ledger.storage import Storage

_SINGLES = 256  # single events to make room for at a time
_NO_RULES = Rules()
_enter_one = Direct(entering.enter_one)
_accept = Direct(acceptance.accept)
_link_staged = Direct(chains.link_staged)


class Judgement(NamedTuple):
    """What the verdicts on a batch were based on."""

    marks: Marks
    holders: Array  # the entry that held each event's id


class Entered(NamedTuple):
    """What became of a single event."""

    verdict: int
    holder: int  # the entry that held its id, or -1
    row: int  # of its contract


class Revaluation(NamedTuple):
    """A statement that the feed is complete up to a day."""

    accepted_at: int
    day: int


class Ledger(Questions):
    def __init__(self) -> None:
        self.contracts = IdIndex()
        self.labels = IdIndex()
        self.label_epoch = 0  # rises when the labels' codes start again
        self.dropped = 0  # how many entries `clear` has let go
        self.revaluations: list[Revaluation] = []  # in order of day
        self._linked_labels = 0
        self._storage = Storage()
        self._counters = np.zeros(COUNTERS, np.int64)
        self._counters[[KIND, LINKED_KIND]] = UNDECIDED
        self.counters = self._counters.data
        self._reserve()

    def _reserve(self, events: int = 0, ids: int = 0, id_bytes: int = 0) -> None:
        """Make room for so many more, and for every contract that the index has room for."""
        if self.size + events > MAX_ENTRIES:
            raise UnusableError(
                f"A book is limited to {MAX_ENTRIES:,} events. Split it by contract."
            )
        self.counters[ROOM] = 0
        self.entries = None  # type: ignore[assignment]  # let go, so that the arrays can move
        try:
            self._storage.reserve(
                entries=self.size + events,
                contracts=self.contracts.limit,
                ids=self.counters[IDS] + ids,
                id_bytes=self.counters[ID_BYTES] + id_bytes,
            )
        finally:
            self.entries = self._storage.arrays(self._counters)

    # Entering.

    def settle_time_kind(self, kind: int) -> None:
        """For an empty ledger that is to hold part of a book whose kind of time is known."""
        self.counters[KIND] = kind

    def locate(self, batch: Batch) -> None:
        """Give each event of the batch its contract's row."""
        batch.records["contract"] = self.contracts.add(batch.contract_id, batch.verdict)
        self._reserve()

    def enter(self, batch: Batch, rules: Rules = _NO_RULES) -> Judgement | None:
        """Judge each event of a located batch, and enter those that are accepted."""
        if self._is_plain(batch, rules):
            self._append_plain(batch)
            return None
        size = len(batch)
        offsets, text = filled_buffers(batch.event_id, size)
        id_bytes = int(offsets[-1] - offsets[0])
        self._reserve(size, ids=min(size, id_bytes), id_bytes=id_bytes)
        marks = Marks(
            time_kind=batch.time_kind,
            revision=batch.revision,
            void=batch.void,
            group=self._codes(batch.group, size),
            factors=self._codes(batch.factors, size),
            until=batch.until,
            reported=batch.reported,
        )
        holders = np.empty(size, np.int32)
        entering.enter_all(
            self.entries, rules, batch.records, marks, offsets, text, batch.verdict, holders
        )
        return Judgement(marks, holders)

    def _is_plain(self, batch: Batch, rules: Rules) -> bool:
        """Whether it has times that the book can take, and no ids, labels, days or refusals."""
        if not (batch.event_id is None and batch.group is None and batch.factors is None):
            return False
        if batch.verdict.any() or batch.until.any() or batch.reported.any():
            return False
        kind = self.time_kind
        if kind == UNDECIDED and len(batch) and rules.allows(int(batch.time_kind[0])):
            kind = int(batch.time_kind[0])
        is_stamp = kind >= len(KINDS)  # a message's timestamp, which needs judging
        return not is_stamp and bool((batch.time_kind == kind).all())

    def _append_plain(self, batch: Batch) -> None:
        self._reserve(len(batch))
        room = self.entries.records[self.size : self.size + len(batch)]
        room.view("u1")[:] = batch.records.view("u1")  # bytes copy far faster than records
        self.counters[SIZE] += len(batch)
        if len(batch):
            self.counters[KIND] = int(batch.time_kind[0])

    def enter_one(
        self, contract_id: str, event_id: str | None, numbers: Numbers, marks: Marks, rules: Rules
    ) -> Entered:
        """Judge one event, and enter it if it is accepted."""
        if not self.counters[ROOM]:
            self.contracts.reserve(_SINGLES, _SINGLES * MAX_ID_BYTES)
            self._reserve(_SINGLES, ids=_SINGLES, id_bytes=_SINGLES * MAX_ID_BYTES)
            self.counters[ROOM] = _SINGLES
        self.counters[ROOM] -= 1
        outcome = _enter_one.call(
            self.entries,
            rules,
            self.contracts.tables,
            contract_id.encode(),
            event_id.encode() if event_id else b"",
            numbers,
            marks,
        )
        return Entered._make(outcome)

    def restore(self, batch: Batch, accepted_at: Array) -> None:
        """Enter events that a journal kept, with the times at which they were first accepted.

        They are held to no rules, since an earlier model may have had others. Raises ValueError
        unless each is accepted, as it was the first time.
        """
        start = self.size
        self.locate(batch)
        self.enter(batch)
        if self.size != start + len(batch):
            raise ValueError("its events contradict each other")
        acceptance.accept_all(self.entries, start, read_only(accepted_at))
        self.now(at_least=int(accepted_at[-1]))

    def code(self, label: str | None) -> int:
        """The code of a label, which is added if it is new."""
        return 0 if label is None else self.labels.add_one(label) + 1

    def final_code(self, label: str | None) -> int:
        """The code of a label that a final entry has. Raises LookupError for any other."""
        if label is None:
            return 0
        row = self.labels.find(label)
        if not 0 <= row < self._linked_labels:
            raise LookupError(label)
        return row + 1

    def _codes(self, labels: pa.Array | None, size: int) -> Array:
        if labels is None:
            return np.zeros(size, np.int32)
        present = is_present(labels)
        rows = self.labels.add(labels, skip=(~present).view(np.uint8))
        return np.where(present, rows + 1, 0)

    # Making staged entries final, or withdrawing them.

    def withdraw(self) -> None:
        """Undo all that was entered since the last linking."""
        if self.size > self.linked:
            entering.withdraw(self.entries, self.linked)
        self.counters[KIND] = self.counters[LINKED_KIND]
        self.contracts.truncate(self.counters[LINKED_CONTRACTS])
        self.labels.truncate(self._linked_labels)

    def link(self) -> None:
        """Make the staged entries final."""
        self._linked_labels = self.labels.size
        _link_staged.call(self.entries, self.contracts.size)

    def clear(self, keep_labels: bool) -> None:
        """Drop the entries and keep the contracts, for a book without history."""
        if self.labels.size:
            self.entries.notes[: self.size] = 0
        if self.has_days(0, self.size):
            self.entries.days[: self.size] = 0
        if not keep_labels:
            self.label_epoch += 1
            self.labels.truncate(0)
        self.dropped += self.size
        self.counters[SIZE] = 0
        self.counters[LINKED] = 0
        self._linked_labels = self.labels.size

    def recount_groups(self) -> int:
        """Work out each contract's group afresh, as the running count can be wrong about one that
        has had two at once. Returns an entry that gives its contract a second group, or -1.
        """
        memberships, clash = groups.find_memberships(self.entries, self.contracts.size, self.size)
        self.entries.groups[: len(memberships)] = memberships
        return clash

    # The ledger's clock.

    def now(self, at_least: int = 0) -> int:
        """The time at which to accept something."""
        latest = max(self.counters[LATEST], at_least)
        self.counters[LATEST] = acceptance.next_time(latest, time_ns() // 1000)
        return self.counters[LATEST]

    def accept(self) -> None:
        """Give the staged entries their time of acceptance."""
        time = self.now()
        if self.size > self.linked:
            _accept.call(self.entries, self.linked, time)

    def accepted_by(self, time: float) -> int:
        """How many entries had been accepted by then.

        After a wrong clock the times are out of order, so this is the cut that most of them agree
        with. A time that is still to come is known to be wrong, and has no vote against.
        """
        times = self.entries.accepted[: self.counters[RUNS]]
        votes = np.select([times <= int(time), times > self.now()], [1, 0], default=-1)
        first_later_run = int(np.append(0, votes.cumsum()).argmax())
        if first_later_run == len(times):
            return self.linked
        return min(int(self.entries.runs[first_later_run]), self.linked)

    def revalued_by(self, time: float | None) -> int:
        """The latest day of the revaluations that had been accepted by then, or by now; or 0."""
        if time is None:
            return self.revaluations[-1].day if self.revaluations else 0
        return max((each.day for each in self.revaluations if each.accepted_at <= time), default=0)
