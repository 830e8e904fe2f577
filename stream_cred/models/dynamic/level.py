"""Forecast the book's level from those of its periods.

The logarithm of the level is a sum of one-off shocks, a random walk and a straight trend. A few
periods cannot tell how large each is, so the forecast is the posterior mean over a grid of sizes.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats

# The standard deviations that each part may have. A model is one of each.
_SHOCKS = (0, 0.01, 0.03, 0.1, 0.3)
_STEPS = (0, 0.01, 0.03, 0.1)
_TRENDS = (0, 0.01, 0.03, 0.1)
_VARIANCES = np.square(list(product(_SHOCKS, _STEPS, _TRENDS)))  # a row a model
_ODDS_OF_NONE = 4  # of each part's being absent, against any one size of it
_VAGUE = 100.0  # the prior variance of the mean logarithm
_RECENT = 60  # periods that are read: the work grows as the cube of their number
_JITTER = 1e-8  # added to each variance, so that every covariance has an inverse


class Forecast(NamedTuple):
    level: float  # of the period after the last
    growth: float  # from that period to the next
    error: float  # the standard deviation of its logarithm


def forecast(periods: Floats, levels: Floats, noises: Floats) -> Forecast:
    """The level after these. `noises` are the variances of the errors in their logarithms."""
    periods = periods[-_RECENT:]
    logs = np.log(levels[-_RECENT:])
    noises = noises[-_RECENT:]
    size = len(logs)
    gaps = logs - logs.mean()

    # Each model's covariance of the logarithms, in these periods and the next two.
    times = np.append(periods, periods[-1] + np.array([1, 2])) - periods[0]
    shocks = np.eye(size + 2)
    walk = np.minimum.outer(times, times)
    trend = np.outer(times, times)
    joint = np.einsum("mp,pij->mij", _VARIANCES, np.array([shocks, walk, trend])) + _VAGUE
    past = joint[:, :size, :size] + np.diag(noises + _JITTER)
    cross = joint[:, size:, :size]
    inverse = np.linalg.inv(past)

    # Each model's posterior odds.
    _, log_determinants = np.linalg.slogdet(past)
    log_likelihoods = -(gaps @ inverse @ gaps + log_determinants) / 2
    prior_odds = _ODDS_OF_NONE ** np.count_nonzero(_VARIANCES == 0, axis=1)
    odds = np.exp(log_likelihoods - log_likelihoods.max()) * prior_odds

    # Each model's forecast, and their average.
    means = cross @ inverse @ gaps  # a row a model, for the next two periods
    variances = joint[:, size, size] - (cross @ inverse @ cross.swapaxes(1, 2))[:, 0, 0]
    first, second = np.average(means, axis=0, weights=odds)
    spread = np.average(np.maximum(variances, 0) + (means[:, 0] - first) ** 2, weights=odds)
    return Forecast(
        level=float(np.exp(logs.mean() + first)),
        growth=float(np.expm1(second - first)),
        error=float(spread**0.5),
    )
