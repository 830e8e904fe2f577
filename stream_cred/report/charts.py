"""The report's pictures, each as SVG."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stream_cred.errors import quoted
from stream_cred.jit.compile import Floats
from stream_cred.report.drawing import (
    BLUE,
    GREY,
    HEIGHT,
    ORANGE,
    WIDTH,
    abbreviate_numbers,
    chart,
    legend_above,
    name_periods,
)
from stream_cred.report.figures import PremiumPath, floats
from stream_cred.valuation.development import Pattern
from stream_cred.valuation.trend import Trend

_MOST_POINTS = 1500  # in a scatter; each adds to the size of the file
_LOG_SCALE_FROM = 50  # the largest weight over the smallest; beyond it the small ones bunch up
_LONGEST_ID = 40  # characters that fit a chart's title
_LONGEST_MODEL_NAME = 32  # characters that fit beside a bar
_LEAST_YEARLY_FACTOR = 0.01  # a band's edge may fall below -100% a year, which has no curve

# A few extreme values would flatten all the rest, so these cut them off.
MOST_UNCROPPED = 100  # contracts
_CROP_QUANTILES = [0.01, 0.97]  # of the observed means
LONGEST_BAR = 1.5  # times the collective's deviance
_HIGHEST_DOT = 3  # times the top of the model's trend curve


class TrendPoints(NamedTuple):
    """A book's developed experience, in each step of time that has weight."""

    years: Floats  # the middle of the step, from 1970
    totals: Floats
    weights: Floats


def _sample(premiums: pa.Table) -> pa.Table:
    """Contracts with weight, spread evenly from the smallest to the largest."""
    weight = floats(premiums, "weight")
    weightless = np.count_nonzero(weight <= 0)
    lightest_first = np.argsort(weight, kind="stable")[weightless:]
    count = len(lightest_first)
    places = np.linspace(0, count - 1, min(count, _MOST_POINTS), dtype=int)
    return premiums.take(lightest_first[places])


