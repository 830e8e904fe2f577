"""Forecasts of a book's periods, each by a model that was fitted on the earlier ones alone."""

import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import Book
from stream_cred.errors import DataWarning, InputError, counted
from stream_cred.events.days import day_of
from stream_cred.events.record import (
    MONTHS,
    TARGETS,
    Periods,
    period_number,
    period_start,
    show_period,
)
from stream_cred.fitting.from_log import experience_of, valuing_of
from stream_cred.fitting.valuing import Valuing
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import PREMIUM, RELATIVITY, Model
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
from stream_cred.models.estimation.deviance import FLOOR
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.unfitted import Unfitted, fit_experience
from stream_cred.projection.experience import quotes_after
from stream_cred.projection.past import Past

COLLECTIVE, OWN, BEST = "collective", "own-experience", "best"
_MOST_CELLS = 100_000


class Candidate(NamedTuple):
    """A model to fit, with the values that are fixed; or one to use as it is."""

    label: str
    name: str
    fixed: Mapping[str, Any] = {}
    model: Model | None = None

    @classmethod
    def of(cls, name: str, fixed: Mapping[str, Any] = {}) -> "Candidate":
        return cls(" ".join([name, *(f"{k}={v}" for k, v in fixed.items())]), name, fixed)


@kernel
def _number_periods(events: Array, dated: bool, periods: Periods, out: Floats) -> None:
    for i in range(len(events)):
        out[i] = period_number(events[i]["time"], dated, periods)


def _with_lead(model: Model, lead: float) -> Model:
    assert model.valuation
    parts = {name: _with_lead(getattr(model, name), lead) for name in model._PARTS}
    return model._with(**parts, valuation=model.valuation.model_copy(update={"lead": lead}))


