"""A book's live events, in the shapes that estimators need."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.record import TARGETS, Periods, Target, observe, period_number
from stream_cred.events.times import TimeKind
from stream_cred.jit.compile import Array, Floats, kernel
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


class Valued(NamedTuple):
    """The valuation that a fit settled on, with what it has to say of it."""

    valuation: Valuation
    figures: dict[str, Any]
    findings: list[str]
    cautions: list[str]


@dataclass(frozen=True)
class Experience:
    """The live events that a fit reads. Each contract's lie together, in the order of the fold."""

    events: Array  # of RECORD
    ids: pa.Array  # the id of each contract row; a row may have no events
    time_kind: TimeKind
    groups: pa.Array | None = None  # each contract row's path as JSON, or null
    partial: Array | None = None  # flags the events that are only a part of some cover
    # Under a valuation the events are at their worth, which depends on the model that reads them.
    valued: Valued | None = None
    value_for: "Callable[[Target, bool], Experience] | None" = None  # by target and _FOLLOWS_TIME
    # The FIGURES of each contract row, once a model has folded some of these events.
    quote: Callable[[Model, Array], Floats] | None = None

    @property
    def dated(self) -> bool:
        return self.time_kind == "dates"

    def where(self, mask: Array) -> "Experience":
        partial = None if self.partial is None else self.partial[mask]
        return replace(self, events=self.events.compress(mask), partial=partial)

    def observations(self, target: str, periods: Periods, cap: float = math.inf) -> Cells:
        """One observation an event, its total limited to ±cap."""
        return self._sum(target, periods, cap, by_period=False)

    def cells(self, target: str, periods: Periods, cap: float = math.inf) -> Cells:
        """One observation a contract and period; an event, in a book without times."""
        return self._sum(target, periods, cap, by_period=True)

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
