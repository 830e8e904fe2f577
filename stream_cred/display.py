"""Format figures for people, in a terminal or a notebook."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from html import escape
from typing import Any, NamedTuple

from rich.cells import cell_len

from stream_cred.errors import printable
from stream_cred.events.times import DATES, read_time, show_time

_SMALLEST_RATE = 0.01  # a smaller rate is easier to read per thousand or million units
_MOST_THOUSANDS = 6  # so a rate is shown per 1e18 units at most
_ROUNDING_SLACK = 1e-9  # lest an error in a logarithm add a thousand
_DIGITS = 6  # that the median of a column shows
# Beyond either of these, a column is shown with exponents.
_MOST_DECIMALS = 9
_TOO_LARGE = 1e15


class Rate(float):
    """A figure per unit of weight, which people may read per thousand or million units."""


class Fixed(NamedTuple):
    """A number that is shown to so many decimals, whatever stands beside it."""

    number: float
    decimals: int

    def __str__(self) -> str:
        return f"{self.number:,.{self.decimals}f}"


def per_for(rate: float | None) -> float:
    """The least power of 1,000 at which the rate is 0.01 or more."""
    if rate is None or not 0 < abs(rate) < _SMALLEST_RATE:
        return 1.0
    digits_short = math.log10(_SMALLEST_RATE) - math.log10(abs(rate))
    thousands = math.ceil(digits_short / 3 - _ROUNDING_SLACK)
    return 1000.0 ** min(thousands, _MOST_THOUSANDS)


def per_words(per: float) -> str:
    return "" if per == 1 else f" per {per:,.15g}"


def in_units(items: Iterable[tuple[str, Any]], per: float | None) -> list[tuple[str, Any]]:
    """Names and values, with each Rate per `per` units. Without `per`, the first Rate sets it."""
    converted = []
    for name, value in items:
        if isinstance(value, Rate):
            per = per or per_for(value)
            converted.append((name + per_words(per), value * per))
        else:
            converted.append((name, value))
    return converted


def html_pairs(title: str, items: Iterable[tuple[str, Any]]) -> str:
    """Names and their values, as an HTML table."""
    rows = [
        f"<tr><th>{escape(name)}</th><td>{escape(_lone_cell(value))}</td></tr>"
        for name, value in items
    ]
    return f"<table><caption>{escape(title)}</caption>{''.join(rows)}</table>"


def pairs(items: Iterable[tuple[str, Any]]) -> str:
    """Names and their values, a pair on each line."""
    items = list(items)
    width = max((len(name) for name, _ in items), default=0)
    return "\n".join(f"  {name:<{width}}  {_lone_cell(value)}" for name, value in items)


def grid(columns: dict[str, list[Any]]) -> str:
    """A table, with text aligned left and numbers right. Nothing is cut short or wrapped."""
    padded = [_padded_column(name, values) for name, values in columns.items()]
    lines = ["  " + "  ".join(row) for row in zip(*padded, strict=True)]
    return "\n".join(line.rstrip() for line in lines)


def _padded_column(name: str, values: list[Any]) -> list[str]:
    """A column's heading and cells, all of one width on a terminal."""
    is_text = any(isinstance(value, str) for value in values)
    if name == "revision":  # which may be a YYYYMMDD, and so takes no commas
        values = [str(value) for value in values]
    texts = [name, *cells(values)]
    width = max(map(cell_len, texts))
    padded = []
    for text in texts:
        gap = " " * (width - cell_len(text))
        padded.append(text + gap if is_text else gap + text)
    return padded


def cells(values: Sequence[Any]) -> list[str]:
    """A column's values as text, with one format for all its floats."""
    float_format = _float_format(values)
    return [_cell(value, float_format) for value in values]


def _lone_cell(value: Any) -> str:
    return cells([value])[0]


def _float_format(values: Sequence[Any]) -> str:
    """The format that gives the median six digits. A column of whole numbers gets no decimals."""
    numbers = [value for value in values if isinstance(value, float) and math.isfinite(value)]
    sizes = sorted(abs(number) for number in numbers if number != 0)
    decimals = 0
    if not all(number.is_integer() for number in numbers):
        median = sizes[len(sizes) // 2]
        whole_digits = math.floor(math.log10(median)) + 1
        decimals = max(_DIGITS - whole_digits, 0)
    if decimals > _MOST_DECIMALS or max(sizes, default=0) >= _TOO_LARGE:
        return f".{_DIGITS - 1}e"
    return f",.{decimals}f"


def _cell(value: Any, float_format: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return format(value, float_format)
    if isinstance(value, bool):
        return "yes" if value else ""
    if isinstance(value, datetime):
        _, time = read_time(value)
        return show_time(time, DATES)
    if isinstance(value, int):
        return f"{value:,}"
    return printable(str(value))
