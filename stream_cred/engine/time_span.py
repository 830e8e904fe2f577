"""The span of a book's times, by which a time that cannot be meant is known.

The span grows by any step that is short enough. So a simulation may run on for a thousand years,
while one claim of 2206 in a book of the 2020s stays outside. It is measured in whole *units*:
periods, or years from 1970.
"""

import math
from time import time_ns
from typing import NamedTuple

import numpy as np

from stream_cred.events.days import YEAR
from stream_cred.events.times import DATES, PERIODS
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.ledger import Ledger

# The longest steps.
YEARS_BACK = 100
YEARS_AHEAD = 30
PERIODS_APART = 50
_LEAST_FOR_FAR_START = 100  # so many events, if they start a book, can start it in the far future


class Ends(NamedTuple):
    """The first and the last unit of a span."""

    first: int
    last: int


class _Reach(NamedTuple):
    """How far a span may grow in one step, in units."""

    back: int
    ahead: int
    today: float  # from which it may also step ahead; period numbers have none


class TimeSpan:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._ends: Ends | None = None
        self._entries_read = 0  # that `_ends` allows for
        self._staged: Ends | None = None  # the ends with the staged events, if there are any

    def outliers(self, times: Floats, kind: int) -> Array | None:
        """Take in these staged times, and flag those that are too far, if any. NaN is no time."""
        self._staged, is_far = _grown(self._staged or self.ends, times, kind)
        return is_far

    def holds(self, time: float) -> bool:
        """A quick test for one staged event. If it fails, ask `outliers`."""
        ends = self._staged or self._ends
        start, stop = self._limits(ends)
        if not (start <= time < stop and self._entries_read == self._ledger.linked):
            return False
        self._staged = ends
        return True

    @property
    def ends(self) -> Ends | None:
        ledger = self._ledger
        if self._entries_read < ledger.linked:
            times = ledger.records(slice(self._entries_read, ledger.linked))["time"]
            self._ends, _ = _grown(self._ends, times, ledger.time_kind)
        self._entries_read = ledger.linked
        return self._ends

    @property
    def staged_ends(self) -> Ends:
        return self._staged or Ends(0, 0)

    @property
    def limits(self) -> tuple[float, float]:
        """From which time it runs, and up to which."""
        return self._limits(self.ends)

    def _limits(self, ends: Ends | None) -> tuple[float, float]:
        if ends is None:
            return math.inf, -math.inf
        unit = _unit_of(self._ledger.time_kind)
        return ends.first * unit, (ends.last + 1) * unit

    def settle(self) -> None:
        """The staged events have become final."""
        if self._staged:
            self._ends = self._staged
            self._entries_read = self._ledger.linked
            self._staged = None

    def discard(self) -> None:
        self._staged = None

    def take_over(self, other: "TimeSpan") -> None:
        self._ends = other.ends
        self._entries_read = self._ledger.linked


def far_among(times: Floats, kind: int) -> Array | None:
    """The outliers of a whole book."""
    _, is_far = _grown(None, times, kind)
    return is_far


def _unit_of(kind: int) -> float:
    return YEAR if kind == DATES else 1.0


def _reach_of(kind: int) -> _Reach:
    if kind == DATES:
        return _Reach(YEARS_BACK, YEARS_AHEAD, today=time_ns() / 1000 // YEAR)
    return _Reach(PERIODS_APART, PERIODS_APART, today=-math.inf)


def _grown(ends: Ends | None, times: Floats, kind: int) -> tuple[Ends | None, Array | None]:
    """The span with these times in it, and flags for those that stay outside, if any do."""
    if kind not in (DATES, PERIODS) or not len(times):
        return ends, None
    unit = _unit_of(kind)
    first = float(np.floor(np.fmin.reduce(times) / unit))
    last = float(np.floor(np.fmax.reduce(times) / unit))
    if math.isnan(first) or (ends and ends.first <= first and last <= ends.last):
        return ends, None

    reach = _reach_of(kind)
    latest_start = reach.today + reach.ahead if kind == DATES else math.inf
    if ends is None and last - first <= reach.ahead and last <= latest_start:
        return Ends(int(first), int(last)), None  # the usual start, without a sort

    units = np.floor(times / unit)
    distinct, counts = np.unique(units[~np.isnan(units)].astype(int), return_counts=True)
    ends = ends or _starting_unit(distinct, counts, latest_start)
    if ends is None:
        return None, ~np.isnan(times)
    ends = _stepped(ends, distinct, reach)
    if ends.first <= first and last <= ends.last:
        return ends, None
    return ends, (units < ends.first) | (units > ends.last)


def _starting_unit(units: Array, counts: Array, latest_start: float) -> Ends | None:
    """The median unit of a book's first events, leaving out those of the far future unless they
    are all that it has. None if it has only a few such.
    """
    is_near = units <= latest_start
    if is_near.any():
        counts = np.where(is_near, counts, 0)
    elif counts.sum() < _LEAST_FOR_FAR_START:
        return None
    totals = np.cumsum(counts)
    median = int(units[np.searchsorted(totals, totals[-1] / 2, "right")])
    return Ends(median, median)


def _stepped(ends: Ends, units: Array, reach: _Reach) -> Ends:
    """The span after each step to these sorted units that is short enough."""
    first, last = ends
    for unit in units[units > last].tolist():
        if unit <= max(last, reach.today) + reach.ahead:
            last = unit
    for unit in reversed(units[units < first].tolist()):
        if unit >= first - reach.back:
            first = unit
    return Ends(first, last)
