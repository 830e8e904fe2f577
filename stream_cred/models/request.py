"""A request for a fit: which model, of what, and with which values fixed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import Calendar
from stream_cred.events.record import Period, Periods, Target
from stream_cred.models.base import (
    ANY_LEVELS,
    COMMON,
    Model,
    Recursion,
    fields_read,
    takes_single_claims,
)
from stream_cred.models.basis import Basis
from stream_cred.models.compound.model import joined
from stream_cred.models.registry import DEFAULT_MODEL, MODELS
from stream_cred.rate_card.card import RateCard
from stream_cred.valuation.request import ValuationRequest
from stream_cred.valuation.settings import Valuation

BEST = "best"  # in place of a model's name, it has the fit choose one by backtest


def kind_named(name: Any) -> type[Model]:
    """The class of the model with this name."""
    if name == BEST:  # it may fall back on the default model, so it reads a log as that does
        return MODELS[DEFAULT_MODEL]
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"{quoted(name)} is not a model. The models are {', '.join(MODELS)}.")
    return MODELS[name]


@dataclass(frozen=True)
class FitRequest:
    """All that is known of a model before its log is read. `fitting.settings` makes one."""

    name: str
    target: Target = "loss"
    period: Period = "year"
    year_start: int | None = None
    zone: str | None = None
    tariff: RateCard | None = None
    valuation: ValuationRequest | None = None

    # The values that the user fixed, sorted by what they act on.
    parameters: dict[str, Any] = field(default_factory=dict)  # the model's own
    adjustments: dict[str, Any] = field(default_factory=dict)  # such as the floor
    parts: "tuple[FitRequest, ...]" = ()  # of a compound model
    # The same values under the user's keys, such as "severity.cap", for the evidence to quote.
    fixed: dict[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> type[Model]:
        return kind_named(self.name)

    @property
    def common(self) -> dict[str, Any]:
        """Those of the COMMON keys that are set."""
        values = {key: getattr(self, key) for key in COMMON}
        return {key: value for key, value in values.items() if value is not None}

    @property
    def periods(self) -> Periods:
        return Periods.of(self.period, self.year_start)

    @cached_property
    def basis(self) -> Basis:
        """How the log is to be read. It refuses the events that the model is sure to refuse."""
        stand_in = self.stand_in()
        return Basis(
            target=self.target,
            fields=fields_read(self.kind, self.target),
            period=self.period,
            calendar=Calendar(self.year_start or 1, self.zone),
            tariff=self.tariff,
            valuation=Valuation() if self.valuation else None,
            single_claims=takes_single_claims(self.kind, self.target),
            measures_time=self.measures_time,
            levels=ANY_LEVELS if self.is_hierarchy else 0,
            screen=stand_in.own_screen if stand_in else None,
        )

    def stand_in(self) -> Recursion | None:
        """That of a model which has the same screen as the one to be fitted, if there is any."""
        if self.parts:
            of_parts = tuple(filter(None, (part.stand_in() for part in self.parts)))
            return joined(of_parts) if of_parts else None
        model = self.kind._screening(self.parameters | self.common)
        return model._recursion() if model else None

    @property
    def is_hierarchy(self) -> bool:
        if self.parts:
            return all(part.is_hierarchy for part in self.parts)
        stand_in = self.stand_in()
        return stand_in is not None and stand_in.levels > 0

    @property
    def measures_time(self) -> bool:
        """Whether the fitted premiums may depend on how far apart the events are."""
        if self.name == BEST or self.kind._FOLLOWS_TIME or "half_life" in self.parameters:
            return True
        return any(part.measures_time for part in self.parts)
