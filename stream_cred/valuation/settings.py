"""A model's `valuation`: its development pattern, trend and window."""

import math
from collections.abc import Sequence
from datetime import date
from itertools import zip_longest
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from stream_cred.events.days import YEAR, end_of, read_day
from stream_cred.events.record import MONTHS, Period


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _share(value: Any) -> Any:
    if isinstance(_number(value), int | float) and value <= 0:
        raise ValueError(
            "a share must be above zero, since exposure is scaled by it. If nothing is on the "
            "books at that age, use a longer step or leave those months out with a window"
        )
    return value


def _date(value: Any) -> date | None:
    return None if value is None else date.fromordinal(read_day(value))


_Share = Annotated[float, Field(ge=1e-9, le=100), BeforeValidator(_share)]
_Months = Annotated[int, Field(ge=0, le=1200), BeforeValidator(_number)]


class Valuation(BaseModel):
    """The keys of "valuation" in a model file. The manual's page on valuation describes them."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    development: Annotated[tuple[_Share, ...], Field(max_length=1200)] = ()
    step: Period = "year"
    trend: Annotated[float, Field(gt=-0.9, lt=9), BeforeValidator(_number)] = 0.0
    base: Annotated[date | None, BeforeValidator(_date)] = None
    lead: Annotated[float, Field(ge=0, le=10), BeforeValidator(_number)] = 0.5
    window: tuple[_Months, _Months] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.trend and self.base is None:
            raise ValueError('a trend needs "base", the day whose prices the parameters are in')
        if self.window and self.window[0] <= self.window[1]:
            raise ValueError('"window" must give its earlier end first, as in [48, 12]')
        return self


def base_of(valuation: Valuation) -> int:
    """The base day, or 0 if there is none."""
    return valuation.base.toordinal() if valuation.base else 0


def price_level(valuation: Valuation, day: int) -> float:
    """Prices in the middle of the cover that is quoted on this day, over those of the base."""
    if not valuation.trend:
        return 1.0
    years = (end_of(day) - end_of(base_of(valuation))) / YEAR + valuation.lead
    return (1 + valuation.trend) ** min(max(years, -100), 100)


def product_of(parts: Sequence[Valuation], whole: Valuation) -> Valuation:
    """The whole, with the pattern and trend of the product of its parts' targets."""
    step = min((part.step for part in parts), key=MONTHS.__getitem__)
    patterns = (
        [share for share in part.development for _ in range(MONTHS[part.step] // MONTHS[step])]
        for part in parts
    )
    shares = tuple(map(math.prod, zip_longest(*patterns, fillvalue=1.0)))
    trend = math.prod(1 + part.trend for part in parts) - 1
    return whole.model_copy(update={"development": shares, "step": step, "trend": trend})


def describe(valuation: Valuation) -> list[tuple[str, float | str]]:
    """The lines that a model's description has for it."""
    lines: list[tuple[str, float | str]] = [("Cover", "earned up to the valuation date")]
    if shares := [f"{share:.1%}" for share in valuation.development]:
        shown = shares if len(shares) <= 7 else [*shares[:5], "...", shares[-1]]
        lines.append((f"On the books, by {valuation.step}", ", ".join(shown)))
    if valuation.trend:
        lines.append(("Trend", f"{valuation.trend:+.2%} a year"))
        lines.append(("Day of the parameters' prices", str(valuation.base)))
        lines.append(("Years ahead that are priced", f"{valuation.lead:g}"))
    if valuation.window:
        lines.append(("Window", "from {} to {} months back".format(*valuation.window)))
    return lines
