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

_FAINT = 1e-6  # the sums stop where the density has fallen to this share of its peak
_TOLERANCE = 3e-4  # on a panel's coarser rule; the finer rule, which is kept, does far better
_NODES = 48  # on each side of the lattice, beyond which panels are cheaper
_EXPONENT = 15  # at a slack of 1, the lattice's error is about e to minus this
_MOST_PANELS = 2000  # that are tried on each side, so that no user's u can keep the loop going
_EASY = 30  # after a panel whose error is so many times less than is allowed,
_WIDER = 1.5  # the next is so many times as wide
_OUTER = math.sqrt(2 / 3)  # the nodes of the Kronrod rule, on [-1, 1]
_INNER = math.sqrt(1 / 5)


class Sums(NamedTuple):
    """The integrals of the density times 1, t and t², with t measured from the peak."""

    area: float
    first: float
    second: float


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
    p["z"][j] = peak.z
    p["height"][j] = peak.height
    p["slope"][j] = peak.slope
    p["bend"][j] = peak.bend
    p["pull"][j] = peak.pull
    p["stiffness"][j] = peak.stiffness


@inline
def peak_at(p: Posteriors, j: int) -> Peak:
    return Peak(
        z=p["z"][j],
        height=p["height"][j],
        slope=p["slope"][j],
        bend=p["bend"][j],
        pull=p["pull"][j],
        stiffness=p["stiffness"][j],
    )


@inline
def _density(noise: Noise, peak: Peak, t: float, bulk: bool = False) -> float:
    """The posterior at peak.z + t, as a share of its value at the peak."""
    prior = t * (peak.pull - t * peak.stiffness / 2)
    return exp(prior + curve(noise, peak.z + t, bulk)[0] - peak.height, bulk)


@inline
def _pair(noise: Noise, peak: Peak, t: float, rise: float) -> tuple[float, float]:
    """The density at t and at -t. For the log-gamma, knowing `rise` = e^t halves the cost."""
    if noise.kind == LOG_GAMMA:
        odd = t * (peak.pull + noise.precision)
        even = peak.bend - t * t * peak.stiffness / 2
        right = even + odd - peak.bend * rise
        left = even - odd - peak.bend / rise
        return exp(right, bulk=True), exp(left, bulk=True)
    return _density(noise, peak, t, bulk=True), _density(noise, peak, -t, bulk=True)


@inline
def lay_lattice(p: Posteriors, size: int) -> None:
    """Space each posterior's lattice, and start its sums with the node at the peak.

    The spacing must resolve the posterior and also the turn of u, which is about a unit wide.
    """
    # A call of the logarithm would keep the next loop from being vectorised, so it has its own.
    for j in range(size):
        p["spacing"][j] = _EXPONENT - math.log(p["slack"][j])
    for j in range(size):
        exponent = p["spacing"][j]  # the error is about e^-exponent
        spacing = math.pi * math.sqrt(2 / (exponent * (p["stiffness"][j] + p["bend"][j] + 4)))
        p["spacing"][j] = spacing
        p["growth"][j] = exp(spacing, bulk=True)
        p["t"][j] = 0.0
        p["rise"][j] = 1.0
        p["area"][j] = 1.0
        p["first"][j] = 0.0
        p["second"][j] = 0.0
        p["last"][j] = 2.0  # as if the peak were a pair of nodes


@inline
def sum_lattice(noise: Noise, p: Posteriors, size: int) -> None:
    """The trapezoid rule, outward on both sides. It leaves too wide a posterior incomplete.

    For a smooth u its error falls exponentially with the spacing, so a dozen nodes do.
    """
    for _ in range(_NODES):
        incomplete = 0
        for j in range(size):
            t = p["t"][j] + p["spacing"][j]
            p["t"][j] = t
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
            incomplete += int(p["last"][j] != 0)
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
        start = 0.0
        near = 1.0  # the density at the panel's start
        width = 2 * deviation
        for _ in range(_MOST_PANELS):
            end = start + side * width
            for mark in marks:
                if min(start, end) < mark < max(start, end):
                    end = mark
            far = _density(noise, peak, end)
            sums, error = _panel(noise, peak, start, end, near, far)
            allowed = tolerance * (area + sums.area)
            if error > allowed:
                width = abs(end - start) / 2
                continue
            area += sums.area
            first += sums.first
            second += sums.second
            has_mark_ahead = max(side * (corner - end), side * (other - end)) > 0
            may_rise = has_mark_ahead and not math.isnan(other)
            if not (far > _FAINT * slack or may_rise):
                break
            if error < allowed / _EASY and end != corner and end != other:
                width *= _WIDER
            start = end
            near = far
    return Sums(area, first, second)


@inline
def _panel(
    noise: Noise, peak: Peak, start: float, end: float, near: float, far: float
) -> tuple[Sums, float]:
    """The 7-point Kronrod rule, and its distance from the 4-point Lobatto rule inside it.

    Both use the panel's ends, so a cliff in the density cannot hide beyond the last node.
    """
    middle = (start + end) / 2
    half = (end - start) / 2
    ends = 11 / 210  # the Kronrod rule's weight for each end
    area = ends * (near + far)
    coarse = (near + far) / 6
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
        area += density
        first += density * t
        second += density * t * t
    size = abs(half)
    return Sums(size * area, size * first, size * second), size * abs(area - coarse)
