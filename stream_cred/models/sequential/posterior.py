"""The `matched` gain: the mean and variance of a normal prior times one claim's likelihood.

All is in standard units. Before the claim its noise z is N(centre, risk), and the claim weighs
each z by exp(λ·u(z)). If u is concave the product has one peak. Otherwise it may have two, for a
claim that is an outlier or else the truth, and both lie between the mode of u and the centre.
"""

import math
from typing import NamedTuple

from stream_cred.jit.compile import inline, kernel
from stream_cred.jit.memory import scratch
from stream_cred.models.sequential.batch import ClaimBatch
from stream_cred.models.sequential.families import (
    HYPERBOLIC,
    LOG_GAMMA,
    LOG_GIG,
    NORMAL,
    Noise,
    curve,
    known,
)
from stream_cred.models.sequential.formula import Rule
from stream_cred.models.sequential.quadrature import (
    POSTERIORS,
    Peak,
    Posteriors,
    lay_lattice,
    panels,
    peak_at,
    set_peak,
    sum_lattice,
)

_CERTAIN = 1e-150  # a risk too small for any claim to move the estimate
_COARSE = 1e9  # a log density this large has lost the digits that quadrature needs
_LEAST_SLACK = 1e-8  # the finest quadrature that is ever asked for
_MOST_CLIMB = 1000  # steps: enough for bisection alone to cross the range of floats
_NEAR_PEAK = 0.1  # a climb ends once the log density can rise by no more than this


class _Shape(NamedTuple):
    """What is known of the family, in standard units."""

    mode: float
    information: float
    is_concave: bool


@kernel
def match(noise: Noise, rule: Rule, is_concave: bool, batch: ClaimBatch, size: int) -> None:
    """Step each claim of the batch. The gain that it reports is the new risk."""
    kind = noise.kind
    posteriors = scratch(POSTERIORS)
    mode = rule.noise_mode
    spread = rule.spread
    information = rule.information * spread**2
    standard = (1 / spread) ** 2  # takes a variance into standard units

    if kind != NORMAL:  # whose posterior has a closed form
        # 1. Find each posterior's peak.
        for j in range(size):
            centre = batch["z"][j]
            risk = max(batch["risk"][j] * standard, _CERTAIN)
            linear = mode + (centre - mode) * _shrink(information, risk)
            peak = _climb(noise, mode, centre, risk, linear if is_concave else centre)
            if not is_concave:
                peak = _higher(peak, _climb(noise, mode, centre, risk, mode))
            set_peak(posteriors, j, peak)
        # 2. Choose how fine its quadrature must be.
        for j in range(size):
            risk = batch["risk"][j] * standard
            slack = _slack(peak_at(posteriors, j), information, risk)
            if not is_concave:  # a faint peak far away still weighs in the variance
                slack = max(slack / (1 + information * (batch["z"][j] - mode) ** 2), _LEAST_SLACK)
            posteriors["slack"][j] = slack
        lay_lattice(posteriors, size)

    # 3. Sum on a lattice. Only these three families are known to be smooth enough for that.
    if kind == LOG_GAMMA:
        sum_lattice(known(LOG_GAMMA, noise), posteriors, size)
    elif kind == LOG_GIG:
        sum_lattice(known(LOG_GIG, noise), posteriors, size)
    elif kind == HYPERBOLIC:
        sum_lattice(known(HYPERBOLIC, noise), posteriors, size)

    # 4. Take the moments, by panels where no lattice has served.
    shape = _Shape(mode, information, is_concave)
    for j in range(size):
        centre = batch["z"][j]
        risk = batch["risk"][j] * standard
        batch["move"][j], variance = _moments(noise, shape, centre, risk, posteriors, j)
        batch["gain"][j] = batch["risk"][j] = min(variance * spread**2, batch["risk"][j])


@inline
def _higher(one: Peak, other: Peak) -> Peak:
    rise = other.height - one.height - (other.pull**2 - one.pull**2) / (2 * one.stiffness)
    return other if rise > 0 else one


@inline
def _shrink(information: float, risk: float) -> float:
    """The share of the risk that a normal claim of the same information would leave."""
    return 1 / (1 + information * risk)


@inline
def _magnitude(peak: Peak) -> float:
    """The size of the terms of the log density. Its rounding error is in proportion to that."""
    return abs(peak.height) + abs(peak.z) * (abs(peak.slope) + math.sqrt(peak.stiffness))


@inline
def _slack(peak: Peak, information: float, risk: float) -> float:
    """How coarse the quadrature may be, from _LEAST_SLACK to 1.

    A claim removes about I·R of the risk. The quadrature's error must stay small beside that, or
    it compounds over a long history; but it cannot go below the rounding of the log density.
    """
    return min(max(10 * information * risk, _magnitude(peak) / _COARSE, _LEAST_SLACK), 1.0)


@inline
def _moments(
    noise: Noise,
    shape: _Shape,
    centre: float,
    risk: float,
    p: Posteriors,
    j: int,
) -> tuple[float, float]:
    """How far claim j moves the estimate, which is centre - E[z], and the variance of z."""
    mode, information, is_concave = shape
    if risk < _CERTAIN:
        return 0.0, risk
    shrink = _shrink(information, risk)
    if noise.kind == NORMAL:
        return centre * information * risk * shrink, risk * shrink
    peak = peak_at(p, j)
    if _magnitude(peak) > _COARSE:  # so far out the posterior is normal: take Newton's step
        variance = 1 / (peak.stiffness + peak.bend)
        return (centre - peak.z) * (peak.bend * variance) - peak.slope * variance, variance
    area = p["area"][j]
    first = p["first"][j]
    second = p["second"][j]
    if p["last"][j] != 0:  # no lattice has completed its sums
        deviation = math.sqrt(risk * shrink)
        corner = mode - peak.z
        other = math.nan if is_concave else centre - peak.z
        marks = (corner, other)
        area, first, second = panels(noise, peak, p["slack"][j], marks, deviation)
    if not area > 0:  # only a user's u that returns NaN comes to this
        return centre - peak.z, risk * shrink
    mean = first / area
    # Moments about the peak do not cancel: a unimodal mean is within √3 deviations of the mode.
    return centre - peak.z - mean, min(second / area - mean * mean, risk)


@inline
def _climb(noise: Noise, mode: float, centre: float, risk: float, z: float) -> Peak:
    """Find a peak by Newton's method from z, and bisect when that leaves the bracket or crawls."""
    low = min(mode, centre)
    high = max(mode, centre)
    stiffness = 1 / risk
    last = math.inf  # the length of the step before
    for _ in range(_MOST_CLIMB):
        height, slope, bend = curve(noise, z)
        peak = Peak(z, height, slope, -bend, (centre - z) * stiffness, stiffness)
        rise = peak.pull + slope
        if rise > 0:
            low = z
        else:
            high = z
        # By concavity either product bounds how much higher the log density can get.
        if rise * rise * risk < 2 * _NEAR_PEAK or abs(rise) * (high - low) < _NEAR_PEAK:
            break
        step = rise / (stiffness - bend)
        if not (low < z + step < high and abs(step) < last / 2):
            step = (low + high) / 2 - z
        if z + step == z:
            break
        z += step
        last = abs(step)
    return peak
