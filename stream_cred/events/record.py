"""An event as a record of numbers for kernels, with its total, its weight and its period."""

import math
from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline

# An absent number is NaN. `time` is a period number, or microseconds since 1970 in a dated book.
# `contract` is the contract's row in the state table; the ledger uses `previous` to link the
# events of one contract.
RECORD = np.dtype(
    [
        ("time", "f8"),
        ("amount", "f8"),
        ("count", "f8"),
        ("exposure", "f8"),
        ("contract", "i4"),
        ("previous", "i4"),
    ],
    align=True,
)
Record: TypeAlias = Any

Target: TypeAlias = Literal["loss", "frequency", "severity"]
# The fields that are each target's total and weight.
TARGETS: dict[str, tuple[str, str]] = {
    "loss": ("amount", "exposure"),
    "frequency": ("count", "exposure"),
    "severity": ("amount", "count"),
}
LOSS, FREQUENCY, SEVERITY = range(3)  # a target in a kernel: its place in TARGETS

Period: TypeAlias = Literal["year", "quarter", "month"]
MONTHS: dict[str, int] = {"year": 12, "quarter": 3, "month": 1}
DAY = 86_400e6  # in microseconds
_JANUARY_1970 = 12 * 1970  # as `month_of` counts
_DAYS_TO_1970 = 719_468  # from 1 March of year 0


@inline
def observe(target: float, event: Record) -> tuple[float, float]:
    """The event's total and weight. An absent number adds nothing."""
    total = event["count"] if target == FREQUENCY else event["amount"]
    weight = event["count"] if target == SEVERITY else event["exposure"]
    return 0.0 if math.isnan(total) else total, 0.0 if math.isnan(weight) else weight


class Periods(NamedTuple):
    """How dates fall into periods. Their numbers count from year 0, and a year has the number of
    the one in which it starts. A model's kernels have them as `Periods(p.months, p.year_start)`.
    """

    months: int  # in a period
    year_start: int  # the month in which a year and its first period start, from 1

    @staticmethod
    @cache
    def of(period: str, year_start: int | None = None) -> "Periods":
        """A month is the calendar's, wherever the year starts."""
        return Periods(MONTHS[period], 1 if period == "month" else year_start or 1)

    @property
    def name(self) -> str:
        return next(name for name, months in MONTHS.items() if months == self.months)

    def numbers(self, times: Floats) -> Array:
        """`period_number`, for an array of dated times."""
        month = times.astype(np.int64).astype("M8[us]").astype("M8[M]").astype(np.int64)
        return (month + _JANUARY_1970 - (self.year_start - 1)) // self.months

    def starts(self, numbers: Array) -> Array:
        """`period_start`, for an array. The instants are integers."""
        month = numbers * self.months + (self.year_start - 1) - _JANUARY_1970
        return month.astype("M8[M]").astype("M8[us]").astype(np.int64)


@inline
def month_of(time: float) -> int:
    """The month that holds a dated time, counted from January of year 0."""
    # A year that starts in March has its leap day last, so its months follow one pattern.
    days = int(time) // int(DAY) + _DAYS_TO_1970
    century = (4 * days + 3) // 146_097
    days -= 146_097 * century // 4
    year = (4 * days + 3) // 1461
    days -= 1461 * year // 4
    return 12 * (100 * century + year) + (5 * days + 2) // 153 + 2


@inline
def start_of_month(month: int) -> float:
    """The first instant of a month from `month_of`."""
    year, since_march = divmod(month - 2, 12)
    leap_days = year // 4 - year // 100 + year // 400
    return (365 * year + leap_days + (153 * since_march + 2) // 5 - _DAYS_TO_1970) * DAY


@inline
def period_number(time: float, dated: bool, periods: Periods) -> float:
    """The number of the period that holds `time`."""
    if not dated or math.isnan(time):
        return np.floor(time)
    earlier = int(periods.year_start) - 1  # a model's kernels have it as a float, which is slower
    return np.floor((month_of(time) - earlier) / periods.months)


@inline
def period_start(number: int, periods: Periods) -> float:
    """The first instant of a dated period."""
    return start_of_month(int(number * periods.months + periods.year_start - 1))


def show_period(number: int, dated: bool, periods: Periods) -> str:
    """A period as people write it: 2024 Q3, or 2024-25 Q3 if its year runs into the next."""
    if not dated:
        return f"period {number}"
    year, part = divmod(number, 12 // periods.months)
    label = f"{year}" if periods.year_start == 1 else f"{year}-{(year + 1) % 100:02}"
    return (
        label + {"year": "", "quarter": f" Q{part + 1}", "month": f"-{part + 1:02}"}[periods.name]
    )
