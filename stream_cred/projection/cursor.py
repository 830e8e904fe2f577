"""A projection's place in the ledger, and in each contract's events.

A new event that comes after its contract's others takes one step. Any other *disturbs* the
contract, which must then be amended or folded again: a revision, a void, or an event that is late
where order matters. Two amounts of one contract with the same time and no id are a *tie*, which
arrival alone orders.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.events.record import Periods, Record, period_number
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, Direct, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger.entries import IDS, KIND, LINKED, Entries, is_rewrite
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.order import precedes
from stream_cred.ledger.questions import Histories

PLACE = np.dtype(
    [
        ("time", "f8"),  # of `last`
        ("last", "i4"),  # a reference to the live entry that is folded last
        ("is_disturbed", "?"),
        ("has_anonymous_amount", "?"),  # it has an amount without an event id at `time`
    ],
    align=True,
)
_NO_ROWS = np.empty(0, np.int32)


class Ordering(NamedTuple):
    """How far the order of a contract's events matters to a projection."""

    matters: int  # 1 or 0
    closes_months: int  # if it matters only from one period to the next, the months in a period
    year_start: int


class Advance(NamedTuple):
    """What a cursor met on its way to the ledger's end."""

    entries: slice
    disturbed: Array  # the rows of those contracts
    met_tie: bool


@inline
def comes_late(entries: Entries, places: Array, ordering: Ordering, event: Record) -> bool:
    """Whether an event's contract has a later one; where periods close, one of a later period."""
    place = places[event["contract"]]
    if not (place["last"] and event["time"] < place["time"]):
        return False
    if not ordering.closes_months:
        return True
    dated = entries.counters[KIND] == DATES
    periods = Periods(ordering.closes_months, ordering.year_start)
    period = period_number(event["time"], dated, periods)
    return period < period_number(place["time"], dated, periods)


@inline
def is_anonymous_amount(entries: Entries, entry: int) -> bool:
    return not entries.spans[entry] and not math.isnan(entries.records[entry]["amount"])


@inline
def _make_last(entries: Entries, places: Array, entry: int) -> bool:
    """Make an entry its contract's last. Returns whether it is in a tie."""
    event = entries.records[entry]
    place = places[event["contract"]]
    is_anonymous = is_anonymous_amount(entries, entry)
    follows_anonymous = place["has_anonymous_amount"] and place["time"] == event["time"]
    place["last"] = entry + 1
    place["time"] = event["time"]
    place["has_anonymous_amount"] = is_anonymous or follows_anonymous
    return is_anonymous and follows_anonymous


@inline
def pass_entry(
    entries: Entries, places: Array, ordering: Ordering, entry: int
) -> tuple[bool, bool]:
    """Move past an entry. Returns whether it disturbs its contract, and whether it is in a tie."""
    if is_rewrite(entries, entry):
        return True, False
    if not ordering.matters:
        return False, False
    event = entries.records[entry]
    place = places[event["contract"]]
    has_same_time = place["last"] > 0 and event["time"] == place["time"]
    if has_same_time and entries.counters[IDS] and not ordering.closes_months:
        is_late = precedes(entries, entry, place["last"] - 1)
    else:
        is_late = comes_late(entries, places, ordering, event)
    return is_late, _make_last(entries, places, entry)


@kernel
def _pass_all(
    entries: Entries, places: Array, ordering: Ordering, start: int, disturbed: Array
) -> tuple[int, bool]:
    """Returns how many contracts it listed in `disturbed`, and whether it met a tie."""
    stop = entries.counters[LINKED]
    count = 0
    met_tie = False
    for entry in range(start, stop):
        if entry + AHEAD < stop:
            prefetch(places, entries.records[entry + AHEAD]["contract"])
        disturbs, is_tie = pass_entry(entries, places, ordering, entry)
        met_tie |= is_tie
        row = entries.records[entry]["contract"]
        if disturbs and not places[row]["is_disturbed"]:
            places[row]["is_disturbed"] = True
            disturbed[count] = row
            count += 1
    return count, met_tie


@kernel
def pass_again(entries: Entries, places: Array, rows: Array, arranged: Array) -> bool:
    """Go through these contracts' live entries in the order of the fold. Returns whether there
    was a tie.
    """
    for row in rows:
        places[row]["last"] = 0
        places[row]["has_anonymous_amount"] = False
    met_tie = False
    for entry in arranged:
        met_tie |= _make_last(entries, places, entry)
    return met_tie


@kernel
def _flag_late(
    entries: Entries, places: Array, ordering: Ordering, events: Array, out: Array
) -> None:
    for i in range(len(events)):
        out[i] = comes_late(entries, places, ordering, events[i])


_pass_directly = Direct(_pass_all)


class Cursor:
    def __init__(self, ledger: Ledger, ordering: Ordering) -> None:
        self.ordering = ordering
        # How many entries it has passed, dropped ones too. It is an array so that the fast update
        # can move it.
        self.passed = np.zeros(1, np.int64)
        self._passed = self.passed.data
        self._ledger = ledger
        self._places = GrowingArray(PLACE)

    @property
    def places(self) -> Array:
        """A PLACE for each contract."""
        self._places.reserve(self._ledger.contracts.limit)
        return self._places.array

    def advance(self) -> Advance:
        """Move to the last final entry. The disturbed contracts stay flagged until `calm`."""
        ledger = self._ledger
        start = self._passed[0] - ledger.dropped
        stop = ledger.linked
        self._passed[0] = stop + ledger.dropped
        if not (self.ordering.matters or ledger.has_rewrites_from(start)):
            return Advance(slice(start, stop), _NO_ROWS, False)
        rows = np.empty(min(stop - start, ledger.contracts.size), np.int32)
        count, met_tie = _pass_directly.call(
            ledger.entries, self.places, self.ordering, start, rows
        )
        return Advance(slice(start, stop), rows[:count], met_tie)

    def are_disturbed(self, rows: Array) -> Array:
        return self.places["is_disturbed"][rows]

    def calm(self, rows: Array) -> None:
        self.places["is_disturbed"][rows] = False

    def pass_again(self, histories: Histories) -> bool:
        """For contracts that are folded again. Returns whether there was a tie."""
        if not self.ordering.matters:
            return False
        return pass_again(self._ledger.entries, self.places, histories.rows, histories.entries)

    def are_late(self, events: Array) -> Array:
        """Which of these events would disturb their contracts by their times."""
        flags = np.empty(len(events), bool)
        _flag_late(self._ledger.entries, self.places, self.ordering, events, flags)
        return flags
