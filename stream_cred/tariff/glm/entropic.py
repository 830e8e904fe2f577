"""Entropic estimates, intervals and predictive checks, from the posterior draws.

An entropic estimate minimises the expected Kullback-Leibler divergence from the true model.
Sections and theorems are those of Quijano Xacur (2019).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats
from stream_cred.tariff.glm.likelihood import Glm
from stream_cred.tariff.tuning import TUNING

_INTERVAL = (0.025, 0.975)
_SLICES = 50  # of the dispersion's draws; see `_slice_means`


class Interval(NamedTuple):
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, draws: Floats) -> "Interval":
        """The 95% interval of each column of draws."""
        lower, upper = np.quantile(draws, _INTERVAL, axis=0)
        return cls(lower, upper)

    @classmethod
    def joined(cls, blocks: list["Interval"]) -> "Interval":
        lower = np.concatenate([block.lower for block in blocks])
        upper = np.concatenate([block.upper for block in blocks])
        return cls(lower, upper)


class Replication(NamedTuple):
    true_mean: Interval  # by class
    response: Interval  # by class
    checks: dict[str, float]  # posterior predictive p-values


def _blocks(glm: Glm, draws: Floats) -> Iterator[Glm]:
    """The GLM on some classes at a time, so that their means under every draw fit in memory."""
    size = max(TUNING.block_cells // len(draws), 1)
    for start in range(0, len(glm.y), size):
        block = slice(start, start + size)
        yield replace(glm, design=glm.design[block], y=glm.y[block], weight=glm.weight[block])


def predictive_means(glm: Glm, draws: Floats) -> Floats:
    """E[Y] of each class. Averaging its mean over the draws spares the noise of simulating Y."""
    return np.concatenate([block.means(draws).mean(axis=0) for block in _blocks(glm, draws)])


def entropic_coefficients(glm: Glm, expected: Floats) -> Floats:
    """Theorem 8.2: the same GLM, fitted to the predictive means."""
    ideal = replace(glm, y=expected)
    return ideal.maximise(ideal.flat_start()).coefficients


def entropic_dispersion(
    glm: Glm, coefficients: Floats, draws: Floats, dispersions: Floats
) -> float:
    """The minimum of R₃ in section 8.3.1, for the entropic `coefficients`.

    Given a draw, the expected deviance of Y about the premium is that of Y about its true mean plus
    that of the true mean about the premium, so no Y is simulated.
    """
    family = glm.family
    process_deviance = np.mean(
        [family.expected_deviance(glm.weight, value) for value in _slice_means(dispersions)]
    )
    estimation_deviance = 0.0
    for block in _blocks(glm, draws):
        deviances = family.deviance(block.means(draws), block.means(coefficients))
        estimation_deviance += deviances.mean(axis=0) @ block.weight
    return family.dispersion_for(glm.weight, float(process_deviance + estimation_deviance))


def _slice_means(values: Floats) -> Floats:
    """The means of equal slices of the sorted values. Averaging a nearly linear function over
    these is almost the same as over all the values, and far quicker.
    """
    return np.array([part.mean() for part in np.array_split(np.sort(values), _SLICES)])


class _Statistics:
    """The test statistics of section 6.4 under each draw, gathered a block of classes at a time.

    They are of standardised Pearson residuals.
    """

    def __init__(self, draws: int) -> None:
        self._classes = 0
        self._sum = np.zeros(draws)
        self._squares = np.zeros(draws)
        self._claim_free = np.zeros(draws)
        self._largest = np.zeros(draws)

    def add(self, y: Floats, means: Floats, scale: Floats) -> None:
        """Each argument has a row for each draw, and a column for each class."""
        residuals = (y - means) * scale
        self._classes += residuals.shape[1]
        self._sum += residuals.sum(axis=1)
        self._squares += (residuals**2).sum(axis=1)
        self._claim_free += (y == 0).sum(axis=1)
        self._largest = np.maximum(self._largest, np.abs(residuals).max(axis=1))

    def by_name(self) -> dict[str, Floats]:
        """They are only compared, so the mean and the variance are left as sums."""
        return {
            "residual_mean": self._sum,
            # Nothing cancels here, as residuals are centred near zero.
            "residual_variance": self._squares - self._sum**2 / self._classes,
            "claim_free_classes": self._claim_free,
            "largest_residual": self._largest,
        }


def replicate(
    glm: Glm, draws: Floats, dispersions: Floats, rng: np.random.Generator
) -> Replication:
    """Simulate each class's response under each draw, and compare those with the observed ones."""
    family = glm.family
    mean_intervals = []
    response_intervals = []
    observed = _Statistics(len(draws))
    replicated = _Statistics(len(draws))
    for block in _blocks(glm, draws):
        means = block.means(draws)
        precision = block.weight / dispersions[:, None]
        responses = family.sample(rng, means, precision)
        mean_intervals.append(Interval.of(means))
        response_intervals.append(Interval.of(responses))
        scale = np.sqrt(precision / family.variance(means))
        observed.add(np.broadcast_to(block.y, means.shape), means, scale)
        replicated.add(responses, means, scale)

    checks = _p_values(observed.by_name(), replicated.by_name())
    if family.name != "poisson":
        del checks["claim_free_classes"]
    return Replication(Interval.joined(mean_intervals), Interval.joined(response_intervals), checks)


def _p_values(observed: dict[str, Floats], replicated: dict[str, Floats]) -> dict[str, float]:
    """For each statistic, the share of draws in which the replicated value is the greater."""
    p_values = {}
    for name, values in replicated.items():
        above = np.count_nonzero(values > observed[name])
        # Ties count half, or a count that is always zero would look like a misfit.
        ties = np.count_nonzero(values == observed[name])
        p_values[name] = float((above + ties / 2) / len(values))
    return p_values
