"""Forecast the book's level from those of its periods.

The logarithm of the level is a sum of one-off shocks, a random walk and a straight trend. A few
periods cannot tell how large each is, so the forecast is the posterior mean over a grid of sizes.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats

_SHOCKS, _STEPS = (0, 0.01, 0.03, 0.1, 0.3), (0, 0.01, 0.03, 0.1)  # standard deviations
_VARIANCES = np.square([*product(_SHOCKS, _STEPS, _STEPS)])
_ODDS_OF_NONE = 4  # of each part's being absent, against any one size of it
_VAGUE = 100.0  # the prior variance of the mean logarithm
_RECENT = 60  # periods that are read


class Forecast(NamedTuple):
    level: float  # of the period after the last
    growth: float  # from that period to the next
    error: float  # the standard deviation of its logarithm


def forecast(periods: Floats, levels: Floats, noises: Floats) -> Forecast:
    """`noises` are the variances with which the logarithms of the levels were measured."""
    periods, logs, noises = periods[-_RECENT:], np.log(levels[-_RECENT:]), noises[-_RECENT:]
    size, gaps = len(logs), logs - logs.mean()
    times = np.append(periods, periods[-1] + np.array([1, 2])) - periods[0]
    shapes = np.array([np.eye(size + 2), np.minimum.outer(times, times), np.outer(times, times)])
    joint = np.einsum("mp,pij->mij", _VARIANCES, shapes) + _VAGUE  # a covariance for each model
    past, cross = joint[:, :size, :size] + np.diag(noises + 1e-8), joint[:, size:, :size]
    inverse = np.linalg.inv(past)
    fits = -(gaps @ inverse @ gaps + np.linalg.slogdet(past)[1]) / 2
    odds = np.exp(fits - fits.max()) * _ODDS_OF_NONE ** np.count_nonzero(_VARIANCES == 0, axis=1)
    means = cross @ inverse @ gaps  # a row a model, for the next two periods
    variances = joint[:, size, size] - (cross @ inverse @ cross.swapaxes(1, 2))[:, 0, 0]
    first, second = np.average(means, 0, odds)
    spread = np.average(np.maximum(variances, 0) + (means[:, 0] - first) ** 2, weights=odds)
    return Forecast(
        *map(float, (np.exp(logs.mean() + first), np.expm1(second - first), spread**0.5))
    )
