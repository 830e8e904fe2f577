"""Two rules for the area and the first two moments of a posterior, about its peak.

Nodes are laid out from the peak and not from the prior, which keeps them useful for a claim far in
the prior's tail and for a likelihood much narrower than the prior. Each rule's error falls with
its `slack`, which is at most 1.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stream_cred.jit.compile import inline, kernel
from stream_cred.jit.maths import exp
from stream_cred.models.sequential.batch import columns
from stream_cred.models.sequential.families import LOG_GAMMA, Noise, curve

Sums: TypeAlias = tuple[float, float, float]  # of density times 1, t and t², t from the peak

_FAINT = 1e-6  # the sums stop where the density has fallen to this share of its peak
_TOLERANCE = 3e-4  # on a panel's coarser rule; the finer rule, which is kept, does far better
_NODES = 48  # on each side of the lattice, beyond which panels are cheaper
_OUTER, _INNER = math.sqrt(2 / 3), math.sqrt(1 / 5)


class Peak(NamedTuple):
    """A point at which the posterior is close to its highest."""

    z: float
    height: float  # λ·u(z)
    slope: float  # λ·u′(z)
    bend: float  # -λ·u″(z)
    pull: float  # the slope of the prior's log density at z
    stiffness: float  # 1 / risk


Posteriors: TypeAlias = Any  # a record of POSTERIORS: columns, each with a place for every claim
POSTERIORS = np.dtype(
    columns("f8", *Peak._fields, "slack")
    # The lattice's spacing and e to that power; its latest node t, and e^t.
    + columns("f8", "spacing", "growth", "t", "rise")
    # Its Sums, and the density at its latest pair of nodes, which is zero once they are complete.
    + columns("f8", "area", "first", "second", "last")
)


@inline
def set_peak(p: Posteriors, j: int, peak: Peak) -> None:
    p["z"][j], p["height"][j], p["slope"][j], p["bend"][j], p["pull"][j], p["stiffness"][j] = peak


@inline
def peak_at(p: Posteriors, j: int) -> Peak:
    z, height, slope, bend = p["z"][j], p["height"][j], p["slope"][j], p["bend"][j]
    return Peak(z, height, slope, bend, p["pull"][j], p["stiffness"][j])


@inline
def _density(noise: Noise, peak: Peak, t: float, bulk: bool = False) -> float:
    """The posterior at peak.z + t, as a share of its value at the peak."""
    prior = t * (peak.pull - t * peak.stiffness / 2)
    return exp(prior + curve(noise, peak.z + t, bulk)[0] - peak.height, bulk)


@inline
def _pair(noise: Noise, peak: Peak, t: float, rise: float) -> tuple[float, float]:
    """The density at t and at -t. For the log-gamma, knowing `rise` = e^t halves the cost."""
    if noise.kind == LOG_GAMMA:
        odd, even = t * (peak.pull + noise.precision), peak.bend - t * t * peak.stiffness / 2
        right, left = even + odd - peak.bend * rise, even - odd - peak.bend / rise
        return exp(right, bulk=True), exp(left, bulk=True)
    return _density(noise, peak, t, bulk=True), _density(noise, peak, -t, bulk=True)


@inline
def lay_lattice(p: Posteriors, size: int) -> None:
    """The spacing must resolve the posterior and also the turn of u, which is about a unit wide."""
    for j in range(size):  # a loop to itself, since a call would keep the next to one at a time
        p["spacing"][j] = 15 - math.log(p["slack"][j])
    for j in range(size):
        exponent = p["spacing"][j]  # the error is about e^-exponent
        spacing = math.pi * math.sqrt(2 / (exponent * (p["stiffness"][j] + p["bend"][j] + 4)))
        p["spacing"][j], p["growth"][j] = spacing, exp(spacing, bulk=True)
        p["t"][j], p["rise"][j] = 0.0, 1.0
        p["area"][j], p["first"][j], p["second"][j], p["last"][j] = 1.0, 0.0, 0.0, 2.0


@inline
def sum_lattice(noise: Noise, p: Posteriors, size: int) -> None:
    """The trapezoid rule, outward on both sides. It leaves too wide a posterior incomplete.

    For a smooth u its error falls exponentially with the spacing, so a dozen nodes do.
    """
    for _ in range(_NODES):
        incomplete = 0
        for j in range(size):
            p["t"][j] = t = p["t"][j] + p["spacing"][j]
            p["rise"][j] *= p["growth"][j]
            right, left = _pair(noise, peak_at(p, j), t, p["rise"][j])
            if p["last"][j] == 0:
                right = left = 0.0
            both = right + left
            p["area"][j] += both
            p["first"][j] += (right - left) * t
            p["second"][j] += both * t * t
            # The next pair would weigh about both² / last.
            faint = both * both < 10 * _FAINT * p["slack"][j] * p["last"][j]
            p["last"][j] = 0.0 if faint else both
            incomplete += p["last"][j] != 0
        if not incomplete:
            return


@kernel
def panels(
    noise: Noise, peak: Peak, slack: float, marks: tuple[float, float], deviation: float
) -> Sums:
    """Adaptive panels outward from the peak. One ends at each mark. The first mark is where u may
    not be smooth. Unless the second is NaN, the density may rise again anywhere between the two.
    """
    corner, other = marks
    tolerance = _TOLERANCE * slack ** (2 / 3)  # the finer rule's error falls that much faster
    area = first = second = 0.0
    for side in (1.0, -1.0):
        start, near, width = 0.0, 1.0, 2 * deviation
        for _ in range(2000):
            end = start + side * width
            for mark in marks:
                if min(start, end) < mark < max(start, end):
                    end = mark
            far = _density(noise, peak, end)
            sums, error = _panel(noise, peak, start, end, near, far)
            allowed = tolerance * (area + sums[0])
            if error > allowed:
                width = abs(end - start) / 2
                continue
            area, first, second = area + sums[0], first + sums[1], second + sums[2]
            may_rise = other == other and max(side * (corner - end), side * (other - end)) > 0
            if not (far > _FAINT * slack or may_rise):
                break
            if error < allowed / 30 and end != corner and end != other:
                width *= 1.5
            start, near = end, far
    return area, first, second


@inline
def _panel(
    noise: Noise, peak: Peak, start: float, end: float, near: float, far: float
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
        density = _density(noise, peak, t)
        coarse += lobatto * density
        density *= weight
        area, first, second = area + density, first + density * t, second + density * t * t
    size = abs(half)
    return (size * area, size * first, size * second), size * abs(area - coarse)
