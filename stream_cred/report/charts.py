"""The report's pictures, each as SVG."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import matplotlib as mpl
import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from stream_cred.errors import quoted
from stream_cred.jit.compile import Floats
from stream_cred.report.findings import PremiumPath, floats
from stream_cred.valuation.development import Pattern
from stream_cred.valuation.trend import Trend

BLUE, ORANGE, GREY = "#1f5f99", "#d9731a", "#8a94a0"
_MOST_POINTS = 1500
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "stream-cred",
    "text.parse_math": False,  # an id may hold dollar signs
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 10,
    "legend.frameon": False,
}
_Arguments = ParamSpec("_Arguments")


def _short(number: float, _: Any) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(number) >= max(size, 1e4):
            return f"{number / size:.4g}{suffix}"
    return f"{number:,.4g}"


def _chart(draw: Callable[Concatenate[Figure, _Arguments], None]) -> Callable[_Arguments, bytes]:
    """Turn a function that draws on a figure into one that returns the SVG."""

    @wraps(draw)
    def as_svg(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> bytes:
        with mpl.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text
            draw(figure := Figure((4.8, 3.4), layout="constrained"), *arguments, **options)
            figure.savefig(out := io.BytesIO(), format="svg", metadata={"Date": None})
        return out.getvalue()

    return as_svg


def _name_periods(axes: Axes, periods: Sequence[str]) -> None:
    every = -(-len(periods) // 5)
    axes.set_xticks(range(0, len(periods), every), periods[::every])


def _legend(figure: Figure) -> None:
    figure.legend(loc="outside upper center", ncols=3, columnspacing=1, handlelength=1.5)


def _sample(table: pa.Table) -> pa.Table:
    """Contracts with weight, spread evenly from the smallest to the largest."""
    weight = floats(table, "weight")
    order = np.argsort(weight, kind="stable")[np.count_nonzero(weight <= 0) :]
    return table.take(
        order[np.linspace(0, len(order) - 1, min(len(order), _MOST_POINTS), dtype=int)]
    )


@_chart
def credibility(figure: Figure, table: pa.Table, unit: str) -> None:
    axes, table = figure.subplots(), _sample(table)
    weight = floats(table, "weight")
    axes.scatter(weight, floats(table, "credibility"), s=14, color=BLUE, alpha=0.6, linewidths=0)
    if len(weight) and weight[-1] > 50 * weight[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set(xlabel=f"Weight ({unit})", ylabel="Credibility")
    axes.set_ylim(-0.02, max(1.02, axes.get_ylim()[1]))
    axes.xaxis.set_major_formatter(FuncFormatter(_short))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


@_chart
def shrinkage(figure: Figure, table: pa.Table) -> None:
    axes, table = figure.subplots(), _sample(table)
    own = "relativity" if "relativity" in table.column_names else "premium"
    observed, premium = floats(table, "observed"), floats(table, own)
    axes.scatter(observed, premium, s=14, color=BLUE, alpha=0.5, linewidths=0, label="A contract")
    if len(shown := observed[~np.isnan(observed)]) > 100:  # a few would flatten all the rest
        low, high = np.quantile(shown, [0.01, 0.97])
        if high > low:
            axes.set_xlim(low - 0.03 * (high - low), high)
            inside = premium[(observed >= low) & (observed <= high)]
            axes.set_ylim(min(low, inside.min()), 1.05 * np.nanmax(inside) or 1)
    ends, limits = axes.get_xlim(), axes.get_ylim()
    axes.plot(ends, ends, color=GREY, linestyle="--", linewidth=1, label="Own experience alone")
    axes.set(xlabel="Observed", ylabel=own.capitalize(), xlim=ends, ylim=limits)
    axes.legend(loc="lower right")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter=FuncFormatter(_short), major_locator=MaxNLocator(5))


@_chart
def path(figure: Figure, own: PremiumPath) -> None:
    figure.set_size_inches(4.8, 2.4)
    axes, steps = figure.subplots(), np.arange(len(own.periods))
    band = own.premium - own.std_error, own.premium + own.std_error
    axes.fill_between(steps, *band, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(steps, own.premium, color=BLUE)
    axes.scatter(steps, own.observed, s=18, color=ORANGE, zorder=3)
    _name_periods(axes, own.periods)
    axes.set_title(f"Contract {quoted(own.contract_id[:40])}", loc="left")
    axes.yaxis.set(major_formatter=FuncFormatter(_short), major_locator=MaxNLocator(4))


@_chart
def backtest(
    figure: Figure, names: Sequence[str], relative: Floats, errors: Floats, own: str
) -> None:
    figure.set_size_inches(4.8, max(3.4, 0.3 * len(names) + 0.8))
    axes, places = figure.subplots(), np.arange(len(names))[::-1]
    colours = [ORANGE if name == own else BLUE for name in names]
    axes.barh(places, relative, 0.65, xerr=errors, color=colours, error_kw={"linewidth": 1})
    axes.axvline(1, color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(places, [name.replace("buhlmann-straub ", "B-S ")[:32] for name in names])
    axes.set(xlabel="Deviance (one rate for all = 1)", xlim=(0, min(1.5, axes.get_xlim()[1])))


@_chart
def deciles(figure: Figure, actual: Floats, expected: Floats) -> None:
    axes, places = figure.subplots(), np.arange(1, len(actual) + 1)
    axes.bar(places, actual, 0.7, color=ORANGE, alpha=0.75, label="Actual")
    axes.plot(places, expected, "o-", color=BLUE, label="Expected")
    axes.set(xlabel="Tenths of the weight, by rising premium", xticks=places)
    axes.yaxis.set_major_formatter(FuncFormatter(_short))
    axes.legend()


@_chart
def volumes(figure: Figure, periods: Sequence[str], series: Mapping[str, Floats]) -> None:
    """Bars. A second series stands in front of the first."""
    axes = figure.subplots()
    for place, (name, values) in enumerate(series.items(), 1):
        colour, width = (BLUE, 0.6) if place == len(series) else (GREY, 0.85)
        axes.bar(range(len(periods)), values, width, color=colour, label=name.capitalize())
    _name_periods(axes, periods)
    axes.yaxis.set_major_formatter(FuncFormatter(_short))
    _legend(figure)


@_chart
def rates(figure: Figure, periods: Sequence[str], series: Mapping[str, Floats], unit: str) -> None:
    axes, colours = figure.subplots(), (GREY, ORANGE, BLUE)[-len(series) :]
    for (name, values), colour in zip(series.items(), colours, strict=True):
        axes.plot(values, "o-", markersize=3, color=colour, label=name.capitalize())
    _name_periods(axes, periods)
    axes.set(ylabel=unit.capitalize(), ylim=(min(0, axes.get_ylim()[0]), 1.05 * axes.get_ylim()[1]))
    axes.yaxis.set_major_formatter(FuncFormatter(_short))
    _legend(figure)


@_chart
def pattern(figure: Figure, used: Floats, found: Pattern | None, step: str) -> None:
    axes = figure.subplots()
    axes.plot(np.arange(len(used)) + 1, used, color=BLUE, label="In the model")
    if found:
        ages, margin = np.arange(len(found.shares)) + 1, 2 * found.errors
        band = found.shares - margin, found.shares + margin
        axes.fill_between(ages, *band, color=ORANGE, alpha=0.2, linewidth=0)
        axes.scatter(ages, found.shares, s=10, color=ORANGE, zorder=3, label="From this log")
    axes.set(xlabel=f"Age in {step}s", ylabel="Share on the books")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(figure)


@_chart
def trend(
    figure: Figure, steps: Sequence[Floats], used: float, found: Trend | None, unit: str
) -> None:
    """`steps` holds the middle of each in years from 1970, its total, and its weight above zero."""
    axes, (years, totals, weights) = figure.subplots(), steps

    def curve(rate: float) -> Floats:
        prices = max(1 + rate, 0.01) ** (years - years.mean())
        return prices * totals.sum() / (prices @ weights)

    axes.plot(1970 + years, curve(used), color=BLUE, label="In the model")
    sizes = 4 + 24 * weights / weights.max()
    axes.scatter(1970 + years, totals / weights, sizes, ORANGE, linewidths=0, label="From this log")
    if found:
        band = curve(found.rate - 2 * found.error), curve(found.rate + 2 * found.error)
        axes.fill_between(1970 + years, *band, color=ORANGE, alpha=0.2, linewidth=0)
    if (top := 3 * curve(used).max()) > 0:  # one thin step would flatten all the rest
        axes.set_ylim(0, min(1.1 * axes.get_ylim()[1], top))
    axes.set(xlabel="Date of loss", ylabel=unit.capitalize())
    axes.set_xlim(np.floor(1970 + years[0]), np.ceil(1970 + years[-1]))
    axes.xaxis.set(major_locator=MaxNLocator(6, integer=True), major_formatter="{x:.0f}")
    axes.yaxis.set_major_formatter(FuncFormatter(_short))
    _legend(figure)
