"""The report's section on development and trend.

The model's figures may have been given, or fitted to another log. So each stands beside what this
log shows, with the standard error of that.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from stream_cred.events.record import MONTHS, TARGETS, Period, show_period
from stream_cred.fitting.valuing import Valuing
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.report import charts
from stream_cred.report.markup import figure, grid, heading, words
from stream_cred.report.periods import per_of, rate_name
from stream_cred.valuation import development
from stream_cred.valuation.development import Changes, Pattern
from stream_cred.valuation.trend import Trend, fit_trend

_CORNER = 12  # the most months or quarters in a triangle that is shown
_BAND = "The band spans two standard errors either side of this log's estimate."


def section(model: Model, valuing: Valuing, per: float) -> Iterator[str]:
    shown: dict[str, Period] = {}  # the totals that have a triangle, and the step of each
    for part in model._models:
        assert part.valuation
        yield "" if part is model else heading(part.target.capitalize())
        yield from _pattern_and_trend(part, valuing, per_of(part, model, per))
        for total in TARGETS[part.target]:
            shown.setdefault(total, part.valuation.step)
    if not valuing.changes.dated:
        yield words("The log does not say when its claims became known, so it has no triangle.")
        return
    for total, changes in (("amount", valuing.changes.amount), ("count", valuing.changes.claims)):
        if total in shown:
            yield from _triangles(valuing.changes, changes, total, shown[total])


def _pattern_and_trend(model: Model, valuing: Valuing, per: float) -> Iterator[str]:
    own, changes = model.valuation, valuing.changes
    assert own
    pattern = development.pattern_of(changes, model.target, own.step) if changes.dated else None
    used = np.ones(max(len(own.development), len(pattern.shares) if pattern else 0) + 1)
    used[: len(own.development)] = own.development
    steps = valuing.trend_by_step(model.target, own)
    trend, seen = fit_trend(*steps), steps[2] > 0
    yield words(_trend_words(own.trend, trend))
    yield '<div class="charts">'
    if len(used) > 1:
        caption = f"The development pattern. {_BAND if pattern else 'This log shows none.'}"
        yield figure(charts.pattern(used, pattern, own.step), caption)
    if seen.any():
        years, totals, weights = (each[seen] for each in steps)
        picture = charts.trend(
            [years, per * totals, weights], own.trend, trend, rate_name(model, per)
        )
        caption = "The trend in developed rates. A larger dot has more weight."
        yield figure(picture, f"{caption} {_BAND}" if trend else caption)
    yield "</div>"
    yield _shares(used[:-1], pattern, own.step) if len(used) > 1 else ""


def _trend_words(used: float, found: Trend | None) -> str:
    model = f"The model's trend is {used:+.1%} a year." if used else "The valuation has no trend."
    if found is None:
        return f"{model} This log is too short to show one."
    return f"{model} This log shows {found.rate:+.1%}, with a standard error of {found.error:.1%}."


def _shares(used: Floats, found: Pattern | None, step: Period) -> str:
    """Every step of the first year, and then the end of each year."""
    per_year = 12 // MONTHS[step]
    ages = [n for n in range(1, len(used) + 1) if n <= per_year or n % per_year == 0]
    series = {"on the books, in the model": used}
    series |= {"from this log": found.shares, "standard error": found.errors} if found else {}
    columns = {
        name: [_cell(values[n - 1], ".1%") if n <= len(values) else "" for n in ages]
        for name, values in series.items()
    }
    return grid(pa.table({f"age in {step}s": ages} | columns))


def _triangles(changes: Changes, totals: Floats, name: str, step: Period) -> Iterator[str]:
    """The whole by year, and the newest corner of a finer one, which in full is too large."""
    steps: list[Period] = ["year"] if step == "year" else ["year", step]
    for each in steps:
        whole = development.triangle(totals, changes.complete, each)
        size = len(development.without_empty_start(whole))
        size = size if each == "year" else min(size, _CORNER)
        if not size:
            continue
        (periods, first), corner = changes.origins(each), whole[-size:, :size]
        origins = [show_period(first + n, True, periods) for n in range(len(whole))][-size:]
        # Narrow cells let twelve ages fit the page.
        scale = 1000 if np.nanmax(np.abs(corner)) >= 1e6 else 1
        form = ",.0f" if np.nanmax(np.abs(corner)) >= 100 or name == "count" else ".2f"
        ages = {
            str(age): [_cell(value / scale, form) for value in column]
            for age, column in enumerate(corner.T, 1)
        }
        yield heading(f"{name.capitalize()}s on the books, by {each} of loss")
        yield words(
            f"At each age in {each}s, up to the end of {origins[-1]}"
            f"{', in thousands' * (scale > 1)}."
        )
        yield grid(pa.table({each: origins} | ages))


def _cell(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)
