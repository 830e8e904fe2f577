"""The report's section on development and trend.

The model's figures may have been given, or fitted to another log. So each stands beside what this
log shows, with the standard error of that.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from stream_cred.events.record import TARGETS, Period, show_period
from stream_cred.fitting.valued_book import ValuedBook
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.report import charts
from stream_cred.report.ages import ages_to_list
from stream_cred.report.markup import figure, grid, heading, paragraph, side_by_side
from stream_cred.report.periods import per_of, rate_name
from stream_cred.valuation import development
from stream_cred.valuation.development import Pattern
from stream_cred.valuation.trend import Trend, fit_trend

# A triangle must fit the page, so its size and its cells' width are bounded.
_MOST_FINE_STEPS = 12  # months or quarters
_IN_THOUSANDS_FROM = 1e6
_NO_DECIMALS_FROM = 100
_BAND = "The band spans two standard errors either side of this log's estimate."


def section(model: Model, valued_book: ValuedBook, per: float) -> Iterator[str]:
    steps: dict[str, Period] = {}  # for each field that the model reads, its pattern's step
    for part in model._models:
        assert part.valuation
        if part is not model:
            yield heading(part.target.capitalize())
        yield from _pattern_and_trend(part, valued_book, per_of(part, model, per))
        for field in TARGETS[part.target]:
            steps.setdefault(field, part.valuation.step)

    if not valued_book.movements.dated_versions:
        yield paragraph("The log does not say when its claims became known, so it has no triangle.")
        return
    for field in ("amount", "count"):
        if field not in steps:
            continue
        yield from _triangle(valued_book, field, "year")
        if steps[field] != "year":
            yield from _triangle(valued_book, field, steps[field])


def _pattern_and_trend(model: Model, valued_book: ValuedBook, per: float) -> Iterator[str]:
    valuation = model.valuation
    assert valuation
    log_pattern = None
    if valued_book.movements.dated_versions:
        log_pattern = development.pattern_of(valued_book.movements, model.target, valuation.step)
    model_shares = _padded_shares(valuation.development, log_pattern)
    years, totals, weights = valued_book.trend_steps(model.target, valuation)
    log_trend = fit_trend(years, totals, weights)

    pictures = []
    if len(model_shares):
        pictures.append(_pattern_figure(model_shares, log_pattern, valuation.step))
    has_weight = weights > 0
    if has_weight.any():
        points = charts.TrendPoints(
            years[has_weight], per * totals[has_weight], weights[has_weight]
        )
        pictures.append(_trend_figure(points, valuation.trend, log_trend, rate_name(model, per)))

    yield paragraph(_trend_words(valuation.trend, log_trend))
    yield side_by_side(pictures)
    if len(model_shares):
        yield _share_grid(model_shares, log_pattern, valuation.step)


def _padded_shares(shares: tuple[float, ...], log_pattern: Pattern | None) -> Floats:
    """The model's shares, at 100% for any further ages that the log's pattern has."""
    log_ages = len(log_pattern.shares) if log_pattern else 0
    padded = np.ones(max(len(shares), log_ages))
    padded[: len(shares)] = shares
    return padded


def _pattern_figure(model_shares: Floats, log_pattern: Pattern | None, step: Period) -> str:
    remark = _BAND if log_pattern else "This log shows none."
    chart = charts.pattern(model_shares, log_pattern, step)
    return figure(chart, f"The development pattern. {remark}")


def _trend_figure(
    points: charts.TrendPoints, model_trend: float, log_trend: Trend | None, unit: str
) -> str:
    caption = "The trend in developed rates. A larger dot has more weight."
    if log_trend:
        caption += f" {_BAND}"
    return figure(charts.trend(points, model_trend, log_trend, unit), caption)


def _trend_words(model_trend: float, log_trend: Trend | None) -> str:
    if model_trend:
        of_model = f"The model's trend is {model_trend:+.1%} a year."
    else:
        of_model = "The valuation has no trend."
    if log_trend is None:
        return f"{of_model} This log is too short to show one."
    return (
        f"{of_model} This log shows {log_trend.rate:+.1%}, "
        f"with a standard error of {log_trend.error:.1%}."
    )


def _share_grid(model_shares: Floats, log_pattern: Pattern | None, step: Period) -> str:
    ages = ages_to_list(len(model_shares), step)

    def at_ages(shares: Floats) -> list[str]:
        return [_cell(shares[age - 1], ".1%") if age <= len(shares) else "" for age in ages]

    columns = {f"age in {step}s": ages, "on the books, in the model": at_ages(model_shares)}
    if log_pattern:
        columns["from this log"] = at_ages(log_pattern.shares)
        columns["standard error"] = at_ages(log_pattern.errors)
    return grid(pa.table(columns))


def _triangle(valued_book: ValuedBook, field: str, step: Period) -> Iterator[str]:
    """A yearly triangle whole, or the newest corner of a finer one."""
    movements = valued_book.movements
    totals = movements.amount if field == "amount" else movements.claims
    whole = development.triangle(totals, movements.complete_months, step)
    size = len(development.without_empty_start(whole))
    if step != "year":
        size = min(size, _MOST_FINE_STEPS)
    if not size:
        return
    corner = whole[-size:, :size]
    periods, first = movements.origins(step)
    rows = range(len(whole) - size, len(whole))
    origins = [show_period(first + row, True, periods) for row in rows]

    largest = np.nanmax(np.abs(corner))
    form = ",.0f" if largest >= _NO_DECIMALS_FROM or field == "count" else ".2f"
    remark = f"At each age in {step}s, up to the end of {origins[-1]}"
    if largest >= _IN_THOUSANDS_FROM:
        corner = corner / 1000
        remark += ", in thousands"
    columns: dict[str, list[str]] = {step: origins}
    for age, column in enumerate(corner.T, 1):
        columns[str(age)] = [_cell(value, form) for value in column]

    yield heading(f"{field.capitalize()}s on the books, by {step} of loss")
    yield paragraph(f"{remark}.")
    yield grid(pa.table(columns))


def _cell(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)
