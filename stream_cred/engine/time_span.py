"""The span of a book's times, by which one that cannot be meant is known.

The span grows by any step that is short enough. So a simulation may run on for a thousand years,
while one claim of 2206 in a book of the 2020s stays outside.
"""

import math
from time import time_ns
from typing import TypeAlias

import numpy as np

from stream_cred.events.days import YEAR
from stream_cred.events.times import DATES, PERIODS
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.ledger import Ledger

YEARS_BACK, YEARS_AHEAD, PERIODS_APART = 100, 30, 50  # the longest steps
_AN_ERA = 100  # so many events, if they start a book, can start it in the far future
_Ends: TypeAlias = tuple[int, int] | None  # the first and last period, or year from 1970


class TimeSpan:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._read = ledger, 0  # how many entries `_ends` allows for
        self._ends: _Ends = None
        self._staged: _Ends = None  # the same with the staged events, if there are any

    def outliers(self, times: Floats, kind: int) -> Array | None:
        """Take in these staged times, and flag those that are too far, if any. NaN is no time."""
        self._staged, far = _grown(self._staged or self.ends, times, kind)
        return far

    def holds(self, time: float) -> bool:
        """A quick test for one event. If it fails, ask `outliers`."""
        low, high = self._limits(self._staged or self._ends)
        if is_inside := low <= time < high and self._read == self._ledger.linked:
            self._staged = self._staged or self._ends
        return is_inside

    @property
    def ends(self) -> _Ends:
        ledger = self._ledger
        if self._read < ledger.linked:
            times = ledger.entries.records["time"][self._read : ledger.linked]
            self._ends, _ = _grown(self._ends, times, ledger.time_kind)
        self._read = ledger.linked
        return self._ends

    @property
    def staged_ends(self) -> tuple[int, int]:
        return self._staged or (0, 0)

    @property
    def limits(self) -> tuple[float, float]:
        """From which time it runs, and up to which."""
        return self._limits(self.ends)

    def _limits(self, ends: _Ends) -> tuple[float, float]:
        unit = YEAR if self._ledger.time_kind == DATES else 1.0
        return (ends[0] * unit, (ends[1] + 1) * unit) if ends else (math.inf, -math.inf)

    def settle(self) -> None:
        """The staged events have become final."""
        if self._staged:
            self._ends, self._staged, self._read = self._staged, None, self._ledger.linked

    def discard(self) -> None:
        self._staged = None

    def take_over(self, other: "TimeSpan") -> None:
        self._ends, self._read = other.ends, self._ledger.linked


def far_among(times: Floats, kind: int) -> Array | None:
    """The outliers of a whole book."""
    return _grown(None, times, kind)[1]


def _grown(ends: _Ends, times: Floats, kind: int) -> tuple[_Ends, Array | None]:
    if kind not in (DATES, PERIODS) or not len(times):
        return ends, None
    unit = YEAR if kind == DATES else 1.0
    first, last = np.floor([np.fmin.reduce(times) / unit, np.fmax.reduce(times) / unit]).tolist()
    if math.isnan(first) or (ends and ends[0] <= first and last <= ends[1]):
        return ends, None
    back, ahead, today = PERIODS_APART, PERIODS_APART, -math.inf
    if kind == DATES:
        back, ahead, today = YEARS_BACK, YEARS_AHEAD, time_ns() / 1000 // YEAR
    if ends is None and last - first <= ahead and (kind != DATES or last <= today + ahead):
        return (int(first), int(last)), None  # the usual start, without a sort
    units = np.floor(times / unit)
    seen, counts = np.unique(units[~np.isnan(units)].astype(int), return_counts=True)
    if ends is None:
        is_near = seen <= today + ahead if kind == DATES else seen == seen
        if not is_near.any() and counts.sum() < _AN_ERA:
            return None, ~np.isnan(times)
        totals = np.cumsum(counts * (is_near | ~is_near.any()))
        ends = (int(seen[np.searchsorted(totals, totals[-1] / 2, "right")]),) * 2
    low, high = ends
    for each in seen[seen > high].tolist():
        high = each if each <= max(high, today) + ahead else high
    for each in seen[seen < low][::-1].tolist():
        low = each if each >= low - back else low
    return (low, high), None if low <= first and last <= high else (units < low) | (units > high)
