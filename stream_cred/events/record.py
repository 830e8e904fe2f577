"""An event as a record of numbers for kernels, with its total, its weight and its period."""

import math
from typing import Any, Literal, TypeAlias

import numpy as np

from stream_cred.jit.compile import inline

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


@inline
def observe(target: float, event: Record) -> tuple[float, float]:
    """The event's total and weight. An absent number adds nothing."""
    total = event["count"] if target == FREQUENCY else event["amount"]
    weight = event["count"] if target == SEVERITY else event["exposure"]
    return 0.0 if math.isnan(total) else total, 0.0 if math.isnan(weight) else weight


@inline
def period_of(time: float, dated: bool, months: float) -> float:
    """The number of the period, `months` long, that holds `time`. Dates count from year 0."""
    if not dated or math.isnan(time):
        return np.floor(time)
    # A year that starts in March has its leap day last, so its months follow one pattern.
    days = int(time) // int(DAY) + 719_468
    century = (4 * days + 3) // 146_097
    days -= 146_097 * century // 4
    year = (4 * days + 3) // 1461
    days -= 1461 * year // 4
    month = 12 * (100 * century + year) + (5 * days + 2) // 153 + 2
    return np.floor(month / months)


def show_period(number: int, dated: bool, period: str) -> str:
    """A number from `period_of` as people write it, such as 2024 Q3."""
    if not dated:
        return f"period {number}"
    year, part = divmod(number, 12 // MONTHS[period])
    return f"{year}" + {"year": "", "quarter": f" Q{part + 1}", "month": f"-{part + 1:02}"}[period]
