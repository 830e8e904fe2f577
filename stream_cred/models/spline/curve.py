"""The polynomial that minimises Young's loss (equation 3.5), for one number of claims."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats
from stream_cred.models.spline.families import Family

CACHED = 8192  # the most polynomials kept, over all models
_DEPTH = 100.0  # where the log density is this far below its peak, it has no say in the fit
_LADDER = 2.0 ** np.arange(-20, 40, 0.25)  # widths from the peak at which to look for that depth
_PANELS = 24  # of the quadrature
_NODES = 12  # in each panel
_LEAST_COLUMN = 1e-300  # stands for the size of a column of zeros, which is divided by
_SINGULAR = 1e-14  # a singular value below this share of the largest is taken for rounding


class Problem(NamedTuple):
    """All that a polynomial depends on, but for the number of claims."""

    family: Family
    interval: tuple[float, float]
    degree: int
    penalty: float
    derivative: int


class Curve(NamedTuple):
    """A polynomial by its Bernstein coefficients on [low, high]."""

    low: float
    high: float
    coefficients: Floats

    def inside(self, t: Floats, order: int = 0) -> Floats:
        """The polynomial, or its derivative of that order."""
        degree = len(self.coefficients) - 1
        width = self.high - self.low
        if order > degree:
            return np.zeros_like(t)
        steps = np.diff(self.coefficients, order) * math.perm(degree, order) / width**order
        return (bernstein((t - self.low) / width, degree - order) * steps).sum(axis=1)

    def at(self, t: Floats) -> Floats:
        """The premium. Past either end it follows the tangent, or stays level if that falls."""
        nearest = t.clip(self.low, self.high)
        value = self.inside(nearest)
        if (nearest != t).any():
            value += np.maximum(self.inside(nearest, 1), 0) * (t - nearest)
        return value


def bernstein(x: Floats, degree: int) -> Floats:
    """The basis on [0, 1], a row a point."""
    x = x[:, None]
    powers = np.arange(degree + 1)
    binomials = np.array([math.comb(degree, i) for i in range(degree + 1)])
    return binomials * x**powers * (1 - x) ** powers[::-1]


@lru_cache(CACHED)
def solve(problem: Problem, n: float) -> Curve:
    """Equation 3.5 as least squares, of which it is the normal equations."""
    family, _, degree, penalty, order = problem
    start, end = _support(problem, n)
    nodes, weights = _rule()
    y = start + (end - start) * nodes
    density = family.log_density(n, y)
    root = np.sqrt(weights * np.exp(density - density.max()))[:, None]
    t = np.exp(y)
    low = math.exp(start)
    high = math.exp(end)
    x = (t - low) / (high - low)

    # The unknowns are the coefficients' differences. The penalty then leaves the first `order`
    # of them alone, and no size of it can round the straight line away.
    sums = np.linalg.matrix_power(np.tri(degree + 1), order)
    design = np.zeros((2 * len(x), degree + 1))  # rows for the misses, and then for the penalty
    design[: len(x)] = root * bernstein(x, degree) @ sums
    if order <= degree:
        stiffness = math.sqrt(penalty) * math.perm(degree, order) / (high - low) ** order
        design[len(x) :, order:] = stiffness * root * bernstein(x, degree - order)
    wanted = np.concatenate([root[:, 0] * family.predictive(n, t), np.zeros(len(x))])
    sizes = np.maximum(np.abs(design).max(axis=0), _LEAST_COLUMN)
    differences = np.linalg.lstsq(design / sizes, wanted, rcond=_SINGULAR)[0] / sizes
    return Curve(low, high, sums @ differences)


def _support(problem: Problem, n: float) -> tuple[float, float]:
    """The part of the interval, in logarithms, where ln T has any density to speak of."""
    start, end = map(math.log, problem.interval)
    mode, width = problem.family.peak(n)
    top = min(max(mode, start), end)
    ends = []
    for side in (-width, width):
        y = (top + side * _LADDER).clip(start, end)
        density = problem.family.log_density(n, y)
        beyond = y[density < density[0] - _DEPTH]
        ends.append(float(beyond[0] if len(beyond) else y[-1]))
    return ends[0], ends[1]


@cache
def _rule() -> tuple[Floats, Floats]:
    """Composite Gauss-Legendre nodes on [0, 1], and their weights up to a constant."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    spread = (np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS
    return spread.ravel(), np.tile(weights, _PANELS)