@chart
def credibility(figure: Figure, premiums: pa.Table, unit: str) -> None:
    axes = figure.subplots()
    sample = _sample(premiums)
    weight = floats(sample, "weight")
    axes.scatter(weight, floats(sample, "credibility"), s=14, color=BLUE, alpha=0.6, linewidths=0)
    if len(weight) and weight[-1] > _LOG_SCALE_FROM * weight[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set(xlabel=f"Weight ({unit})", ylabel="Credibility")
    _, top = axes.get_ylim()
    axes.set_ylim(-0.02, max(1.02, top))
    abbreviate_numbers(axes.xaxis)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


@chart
def shrinkage(figure: Figure, premiums: pa.Table) -> None:
    axes = figure.subplots()
    sample = _sample(premiums)
    column = "relativity" if "relativity" in sample.column_names else "premium"
    observed = floats(sample, "observed")
    premium = floats(sample, column)
    axes.scatter(observed, premium, s=14, color=BLUE, alpha=0.5, linewidths=0, label="A contract")
    _crop_extremes(axes, observed, premium)

    # The diagonal must not move the limits, so they are put back after it is drawn.
    x_limits = axes.get_xlim()
    y_limits = axes.get_ylim()
    label = "Own experience alone"
    axes.plot(x_limits, x_limits, color=GREY, linestyle="--", linewidth=1, label=label)
    axes.set(xlabel="Observed", ylabel=column.capitalize(), xlim=x_limits, ylim=y_limits)
    axes.legend(loc="lower right")
    for axis in (axes.xaxis, axes.yaxis):
        abbreviate_numbers(axis)
        axis.set_major_locator(MaxNLocator(5))


def _crop_extremes(axes: Axes, observed: Floats, premium: Floats) -> None:
    known = observed[~np.isnan(observed)]
    if len(known) <= MOST_UNCROPPED:
        return
    low, high = np.quantile(known, _CROP_QUANTILES)
    if high > low:
        axes.set_xlim(low - 0.03 * (high - low), high)
        inside = premium[(observed >= low) & (observed <= high)]
        axes.set_ylim(min(low, inside.min()), 1.05 * np.nanmax(inside) or 1)


@chart
def premium_path(figure: Figure, path: PremiumPath) -> None:
    figure.set_size_inches(WIDTH, 2.4)
    axes = figure.subplots()
    places = np.arange(len(path.periods))
    low = path.premium - path.std_error
    high = path.premium + path.std_error
    axes.fill_between(places, low, high, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(places, path.premium, color=BLUE)
    axes.scatter(places, path.observed, s=18, color=ORANGE, zorder=3)
    name_periods(axes, path.periods)
    axes.set_title(f"Contract {quoted(path.contract_id[:_LONGEST_ID])}", loc="left")
    abbreviate_numbers(axes.yaxis)
    axes.yaxis.set_major_locator(MaxNLocator(4))


@chart
def backtest(
    figure: Figure, names: Sequence[str], relative: Floats, margins: Floats, highlighted: str
) -> None:
    figure.set_size_inches(WIDTH, max(HEIGHT, 0.3 * len(names) + 0.8))
    axes = figure.subplots()
    places = np.arange(len(names))[::-1]  # the first on top
    colours = [ORANGE if name == highlighted else BLUE for name in names]
    axes.barh(places, relative, 0.65, xerr=margins, color=colours, error_kw={"linewidth": 1})
    axes.axvline(1, color=GREY, linestyle="--", linewidth=1)
    labels = [name.replace("buhlmann-straub ", "B-S ")[:_LONGEST_MODEL_NAME] for name in names]
    axes.set_yticks(places, labels)
    _, right = axes.get_xlim()
    axes.set(xlabel="Deviance (one rate for all = 1)", xlim=(0, min(LONGEST_BAR, right)))


@chart
def deciles(figure: Figure, actual: Floats, expected: Floats) -> None:
    axes = figure.subplots()
    places = np.arange(1, len(actual) + 1)
    axes.bar(places, actual, 0.7, color=ORANGE, alpha=0.75, label="Actual")
    axes.plot(places, expected, "o-", color=BLUE, label="Expected")
    axes.set(xlabel="Tenths of the weight, by rising premium", xticks=places)
    abbreviate_numbers(axes.yaxis)
    axes.legend()


@chart
def volumes(figure: Figure, periods: Sequence[str], series: Mapping[str, Floats]) -> None:
    """Bars of weight by period. The last series stands in front of any other."""
    axes = figure.subplots()
    places = range(len(periods))
    *behind, front = series
    for name in behind:
        axes.bar(places, series[name], 0.85, color=GREY, label=name.capitalize())
    axes.bar(places, series[front], 0.6, color=BLUE, label=front.capitalize())
    name_periods(axes, periods)
    abbreviate_numbers(axes.yaxis)
    legend_above(figure)


@chart
def rates(figure: Figure, periods: Sequence[str], series: Mapping[str, Floats], unit: str) -> None:
    axes = figure.subplots()
    colours = (GREY, ORANGE, BLUE)[-len(series) :]  # so that the last series is blue
    for (name, values), colour in zip(series.items(), colours, strict=True):
        axes.plot(values, "o-", markersize=3, color=colour, label=name.capitalize())
    name_periods(axes, periods)
    bottom, top = axes.get_ylim()
    axes.set(ylabel=unit.capitalize(), ylim=(min(0, bottom), 1.05 * top))
    abbreviate_numbers(axes.yaxis)
    legend_above(figure)


@chart
def pattern(figure: Figure, model_shares: Floats, log_pattern: Pattern | None, step: str) -> None:
    axes = figure.subplots()
    to_the_end = np.append(model_shares, 1.0)  # one step after its last age, all is on the books
    axes.plot(np.arange(len(to_the_end)) + 1, to_the_end, color=BLUE, label="In the model")
    if log_pattern:
        shares = log_pattern.shares
        ages = np.arange(len(shares)) + 1
        margin = 2 * log_pattern.errors
        axes.fill_between(
            ages, shares - margin, shares + margin, color=ORANGE, alpha=0.2, linewidth=0
        )
        axes.scatter(ages, shares, s=10, color=ORANGE, zorder=3, label="From this log")
    axes.set(xlabel=f"Age in {step}s", ylabel="Share on the books")
    _, top = axes.get_ylim()
    axes.set_ylim(0, 1.05 * top)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend_above(figure)


@chart
def trend(
    figure: Figure, points: TrendPoints, model_trend: float, log_trend: Trend | None, unit: str
) -> None:
    axes = figure.subplots()
    dates = 1970 + points.years
    model_curve = _trend_curve(points, model_trend)
    axes.plot(dates, model_curve, color=BLUE, label="In the model")
    observed = points.totals / points.weights
    sizes = 4 + 24 * points.weights / points.weights.max()
    axes.scatter(dates, observed, sizes, ORANGE, linewidths=0, label="From this log")
    if log_trend:
        slower = _trend_curve(points, log_trend.rate - 2 * log_trend.error)
        faster = _trend_curve(points, log_trend.rate + 2 * log_trend.error)
        axes.fill_between(dates, slower, faster, color=ORANGE, alpha=0.2, linewidth=0)

    ceiling = _HIGHEST_DOT * model_curve.max()
    if ceiling > 0:
        _, top = axes.get_ylim()
        axes.set_ylim(0, min(1.1 * top, ceiling))
    axes.set(xlabel="Date of loss", ylabel=unit.capitalize())
    axes.set_xlim(np.floor(dates[0]), np.ceil(dates[-1]))
    axes.xaxis.set(major_locator=MaxNLocator(6, integer=True), major_formatter="{x:.0f}")
    abbreviate_numbers(axes.yaxis)
    legend_above(figure)


def _trend_curve(points: TrendPoints, yearly_change: float) -> Floats:
    """Rates that change by this much a year, at the level that gives the book's total."""
    factor = max(1 + yearly_change, _LEAST_YEARLY_FACTOR)
    prices = factor ** (points.years - points.years.mean())
    return prices * points.totals.sum() / (prices @ points.weights)
