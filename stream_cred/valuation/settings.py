"""A model's `valuation`: its development pattern, trend and window."""

import math
from collections.abc import Sequence
from datetime import date
from itertools import zip_longest
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from stream_cred.events.days import YEAR, end_of, read_day
from stream_cred.events.record import MONTHS, Period

# The limits of a valuation's values. They keep every worth and price finite and above zero.
LEAST_SHARE = 1e-9
GREATEST_SHARE = 100
STEEPEST_FALL = -0.9  # of a trend: prices fall to a tenth in a year
STEEPEST_RISE = 9  # or they rise tenfold
_MOST_MONTHS = 1200  # of a pattern or a window
_LONGEST_LEAD = 10  # years
_MOST_TREND_YEARS = 100  # a trend is carried no further from its base

# A description cuts a longer pattern down to its first shares and its last.
_MOST_SHARES_LISTED = 7
_FIRST_SHARES_LISTED = 5


def not_boolean(value: Any) -> Any:
    """Refuse true and false, which pydantic would take for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _share(value: Any) -> Any:
    value = not_boolean(value)
    if isinstance(value, int | float) and value <= 0:
        raise ValueError(
            "a share must be above zero, since exposure is scaled by it. If nothing is on the "
            "books at that age, use a longer step or leave those months out with a window"
        )
    return value


def _date(value: Any) -> date | None:
    return None if value is None else date.fromordinal(read_day(value))


_Share = Annotated[float, Field(ge=LEAST_SHARE, le=GREATEST_SHARE), BeforeValidator(_share)]
_Months = Annotated[int, Field(ge=0, le=_MOST_MONTHS), BeforeValidator(not_boolean)]
_Trend = Annotated[float, Field(gt=STEEPEST_FALL, lt=STEEPEST_RISE), BeforeValidator(not_boolean)]


class Valuation(BaseModel):
    """The keys of "valuation" in a model file. The manual's page on valuation describes them."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    development: Annotated[tuple[_Share, ...], Field(max_length=_MOST_MONTHS)] = ()
    step: Period = "year"
    trend: _Trend = 0.0
    base: Annotated[date | None, BeforeValidator(_date)] = None
    lead: Annotated[float, Field(ge=0, le=_LONGEST_LEAD), BeforeValidator(not_boolean)] = 0.5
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
    years = min(max(years, -_MOST_TREND_YEARS), _MOST_TREND_YEARS)
    return (1 + valuation.trend) ** years


def product_of(parts: Sequence[Valuation], whole: Valuation) -> Valuation:
    """The whole, with the pattern and trend of the product of its parts' targets."""
    step = min((part.step for part in parts), key=lambda step: MONTHS[step])
    patterns = [_shares_by(step, part) for part in parts]
    by_age = zip_longest(*patterns, fillvalue=1.0)
    shares = tuple(math.prod(of_parts) for of_parts in by_age)
    trend = math.prod(1 + part.trend for part in parts) - 1
    return whole.model_copy(update={"development": shares, "step": step, "trend": trend})


def _shares_by(step: Period, valuation: Valuation) -> list[float]:
    """The valuation's pattern, by a step that is as fine as its own or finer."""
    repeats = MONTHS[valuation.step] // MONTHS[step]
    shares = []
    for share in valuation.development:
        shares += [share] * repeats
    return shares


def describe(valuation: Valuation) -> list[tuple[str, float | str]]:
    """The lines that a model's description has for its valuation."""
    lines: list[tuple[str, float | str]] = [("Cover", "earned up to the valuation date")]
    if valuation.development:
        shares = [f"{share:.1%}" for share in valuation.development]
        if len(shares) > _MOST_SHARES_LISTED:
            shares = [*shares[:_FIRST_SHARES_LISTED], "...", shares[-1]]
        lines.append((f"On the books, by {valuation.step}", ", ".join(shares)))
    if valuation.trend:
        lines.append(("Trend", f"{valuation.trend:+.2%} a year"))
        lines.append(("Day of the parameters' prices", str(valuation.base)))
        lines.append(("Years ahead that are priced", f"{valuation.lead:g}"))
    if valuation.window:
        lines.append(("Window", "from {} to {} months back".format(*valuation.window)))
    return lines
