"""The last step: from the figures that a model reads off a state to the figures that are quoted.

`price` serves single updates, tables, groups, `explain` and fits. To add a step of pricing, write
its function here and call it there.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from stream_cred.jit.compile import Direct, Floats, inline, kernel
from stream_cred.models.base import (
    CLASS_RATE,
    CREDIBILITY,
    FIGURES,
    OBSERVED,
    PREMIUM,
    RELATIVITY,
    STD_ERROR,
    TARIFF_FIGURES,
    Model,
)
from stream_cred.models.uncertainty import Uncertainty

QUOTE_COLUMNS = (*FIGURES, *TARIFF_FIGURES)
NO_CLASS_RATES = np.empty(0)


class Pricing(NamedTuple):
    """What the steps need to know. Flags are floats too, which kernels can take by pointer."""

    balance: float
    floor: float
    error_factor: float  # this and the next three are the keys of an Uncertainty
    collective_error: float
    shared_error: float
    errors_are_relative: float
    has_tariff: float
    level: float = 1.0  # of the prices that are quoted, over those of the model's parameters

    @classmethod
    def of(cls, model: Model) -> Self:
        uncertainty = model.uncertainty or Uncertainty()
        return cls(
            balance=float(model.balance or 1),
            floor=-math.inf if model.floor is None else float(model.floor),
            error_factor=float(uncertainty.factor),
            collective_error=float(uncertainty.collective),
            shared_error=float(uncertainty.shared),
            errors_are_relative=float(uncertainty.relative),
            has_tariff=float(model.tariff is not None),
        )

    def as_relativities(self) -> Self:
        """For premiums that stay relative to a tariff. A floor is in money, so here it only keeps
        them from falling below zero.
        """
        return self._replace(has_tariff=0.0, floor=min(self.floor, 0.0))


@inline
def price(pricing: Pricing, figures: Floats, class_rate: float, quote: Floats) -> None:
    """Write the quote for one contract's or group's figures. NaN stands for no class rate."""
    for place in range(len(figures)):
        quote[place] = figures[place]
    quote[CLASS_RATE] = class_rate
    quote[RELATIVITY] = math.nan
    _allow_for_fitted_parameters(pricing, quote)
    _balance(pricing, quote)
    _apply_class_rate(pricing, quote)
    _trend_to_cover(pricing, quote)
    _raise_to_floor(pricing, quote)


@inline
def _allow_for_fitted_parameters(pricing: Pricing, quote: Floats) -> None:
    """The formula is that of `Uncertainty`."""
    quote[STD_ERROR] *= pricing.error_factor
    if not (pricing.collective_error or pricing.shared_error):
        return
    complement = 1 - quote[CREDIBILITY] if quote[CREDIBILITY] > 0 else 1.0  # it may be NaN
    variance = (complement * pricing.collective_error) ** 2 + pricing.shared_error**2
    if pricing.errors_are_relative:
        variance *= quote[PREMIUM] ** 2
    quote[STD_ERROR] = math.sqrt(quote[STD_ERROR] ** 2 + variance)


@inline
def _balance(pricing: Pricing, quote: Floats) -> None:
    quote[PREMIUM] *= pricing.balance
    quote[STD_ERROR] *= pricing.balance


@inline
def _apply_class_rate(pricing: Pricing, quote: Floats) -> None:
    if pricing.has_tariff:
        quote[RELATIVITY] = quote[PREMIUM]
        quote[PREMIUM] *= quote[CLASS_RATE]
        quote[STD_ERROR] *= quote[CLASS_RATE]


@inline
def _trend_to_cover(pricing: Pricing, quote: Floats) -> None:
    quote[OBSERVED] *= pricing.level
    quote[PREMIUM] *= pricing.level
    quote[STD_ERROR] *= pricing.level
    quote[RELATIVITY] *= pricing.level


@inline
def _raise_to_floor(pricing: Pricing, quote: Floats) -> None:
    if quote[PREMIUM] < pricing.floor:
        quote[PREMIUM] = pricing.floor
        quote[RELATIVITY] = pricing.floor / quote[CLASS_RATE]
    elif quote[RELATIVITY] < 0 <= pricing.floor:  # its class is unknown, so it has no premium
        quote[RELATIVITY] = 0.0


@kernel
def _price_each(pricing: Pricing, figures: Floats, class_rates: Floats, quotes: Floats) -> None:
    for row in range(len(figures)):
        class_rate = class_rates[row] if len(class_rates) else math.nan
        price(pricing, figures[row], class_rate, quotes[row])


_price_directly = Direct(_price_each)


def priced(pricing: Pricing, figures: Floats, class_rates: Floats = NO_CLASS_RATES) -> Floats:
    """A quote for each row of a model's FIGURES. It has those, and then the TARIFF_FIGURES."""
    quotes = np.empty((len(figures), len(QUOTE_COLUMNS)))
    _price_directly.call(pricing, figures, class_rates, quotes)
    return quotes


def quote_columns(quotes: Floats, names: tuple[str, ...]) -> dict[str, pa.Array]:
    columns = {name: quotes[:, QUOTE_COLUMNS.index(name)] for name in names}
    return {name: pa.array(column, mask=np.isnan(column)) for name, column in columns.items()}
