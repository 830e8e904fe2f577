"""The trend: the slope of a log-linear Poisson fit of a book's totals on its used-up weight.

    E[total] = weight · exp(level + slope · years)

Its error is the quasi-Poisson one, with the dispersion from Pearson's statistic.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats

_STEEPEST = 2.0  # of the slope: prices would rise or fall sevenfold a year


class Trend(NamedTuple):
    rate: float  # the yearly change
    error: float


def fit_trend(years: Floats, totals: Floats, weights: Floats) -> Trend | None:
    """None if there are not three steps with weight, or the totals fit no sane slope."""
    seen = weights > 0
    years, totals, weights = years[seen], totals[seen], weights[seen]
    if len(years) < 3 or totals.sum() <= 0:
        return None
    years = years - np.average(years, weights=weights)

    def expected(slope: float) -> Floats:
        tilted = weights * np.exp(slope * years)
        return tilted * (totals.sum() / tilted.sum())

    # At the fitted slope, expected and actual totals have the same mean date.
    low, high = -_STEEPEST, _STEEPEST
    if not expected(low) @ years < totals @ years < expected(high) @ years:
        return None
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if expected(middle) @ years < totals @ years else (low, middle)
    fitted = expected(low)
    dispersion = np.sum((totals - fitted) ** 2 / fitted) / (len(years) - 2)
    information = fitted @ (years - np.average(years, weights=fitted)) ** 2
    return Trend(math.expm1(low), math.exp(low) * math.sqrt(dispersion / information))
