"""Policy terms that end on the day of their renewal, which is read as a last day of cover.

A year's cover from 1 March has the last day 28 February. If it ends on 1 March, the column holds
expiry dates, and each term is read a day too long.
"""

from collections.abc import Iterator

import numpy as np

from stream_cred.checks.check import Check
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding
from stream_cred.events.batch import APPLIED, ReadBatch
from stream_cred.events.days import EPOCH, OPEN
from stream_cred.events.log import Log
from stream_cred.events.record import DAY
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array, Floats

_ENOUGH_TERMS = 50_000  # to judge by; later batches are not looked at
_CHANCE = 5  # up to one term in so many may end on its first day's date by chance


class ExpiryDates(Check[ReadBatch]):
    def __init__(self, log: Log) -> None:
        self._log = log
        self._terms = 0
        self._ending_on_the_day = 0  # of the month on which they began
        self._ending_the_day_before = 0

    def add(self, batch: ReadBatch) -> None:
        if "until" not in batch.layout or self._terms >= _ENOUGH_TERMS:
            return
        first = batch.records["time"] / DAY
        last = _last_days(batch)
        is_term = (last > first) & (last % 1 == 0) & (batch.verdict == APPLIED)
        began_on = _day_of_month(first[is_term])
        last = last[is_term]
        self._terms += len(last)
        self._ending_on_the_day += int(np.count_nonzero(_day_of_month(last) == began_on))
        self._ending_the_day_before += int(np.count_nonzero(_day_of_month(last + 1) == began_on))

    def findings(self) -> Iterator[Finding]:
        if self._log.naming.until_exclusive:
            return
        if self._ending_on_the_day > max(self._ending_the_day_before, self._terms / _CHANCE):
            advice = Hint(
                " If it is the first day without cover, give {}.", Option("until_exclusive", True)
            )
            yield Finding(
                Code.EXPIRY_DATES,
                "Terms end on the day of the month on which they began, and that day counts as "
                "covered, so a renewal overlaps them and a year of cover opens another period."
                f"{advice}",
            )


def _last_days(batch: ReadBatch) -> Floats:
    """Each row's last day of cover, in days since 1970, or NaN."""
    if batch.term_end is not None:
        return batch.term_end / DAY - 1
    has_end = (batch.until > 0) & (batch.until < OPEN)
    return np.where(has_end, batch.until - EPOCH, np.nan)


def _day_of_month(days: Floats) -> Array:
    dates = days.astype(np.int64).astype("M8[D]")
    return dates - dates.astype("M8[M]")
