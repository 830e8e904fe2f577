"""Value a book for a fit: estimate its development pattern and trend, and apply them."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.errors import InputError
from stream_cred.events.days import YEAR, end_of, show_day, start_of
from stream_cred.events.record import MONTHS, Period, Periods, Target, period_number, period_start
from stream_cred.jit.compile import Array
from stream_cred.models.estimation.experience import Experience, Valued
from stream_cred.models.unfitted import Unfitted
from stream_cred.projection.claim_steps import ClaimSteps
from stream_cred.projection.movements import changes_of
from stream_cred.projection.past import Past
from stream_cred.projection.valued import ValuedSource
from stream_cred.valuation import cautions, development
from stream_cred.valuation.request import draft_of, for_target, is_auto
from stream_cred.valuation.settings import Valuation
from stream_cred.valuation.trend import Trend, fit_trend

_LEVEL = 0.02  # a pattern that moves more than this in its last year has not levelled off


class Valuing:
    """A book as it was known on one day. `blank` gives its contracts' ids and groups.

    With `lenient`, as in a backtest's early years, what cannot yet be estimated is left out.
    """

    def __init__(
        self,
        book: Book,
        plan: Unfitted,
        blank: Experience,
        as_of: float | None,
        day: int,
        lenient: bool = False,
    ) -> None:
        self._ledger, self._plan, self._blank, self._lenient = book.ledger, plan, blank, lenient
        source = book.source_for(plan._basis, Past(as_of, valued_at=day))
        assert isinstance(source, ValuedSource)
        self.source = source
        self.day = source.day
        if not self.day:
            raise InputError(
                "The log has no claim that is known by today, so there is no date to value it on. "
                "Give one with --valued-at."
            )
        rows = np.arange(book.ledger.contracts.size, dtype=np.int32)
        self._versions = np.concatenate([rows[:0], *source.by_contract(rows)])
        self._made: dict[tuple[str, bool], Experience] = {}

    @cached_property
    def changes(self) -> development.Changes:
        return changes_of(self.source)

    def experience(self, target: Target, follows_time: bool = False) -> Experience:
        """For a model of this target. One that `follows_time` itself gets no estimated trend."""
        if (target, follows_time) not in self._made:
            valued = self._estimate(target, follows_time)
            self._made[target, follows_time] = replace(
                self.under(target, valued.valuation), valued=valued
            )
        return self._made[target, follows_time]

    def under(
        self, target: Target, valuation: Valuation, period: Period | None = None
    ) -> Experience:
        basis = self._plan.model_copy(
            update={"target": target, "period": period or self._plan.period}
        )._basis
        tables = self.source.tables_for(basis, valuation)
        run = self.source.in_order(tables, self._versions)
        if not len(run.events):
            raise InputError(f"There are no events by {show_day(self.day)} to fit to.")
        partial = self.source.are_partial(tables, run)
        events = ClaimSteps(self._ledger, basis).apply(run.entries, run.events)
        return replace(self._blank.of(events, partial), value_for=self.experience)

    def _estimate(self, target: Target, follows_time: bool) -> Valued:
        request = for_target(self._plan.request, target)
        valued = Valued(draft_of(request, show_day(self.day)), {}, [], [])
        if target != self._plan.target:  # a part of a compound model
            _check_part(self._plan.request)
        valued.figures["valued_at"] = show_day(self.day)
        if is_auto(request, "development"):
            valued = self._with_pattern(valued, target, request.get("step"))
        if is_auto(request, "trend") and follows_time:
            valued.findings.append("The model follows time itself, so no trend is estimated.")
        elif is_auto(request, "trend"):
            valued = self._with_trend(valued, target)
        date, changes = self.source.date, self.changes
        valued.cautions.extend(cautions.of_settings(valued.valuation, {*valued.figures}, changes))
        valued.cautions.extend(cautions.of_date(date.day, date.earliest, date.latest, changes))
        return valued

    def _with_pattern(self, valued: Valued, target: Target, given: Period | None) -> Valued:
        changes = self.changes
        steps = [given] if given else development.steps_of(changes)
        for step in steps if changes.dated else ():
            pattern = development.pattern_of(changes, target, step)
            is_sound = (
                pattern is not None and 1e-9 <= pattern.shares.min() <= pattern.shares.max() <= 100
            )
            if pattern and is_sound and (given or not development.is_thin(changes, step)):
                break
        else:
            if self._lenient:
                return valued
            raise InputError(_no_pattern(changes.dated, steps[-1]))
        shares = pattern.shares.tolist()
        valued.figures.update(
            step=step, development=shares, development_errors=_listed(pattern.errors)
        )
        valued.findings.append(
            f"By the chain ladder, {shares[0]:.1%}{_plus_minus(pattern.errors[0])} of a "
            f"{step}'s final {target} is on the books at its end."
        )
        if abs((late := shares[-min(12 // MONTHS[step], len(shares))]) - 1) > _LEVEL:
            valued.cautions.append(
                f"The {target} pattern has not levelled off: it moves from {late:.1%} to 100% in "
                "the last year that the log can show, and later development is taken as none. "
                "Add older claims, or give a longer pattern with --development."
            )
        update = {"development": tuple(shares), "step": step}
        return valued._replace(valuation=valued.valuation.model_copy(update=update))

    def trend_by_step(self, target: Target, valuation: Valuation) -> tuple[Array, Array, Array]:
        """The middle of each step in years from 1970, with its total and its used-up weight.

        The pattern is flat within one of its steps, where the true one rises. Finer steps than
        those would take that for a trend.
        """
        step = development.steps_of(self.changes)[0]
        plain = valuation.model_copy(update={"trend": 0.0, "window": None})
        periods = Periods.of(step, self._plan.year_start)
        cells = self.under(target, plain, step).observations(target, periods)
        steps, place = np.unique(cells.period.astype(np.int64), return_inverse=True)
        now = end_of(self.day)
        middles = [
            (period_start(n, periods) + min(period_start(n + 1, periods), now)) / 2 / YEAR
            for n in steps.tolist()
        ]
        joined = max(MONTHS[valuation.step] // periods.months, 1) if valuation.development else 1
        last = int(period_number(start_of(self.day), True, periods))
        group = np.unique((steps - last - 1) // joined, return_inverse=True)[1]
        totals, weights = (np.bincount(place, each) for each in (cells.total, cells.weight))
        sizes = np.abs(weights) + 1e-300
        years = np.bincount(group, sizes * middles) / np.bincount(group, sizes)
        return years, np.bincount(group, totals), np.bincount(group, weights)

    def _with_trend(self, valued: Valued, target: Target) -> Valued:
        trend: Trend | None = fit_trend(*self.trend_by_step(target, valued.valuation))
        if trend is None or not -0.9 < trend.rate < 9:
            if self._lenient:
                return valued
            raise InputError(
                "--trend auto needs losses spread over three periods or more, and this log has too "
                "few. Give a yearly rate instead, as in --trend 0.05, or add earlier years."
            )
        valued.figures.update(trend=trend.rate, trend_error=trend.error)
        words = f"The {target} trend is {trend.rate:+.1%}{_plus_minus(trend.error)} a year."
        if abs(trend.rate) < 2 * trend.error and trend.error > 1e-4:
            valued.cautions.append(
                f"{words} That is within two standard errors of none, so it may be mostly noise. "
                "Give a rate that you trust with --trend."
            )
        else:
            valued.findings.append(words)
        return valued._replace(valuation=valued.valuation.model_copy(update={"trend": trend.rate}))


def _check_part(request: dict[str, Any]) -> None:
    for key in ("development", "trend"):
        if not is_auto(request, key) and np.any(request.get(key, 0)):
            raise InputError(
                f"Each part of a compound model has its own {key}. Give --{key} auto, or fix a "
                f"part's with --set severity.valuation.{key}=... or frequency.valuation.{key}=..."
            )


def _no_pattern(dated: int, step: str) -> str:
    cause = (
        f"two complete {step}s of claims, the first with a total above zero at its end"
        if dated
        else "the day on which each claim or version became known. Name its column with --reported"
    )
    return (
        f"--development auto has nothing to estimate from: it needs {cause}. "
        "Or give a pattern, as in --development 0.59,0.79,0.9."
    )


def _listed(errors: Array) -> list[float | None]:
    return [None if math.isnan(error) else error for error in errors.tolist()]


def _plus_minus(error: float) -> str:
    return "" if math.isnan(error) else f" ± {error:.1%}"
