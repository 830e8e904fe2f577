"""Forecasts of a book's periods, each by a model that was fitted on the earlier ones alone."""

import math
import warnings
from functools import cached_property

import numpy as np

from stream_cred.engine.admission import Admission, check_suits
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
from stream_cred.fitting.candidates import COLLECTIVE, OWN_EXPERIENCE, Candidate
from stream_cred.fitting.from_log import experience_as_booked
from stream_cred.fitting.settings import request_like
from stream_cred.fitting.tuning import TUNING
from stream_cred.fitting.valued_book import ValuedBook
from stream_cred.hints import Column, Hint, Option
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import PREMIUM, RELATIVITY, Model
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
from stream_cred.models.estimation.deviance import FLOOR
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.fit import fit_experience
from stream_cred.models.request import FitRequest
from stream_cred.projection.experience import quotes_after
from stream_cred.projection.past import Past


class Forecasts:
    """Those of one book, on the request's target. With `every` above 1, of every so many contracts.

    `experience` is the whole log, for a fit. `cells` holds the contract-periods that can be scored,
    which are those of positive weight, and `periods` has the numbers of their periods.
    """

    def __init__(
        self, book: Book, request: FitRequest, as_of: float | None, every: int = 1
    ) -> None:
        self.request = request
        self._book = book
        self._as_of = as_of
        self._valued_book = ValuedBook(book, request, as_of) if request.valuation else None
        self.experience, scored = self._read_experience(every)
        if self.experience.time_kind == "none":
            advice = Hint(", so name a column with {}", Column("time"))
            raise InputError(f"Models are compared period by period{advice}.")
        self._event_periods = _periods_of(self.experience, request.periods)
        self.cells = self._weighted_cells(scored)
        self.periods: list[float] = np.unique(self.cells.period).tolist()
        self._earlier_books: dict[float, ValuedBook] = {}  # by the period that each comes before
        self._outcomes: dict[tuple[str, float], Floats | InputError] = {}  # by label and period

    def _read_experience(self, every: int) -> tuple[Experience, Experience]:
        """The experience to fit to, and that to score on."""
        target = self.request.target
        if self._valued_book:
            experience = self._valued_book.experience(target)
            assert experience.valued
            # Scores are on the latest figures, at their own prices and whatever the window.
            latest = experience.valued.valuation.model_copy(update={"trend": 0.0, "window": None})
            return experience, self._valued_book.under(target, latest)
        experience = experience_as_booked(self._book, self.request.basis, self._as_of)
        if every > 1:
            experience = experience.where(experience.events["contract"] % every == 0)
        return experience, experience

    def _weighted_cells(self, experience: Experience) -> Cells:
        cells = experience.cells(self.request.target, self.request.periods)
        return cells.where(cells.weight > 0)

    @cached_property
    def sample(self) -> "Forecasts":
        """Every so many contracts of a large book, which are enough to compare models on."""
        every = math.ceil(len(self.cells.weight) / TUNING.sample_cells)
        if every <= 1 or self._valued_book:
            return self
        if np.count_nonzero(self.cells.contract % every == 0) < TUNING.least_sample_cells:
            return self
        return Forecasts(self._book, self.request, self._as_of, every)

    # The periods.

    def need_periods(self, least: int, purpose: str) -> None:
        if len(self.periods) >= least:
            return
        _, weight = TARGETS[self.request.target]
        shorter = Hint(", or try a shorter {}", Option("period")) if self.experience.dated else ""
        raise InputError(
            f"{purpose} needs {least} periods with {weight}, and the log has "
            f"{counted(len(self.periods), 'period')}. Add some{shorter}."
        )

    def show(self, period: float) -> str:
        return show_period(int(period), self.experience.dated, self.request.periods)

    def at_end_of(self, period: float) -> Past:
        """How to look back to the end of the period."""
        if self._valued_book:
            return Past(self._as_of, valued_at=min(self._last_day(period), self._valued_book.day))
        times = self.experience.events["time"][self._event_periods <= period]
        return Past(float(times.max()))

    def actual(self, periods: list[float]) -> Cells:
        """The cells of these periods, in the order of their forecasts."""
        by_period = [self.cells.where(self.cells.period == period) for period in periods]
        columns = zip(*by_period, strict=True)
        return Cells(*map(np.concatenate, columns))

    def _last_day(self, period: float) -> int:
        return day_of(period_start(int(period + 1), self.request.periods)) - 1

    # The forecasts.

    def of(self, candidate: Candidate, period: float) -> Floats:
        """The premiums of the period's cells. Raises InputError if the model does not suit."""
        key = (candidate.label, period)
        if key not in self._outcomes:
            try:
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    self._outcomes[key] = self._forecast(candidate, period)
            except InputError as error:
                self._outcomes[key] = error.with_traceback(None)  # which would hold its arrays
        outcome = self._outcomes[key]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    def _forecast(self, candidate: Candidate, period: float) -> Floats:
        if self._valued_book:
            known = self._book_before(period).experience(self.request.target)
            known_cells = self._weighted_cells(known)
        else:
            known = self.experience.where(self._event_periods < period)
            known_cells = self.cells.where(self.cells.period < period)
        mean = known_cells.total.sum() / known_cells.weight.sum()

        if candidate.name in (COLLECTIVE, OWN_EXPERIENCE):
            model = self._baseline(candidate.name, mean, known)
        else:
            model = self.fit(candidate, known)
        rows = self.actual([period]).contract
        if self._valued_book:
            premiums = self._valued_premiums(model, period, rows)
        else:
            premiums = self._booked_premiums(model, known, rows)
        return np.fmax(premiums, FLOOR * mean)  # a zero premium would score infinitely badly

    def _book_before(self, period: float) -> ValuedBook:
        if period not in self._earlier_books:
            day = self._last_day(period - 1)
            book = ValuedBook(self._book, self.request, self._as_of, day, lenient=True)
            self._earlier_books[period] = book
        return self._earlier_books[period]

    def _baseline(self, name: str, mean: float, known: Experience) -> Model:
        """A model that gives full credibility to a contract's own experience, or none."""
        return BuhlmannStraub(
            **self.request.common,
            valuation=known.valued.valuation if known.valued else None,
            collective=mean,
            within=0,
            between=1.0 if name == OWN_EXPERIENCE else 0.0,
        )

    def fit(self, candidate: Candidate, experience: Experience) -> Model:
        """The candidate's model for this experience. Raises InputError if it does not suit."""
        ledger = self._book.ledger
        # Valued events are not as they came, so then the ledger's own are screened.
        events = None if self._valued_book else experience.events
        model = candidate.model
        if model is None:
            request = request_like(self.request, candidate.name, candidate.fixed)
            Admission(request.basis, ledger).check_ledger(events)
            model = fit_experience(experience, request)
        elif model.target != self.request.target or model.tariff not in (None, self.request.tariff):
            raise InputError("It has another target, or another tariff, than the rest.")
        check_suits(ledger, model.model_copy(update={"tariff": None}), events)
        return model

    def _booked_premiums(self, model: Model, known: Experience, rows: Array) -> Floats:
        last_time = known.events["time"].max()
        are_relative = self.request.tariff is not None  # so it is relativities that are scored
        ledger = self._book.ledger
        return quotes_after(ledger, model, known.events, rows, last_time, are_relative)[:, PREMIUM]

    def _valued_premiums(self, model: Model, period: float, rows: Array) -> Floats:
        """The premiums for the middle of the period, whatever the model's own `lead`."""
        if not model.valuation:
            model = model._with(valuation={})
        half_a_period = MONTHS[self.request.period] / 24  # in years
        model = _with_lead(model, half_a_period).with_tariff(self.request.tariff)
        past = Past(self._as_of, valued_at=self._book_before(period).day)
        quotes = self._book.project(model, past).quotes(rows)
        return quotes[:, RELATIVITY if model.tariff else PREMIUM]


def _with_lead(model: Model, lead: float) -> Model:
    assert model.valuation
    parts = {name: _with_lead(getattr(model, name), lead) for name in model._PARTS}
    return model._with(**parts, valuation=model.valuation.model_copy(update={"lead": lead}))


def _periods_of(experience: Experience, periods: Periods) -> Floats:
    """The number of each event's period."""
    numbers = np.empty(len(experience.events))
    _number_periods(experience.events, experience.dated, periods, numbers)
    return numbers


@kernel
def _number_periods(events: Array, dated: bool, periods: Periods, out: Floats) -> None:
    for i in range(len(events)):
        out[i] = period_number(events[i]["time"], dated, periods)
