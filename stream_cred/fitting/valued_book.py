"""A book as it was known on its valuation day, for a fit to read."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.errors import InputError
from stream_cred.events.days import YEAR, end_of, show_day, start_of
from stream_cred.events.record import (
    MONTHS,
    RECORD,
    Period,
    Periods,
    Target,
    period_number,
    period_start,
)
from stream_cred.fitting import valuation_estimates
from stream_cred.fitting.from_log import experience_of
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array
from stream_cred.models.estimation.experience import Experience, FittedValuation
from stream_cred.models.request import FitRequest
from stream_cred.projection.claim_steps import ClaimSteps
from stream_cred.projection.movements import movements_of
from stream_cred.projection.past import Past
from stream_cred.projection.valued import ValuedSource
from stream_cred.valuation import cautions, development
from stream_cred.valuation.development import Movements
from stream_cred.valuation.settings import Valuation
from stream_cred.valuation.trend import fit_trend

_TINY_WEIGHT = 1e-300  # so that a step without weight still has a mean date


class TrendSteps(NamedTuple):
    """The points to which a trend is fitted."""

    years: Array  # the middle of each step, from 1970
    totals: Array
    weights: Array  # that are used up


class ValuedBook:
    """The book is valued on `day`, or on the request's, or else on the latest that it knows of.

    With `lenient`, as in a backtest's early years, what cannot yet be estimated is left out.
    """

    def __init__(
        self,
        book: Book,
        request: FitRequest,
        as_of: float | None,
        day: int = 0,
        lenient: bool = False,
    ) -> None:
        assert request.valuation
        past = Past(as_of, valued_at=day or request.valuation.day)
        source = book.source_for(request.basis, past)
        assert isinstance(source, ValuedSource)
        if not source.day:
            advice = Hint(" Give one with {}.", Option("valued_at"))
            raise InputError(
                "The log has no claim that is known by today, so there is no date to value it on."
                f"{advice}"
            )
        self.day = source.day
        self._source = source
        self._ledger = book.ledger
        self._request = request
        self._choices = request.valuation.choices
        self._lenient = lenient
        self._without_events = experience_of(book.ledger, np.empty(0, RECORD))
        rows = np.arange(book.ledger.contracts.size, dtype=np.int32)
        self._versions = np.concatenate([np.empty(0, np.int32), *source.by_contract(rows)])
        self._experiences: dict[tuple[Target, bool], Experience] = {}

    @cached_property
    def movements(self) -> Movements:
        return movements_of(self._source)

    def experience(self, target: Target, follows_time: bool = False) -> Experience:
        """The events for a model of this target, under the valuation that is fitted for it.

        A model that `follows_time` itself gets no estimated trend.
        """
        key = (target, follows_time)
        if key not in self._experiences:
            fitted = self._fit_valuation(target, follows_time)
            self._experiences[key] = replace(self.under(target, fitted.valuation), valued=fitted)
        return self._experiences[key]

    def under(
        self, target: Target, valuation: Valuation, period: Period | None = None
    ) -> Experience:
        """The events at their worth under this valuation, with cover cut by `period`."""
        basis = replace(self._request, target=target, period=period or self._request.period).basis
        tables = self._source.tables_for(basis, valuation)
        run = self._source.in_order(tables, self._versions)
        if not len(run.events):
            raise InputError(f"There are no events by {show_day(self.day)} to fit to.")
        are_partial = self._source.are_partial(tables, run)
        events = ClaimSteps(self._ledger, basis).apply(run.entries, run.events)
        return replace(self._without_events.of(events, are_partial), value_for=self.experience)

    def _fit_valuation(self, target: Target, follows_time: bool) -> FittedValuation:
        is_part = target != self._request.target
        if is_part:
            valuation_estimates.check_parts_are_free(self._choices["loss"].fixed)
        choices = self._choices[target]
        fitted = FittedValuation(choices.draft_on(self.day), {"valued_at": show_day(self.day)})
        if choices.estimates_development:
            valuation_estimates.add_pattern(
                fitted, self.movements, target, choices.step, self._lenient
            )
        if choices.estimates_trend and follows_time:
            fitted.findings.append("The model follows time itself, so no trend is estimated.")
        elif choices.estimates_trend:
            trend = fit_trend(*self.trend_steps(target, fitted.valuation))
            valuation_estimates.add_trend(fitted, trend, target, self._lenient)

        date = self._source.date
        fitted.cautions += cautions.of_settings(fitted.valuation, fitted.figures, self.movements)
        fitted.cautions += cautions.of_date(date.day, date.earliest, date.latest, self.movements)
        return fitted

    def trend_steps(self, target: Target, valuation: Valuation) -> TrendSteps:
        """The developed experience, by the finest steps that the data and the pattern allow.

        The pattern is flat within one of its steps, where the true one rises. Finer steps than
        those would take that for a trend.
        """
        step = development.steps_of(self.movements)[0]
        periods = Periods.of(step, self._request.year_start)
        untrended = valuation.model_copy(update={"trend": 0.0, "window": None})
        cells = self.under(target, untrended, step).observations(target, periods)
        numbers, step_of_cell = np.unique(cells.period.astype(np.int64), return_inverse=True)
        totals = np.bincount(step_of_cell, cells.total)
        weights = np.bincount(step_of_cell, cells.weight)
        middles = [self._middle_of(number, periods) for number in numbers.tolist()]

        group = self._pattern_steps(numbers, periods, valuation)
        sizes = np.abs(weights) + _TINY_WEIGHT
        years = np.bincount(group, sizes * middles) / np.bincount(group, sizes)
        return TrendSteps(years, np.bincount(group, totals), np.bincount(group, weights))

    def _middle_of(self, number: int, periods: Periods) -> float:
        """In years from 1970. The last period ends with the valuation day."""
        end = min(period_start(number + 1, periods), end_of(self.day))
        return (period_start(number, periods) + end) / 2 / YEAR

    def _pattern_steps(self, numbers: Array, periods: Periods, valuation: Valuation) -> Array:
        """For each of these periods, the step of the pattern that it is in, numbered from 0."""
        periods_a_step = 1
        if valuation.development:
            periods_a_step = max(MONTHS[valuation.step] // periods.months, 1)
        last = int(period_number(start_of(self.day), True, periods))
        _, steps = np.unique((numbers - last - 1) // periods_a_step, return_inverse=True)
        return steps
