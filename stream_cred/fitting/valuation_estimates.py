"""Give a fit's valuation its estimated pattern and trend, and say how far each can be trusted."""

import math

from stream_cred.errors import InputError
from stream_cred.events.record import MONTHS, Period, Target
from stream_cred.hints import Column, Hint, Option, Parameter, Placeholder
from stream_cred.models.estimation.experience import FittedValuation
from stream_cred.valuation import development
from stream_cred.valuation.development import Movements, Pattern
from stream_cred.valuation.request import AUTO, ESTIMABLE
from stream_cred.valuation.settings import (
    GREATEST_SHARE,
    LEAST_SHARE,
    STEEPEST_FALL,
    STEEPEST_RISE,
    Valuation,
)
from stream_cred.valuation.trend import Trend

_LEVEL = 0.02  # a pattern that moves more than this in its last year has not levelled off
_EXACT_TREND = 1e-4  # with a smaller error, even a trend of about none is no noise


def check_parts_are_free(shared: Valuation) -> None:
    """Refuse one pattern or trend for both parts of a compound model, which would count twice."""
    for key in ESTIMABLE:
        if getattr(shared, key):
            advice = Hint(
                " Give {}, or fix a part's with {} or frequency.valuation.{}=...",
                Option(key, AUTO),
                Parameter(f"severity.valuation.{key}", Placeholder("...")),
                key,
            )
            raise InputError(f"Each part of a compound model has its own {key}.{advice}")


# The development pattern.


def add_pattern(
    fitted: FittedValuation,
    movements: Movements,
    target: Target,
    fixed_step: Period | None,
    lenient: bool,
) -> None:
    """Estimate it by `fixed_step`, or else by the finest step that has enough data."""
    steps = [fixed_step] if fixed_step else development.steps_of(movements)
    for step in steps:
        pattern = _sound_pattern(movements, target, step)
        if pattern and (fixed_step or not development.is_thin(movements, step)):
            _take_pattern(fitted, pattern, target, step)
            return
    if not lenient:
        raise InputError(_why_no_pattern(movements, steps[-1]))


def _sound_pattern(movements: Movements, target: Target, step: Period) -> Pattern | None:
    """The chain ladder's pattern, if there is one and a valuation can hold it."""
    if not movements.dated_versions:
        return None
    pattern = development.pattern_of(movements, target, step)
    if pattern and LEAST_SHARE <= pattern.shares.min() <= pattern.shares.max() <= GREATEST_SHARE:
        return pattern
    return None


def _take_pattern(fitted: FittedValuation, pattern: Pattern, target: Target, step: Period) -> None:
    shares = pattern.shares.tolist()
    errors = [None if math.isnan(error) else error for error in pattern.errors.tolist()]
    fitted.settle(development=tuple(shares), step=step)
    fitted.figures.update(step=step, development=shares, development_errors=errors)
    fitted.findings.append(
        f"By the chain ladder, {shares[0]:.1%}{_plus_minus(pattern.errors[0])} of a "
        f"{step}'s final {target} is on the books at its end."
    )
    steps_a_year = 12 // MONTHS[step]
    last_year = shares[-steps_a_year:]
    if abs(last_year[0] - 1) > _LEVEL:
        caution = (
            f"The {target} pattern has not levelled off: it moves from {last_year[0]:.1%} to 100% "
            "in the last year that the log can show, and later development is taken as none. "
            "Add older claims"
        )
        advice = Hint(", or give a longer pattern with {}", Option("development"))
        fitted.cautions.append(Hint("{}{}.", caution, advice))


def _why_no_pattern(movements: Movements, step: Period) -> str:
    if movements.dated_versions:
        need = f"two complete {step}s of claims, the first with a total above zero at its end."
    else:
        name_it = Hint(" Name its column with {}.", Column("reported"))
        need = f"the day on which each claim or version became known.{name_it}"
    advice = Hint(" Or give a pattern, as in {}.", Option("development", "0.59,0.79,0.9"))
    return f"{Option('development', AUTO)} has nothing to estimate from: it needs {need}{advice}"


# The trend.


def add_trend(fitted: FittedValuation, trend: Trend | None, target: Target, lenient: bool) -> None:
    if trend is not None and STEEPEST_FALL < trend.rate < STEEPEST_RISE:
        _take_trend(fitted, trend, target)
    elif not lenient:
        example = Hint(", as in {}", Option("trend", "0.05"))
        raise InputError(
            f"{Option('trend', AUTO)} needs losses spread over three periods or more, and this log "
            f"has too few. Give a yearly rate instead{example}, or add earlier years."
        )


def _take_trend(fitted: FittedValuation, trend: Trend, target: Target) -> None:
    fitted.settle(trend=trend.rate)
    fitted.figures.update(trend=trend.rate, trend_error=trend.error)
    finding = f"The {target} trend is {trend.rate:+.1%}{_plus_minus(trend.error)} a year."
    if abs(trend.rate) < 2 * trend.error and trend.error > _EXACT_TREND:
        doubt = "That is within two standard errors of none, so it may be mostly noise."
        advice = Hint(" Give a rate that you trust with {}.", Option("trend"))
        fitted.cautions.append(Hint("{} {}{}", finding, doubt, advice))
    else:
        fitted.findings.append(finding)


def _plus_minus(error: float) -> str:
    return "" if math.isnan(error) else f" ± {error:.1%}"
