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
_LARGEST_EXPONENT = 200.0  # keeps a price level within floating point
_SHORTEST_PERIOD = 28  # days


class ValuationTables(NamedTuple):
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


def tables_on(
    day: int,
    earliest: int,
    valuation: Valuation,
    target: Target,
    periods: Periods,
    single_claims: bool = False,
    as_of: float = math.inf,
) -> ValuationTables:
    """For the valuation day `day`, and events from the day `earliest` on."""
    now = end_of(day)
    start = -math.inf
    stop = now
    if valuation.window:
        start, stop = (add_months(now, -months) for months in valuation.window)
    last_claim = min(math.nextafter(stop, -math.inf), as_of)
    if as_of < math.inf:
        stop = min(stop, end_of(day_of(as_of)))
    days = max(day - earliest, 0) + 2
    tables = ValuationTables(
        target=list(TARGETS).index(target),
        periods=periods,
        single_claims=int(single_claims),
        now=now,
        start=start,
        stop=stop,
        last_claim=last_claim,
        growth=math.log1p(valuation.trend),
        base=end_of(base_of(valuation)),
        shares=np.ones(days),
        period_ends=np.empty(days),
        used=np.zeros(days + 1),
    )
    _fill(tables, np.array(valuation.development, np.float64), MONTHS[valuation.step])
    return tables


@inline
def _price_level(tables: ValuationTables, time: float) -> float:
    """g^(time - base)."""
    exponent = tables.growth * (time - tables.base) / YEAR
    return math.exp(min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@kernel
def _fill(tables: ValuationTables, development: Floats, step: int) -> None:
    """Ages are cut by the calendar, so that at a year's end each past year has one share."""
    daily = tables.growth * DAY / YEAR
    over_a_day = math.expm1(daily) / daily if daily else 1.0  # the mean of g^s, over its first
    age = 0
    age_starts = add_months(tables.now, -step)
    for back in range(len(tables.shares)):
        day_start = tables.now - (back + 1) * DAY
        if day_start < age_starts and age < len(development):
            age += 1
            age_starts = add_months(tables.now, -step * (age + 1))
        period = int(period_number(day_start, True, tables.periods))
        tables.period_ends[back] = period_start(period + 1, tables.periods)
        if age < len(development):
            tables.shares[back] = development[age]
        level = _price_level(tables, day_start) * over_a_day if daily else 1.0
        tables.used[back + 1] = tables.used[back] + tables.shares[back] * level


@inline
def _days_back(tables: ValuationTables, time: float) -> int:
    """The place of a time in the tables."""
    return day_of(tables.now) - 1 - day_of(time)


@inline
def _used_since(tables: ValuationTables, time: float) -> float:
    days = (tables.now - time) / DAY
    whole = int(days)
    return tables.used[whole] + (days - whole) * (tables.used[whole + 1] - tables.used[whole])


@inline
def _severity_divisor(tables: ValuationTables, time: float) -> float:
    """F(V - time) · g^(time - base)."""
    share = tables.shares[_days_back(tables, time)]
    return share * _price_level(tables, time) if tables.growth else share


@inline
def _cut_cover(tables: ValuationTables, event: Record, end: float, out: Array, size: int) -> int:
    """Append the part of a cover that each period has. Totals are shared as the cover is."""
    start = max(event["time"], tables.start)
    last_stop = min(end, tables.stop)
    term = YEAR if end == math.inf else end - event["time"]  # open cover has exposure per year
    earned = min(end, tables.now) - event["time"]
    while start < last_stop:
        stop = min(tables.period_ends[_days_back(tables, start)], last_stop)
        share = (stop - start) / earned
        piece = out[size]
        piece["contract"] = event["contract"]
        piece["time"] = start
        piece["amount"] = event["amount"] * share
        piece["count"] = event["count"] * share
        if tables.target == SEVERITY:
            piece["amount"] /= _severity_divisor(tables, start)
            used = stop - start
        else:
            used = (_used_since(tables, start) - _used_since(tables, stop)) * DAY
        piece["exposure"] = event["exposure"] * (used / term)
        start = stop
        size += 1
    return size


@inline
def value_one(tables: ValuationTables, event: Record, end: float, out: Array, size: int) -> int:
    """Append what a model sees of an event whose cover has this `end`. Returns the new size."""
    if abs(event["exposure"]) > 0 and not tables.single_claims:
        return _cut_cover(tables, event, end, out, size)
    if not tables.start <= event["time"] <= tables.last_claim:
        return size
    out[size] = event
    if tables.target == SEVERITY:
        out[size]["amount"] /= _severity_divisor(tables, event["time"])
    return size + 1


@inline
def most_pieces(tables: ValuationTables) -> int:
    """The most pieces that one event can be cut into: the whole periods, and one at each end."""
    return len(tables.shares) // _SHORTEST_PERIOD + 2


@kernel
def value_all(
    tables: ValuationTables,
    records: Array,
    versions: Array,
    ends: Floats,
    out: Array,
    sources: Array,
) -> tuple[int, int]:
    """Value these versions until `out` could overflow, and write in `sources` the version that each
    result is of. Returns how many versions it took, and how many events it wrote.
    """
    size = 0
    room_needed = most_pieces(tables)
    for i in range(len(versions)):
        if size + room_needed > len(out):
            return i, size
        first = size
        size = value_one(tables, records[versions[i]], ends[i], out, size)
        for place in range(first, size):
            sources[place] = versions[i]
    return len(versions), size


@kernel
def flag_partial(
    tables: ValuationTables, records: Array, sources: Array, ends: Floats, events: Array, out: Array
) -> None:
    """Flag the valued events that hold only part of their cover, or cover that is still immature.
    A row that has its own total, and lies in one period that has ended, is whole.
    """
    for i in range(len(events)):
        row = records[sources[i]]
        time = events[i]["time"]
        back = _days_back(tables, time)
        is_cut = time > row["time"] or ends[i] > min(tables.period_ends[back], tables.stop)
        has_total = not (math.isnan(row["amount"]) and math.isnan(row["count"]))
        is_immature = tables.shares[back] < 1 and not has_total
        out[i] = abs(row["exposure"]) > 0 and (is_cut or is_immature)
