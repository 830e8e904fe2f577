"""The `matched` gain: the mean and variance of a normal prior times one claim's likelihood.

All is in standard units. Before the claim its noise z is N(centre, risk), and the claim weighs
each z by exp(λ·u(z)). The product is log-concave, so it has one peak. Nodes are laid out from that
peak and not from the prior, which keeps them useful for a claim far in the prior's tail and for a
likelihood much narrower than the prior.
"""

import math
from typing import NamedTuple, TypeAlias

from stream_cred.jit import inline, kernel
from stream_cred.models.sequential.families import (
    HYPERBOLIC,
    LOG_GAMMA,
    LOG_GIG,
    NORMAL,
    Shape,
    curve,
)

Sums: TypeAlias = tuple[float, float, float]  # of density times 1, t and t², t from the peak

_FAINT = 1e-6  # the sums stop where the density has fallen to this share of its peak
_TOLERANCE = 3e-4  # on a panel's coarser rule; the finer rule, which is kept, does far better
_NODES = 48  # on each side of the lattice, beyond which panels are cheaper
_CERTAIN = 1e-150  # a risk too small for any claim to move the estimate
_COARSE = 1e9  # a log density this large has lost the digits that quadrature needs
_OUTER, _INNER = math.sqrt(2 / 3), math.sqrt(1 / 5)


class _Peak(NamedTuple):
    """A point at which the posterior is close to its highest."""

    z: float
    height: float  # λ·u(z)
    slope: float  # λ·u′(z)
    bend: float  # -λ·u″(z)
    pull: float  # the slope of the prior's log density at z
    stiffness: float  # 1 / risk


@kernel
def match(
    shape: Shape, mode: float, information: float, centre: float, risk: float
) -> tuple[float, float]:
    """How far the claim moves the estimate, which is centre - E[z], and the variance of z."""
    if risk < _CERTAIN:
        return 0.0, risk
    shrink = 1 / (1 + information * risk)
    kind = shape[0]
    if kind == NORMAL:
        return centre * information * risk * shrink, risk * shrink
    peak = _climb(shape, mode, centre, risk, mode + (centre - mode) * shrink)
    size = abs(peak.height) + abs(peak.z) * (abs(peak.slope) + math.sqrt(peak.stiffness))
    if size > _COARSE:  # this far out the posterior is normal, and Newton's step finds its mean
        variance = 1 / (peak.stiffness + peak.bend)
        return (centre - peak.z) * (peak.bend * variance) - peak.slope * variance, variance
    # A claim removes about I·R of the risk. The quadrature's error must stay small beside that, or
    # it compounds over a long history; but it cannot go below the rounding of the log density.
    slack = min(max(10 * information * risk, size / _COARSE, 1e-8), 1.0)
    area = first = second = 0.0
    if kind in (LOG_GAMMA, LOG_GIG, HYPERBOLIC):
        area, first, second = _lattice(shape, peak, slack)
    if area == 0:
        area, first, second = _panels(shape, peak, slack, mode - peak.z, math.sqrt(risk * shrink))
    if not area > 0:  # only a user's u that returns NaN comes to this
        return centre - peak.z, risk * shrink
    mean = first / area
    # Moments about the peak do not cancel: a unimodal mean is within √3 deviations of the mode.
    return centre - peak.z - mean, min(second / area - mean * mean, risk)


@inline
def _climb(shape: Shape, mode: float, centre: float, risk: float, z: float) -> _Peak:
    """Newton's method from z, with bisection when it leaves the bracket or crawls."""
    low, high = min(mode, centre), max(mode, centre)
    stiffness, last = 1 / risk, math.inf
    for _ in range(1000):
        height, slope, bend = curve(shape, z)
        peak = _Peak(z, height, slope, -bend, (centre - z) * stiffness, stiffness)
        rise = peak.pull + slope
        low, high = (z, high) if rise > 0 else (low, z)
        # By concavity either product bounds how much higher the log density can get.
        if rise * rise * risk < 0.2 or abs(rise) * (high - low) < 0.1:
            break
        step = rise / (stiffness - bend)
        if not (low < z + step < high and abs(step) < last / 2):
            step = (low + high) / 2 - z
        if z + step == z:
            break
        z, last = z + step, abs(step)
    return peak


