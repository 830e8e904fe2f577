"""What an event is worth on a valuation date: the used-up exposure of the Cape Cod method.

With V the end of the valuation day, g = 1 + trend, and F the development pattern:

    weight = ∫ exposure per unit of time · F(V - s) · g^(s - base) ds,  over the cover up to V

Losses stay as they were reported. For severity the weight is a count, so the amount is divided by
F(V - time) · g^(time - base) instead. Cover that spans periods gives each its part, as an event of
its own, so that a model folds valued events exactly as it does any others.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.events.days import YEAR, add_months, day_of, end_of
from stream_cred.events.record import (
    DAY,
    MONTHS,
    SEVERITY,
    TARGETS,
    Periods,
    Record,
    Target,
    period_number,
    period_start,
)
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.valuation.settings import Valuation, base_of

MOST_PIECES = 2**17  # more than the months from the earliest date to the latest
_WIDEST = 200.0  # keeps the logarithm of a price level within floating point


class Worth(NamedTuple):
    """A valuation on one date, as kernels see it. Times are instants."""

    target: int
    periods: Periods  # the model's
    single_claims: int  # if 1, an amount is one claim's, and is never shared among periods
    now: float  # V
    start: float  # of the window
    stop: float  # of the cover that counts
    last_claim: float  # the latest time of a claim that counts
    growth: float  # ln g
    base: float
    shares: Floats  # F on each day, counted back from the valuation day
    period_ends: Floats  # of the period that holds each of those days
    used: Floats  # the integral of F · g^(s - base) over that many days back from V, in days


def worth_on(
    day: int,
    earliest: int,
    valuation: Valuation,
    target: Target,
    periods: Periods,
    single_claims: bool = False,
    as_of: float = math.inf,
) -> Worth:
    """For the valuation day `day`, and events from the day `earliest` on."""
    now, size = end_of(day), max(day - earliest, 0) + 2
    start, stop = (
        (add_months(now, -n) for n in valuation.window) if valuation.window else (-math.inf, now)
    )
    last_claim = min(math.nextafter(stop, -math.inf), as_of)
    worth = Worth(
        target=list(TARGETS).index(target),
        periods=periods,
        single_claims=int(single_claims),
        now=now,
        start=start,
        stop=stop if as_of == math.inf else min(stop, end_of(day_of(as_of))),
        last_claim=last_claim,
        growth=math.log1p(valuation.trend),
        base=end_of(base_of(valuation)),
        shares=np.ones(size),
        period_ends=np.empty(size),
        used=np.zeros(size + 1),
    )
    _tabulate(worth, np.array(valuation.development, np.float64), MONTHS[valuation.step])
    return worth


@inline
def _price(worth: Worth, time: float) -> float:
    return math.exp(min(max(worth.growth * (time - worth.base) / YEAR, -_WIDEST), _WIDEST))


@kernel
def _tabulate(worth: Worth, development: Floats, step: int) -> None:
    """Ages are cut by the calendar, so that at a year's end each past year has one share."""
    daily = worth.growth * DAY / YEAR
    over_a_day = math.expm1(daily) / daily if daily else 1.0  # the mean of g^s, over its first
    age, boundary = 0, add_months(worth.now, -step)
    for back in range(len(worth.shares)):
        start = worth.now - (back + 1) * DAY
        if start < boundary and age < len(development):
            age += 1
            boundary = add_months(worth.now, -step * (age + 1))
        period = int(period_number(start, True, worth.periods))
        worth.period_ends[back] = period_start(period + 1, worth.periods)
        if age < len(development):
            worth.shares[back] = development[age]
        level = _price(worth, start) * over_a_day if daily else 1.0
        worth.used[back + 1] = worth.used[back] + worth.shares[back] * level


@inline
def _days_back(worth: Worth, time: float) -> int:
    """The place of a time in the tables."""
    return day_of(worth.now) - 1 - day_of(time)


@inline
def _used_since(worth: Worth, time: float) -> float:
    days = (worth.now - time) / DAY
    whole = int(days)
    return worth.used[whole] + (days - whole) * (worth.used[whole + 1] - worth.used[whole])


@inline
def _level(worth: Worth, time: float) -> float:
    """F(V - time) · g^(time - base)."""
    share = worth.shares[_days_back(worth, time)]
    return share * _price(worth, time) if worth.growth else share


@inline
def _pieces(worth: Worth, event: Record, end: float, out: Array, size: int) -> int:
    """Append the part of a cover that each period has. Totals are shared as the cover is."""
    time, stop = max(event["time"], worth.start), min(end, worth.stop)
    length = YEAR if end == math.inf else end - event["time"]
    earned = min(end, worth.now) - event["time"]
    while time < stop:
        following = min(worth.period_ends[_days_back(worth, time)], stop)
        share, used = (following - time) / earned, following - time
        piece = out[size]
        piece["contract"], piece["time"] = event["contract"], time
        piece["amount"], piece["count"] = event["amount"] * share, event["count"] * share
        if worth.target == SEVERITY:
            piece["amount"] /= _level(worth, time)
        else:
            used = (_used_since(worth, time) - _used_since(worth, following)) * DAY
        piece["exposure"] = event["exposure"] * (used / length)
        time, size = following, size + 1
    return size


@inline
def value_one(worth: Worth, event: Record, end: float, out: Array, size: int) -> int:
    """Append what a model sees of an event whose cover has this `end`. Returns the new size."""
    if abs(event["exposure"]) > 0 and not worth.single_claims:
        return _pieces(worth, event, end, out, size)
    if not worth.start <= event["time"] <= worth.last_claim:
        return size
    out[size] = event
    if worth.target == SEVERITY:
        out[size]["amount"] /= _level(worth, event["time"])
    return size + 1


@inline
def most_pieces(worth: Worth) -> int:
    """That one event can be cut into."""
    return len(worth.shares) // 28 + 2


@kernel
def value(
    worth: Worth, records: Array, entries: Array, ends: Floats, out: Array, sources: Array
) -> tuple[int, int]:
    """Value these entries until `out` could overflow, and write the entry that each result is of.
    Returns how many entries it took, and how many events it wrote.
    """
    size, most = 0, most_pieces(worth)
    for i in range(len(entries)):
        if size + most > len(out):
            return i, size
        first, size = size, value_one(worth, records[entries[i]], ends[i], out, size)
        for place in range(first, size):
            sources[place] = entries[i]
    return len(entries), size


@kernel
def is_partial(
    worth: Worth, records: Array, sources: Array, ends: Floats, events: Array, out: Array
) -> None:
    """Flag the valued events that hold only part of their cover, or cover that is still immature.
    A row that has its own total, and lies in one period that has ended, is whole.
    """
    for i in range(len(events)):
        row, time = records[sources[i]], events[i]["time"]
        back = _days_back(worth, time)
        is_cut = time > row["time"] or ends[i] > min(worth.period_ends[back], worth.stop)
        has_total = not (math.isnan(row["amount"]) and math.isnan(row["count"]))
        is_young = worth.shares[back] < 1 and not has_total
        out[i] = abs(row["exposure"]) > 0 and (is_cut or is_young)
