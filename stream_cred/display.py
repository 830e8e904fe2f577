"""Format figures for people, in a terminal or a notebook."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from html import escape
from typing import Any, NamedTuple

from rich.cells import cell_len

from stream_cred.errors import printable
from stream_cred.events.times import DATES, read_time, show_time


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
    if rate is None or not 0 < abs(rate) < 0.01:
        return 1.0
    return 1000.0 ** min(math.ceil((-2 - math.log10(abs(rate))) / 3 - 1e-9), 6)


def per_words(per: float) -> str:
    return "" if per == 1 else f" per {per:,.15g}"


def in_units(items: Iterable[tuple[str, Any]], per: float | None) -> list[tuple[str, Any]]:
    """With each Rate per so many units. Without `per`, the first Rate chooses it."""
    items = [*items]
    per = per or per_for(next((value for _, value in items if isinstance(value, Rate)), None))
    return [(n + per_words(per), v * per) if isinstance(v, Rate) else (n, v) for n, v in items]


def html_pairs(title: str, items: Iterable[tuple[str, Any]]) -> str:
    """Names and their values, as an HTML table."""
    rows = (f"<tr><th>{escape(n)}</th><td>{escape(cells([v])[0])}</td></tr>" for n, v in items)
    return f"<table><caption>{escape(title)}</caption>{''.join(rows)}</table>"


def pairs(items: Iterable[tuple[str, Any]]) -> str:
    """Names and their values, a pair on each line."""
    shown = [(name, cells([value])[0]) for name, value in items]
    width = max((len(name) for name, _ in shown), default=0)
    return "\n".join(f"  {name:<{width}}  {value}" for name, value in shown)


def grid(columns: dict[str, list[Any]]) -> str:
    """A table, with text aligned left and numbers right. Nothing is cut short or wrapped."""
    padded = []
    for name, values in columns.items():
        shown = [name, *cells([*map(str, values)] if name == "revision" else values)]
        width, left = max(map(cell_len, shown)), any(isinstance(value, str) for value in values)
        gaps = (" " * (width - cell_len(cell)) for cell in shown)
        padded.append([c + gap if left else gap + c for c, gap in zip(shown, gaps, strict=True)])
    return "\n".join(("  " + "  ".join(row)).rstrip() for row in zip(*padded, strict=True))


def cells(values: Sequence[Any]) -> list[str]:
    """A column's values as text. All numbers get the decimals that give the median six digits."""
    numbers = [value for value in values if isinstance(value, float) and math.isfinite(value)]
    sizes = sorted(abs(number) for number in numbers if number) or [1.0]
    decimals = max(5 - math.floor(math.log10(sizes[len(sizes) // 2])), 0)
    if all(number.is_integer() for number in numbers):
        decimals = 0
    form = ".5e" if decimals > 9 or sizes[-1] >= 1e15 else f",.{decimals}f"

    def show(value: Any) -> str:
        if isinstance(value, float):
            return format(value, form)
        if isinstance(value, bool):
            return "yes" if value else ""
        if isinstance(value, datetime):
            return show_time(read_time(value)[1], DATES)
        if isinstance(value, int):
            return f"{value:,}"
        return "" if value is None else printable(str(value))

    return [show(value) for value in values]