class Forecasts:
    """`cells` holds the contract-periods that can be scored: those of positive weight."""

    def __init__(self, book: Book, plan: Unfitted, as_of: float | None, every: int = 1) -> None:
        self.plan, self._book, self._as_of = plan, book, as_of
        self.valuing = valuing_of(book, plan, as_of, plan.day) if plan.valuation else None
        self._valuings: dict[float, Valuing] = {}  # by the period that each comes before
        if self.valuing:
            self.experience = self.valuing.experience(plan.target)
            assert self.experience.valued
            # Scores are on the latest figures, at their own prices and whatever the window.
            latest = self.experience.valued.valuation.model_copy(
                update={"trend": 0.0, "window": None}
            )
            scored = self.valuing.under(plan.target, latest)
        else:
            scored = experience_of(book, plan, as_of)
            scored = scored.where(scored.events["contract"] % every == 0) if every > 1 else scored
            self.experience = scored
        if self.experience.time_kind == "none":
            raise InputError("Models are compared period by period, so name a column with --time.")
        events, dated = self.experience.events, self.experience.dated
        _number_periods(events, dated, plan._periods, periods := np.empty(len(events)))
        self._event_periods, cells = periods, scored.cells(plan.target, plan._periods)
        self.cells = cells.where(cells.weight > 0)
        self.periods: list[float] = np.unique(self.cells.period).tolist()
        self._made: dict[tuple[str, float], Floats | InputError] = {}

    @cached_property
    def sample(self) -> "Forecasts":
        """Every so many contracts of a large book, which are enough to compare models on."""
        every = math.ceil(len(self.cells.weight) / _MOST_CELLS)
        if every <= 1 or self.valuing or np.count_nonzero(self.cells.contract % every == 0) < 1000:
            return self
        return Forecasts(self._book, self.plan, self._as_of, every)

    def need_periods(self, least: int, purpose: str) -> None:
        if len(self.periods) < least:
            shorter = ", or try a shorter --period" * self.experience.dated
            raise InputError(
                f"{purpose} needs {least} periods with {TARGETS[self.plan.target][1]}, and the log "
                f"has {counted(len(self.periods), 'period')}. Add some{shorter}."
            )

    def show(self, period: float) -> str:
        return show_period(int(period), self.experience.dated, self.plan._periods)

    def at_end_of(self, period: float) -> Past:
        """How to look back to the end of the period."""
        if self.valuing:
            return Past(self._as_of, valued_at=min(self._last_day(period), self.valuing.day))
        return Past(float(self.experience.events["time"][self._event_periods <= period].max()))

    def actual(self, periods: list[float]) -> Cells:
        """The cells of these periods, in the order of their forecasts."""
        parts = [self.cells.where(self.cells.period == period) for period in periods]
        return Cells(*map(np.concatenate, zip(*parts, strict=True)))

    def of(self, candidate: Candidate, period: float) -> Floats:
        """The premiums of the period's cells. Raises InputError if the model does not suit."""
        key = (candidate.label, period)
        if key not in self._made:
            try:
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    self._made[key] = self._forecast(candidate, period)
            except InputError as error:
                self._made[key] = error.with_traceback(None)
        if isinstance(made := self._made[key], InputError):
            raise made
        return made

    def _forecast(self, candidate: Candidate, period: float) -> Floats:
        if self.plan.valuation:
            known = self._known_before(period).experience(self.plan.target)
            past = known.cells(self.plan.target, self.plan._periods)
            past = past.where(past.weight > 0)
        else:
            known = self.experience.where(self._event_periods < period)
            past = self.cells.where(self.cells.period < period)
        mean, rows = past.total.sum() / past.weight.sum(), self.actual([period]).contract
        if candidate.name in (COLLECTIVE, OWN):
            valuation = known.valued and known.valued.valuation
            common = self.plan._common | {"valuation": valuation}
            between = float(candidate.name == OWN)
            model: Model = BuhlmannStraub(**common, collective=mean, within=0, between=between)
        else:
            model = self.fit(candidate, known)
        if self.plan.valuation:
            premiums = self._valued_premiums(model, period, rows)
        else:
            last_time = known.events["time"].max()
            are_relative = self.plan.tariff is not None  # so it is relativities that are scored
            ledger = self._book.ledger
            quotes = quotes_after(ledger, model, known.events, rows, last_time, are_relative)
            premiums = quotes[:, PREMIUM]
        return np.fmax(premiums, FLOOR * mean)  # a zero premium would score infinitely badly

    def _last_day(self, period: float) -> int:
        return day_of(period_start(int(period + 1), self.plan._periods)) - 1

    def _known_before(self, period: float) -> Valuing:
        if period not in self._valuings:
            day = self._last_day(period - 1)
            self._valuings[period] = valuing_of(self._book, self.plan, self._as_of, day, True)
        return self._valuings[period]

    def _valued_premiums(self, model: Model, period: float, rows: Array) -> Floats:
        """For the middle of the period, whatever the model's own `lead`."""
        if not model.valuation:
            model = model._with(valuation={})
        model = _with_lead(model, MONTHS[self.plan.period] / 24).with_tariff(self.plan.tariff)
        past = Past(self._as_of, valued_at=self._known_before(period).day)
        quotes = self._book.project(model, past).quotes(rows)
        return quotes[:, RELATIVITY if model.tariff else PREMIUM]

    def fit(self, candidate: Candidate, experience: Experience) -> Model:
        model = candidate.model or Unfitted(
            **self.plan._common, name=candidate.name, fixed=dict(candidate.fixed), tariff=None
        )
        if model.target != self.plan.target or model.tariff not in (None, self.plan.tariff):
            raise InputError("It has another target, or another tariff, than the rest.")
        events = None if self.valuing else experience.events  # valued ones are not as they came
        check_suits(self._book.ledger, model.with_tariff(None), events)
        if isinstance(model, Unfitted):
            model = fit_experience(experience, model)
            check_suits(self._book.ledger, model, events)
        return model
