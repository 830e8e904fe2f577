"""Deviances: how far premiums lie from what was then observed."""

import numpy as np

from stream_cred.jit.compile import Array, Floats, kernel

# Each target is scored by the deviance whose variance is the mean to this power.
POWERS = {"frequency": 1.0, "loss": 1.5, "severity": 2.0}
NAMES = {"frequency": "Poisson", "loss": "Tweedie (power 1.5)", "severity": "gamma"}
FLOOR = 1e-3  # recoveries can take a premium below zero: it is scored at this share of the mean


def deviance(target: str, total: Floats, weight: Floats, premium: Floats | float) -> float:
    """The sum of weight × unit deviance over the observations of positive weight."""
    return float(deviances(target, total, weight, premium).sum())


def deviances(target: str, total: Floats, weight: Floats, premium: Floats | float) -> Floats:
    """Each observation's part of the deviance.

    No deviance here is defined for a net recovery, so a negative total counts as zero; the gamma
    is not defined at zero either, and leaves those out. A premium that rules out what was
    observed is infinitely wrong.
    """
    scored = weight > 0
    if target == "severity":
        scored &= total > 0
    premium = np.broadcast_to(premium, total.shape)
    ruled_out = (premium < 0) | ((premium == 0) & (total > 0))
    parts = np.where(scored & ruled_out, np.inf, 0.0)
    scored &= premium > 0
    observed = np.maximum(total[scored], 0) / weight[scored]
    parts[scored] = weight[scored] * unit_deviance(POWERS[target], observed, premium[scored])
    return parts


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
    if power == 1:
        return 2 * (observed * log - gap)
    return 2 * (gap / mean - log)


@kernel
def premiums_before(
    contracts: Array,
    periods: Floats,
    totals: Floats,
    weights: Floats,
    collective: float,
    k: float,
    half_life: float,
    out: Floats,
) -> None:
    """Each cell's premium from its contract's earlier cells alone."""
    total = weight = 0.0
    for cell in range(len(out)):
        if cell == 0 or contracts[cell] != contracts[cell - 1]:
            total = weight = 0.0
        elif periods[cell] > periods[cell - 1]:
            remains = 2.0 ** ((periods[cell - 1] - periods[cell]) / half_life)
            total *= remains
            weight *= remains
        out[cell] = collective
        if weight >= 0 and k + weight > 0:
            out[cell] += (total - weight * collective) / (k + weight)
        total += totals[cell]
        weight += weights[cell]
