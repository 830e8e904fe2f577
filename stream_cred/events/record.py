"""An event as a record of numbers for kernels, with its total, its weight and its period."""

import math
from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline

# An absent number is NaN.
RECORD = np.dtype(
    [
        ("time", "f8"),  # a period number, or microseconds since 1970 in a dated book
        ("amount", "f8"),
        ("count", "f8"),
        ("exposure", "f8"),
        ("contract", "i4"),  # the contract's row in the state table
        ("previous", "i4"),  # the ledger's link between the events of one contract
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

# The arithmetic of dates uses years that start in March. Their leap day comes last, so their months
# follow one pattern: 31, 30, 31, 30 and 31 days, over and over.
_MARCH = 2  # in months after January
_DAYS_IN_5_MONTHS = 153
_DAYS_IN_4_YEARS = 1461
_DAYS_IN_4_CENTURIES = 146_097
_DAYS_TO_1970 = 719_468  # from 1 March of year 0
_MONTHS_TO_1970 = 12 * 1970  # from January of year 0


@inline
def observe(target: float, event: Record) -> tuple[float, float]:
    """The event's total and weight. An absent number adds nothing."""
    total = event["count"] if target == FREQUENCY else event["amount"]
    weight = event["count"] if target == SEVERITY else event["exposure"]
    total = 0.0 if math.isnan(total) else total
    weight = 0.0 if math.isnan(weight) else weight
    return total, weight


class Periods(NamedTuple):
    """How dates fall into periods.

    Periods are numbered from year 0. A year that does not start in January has the number of the
    calendar year in which it starts. A model's kernels use `Periods(p.months, p.year_start)`.
    """

    months: int  # in a period
    year_start: int  # the month in which a year and its first period start, from 1

    @staticmethod
    @cache
    def of(period: str, year_start: int | None = None) -> "Periods":
        if period == "month":  # a month is the calendar's, wherever the year starts
            year_start = 1
        return Periods(MONTHS[period], year_start or 1)

    @property
    def name(self) -> str:
        return next(name for name, months in MONTHS.items() if months == self.months)

    def numbers(self, times: Floats) -> Array:
        """`period_number`, for an array of dated times."""
        instants = times.astype(np.int64).astype("M8[us]")
        month = instants.astype("M8[M]").astype(np.int64) + _MONTHS_TO_1970
        return (month - (self.year_start - 1)) // self.months

    def starts(self, numbers: Array) -> Array:
        """`period_start`, for an array. The instants are integers."""
        month = numbers * self.months + (self.year_start - 1)
        instants = (month - _MONTHS_TO_1970).astype("M8[M]").astype("M8[us]")
        return instants.astype(np.int64)


@inline
def month_of(time: float) -> int:
    """The month that holds a dated time, counted from January of year 0."""
    # Take whole centuries off the days, then whole years, and count the months in what is left.
    days = int(time) // int(DAY) + _DAYS_TO_1970
    centuries = (4 * days + 3) // _DAYS_IN_4_CENTURIES
    days -= _DAYS_IN_4_CENTURIES * centuries // 4
    years = (4 * days + 3) // _DAYS_IN_4_YEARS
    days -= _DAYS_IN_4_YEARS * years // 4
    since_march = (5 * days + 2) // _DAYS_IN_5_MONTHS
    return 12 * (100 * centuries + years) + since_march + _MARCH


@inline
def days_to_month(year: int, since_march: int) -> int:
    """Days from 1970 to the first of the month that is 0 to 11 months after March of a year."""
    leap_days = year // 4 - year // 100 + year // 400
    days_since_march = (_DAYS_IN_5_MONTHS * since_march + 2) // 5
    return 365 * year + leap_days + days_since_march - _DAYS_TO_1970


@inline
def start_of_month(month: int) -> float:
    """The first instant of a month from `month_of`."""
    year, since_march = divmod(month - _MARCH, 12)
    return days_to_month(year, since_march) * DAY


@inline
def period_number(time: float, dated: bool, periods: Periods) -> float:
    """The number of the period that holds `time`."""
    if not dated or math.isnan(time):
        return np.floor(time)
    # A model's kernels hold `year_start` as a float, which would make the subtraction slower.
    months_before_start = int(periods.year_start) - 1
    return np.floor((month_of(time) - months_before_start) / periods.months)


@inline
def period_start(number: int, periods: Periods) -> float:
    """The first instant of a dated period."""
    return start_of_month(int(number * periods.months + periods.year_start - 1))


def show_period(number: int, dated: bool, periods: Periods) -> str:
    """A period as people write it: 2024 Q3, or 2024-25 Q3 if its year runs into the next."""
    if not dated:
        return f"period {number}"
    year, part = divmod(number, 12 // periods.months)
    label = str(year)
    if periods.year_start != 1:
        label += f"-{(year + 1) % 100:02}"
    if periods.name == "quarter":
        return f"{label} Q{part + 1}"
    if periods.name == "month":
        return f"{label}-{part + 1:02}"
    return label
