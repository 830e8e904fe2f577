"""Apply a model's balancing factor, floor and uncertainty to the figures that it reads off."""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats, inline, kernel
from stream_cred.models.base import CREDIBILITY, FIGURES, PREMIUM, RELATIVITY, STD_ERROR, Model
from stream_cred.models.uncertainty import Uncertainty


class Adjustment(NamedTuple):
    """The defaults change nothing. The last four are those of an Uncertainty."""

    balance: float = 1.0
    floor: float = -math.inf
    factor: float = 1.0
    collective: float = 0.0
    shared: float = 0.0
    relative: float = 0.0

    def of(self, quotes: Floats) -> Floats:
        """The same array, adjusted."""
        if self != _NONE:
            _adjust_all(self, quotes)
        return quotes


_NONE = Adjustment()


def adjustment_of(model: Model) -> Adjustment:
    """A floor is in money, so under a tariff or a valuation it is that layer's to apply."""
    floor = min(floor_of(model), 0.0) if model.tariff or model.valuation else floor_of(model)
    doubt = dict(model.uncertainty or Uncertainty())
    return Adjustment(model.balance or 1.0, floor, **{k: float(v) for k, v in doubt.items()})


def floor_of(model: Model) -> float:
    return -math.inf if model.floor is None else model.floor


def floored(figures: Floats, floor: float) -> Floats:
    """Raise premiums to the floor, and any relativities with them."""
    if floor > 0:
        low = np.flatnonzero(figures[:, PREMIUM] < floor)
        figures[low, PREMIUM] = floor
        if figures.shape[1] > len(FIGURES):
            figures[low, RELATIVITY] = floor / figures[low, RELATIVITY - 1]
    return figures


@inline
def adjust(a: Adjustment, quote: Floats) -> None:
    premium, error = quote[PREMIUM], a.factor * quote[STD_ERROR]
    if a.collective or a.shared:
        rest = 1 - quote[CREDIBILITY] if quote[CREDIBILITY] > 0 else 1.0
        added = (rest * a.collective) ** 2 + a.shared**2
        error = math.sqrt(error**2 + (added * premium**2 if a.relative else added))
    premium *= a.balance
    quote[PREMIUM], quote[STD_ERROR] = a.floor if premium < a.floor else premium, error * a.balance


@kernel
def _adjust_all(a: Adjustment, quotes: Floats) -> None:
    for row in range(len(quotes)):
        adjust(a, quotes[row])
