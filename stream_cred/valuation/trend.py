"""The trend: the slope of a log-linear Poisson fit of a book's totals on its used-up weight.

    E[total] = weight · exp(level + slope · years)

Its error is the quasi-Poisson one, with the dispersion from Pearson's statistic.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats

_STEEPEST = 2.0  # of the slope: prices would rise or fall sevenfold a year
_LEAST_STEPS = 3  # a line fits two exactly, and leaves nothing to judge its error by
_HALVINGS = 60  # of the range of slopes, which takes it below a float's precision


class Trend(NamedTuple):
    rate: float  # the yearly change
    error: float


def fit_trend(years: Floats, totals: Floats, weights: Floats) -> Trend | None:
    """None if there are not three steps with weight, or the totals fit no sane slope."""
    has_weight = weights > 0
    years = years[has_weight]
    totals = totals[has_weight]
    weights = weights[has_weight]
    if len(years) < _LEAST_STEPS or totals.sum() <= 0:
        return None
    years = years - np.average(years, weights=weights)

    def expected(slope: float) -> Floats:
        tilted = weights * np.exp(slope * years)
        return tilted * (totals.sum() / tilted.sum())

    # At the fitted slope, expected and actual totals have the same mean date.
    low = -_STEEPEST
    high = _STEEPEST
    if not expected(low) @ years < totals @ years < expected(high) @ years:
        return None
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if expected(middle) @ years < totals @ years:
            low = middle
        else:
            high = middle
    slope = low

    fitted = expected(slope)
    dispersion = np.sum((totals - fitted) ** 2 / fitted) / (len(years) - 2)
    information = fitted @ (years - np.average(years, weights=fitted)) ** 2
    return Trend(math.expm1(slope), math.exp(slope) * math.sqrt(dispersion / information))
