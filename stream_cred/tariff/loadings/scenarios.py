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
_GAMMA = SEVERITIES.index("gamma")
_INVERSE_GAUSSIAN = SEVERITIES.index("inverse-gaussian")

_MOST_SUMMED = 32  # durations that are drawn one by one; more are drawn as their total
_TABLE_SIZE = 4096  # numbers of risks whose probabilities are worked out ahead
_MOST_CLAIMS = 1e15  # expected of a class in a year; a float cannot count many more exactly
_LEAST_THETA = 1e-6  # the kernel divides by theta, and no sample could tell a smaller one from 0
_NEARLY_POISSON = 1 + 1e-6  # a variance of up to this many times the mean is a Poisson's
_PADDING = 16  # words on either side of a generator's state, which is two cache lines

# The columns of the table of posterior draws that the kernel reads.
_FREQUENCY = 0
_SEVERITY = 1
_DISPERSION = 2
_THETA = 3  # of a risk's duration
_DROP = 4  # exp(-|theta|) - 1
_MEAN_DURATION = 5
_DURATION_VARIANCE = 6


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
        if self.risks_variance:
            return None
        if not returned:
            return float(round(self.risks))
        if self.theta is not None:
            return None
        return round(self.risks) * self.duration


@np.errstate(over="ignore")  # without numba, numpy would warn as the generator wraps round
def simulate(
    risk_class: RiskClass, scenarios: int, returned: bool, seed: int, stream: int = 0
) -> tuple[Floats, Array]:
    """Each scenario's loss and weight: the total duration if the unearned premium is `returned`,
    else the number of risks. Each `stream` of a seed is independent of the others.
    """
    risks_source, losses_source = np.random.SFC64([seed, stream]).spawn(2)
    draws = _table_of_draws(risk_class)
    _check_draws(draws, risk_class.risks)
    risks = _draw_risks(risks_source, risk_class.risks, risk_class.risks_variance, scenarios)

    random_durations = risk_class.theta is not None
    family = SEVERITIES.index(risk_class.family)
    losses = np.empty(scenarios)
    durations = np.empty(scenarios, np.float32)
    _simulate(_state(losses_source), draws, risks, random_durations, family, losses, durations)
    if returned:
        return losses, durations
    return losses, risks.astype(np.float32)


def _table_of_draws(risk_class: RiskClass) -> Floats:
    """A row for each posterior draw, with the columns from _FREQUENCY to _DURATION_VARIANCE."""
    if risk_class.theta is None:
        theta = np.array(_LEAST_THETA)  # not read
        mean_duration = np.array(risk_class.duration)
    else:
        theta = np.asarray(risk_class.theta, np.float64)
        theta = np.where(np.abs(theta) < _LEAST_THETA, _LEAST_THETA, theta)
        mean_duration = unifed.mean(theta)
    columns = np.broadcast_arrays(
        risk_class.frequency,
        risk_class.severity,
        risk_class.dispersion,
        theta,
        np.expm1(-np.abs(theta)),
        mean_duration,
        unifed.variance(theta),
    )
    return np.column_stack(columns).astype(np.float64)


def _check_draws(draws: Floats, risks: float) -> None:
    is_in_range = np.isfinite(draws).all() and draws[:, _FREQUENCY].max() * risks < _MOST_CLAIMS
    is_positive = (draws[:, [_FREQUENCY, _SEVERITY, _DISPERSION]] > 0).all()
    if not (is_in_range and is_positive):
        raise InputError(
            "A class has a draw of its frequency, severity or dispersion that is not above zero, "
            "or is out of all range. Fit the tariff with the log link, or with tighter priors."
        )


def _state(source: np.random.SFC64) -> Array:
    """A copy of the generator's state, padded so that no two threads write to one cache line."""
    words = source.state["state"]["state"]
    return np.pad(words, _PADDING)[_PADDING:-_PADDING]


def _draw_risks(source: np.random.SFC64, mean: float, variance: float, scenarios: int) -> Array:
    """The number of risks in each scenario: known, Poisson or negative binomial.

    A table of the distribution is the quickest way. numpy draws numbers too large for one.
    """
    if not variance:
        return np.full(scenarios, round(mean), np.int64)
    # The probability of a greater number than this is below 1e-16.
    most = int(mean + 12 * math.sqrt(max(variance, mean)) + 40 * max(variance / mean, 1))

    if variance <= mean * _NEARLY_POISSON:
        if most > _TABLE_SIZE:
            return np.random.Generator(source).poisson(mean, scenarios)
        return _draw_from_table(source, special.pdtr(np.arange(most), mean), scenarios)

    shape = mean**2 / (variance - mean)
    chance = mean / variance
    if most > _TABLE_SIZE:
        return np.random.Generator(source).negative_binomial(shape, chance, scenarios)
    return _draw_from_table(source, special.betainc(shape, np.arange(most) + 1, chance), scenarios)


def _draw_from_table(source: np.random.SFC64, cdf: Floats, scenarios: int) -> Array:
    cdf[-1] = 1.0  # so that every search ends
    starts = np.searchsorted(cdf, np.arange(_TABLE_SIZE) / _TABLE_SIZE)
    counts = np.empty(scenarios, np.int64)
    _invert(_state(source), cdf, starts, counts)
    return counts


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
    """The sum of the durations of some risks, each a unifed."""
    theta = draw[_THETA]
    drop = draw[_DROP]
    mean = draw[_MEAN_DURATION]
    variance = draw[_DURATION_VARIANCE]
    if risks > _MOST_SUMMED:  # a beta with the total's range, mean and variance
        size = risks * mean * (1 - mean) / variance - 1
        earned = gamma(state, size * mean)
        unearned = gamma(state, size * (1 - mean))
        return float(risks * earned / (earned + unearned))
    # Under -|theta|, a duration is log(1 + u drop) / -|theta|, so one logarithm serves for all.
    product = 1.0
    for _ in range(risks):
        product *= 1 + uniform(state) * drop
    total = -math.log(product) / abs(theta)
    if theta < 0:
        return float(total)
    return float(risks - total)  # under the opposite theta, a duration x becomes 1 - x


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
    """Fill in each scenario's loss and total duration, given its number of risks."""
    turn = 0
    for scenario in range(len(risks)):
        draw = draws[turn]
        turn += 1
        if turn == len(draws):
            turn = 0

        count = risks[scenario]
        if random_durations and count:
            duration = _total_duration(state, count, draw)
        else:
            duration = count * draw[_MEAN_DURATION]

        claims = poisson(state, draw[_FREQUENCY] * duration)
        loss = 0.0
        if claims:
            loss = _loss(state, family, claims, draw[_SEVERITY], draw[_DISPERSION])
        losses[scenario] = loss
        durations[scenario] = duration