@inline
def _density(shape: Shape, peak: _Peak, t: float) -> float:
    """The posterior at peak.z + t, as a share of its value at the peak."""
    prior = t * (peak.pull - t * peak.stiffness / 2)
    return math.exp(prior + curve(shape, peak.z + t)[0] - peak.height)


@inline
def _lattice(shape: Shape, peak: _Peak, slack: float) -> Sums:
    """The trapezoid rule, or zeros if the posterior is too wide for it.

    For a smooth u its error falls exponentially with the spacing, so a dozen nodes do. The spacing
    must resolve the posterior and also the turn of u itself, which is about one unit wide.
    """
    exponent = 15 - math.log(slack) if slack < 1 else 15.0  # the error is about e^-exponent
    spacing = math.pi * math.sqrt(2 / (exponent * (peak.stiffness + peak.bend + 4)))
    area, first, second = 1.0, 0.0, 0.0
    growth, faint = math.exp(spacing), 10 * _FAINT * slack
    t, rise, last = 0.0, 1.0, 2.0
    for _ in range(_NODES):  # both sides at once: the loop's end is a mispredicted branch
        t, rise = t + spacing, rise * growth
        if shape[0] == LOG_GAMMA:  # e^t by multiplication halves the cost of a node
            odd, even = t * (peak.pull + shape[1]), peak.bend - t * t * peak.stiffness / 2
            right = math.exp(even + odd - peak.bend * rise)
            left = math.exp(even - odd - peak.bend / rise)
        else:
            right, left = _density(shape, peak, t), _density(shape, peak, -t)
        both = right + left
        area, first, second = area + both, first + (right - left) * t, second + both * t * t
        if both * both < faint * last:  # the next pair would weigh about both² / last
            return area, first, second
        last = both
    return 0.0, 0.0, 0.0


@kernel
def _panels(shape: Shape, peak: _Peak, slack: float, corner: float, deviation: float) -> Sums:
    """Adaptive panels outward from the peak. One ends at `corner`, where u may not be smooth."""
    tolerance = _TOLERANCE * slack ** (2 / 3)  # the finer rule's error falls that much faster
    area = first = second = 0.0
    for side in (1.0, -1.0):
        start, near, width = 0.0, 1.0, 2 * deviation
        for _ in range(2000):
            end = start + side * width
            if min(start, end) < corner < max(start, end):
                end = corner
            far = _density(shape, peak, end)
            sums, error = _panel(shape, peak, start, end, near, far)
            allowed = tolerance * (area + sums[0])
            if error > allowed:
                width = abs(end - start) / 2
                continue
            area, first, second = area + sums[0], first + sums[1], second + sums[2]
            if not far > _FAINT * slack:
                break
            if error < allowed / 30 and end != corner:
                width *= 1.5
            start, near = end, far
    return area, first, second


@inline
def _panel(
    shape: Shape, peak: _Peak, start: float, end: float, near: float, far: float
) -> tuple[Sums, float]:
    """The 7-point Kronrod rule, and its distance from the 4-point Lobatto rule inside it.

    Both use the panel's ends, so a cliff in the density cannot hide beyond the last node.
    """
    middle, half = (start + end) / 2, (end - start) / 2
    ends = 11 / 210
    area, coarse = ends * (near + far), (near + far) / 6
    first = ends * (near * start + far * end)
    second = ends * (near * start * start + far * end * end)
    for node, weight, lobatto in (
        (-_OUTER, 72 / 245, 0.0),
        (-_INNER, 125 / 294, 5 / 6),
        (0.0, 16 / 35, 0.0),
        (_INNER, 125 / 294, 5 / 6),
        (_OUTER, 72 / 245, 0.0),
    ):
        t = middle + half * node
        density = _density(shape, peak, t)
        coarse += lobatto * density
        density *= weight
        area, first, second = area + density, first + density * t, second + density * t * t
    size = abs(half)
    return (size * area, size * first, size * second), size * abs(area - coarse)
