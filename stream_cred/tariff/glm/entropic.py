"""Entropic estimates, intervals and predictive checks, from the posterior draws.

An entropic estimate minimises the expected Kullback-Leibler divergence from the true model.
Sections and theorems are those of Quijano Xacur (2019).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_cred.jit.compile import Floats
from stream_cred.tariff.glm.likelihood import Glm

INTERVAL = (0.025, 0.975)
_CELLS = 2**20  # the most draws times classes to hold in memory at once


def _blocks(glm: Glm, draws: Floats) -> Iterator[Glm]:
    step = max(_CELLS // len(draws), 1)
    for start in range(0, len(glm.y), step):
        some = slice(start, start + step)
        yield replace(glm, design=glm.design[some], y=glm.y[some], weight=glm.weight[some])


def predictive_means(glm: Glm, draws: Floats) -> Floats:
    """E[Y] of each class. Averaging its mean over the draws spares the noise of simulating Y."""
    return np.concatenate([block.means(draws).mean(axis=0) for block in _blocks(glm, draws)])


def entropic_coefficients(glm: Glm, expected: Floats) -> Floats:
    """Theorem 8.2: the same GLM, fitted to the predictive means."""
    ideal = replace(glm, y=expected)
    return ideal.maximise(ideal.flat_start()).coefficients


def entropic_dispersion(glm: Glm, best: Floats, draws: Floats, dispersions: Floats) -> float:
    """The minimum of R₃ in section 8.3.1. Given a draw, the expected deviance of Y about the
    premium is that about its true mean plus that of the true mean, so no Y is simulated.
    """
    family = glm.family
    noise = np.mean(
        [family.expected_deviance(glm.weight, each) for each in _slice_means(dispersions)]
    )
    error = sum(
        family.deviance(block.means(draws), block.means(best)).mean(axis=0) @ block.weight
        for block in _blocks(glm, draws)
    )
    return family.dispersion_for(glm.weight, float(noise + error))


def _slice_means(values: Floats) -> Floats:
    """The means of 50 equal slices of the sorted values. Averaging a nearly linear function over
    these is almost the same as over all the values, and far quicker.
    """
    return np.array([part.mean() for part in np.array_split(np.sort(values), 50)])


def replicate(
    glm: Glm, draws: Floats, dispersions: Floats, rng: np.random.Generator
) -> tuple[Floats, dict[str, float]]:
    """For each class, the intervals of its true mean and of a replicated response; and the
    posterior predictive p-values of section 6.4, on standardised Pearson residuals.
    """
    family, bounds = glm.family, []
    # By side (observed, replicated), by statistic (in the order of `names` below) and by draw.
    sums = np.zeros((2, 4, len(draws)))
    for block in _blocks(glm, draws):
        means, precision = block.means(draws), block.weight / dispersions[:, None]
        again = family.sample(rng, means, precision)
        bounds.append(np.vstack([np.quantile(v, INTERVAL, axis=0) for v in (means, again)]).T)
        scale = np.sqrt(precision / family.variance(means))
        for side, y in zip(sums, (np.broadcast_to(block.y, means.shape), again), strict=True):
            residuals = (y - means) * scale
            side[:3] += [each.sum(axis=1) for each in (residuals, residuals**2, y == 0)]
            side[3] = np.maximum(side[3], np.abs(residuals).max(axis=1))
    sums[:, 1] -= sums[:, 0] ** 2 / len(glm.y)  # safe, as residuals are centred near zero
    # Ties count half, or a count that is always zero would look like a misfit.
    p_values = ((sums[1] > sums[0]) + (sums[1] == sums[0]) / 2).mean(axis=1).tolist()
    names = ("residual_mean", "residual_variance", "claim_free_classes", "largest_residual")
    checks = dict(zip(names, p_values, strict=True))
    if family.name != "poisson":
        del checks["claim_free_classes"]
    return np.vstack(bounds), checks
