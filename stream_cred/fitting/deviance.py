"""Deviances: how far premiums lie from what was then observed."""

import numpy as np

from stream_cred.jit import Floats

# Each target is scored by the deviance whose variance is the mean to this power.
POWERS = {"frequency": 1.0, "loss": 1.5, "severity": 2.0}
NAMES = {"frequency": "Poisson", "loss": "Tweedie (power 1.5)", "severity": "gamma"}


def deviance(target: str, total: Floats, weight: Floats, premium: Floats | float) -> float:
    """The sum of weight × unit deviance over the observations of positive weight.

    No deviance here is defined for a net recovery, so a negative total counts as zero; the gamma
    is not defined at zero either, and leaves those out. A premium that rules out what was
    observed makes the sum infinite.
    """
    scored = (weight > 0) & (total > 0) if target == "severity" else weight > 0
    weight, premium = weight[scored], np.broadcast_to(premium, total.shape)[scored]
    observed = np.maximum(total[scored], 0) / weight
    if np.any((premium < 0) | (premium == 0) & (observed > 0)):
        return np.inf
    some = premium > 0  # a premium of zero that met no claim was exact
    return float(
        np.sum(weight[some] * unit_deviance(POWERS[target], observed[some], premium[some]))
    )


def unit_deviance(power: float, observed: Floats | float, mean: Floats | float) -> Floats:
    """The Tweedie unit deviance for a power of 0, 1, 1.5, 2 or 3."""
    gap = np.subtract(observed, mean)
    if power == 0:
        return gap**2
    if power == 1.5:
        return 4 * (np.sqrt(observed) - np.sqrt(mean)) ** 2 / np.sqrt(mean)
    if power == 3:
        return (gap / mean) ** 2 / observed
    # log1p keeps the digits of a ratio near one, which a large weight would magnify.
    ratio = np.where(np.greater(observed, 0), np.divide(observed, mean), 1.0)
    log = np.where(ratio < 0.5, np.log(ratio), np.log1p(np.maximum(gap / mean, -0.5)))
    return 2 * (observed * log - gap) if power == 1 else 2 * (gap / mean - log)
