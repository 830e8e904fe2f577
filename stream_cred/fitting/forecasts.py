"""Forecasts of a book's periods, each by a model that was fitted on the earlier ones alone."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import Book
from stream_cred.engine.states import states_of
from stream_cred.errors import DataWarning, InputError, counted
from stream_cred.events.record import MONTHS, TARGETS, period_of, show_period
from stream_cred.fitting.from_log import experience_of
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import PREMIUM, Model
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
from stream_cred.models.estimation.deviance import FLOOR
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.unfitted import Unfitted, fit_experience

COLLECTIVE, OWN, BEST = "collective", "own-experience", "best"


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
def _periods(events: Array, dated: bool, months: int, out: Floats) -> None:
    for i in range(len(events)):
        out[i] = period_of(events[i]["time"], dated, months)


class Forecasts:
    """`cells` holds the contract-periods that can be scored: those of positive weight."""

    def __init__(self, book: Book, plan: Unfitted, as_of: float | None) -> None:
        self.plan, self._book, self.experience = plan, book, experience_of(book, plan, as_of)
        if self.experience.time_kind == "none":
            raise InputError("Models are compared period by period, so name a column with --time.")
        events, dated = self.experience.events, self.experience.dated
        _periods(events, dated, MONTHS[plan.period], periods := np.empty(len(events)))
        self._event_periods, cells = periods, self.experience.cells(plan.target, plan.period)
        self.cells = cells.where(cells.weight > 0)
        self.periods: list[float] = np.unique(self.cells.period).tolist()
        self._made: dict[tuple[str, float], Floats | InputError] = {}

    def need_periods(self, least: int, purpose: str) -> None:
        if len(self.periods) < least:
            shorter = ", or try a shorter --period" * self.experience.dated
            raise InputError(
                f"{purpose} needs {least} periods with {TARGETS[self.plan.target][1]}, and the log "
                f"has {counted(len(self.periods), 'period')}. Add some{shorter}."
            )

    def show(self, period: float) -> str:
        return show_period(int(period), self.experience.dated, self.plan.period)

    def end_of(self, period: float) -> float:
        """The time of the last event up to the end of the period."""
        return float(self.experience.events["time"][self._event_periods <= period].max())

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
        events = self.experience.events.compress(self._event_periods < period)
        past = self.cells.where(self.cells.period < period)
        mean, rows = past.total.sum() / past.weight.sum(), self.actual([period]).contract
        if candidate.name == COLLECTIVE:
            return np.full(len(rows), mean)
        if candidate.name == OWN:
            common: Any = {"target": self.plan.target, "collective": mean}
            model: Model = BuhlmannStraub(**common, within=0, between=1)
        else:
            model = self.fit(candidate, replace(self.experience, events=events))
        states = states_of(model.with_tariff(None) if model.tariff else model, self._book.ledger)
        states.step(events)
        premiums = states.figures(rows, events["time"].max())[:, PREMIUM]
        return np.fmax(premiums, FLOOR * mean)  # a zero premium would score infinitely badly

    def fit(self, candidate: Candidate, experience: Experience) -> Model:
        common: Any = {"target": self.plan.target, "period": self.plan.period}
        model = candidate.model or Unfitted(
            **common, name=candidate.name, fixed=dict(candidate.fixed), tariff=None
        )
        if model.target != self.plan.target or model.tariff not in (None, self.plan.tariff):
            raise InputError("It has another target, or another tariff, than the rest.")
        check_suits(self._book.ledger, model.with_tariff(None), experience.events)
        if isinstance(model, Unfitted):
            model = fit_experience(experience, model)
            check_suits(self._book.ledger, model, experience.events)
        return model
