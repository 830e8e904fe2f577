"""A last period that falls short of those before it, as it does while claims are unreported."""

import math
from collections.abc import Iterator

import numpy as np

from stream_cred.checks.check import Check, Destination, EntryBatch
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding
from stream_cred.events.record import TARGETS, Periods, observe, period_number, show_period
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array, kernel

_PERIODS_COMPARED = 3  # the last is compared with the least of so many before it
_SHORT = 0.6  # it falls short below this share of that one
_PERIOD_ZERO = 1000  # its place in the sums, since period numbers start at -999
_PLACES = _PERIOD_ZERO + 10_000 * 12  # enough for every month up to the year 9999
_SUMS = np.dtype([("events", "i8"), ("weight", "f8"), ("total", "f8")])  # of a period


@kernel
def _add(
    sums: Array,
    events: Array,
    are_live: Array,
    target: int,
    dated: bool,
    periods: Periods,
    as_of: float,
) -> None:
    time = math.nan
    place = 0
    for i in range(len(events)):
        event = events[i]
        if not (are_live[i] and event["time"] <= as_of):
            continue
        if event["time"] != time:
            time = event["time"]
            place = _PERIOD_ZERO + int(period_number(time, dated, periods))
        total, weight = observe(target, event)
        sums[place]["events"] += 1
        sums[place]["weight"] += weight
        sums[place]["total"] += total


class IncompletePeriod(Check[EntryBatch]):
    def __init__(self, book: Destination) -> None:
        self._book = book
        self._periods = book.basis.periods
        self._sums = np.zeros(_PLACES, _SUMS)

    def add(self, batch: EntryBatch) -> None:
        book = self._book
        target = list(TARGETS).index(book.basis.target)
        _add(
            self._sums, batch.events, batch.are_live, target, book.dated, self._periods, book.as_of
        )

    def findings(self) -> Iterator[Finding]:
        places = np.flatnonzero(self._sums["events"])
        if len(places) < 2:
            return
        last = self._sums[places[-1]]
        earlier = self._sums[places[:-1][-_PERIODS_COMPARED:]]
        total_field, weight_field = TARGETS[self._book.basis.target]

        fields = {"weight": weight_field}
        if len(earlier) > 1:  # one earlier total is too noisy a yardstick
            fields["total"] = total_field
        for figure, field in fields.items():
            least = earlier[figure].min()
            if least > 0 and last[figure] < _SHORT * least:
                yield self._finding(places[-1] - _PERIOD_ZERO, field, last[figure] / least)
                return

    def _finding(self, period: int, field: str, share: float) -> Finding:
        name = show_period(period, self._book.dated, self._periods)
        advice = Hint(
            " Allow for them with {}, or cut the log with {}.",
            Option("development"),
            Option("as_of"),
        )
        return Finding(
            Code.INCOMPLETE_PERIOD,
            f"The last period, {name}, looks incomplete: its {field} is {share:.0%} of the least "
            "of the periods just before it. Amounts are taken as fully developed, so claims still "
            f"to be reported make premiums too low.{advice}",
        )
