"""The basis of a model: what it reads and refuses, whatever its parameters are.

A log is read before a model is fitted to it. So a fit's request has a basis too, and whatever takes
events in needs only that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.record import Period, Periods, Target
from stream_cred.events.times import TimeKind
from stream_cred.jit.compile import Array, Floats
from stream_cred.rate_card.card import RateCard
from stream_cred.valuation.settings import Valuation


class Refused(NamedTuple):
    """Events that a model cannot take, all for one reason."""

    rows: Array  # a flag for each event
    field: str  # the one at fault
    reason: str  # words that follow the field's value

    @property
    def first(self) -> int:
        return int(self.rows.argmax())


class Screen(NamedTuple):
    """A model's test of an event's numbers, as `Recursion` describes it."""

    kernel: Callable[[Floats, Array, Array], None]
    parameters: Floats
    refusals: tuple[tuple[str, str], ...]

    def refused(self, events: Array) -> list[Refused]:
        """The refusals that these events meet. The first is that of the first event refused."""
        codes = np.zeros(len(events), np.uint8)
        self.kernel(self.parameters, events, codes)
        if not np.count_nonzero(codes):
            return []
        found = [Refused(codes == code, *why) for code, why in enumerate(self.refusals, 1)]
        return sorted((each for each in found if each.rows.any()), key=lambda each: each.first)


@dataclass(frozen=True)
class Basis:
    target: Target
    fields: frozenset[str]  # the numbers of an event that are read
    period: Period = "year"
    calendar: Calendar = GREGORIAN
    tariff: RateCard | None = None
    valuation: Valuation | None = None
    single_claims: bool = False  # each amount is observed as one claim
    time_kind: TimeKind | None = None  # of the log that the model was fitted to
    needs_time: bool = False  # a book without times is refused
    measures_time: bool = False  # a premium depends on how far apart the events are
    levels: int = 0  # of the groups above a contract
    screen: Screen | None = None
    parts: "tuple[Basis, ...]" = ()  # of a compound model

    @property
    def periods(self) -> Periods:
        return Periods.of(self.period, self.calendar.year_start)
