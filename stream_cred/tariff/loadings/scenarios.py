"""Next year's losses of one class, simulated (Quijano Xacur, 2019, chapter 10)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stream_cred.errors import InputError
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.tariff import unifed
from stream_cred.tariff.loadings.variates import gamma, inverse_gaussian, normal, poisson, uniform

SEVERITIES = ("gamma", "inverse-gaussian", "normal")
_GAMMA, _INVERSE_GAUSSIAN = 0, 1
_MOST_SUMMED = 32  # durations that are drawn one by one; more are drawn as their total
_TABLE_SIZE = 4096  # numbers of risks whose probabilities are worked out ahead
_MOST_CLAIMS = 1e15
# The columns of a posterior draw. The last four describe a duration; _DROP is exp(-|theta|) - 1.
_FREQUENCY, _SEVERITY, _DISPERSION, _THETA, _DROP, _MEAN, _VARIANCE = range(7)


@dataclass(frozen=True)
class RiskClass:
    """One class to simulate. `frequency`, `severity`, `dispersion` and `theta` are each a number or
    an array of posterior draws.

    Scenarios take the draws in turn, so all classes share the error of the parameters.
    """

    risks: float  # the expected number
    risks_variance: float  # 0 if known; else negative binomial, or Poisson up to `risks`
    frequency: ArrayLike  # claims per unit of duration
    severity: ArrayLike
    dispersion: ArrayLike
    theta: ArrayLike | None = None  # of unifed durations
    duration: float = 1.0  # of every risk, where there is no theta
    family: str = "gamma"  # of the severity

    def known_weight(self, returned: bool) -> float | None:
        """What the premium is multiplied by, if that is the same in every scenario."""
        if self.risks_variance or (returned and self.theta is not None):
            return None
        return round(self.risks) * (self.duration if returned else 1.0)


@np.errstate(over="ignore")  # without numba, numpy would warn as the generator wraps round
def simulate(
    risk_class: RiskClass, scenarios: int, returned: bool, seed: int, stream: int = 0
) -> tuple[Floats, Array]:
    """Each scenario's loss and weight: the total duration if the unearned premium is `returned`,
    else the number of risks. Each `stream` of a seed is independent of the others.
    """
    first, second = np.random.SFC64([seed, stream]).spawn(2)
    is_random = risk_class.theta is not None
    theta = np.asarray(risk_class.theta if is_random else 0.0, np.float64)
    # The kernel divides by theta, and no sample could tell one this small from 0.
    theta = np.where(np.abs(theta) < 1e-6, 1e-6, theta)
    mean = unifed.mean(theta) if is_random else risk_class.duration
    of_claims = risk_class.frequency, risk_class.severity, risk_class.dispersion
    of_duration = theta, np.expm1(-np.abs(theta)), mean, unifed.variance(theta)
    draws = np.column_stack(np.broadcast_arrays(*of_claims, *of_duration)).astype(np.float64)
    is_in_range = (
        np.isfinite(draws).all() and draws[:, _FREQUENCY].max() * risk_class.risks < _MOST_CLAIMS
    )
    if not (is_in_range and (draws[:, :_THETA] > 0).all()):
        raise InputError(
            "A class has a draw of its frequency, severity or dispersion that is not above zero, "
            "or is out of all range. Fit the tariff with the log link, or with tighter priors."
        )
    risks = _risks(first, risk_class.risks, risk_class.risks_variance, scenarios)
    losses, durations = np.empty(scenarios), np.empty(scenarios, np.float32)
    family = SEVERITIES.index(risk_class.family)
    _simulate(_state(second), draws, risks, is_random, family, losses, durations)
    return losses, durations if returned else risks.astype(np.float32)


def _state(source: np.random.SFC64) -> Array:
    """A copy of the generator's state, padded so that no two threads write to one cache line."""
    return np.pad(source.state["state"]["state"], 16)[16:20]


def _risks(source: np.random.SFC64, mean: float, variance: float, scenarios: int) -> Array:
    """The number of risks in each scenario."""
    if not variance:
        return np.full(scenarios, round(mean), np.int64)
    is_poisson = variance <= mean * (1 + 1e-6)
    shape, chance = (0.0, 0.0) if is_poisson else (mean**2 / (variance - mean), mean / variance)
    # The probability of a greater number than this is below 1e-16.
    top = int(mean + 12 * math.sqrt(max(variance, mean)) + 40 * max(variance / mean, 1))
    if top > _TABLE_SIZE:
        rng = np.random.Generator(source)
        if is_poisson:
            return rng.poisson(mean, scenarios)
        return rng.negative_binomial(shape, chance, scenarios)
    counts = np.arange(top)
    cdf = special.pdtr(counts, mean) if is_poisson else special.betainc(shape, counts + 1, chance)
    cdf[-1] = 1.0
    risks = np.empty(scenarios, np.int64)
    _invert(_state(source), cdf, np.searchsorted(cdf, np.arange(_TABLE_SIZE) / _TABLE_SIZE), risks)
    return risks


@kernel
def _invert(state: Array, cdf: Floats, starts: Array, counts: Array) -> None:
    """Draw counts by inverting `cdf`. `starts` says where to begin the search for each chance."""
    for scenario in range(len(counts)):
        chance = uniform(state)
        count = starts[int(chance * _TABLE_SIZE)]
        while cdf[count] < chance:
            count += 1
        counts[scenario] = count


@inline
def _total_duration(state: Array, risks: int, draw: Floats) -> float:
    theta, drop, mean, variance = draw[_THETA], draw[_DROP], draw[_MEAN], draw[_VARIANCE]
    if risks > _MOST_SUMMED:  # a beta with the total's range, mean and variance
        size = risks * mean * (1 - mean) / variance - 1
        used, unused = gamma(state, size * mean), gamma(state, size * (1 - mean))
        return float(risks * used / (used + unused))
    # A duration is log(1 + u drop) / theta, so one logarithm serves for all of them.
    product = 1.0
    for _ in range(risks):
        product *= 1 + uniform(state) * drop
    total = -math.log(product) / abs(theta)
    return float(total if theta < 0 else risks - total)


@inline
def _loss(state: Array, family: int, claims: int, mean: float, dispersion: float) -> float:
    """The total of the claims, in one draw: it has the same family as a single claim."""
    if family == _GAMMA:
        return gamma(state, claims / dispersion) * mean * dispersion
    if family == _INVERSE_GAUSSIAN:
        return inverse_gaussian(state, claims * mean, claims / dispersion * claims)
    return claims * mean + math.sqrt(claims * dispersion) * normal(state)


@kernel
def _simulate(
    state: Array,
    draws: Floats,
    risks: Array,
    random_durations: bool,
    family: int,
    losses: Floats,
    durations: Array,
) -> None:
    turn = 0
    for scenario in range(len(risks)):
        draw, count = draws[turn], risks[scenario]
        turn = turn + 1 if turn + 1 < len(draws) else 0
        duration = count * draw[_MEAN]
        if random_durations and count:
            duration = _total_duration(state, count, draw)
        claims = poisson(state, draw[_FREQUENCY] * duration)
        severity, dispersion = draw[_SEVERITY], draw[_DISPERSION]
        losses[scenario] = _loss(state, family, claims, severity, dispersion) if claims else 0.0
        durations[scenario] = duration
