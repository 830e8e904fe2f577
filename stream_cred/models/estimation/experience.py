"""A book's live events, in the shapes that estimators need."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.record import TARGETS, Periods, Target, observe, period_number
from stream_cred.events.times import TimeKind
from stream_cred.hints import Hint
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.models.base import Model
from stream_cred.models.shared.linear import add_weight
from stream_cred.valuation.settings import Valuation


class Cells(NamedTuple):
    """Observations in order of contract, then period. Weights may be zero or negative."""

    contract: Array
    period: Floats  # NaN in a book without times
    total: Floats
    weight: Floats

    def where(self, mask: Array) -> "Cells":
        return Cells(*(column[mask] for column in self))


class Extent(NamedTuple):
    first: float  # time
    last: float
    has_negatives: bool


class Valued(NamedTuple):
    """The valuation that a fit settled on, with what it has to say of it."""

    valuation: Valuation
    figures: dict[str, Any]
    # For `Evidence`. One that names an option is a Hint, since it is worded for more than one door.
    findings: list[str | Hint]
    cautions: list[str | Hint]


@dataclass(frozen=True)
class Experience:
    """The live events that a fit reads."""

    unordered: Array  # of RECORD, for work to which their order makes no difference
    ids: pa.Array  # the id of each contract row; a row may have no events
    time_kind: TimeKind
    groups: pa.Array | None = None  # each contract row's path as JSON, or null
    partial: Array | None = None  # flags the events that are only a part of some cover
    # Under a valuation the events are at their worth, which depends on the model that reads them.
    valued: Valued | None = None
    value_for: "Callable[[Target, bool], Experience] | None" = None  # by target and _FOLLOWS_TIME
    # The FIGURES of each contract row, once a model has folded some of these events.
    quote: Callable[[Model, Array], Floats] | None = None
    arrange: Callable[[], Array] | None = None  # gives them in order, if they are not

    @cached_property
    def events(self) -> Array:
        """Each contract's lie together, in the order of the fold. That can take a copy of all."""
        return self.arrange() if self.arrange else self.unordered

    @cached_property
    def extent(self) -> Extent:
        return Extent(*_extent(self.unordered))

    @property
    def dated(self) -> bool:
        return self.time_kind == "dates"

    def where(self, mask: Array) -> "Experience":
        partial = None if self.partial is None else self.partial[mask]
        return self.of(self.events.compress(mask), partial)

    def of(self, events: Array, partial: Array | None) -> "Experience":
        """The same book with other events, which are in order."""
        return replace(self, unordered=events, partial=partial, arrange=None)

    def observations(self, target: str, periods: Periods, cap: float = math.inf) -> Cells:
        """One observation an event, its total limited to ±cap."""
        return self._sum(target, periods, cap, by_period=False)

    def cells(self, target: str, periods: Periods, cap: float = math.inf) -> Cells:
        """One observation a contract and period; an event, in a book without times."""
        cells = self._tabulate(target, periods, cap) if self.arrange else None
        return cells or self._sum(target, periods, cap, by_period=True)

    def _tabulate(self, target: str, periods: Periods, cap: float) -> Cells | None:
        """Add events up in a table of contracts by periods, five times as fast as by sorting them.

        None if that table would be mostly empty, or if numbers could cancel, as what rounding then
        leaves would depend on the order of the rows.
        """
        first, last = (period_number(time, self.dated, periods) for time in self.extent[:2])
        size = len(self.ids) * (last - first + 1)
        if self.extent.has_negatives or not size <= 2 * len(self.unordered):
            return None
        table = Cells(
            np.empty(int(size), np.int32), np.empty(int(size)), *np.full((2, int(size)), -1.0)
        )
        code, span = list(TARGETS).index(target), (first, int(last - first + 1))
        used = _tabulate(self.unordered, code, self.dated, periods, float(cap), span, *table)
        return Cells(*(column[:used] for column in table))

    def _sum(self, target: str, periods: Periods, cap: float, by_period: bool) -> Cells:
        size = len(self.events)
        out = Cells(np.empty(size, np.int32), np.empty(size), np.empty(size), np.empty(size))
        code = list(TARGETS).index(target)
        used = _sum(self.events, code, self.dated, periods, float(cap), by_period, *out)
        return Cells(*(column[:used] for column in out))


@kernel
def _sum(
    events: Array,
    target: int,
    dated: bool,
    periods: Periods,
    cap: float,
    by_period: bool,
    contracts: Array,
    numbers: Floats,
    totals: Floats,
    weights: Floats,
) -> int:
    cell = -1
    for event in events:
        contract, period = event["contract"], period_number(event["time"], dated, periods)
        if not (
            by_period and cell >= 0 and contracts[cell] == contract and numbers[cell] == period
        ):
            cell += 1
            contracts[cell], numbers[cell], totals[cell], weights[cell] = contract, period, 0, 0
        total, weight = observe(target, event)
        totals[cell] += min(max(total, -cap), cap)
        weights[cell] = add_weight(weights[cell], weight)
    return cell + 1


@kernel
def _extent(events: Array) -> tuple[float, float, bool]:
    first = last = events[0]["time"] if len(events) else math.nan
    has_negatives = False
    for event in events:
        first, last = min(first, event["time"]), max(last, event["time"])
        has_negatives |= (event["amount"] < 0) | (event["count"] < 0) | (event["exposure"] < 0)
    return first, last, has_negatives


@kernel
def _tabulate(
    events: Array,
    target: int,
    dated: bool,
    periods: Periods,
    cap: float,
    span: tuple[float, int],
    contracts: Array,
    numbers: Floats,
    totals: Floats,
    weights: Floats,
) -> int:
    """The sums start at -1, which marks a cell without events. The others are moved up."""
    (first, width), time, column, used = span, math.nan, 0, 0
    for i in range(len(events)):
        if events[i]["time"] != time:
            time = events[i]["time"]
            column = int(period_number(time, dated, periods) - first)
        if i + AHEAD < len(events):
            prefetch(totals, events[i + AHEAD]["contract"] * width + column)
            prefetch(weights, events[i + AHEAD]["contract"] * width + column)
        cell, (total, weight) = events[i]["contract"] * width + column, observe(target, events[i])
        totals[cell] = max(totals[cell], 0.0) + min(total, cap)
        weights[cell] = max(weights[cell], 0.0) + weight
    for row in range(len(totals) // width):
        for column in range(width):
            cell = row * width + column
            contracts[used], numbers[used] = row, first + column
            totals[used], weights[used] = totals[cell], weights[cell]
            used += weights[used] >= 0
    return used
