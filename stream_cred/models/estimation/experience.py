"""A book's live events, in the shapes that estimators need."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, SupportsInt

import numpy as np
import pyarrow as pa

from stream_cred.errors import quoted
from stream_cred.events.record import TARGETS, Periods, Target, observe, period_number
from stream_cred.events.times import TimeKind
from stream_cred.hints import Hint
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.models.base import Model
from stream_cred.models.shared.linear import add_weight
from stream_cred.valuation.settings import Valuation

_MOST_CELLS_AN_EVENT = 2  # a table of contracts by periods with more would be mostly empty
_NO_EVENTS = -1.0  # the sums of such a table's cell, until an event falls in it


class Cells(NamedTuple):
    """Observations in order of contract, then period. Weights may be zero or negative."""

    contract: Array
    period: Floats  # NaN in a book without times
    total: Floats
    weight: Floats

    def where(self, mask: Array) -> "Cells":
        return Cells(*(column[mask] for column in self))

    def contract_means(self) -> Floats:
        """For each cell, its contract's total over its contract's weight."""
        totals = np.bincount(self.contract, self.total)
        weights = np.bincount(self.contract, self.weight)
        return totals[self.contract] / weights[self.contract]


class Extent(NamedTuple):
    """The range of a book's times, and whether any of its numbers is below zero."""

    first: float
    last: float
    has_negatives: bool


@dataclass
class FittedValuation:
    """The valuation that a fit settles on, with what it has to say of it."""

    valuation: Valuation
    figures: dict[str, Any]
    # For `Evidence`. One that names an option is a Hint, since it is worded for more than one door.
    findings: list[str | Hint] = field(default_factory=list)
    cautions: list[str | Hint] = field(default_factory=list)

    def settle(self, **estimates: Any) -> None:
        """Put estimates in the place of these keys of the valuation."""
        self.valuation = self.valuation.model_copy(update=estimates)


@dataclass(frozen=True)
class Experience:
    """The live events that a fit reads."""

    unordered: Array  # of RECORD, for work to which their order makes no difference
    ids: pa.Array  # the id of each contract row; a row may have no events
    time_kind: TimeKind
    groups: pa.Array | None = None  # each contract row's path as JSON, or null
    partial: Array | None = None  # flags the events that are only a part of some cover
    # Under a valuation the events are at their worth, which depends on the model that reads them.
    valued: FittedValuation | None = None
    # value_for(target, follows_time) gives the experience as such a model reads it.
    value_for: "Callable[[Target, bool], Experience] | None" = None
    # The FIGURES of each contract row, once a model has folded some of these events.
    quote: Callable[[Model, Array], Floats] | None = None
    arrange: Callable[[], Array] | None = None  # gives the events in order, if they are not

    @cached_property
    def events(self) -> Array:
        """The events by contract, and then in the order of the fold. This may copy them all."""
        return self.arrange() if self.arrange else self.unordered

    @cached_property
    def extent(self) -> Extent:
        return Extent(*_extent(self.unordered))

    @property
    def dated(self) -> bool:
        return self.time_kind == "dates"

    def quoted_id(self, row: SupportsInt) -> str:
        """A contract row's id, for a message."""
        return quoted(self.ids[int(row)].as_py())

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
        if self.arrange:
            tabulated = self._tabulate(target, periods, cap)
            if tabulated is not None:
                return tabulated
        return self._sum(target, periods, cap, by_period=True)

    def _tabulate(self, target: str, periods: Periods, cap: float) -> Cells | None:
        """Add events up in a table of contracts by periods, five times as fast as by sorting them.

        None if that table would be mostly empty, or if numbers could cancel, as what rounding then
        leaves would depend on the order of the rows.
        """
        first = period_number(self.extent.first, self.dated, periods)
        last = period_number(self.extent.last, self.dated, periods)
        width = last - first + 1  # NaN in a book without times
        if self.extent.has_negatives or math.isnan(width):
            return None
        size = len(self.ids) * int(width)
        if size > _MOST_CELLS_AN_EVENT * len(self.unordered):
            return None
        table = Cells(
            contract=np.empty(size, np.int32),
            period=np.empty(size),
            total=np.full(size, _NO_EVENTS),
            weight=np.full(size, _NO_EVENTS),
        )
        code = list(TARGETS).index(target)
        used = _tabulate(
            self.unordered, code, self.dated, periods, float(cap), first, int(width), *table
        )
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
    """Fill the columns of Cells from events that are in order. Return the number of cells."""
    cell = -1
    for event in events:
        contract = event["contract"]
        period = period_number(event["time"], dated, periods)
        is_same = cell >= 0 and contracts[cell] == contract and numbers[cell] == period
        if not (by_period and is_same):
            cell += 1
            contracts[cell] = contract
            numbers[cell] = period
            totals[cell] = 0
            weights[cell] = 0
        total, weight = observe(target, event)
        totals[cell] += min(max(total, -cap), cap)
        weights[cell] = add_weight(weights[cell], weight)
    return cell + 1


@kernel
def _extent(events: Array) -> tuple[float, float, bool]:
    first = last = events[0]["time"] if len(events) else math.nan
    has_negatives = False
    for event in events:
        first = min(first, event["time"])
        last = max(last, event["time"])
        has_negatives |= (event["amount"] < 0) | (event["count"] < 0) | (event["exposure"] < 0)
    return first, last, has_negatives


@kernel
def _tabulate(
    events: Array,
    target: int,
    dated: bool,
    periods: Periods,
    cap: float,
    first: float,
    width: int,
    contracts: Array,
    numbers: Floats,
    totals: Floats,
    weights: Floats,
) -> int:
    """Fill the columns of Cells from events in any order. Return the number of cells.

    The sums are first a table, with `width` periods from `first` on for each contract.
    """
    time = math.nan
    column = 0
    for i in range(len(events)):
        if events[i]["time"] != time:
            time = events[i]["time"]
            column = int(period_number(time, dated, periods) - first)
        if i + AHEAD < len(events):
            prefetch(totals, events[i + AHEAD]["contract"] * width + column)
            prefetch(weights, events[i + AHEAD]["contract"] * width + column)
        cell = events[i]["contract"] * width + column
        total, weight = observe(target, events[i])
        totals[cell] = max(totals[cell], 0.0) + min(total, cap)  # max() clears _NO_EVENTS
        weights[cell] = max(weights[cell], 0.0) + weight

    # Close the gaps. A cell without events is copied too, to spare a branch, and then overwritten.
    used = 0
    for row in range(len(totals) // width):
        for column in range(width):
            cell = row * width + column
            contracts[used] = row
            numbers[used] = first + column
            totals[used] = totals[cell]
            weights[used] = weights[cell]
            if weights[used] >= 0:
                used += 1
    return used
