"""What the report's charts share: their colours and style, their axes, and the way to SVG."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

BLUE = "#1f5f99"
ORANGE = "#d9731a"
GREY = "#8a94a0"
WIDTH = 4.8  # inches, so that two charts fit side by side
HEIGHT = 3.4

_MOST_PERIOD_LABELS = 5  # more would overlap
_ABBREVIATED_FROM = 1e4  # a number of four digits is short enough as it is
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


def chart(draw: Callable[Concatenate[Figure, _Arguments], None]) -> Callable[_Arguments, bytes]:
    """Turn a function that draws on a figure into one that returns the SVG."""

    @wraps(draw)
    def as_svg(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> bytes:
        svg = io.BytesIO()
        with mpl.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text
            figure = Figure((WIDTH, HEIGHT), layout="constrained")
            draw(figure, *arguments, **options)
            figure.savefig(svg, format="svg", metadata={"Date": None})
        return svg.getvalue()

    return as_svg


def abbreviate_numbers(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(_abbreviated))


def _abbreviated(number: float, _position: Any) -> str:
    if abs(number) >= _ABBREVIATED_FROM:
        for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
            if abs(number) >= size:
                return f"{number / size:.4g}{suffix}"
    return f"{number:,.4g}"


def name_periods(axes: Axes, periods: Sequence[str]) -> None:
    every = math.ceil(len(periods) / _MOST_PERIOD_LABELS)
    axes.set_xticks(range(0, len(periods), every), periods[::every])


def legend_above(figure: Figure) -> None:
    figure.legend(loc="outside upper center", ncols=3, columnspacing=1, handlelength=1.5)
