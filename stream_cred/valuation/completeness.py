"""Whether a log's last period looks incomplete, as it does while claims are still unreported."""

import math

import numpy as np

from stream_cred.events.record import (
    TARGETS,
    Period,
    Periods,
    Target,
    observe,
    period_number,
    show_period,
)
from stream_cred.jit.compile import Array, Floats, kernel

_SHIFT = 1000  # period numbers start at -999
_PERIODS = _SHIFT + 10_000 * 12
_RECENT = 3  # earlier periods that the last is compared with
_SHORT = 0.6  # the last period is short below this share of the least of them
EVENTS, WEIGHT, TOTAL = range(3)  # the sums of a period


@kernel
def _add(
    sums: Floats,
    events: Array,
    ended: Array,
    target: int,
    dated: bool,
    periods: Periods,
    as_of: float,
) -> None:
    time, place = math.nan, 0
    for i in range(len(events)):
        if ended[i] or not events[i]["time"] <= as_of:
            continue
        if events[i]["time"] != time:
            time = events[i]["time"]
            place = int(period_number(time, dated, periods)) + _SHIFT
        total, weight = observe(target, events[i])
        sums[place, EVENTS] += 1
        sums[place, WEIGHT] += weight
        sums[place, TOTAL] += total


class Completeness:
    """Sums a log's events by period, piece by piece, and then compares the last periods."""

    def __init__(
        self, target: Target, period: Period, as_of: float | None, year_start: int | None = None
    ) -> None:
        self._target, self._periods = target, Periods.of(period, year_start)
        self._as_of = math.inf if as_of is None else as_of
        self._sums = np.zeros((_PERIODS, 3))
        self._dated = False

    def add(self, events: Array, ended: Array, dated: bool) -> None:
        target = list(TARGETS).index(self._target)
        _add(self._sums, events, ended, target, dated, self._periods, self._as_of)
        self._dated = dated

    def warnings(self) -> list[str]:
        periods = np.flatnonzero(self._sums[:, EVENTS])[-_RECENT - 1 :]
        if len(periods) < 2:
            return []
        last, least = self._sums[periods[-1]], self._sums[periods[:-1]].min(axis=0)
        total, weight = TARGETS[self._target]
        # One earlier total is too noisy a yardstick.
        for column, name in [(WEIGHT, weight), (TOTAL, total)][: len(periods) - 1]:
            if least[column] > 0 and last[column] < _SHORT * least[column]:
                period = show_period(periods[-1] - _SHIFT, self._dated, self._periods)
                return [
                    f"The last period, {period}, looks incomplete: its {name} is "
                    f"{last[column] / least[column]:.0%} of the least of the periods just before "
                    "it. Amounts are taken as fully developed, so claims still to be reported "
                    "make premiums too low. Allow for them with --development, or cut the log with "
                    "--as-of."
                ]
        return []
