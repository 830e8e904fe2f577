"""The constants of a family's standard noise (μ₀, I, κ), and draws from it.

One quadrature serves every family, a user's own too, and needs no special function: importing
scipy would take longer than a short replay does.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats
from stream_cred.models.sequential.families import (
    EXPONENTIAL_POWER,
    NORMAL,
    OWN,
    STUDENT_T,
    Noise,
    tabulate,
)

_LADDER = 2.0 ** np.arange(-130, 131)  # distances at which to look for the mode and the tails
_DEPTH = 60.0  # the density ends where its logarithm has fallen by this much
_MODE_ROUNDS = 10  # each narrows the mode's bracket 64 times, so these leave only rounding
_MODE_POINTS = 65
_NODES = 4001  # on each side of the mode
_NODE_REACH = 3.5  # beyond this, the tanh-sinh rule's weights are lost in rounding

# How closely a user's own family must meet each condition.
_CONCAVE = 1e-9  # u″ may be above zero by this share of its mean size
_SMOOTH = 1e-2  # the two sides of equation 21 may differ by this share
_SYMMETRIC = 1e-6
_DERIVATIVE = 1e-3  # a derivative may differ from the measured one by this share of itself,
_DERIVATIVE_NEAR_ZERO = 1e-4  # and by this share of its largest value
_DIFFERENCE_STEP = 1e-6  # with which it is measured, as a share of the density's width
_CHECKED_QUANTILES = np.linspace(0.013, 0.983, 40)  # uneven, so that none falls on a corner


class Constants(NamedTuple):
    mean: float  # μ₀
    mode: float
    variance: float
    information: float  # I, equation 21
    kappa: float  # κ = B / I, with B of equation 22; infinite where u has too sharp a peak
    is_concave: bool = True


class _Grid(NamedTuple):
    mode: float
    points: Floats  # ascending
    mass: Floats  # sums to 1
    log_area: float


@lru_cache(maxsize=256)
def constants_of(noise: Noise) -> Constants:
    kind = noise.kind
    precision = noise.precision
    if kind == NORMAL:
        return Constants(0.0, 0.0, 1 / precision, precision, precision)
    if kind == EXPONENTIAL_POWER:
        return _power_constants(precision, noise.power)
    if kind == STUDENT_T:
        return _student_constants(precision)
    grid = _grid(noise)
    if grid is None:
        raise ValueError("exp(λ·u) must be a density: u must have a peak, and fall on both sides")
    _, slope, bend = _curve(noise, grid.points)
    mean = float(grid.mass @ grid.points)
    information = float(grid.mass @ slope**2)
    kappa = float(grid.mass @ bend**2) / information
    is_concave = True
    if kind == OWN:
        _check_derivatives(noise, grid)
        is_concave = not np.any(bend > _CONCAVE * (grid.mass @ np.abs(bend)))
        if not is_concave:
            _check_symmetric(noise, grid)
            mean = grid.mode
        # The two sides of equation 21 differ when u has a corner, where u″ is a spike.
        if not math.isclose(-grid.mass @ bend, information, rel_tol=_SMOOTH):
            kappa = math.inf
    variance = float(grid.mass @ (grid.points - mean) ** 2)
    return Constants(mean, grid.mode, variance, information, kappa, is_concave)


def _student_constants(precision: float) -> Constants:
    """The constants of Student's t, from the first four moments of b = 1/(1 + z²).

    That b is beta (λ - ½, ½), u′² is 4(b - b²), and u″ is 2(b - 2b²).
    """
    ratios = [(precision - 0.5 + n) / (precision + n) for n in range(4)]
    b1, b2, b3, b4 = np.cumprod(ratios).tolist()
    information = 2 * precision**2 * b1 / (precision + 1)
    kappa = 4 * precision**2 * (b2 - 4 * b3 + 4 * b4) / information
    return Constants(0.0, 0.0, 1 / (2 * precision - 3), information, kappa, is_concave=False)


def _power_constants(precision: float, power: float) -> Constants:
    """The constants of the exponential-power family.

    They are in closed form, because quadrature cannot tell a large B from an infinite one.
    """

    def moment(order: float) -> float:
        ratio = math.gamma((order + 1) / power) / math.gamma(1 / power)
        return ratio * precision ** (-order / power)

    information = (precision * power) ** 2 * moment(2 * power - 2)
    kappa = math.inf
    if power > 1.5:
        kappa = (power - 1) ** 2 * moment(2 * power - 4) / moment(2 * power - 2)
    return Constants(0.0, 0.0, moment(2), information, kappa)


@lru_cache(maxsize=256)
def log_mean_exp(noise: Noise, spread: float) -> float:
    """ln E[exp(spread·(z - μ₀))], which turns a mean of logarithms into money. May be infinite."""
    if noise.kind == NORMAL:
        return spread**2 / noise.precision / 2
    if noise.kind == STUDENT_T:
        return math.inf
    plain = _grid(noise)
    tilted = _grid(noise, spread)
    if plain is None or tilted is None:
        return math.inf
    return tilted.log_area - plain.log_area - spread * constants_of(noise).mean


def draw(noise: Noise, rng: np.random.Generator, size: int) -> Floats:
    """Draws of z - μ₀, by inverting the distribution function."""
    grid = _grid(noise)
    assert grid is not None
    below = np.cumsum(grid.mass) - grid.mass / 2
    return np.interp(rng.random(size), below, grid.points) - constants_of(noise).mean


def _curve(noise: Noise, points: Floats, tilt: float = 0.0) -> Floats:
    """Three rows: λ·u(z) + tilt·z at each point, and its first two derivatives."""
    out = np.empty((3, len(points)))
    tabulate(noise, points, out)
    out[0] += tilt * points
    out[1] += tilt
    return out


def _mode(noise: Noise, tilt: float) -> float | None:
    """Where λ·u(z) + tilt·z is highest, or None if it has no peak."""
    points = np.concatenate([-_LADDER[::-1], [0.0], _LADDER])
    slope = _curve(noise, points, tilt)[1]
    if not (np.any(slope > 0) and np.any(slope < 0)):
        return None
    for _ in range(_MODE_ROUNDS):
        last = np.flatnonzero(slope[:-1] > 0)[-1]
        points = np.linspace(points[last], points[last + 1], _MODE_POINTS)
        slope = _curve(noise, points, tilt)[1]
    return float(points[-1])


def _grid(noise: Noise, tilt: float = 0.0) -> _Grid | None:
    """Tanh-sinh nodes on each side of the mode of exp(λ·u(z) + tilt·z); None if it has no area."""
    mode = _mode(noise, tilt)
    if mode is None:
        return None
    peak = _curve(noise, np.array([mode]), tilt)[0, 0]
    t, step = np.linspace(-_NODE_REACH, _NODE_REACH, _NODES, retstep=True)
    odds = np.exp(np.pi * np.sinh(t))
    share = odds / (1 + odds)  # the nodes, on [0, 1]
    weight = step * np.pi * np.cosh(t) * odds / (1 + odds) ** 2
    reach = []
    for side in (-1, 1):
        past = _curve(noise, mode + side * _LADDER, tilt)[0] < peak - _DEPTH
        if not past.any():
            return None
        reach.append(_LADDER[past.argmax()])
    left, right = reach
    points = mode + np.concatenate([-left * share[::-1], right * share])
    mass = np.concatenate([left * weight[::-1], right * weight])
    # Capped at the peak, which rounding or a u that is not concave could otherwise exceed.
    mass *= np.exp(np.minimum(_curve(noise, points, tilt)[0] - peak, 0))
    kept = mass > 0
    area = mass.sum()
    if not area > 0:
        return None
    return _Grid(mode, points[kept], mass[kept] / area, float(peak + np.log(area)))


def _check_derivatives(noise: Noise, grid: _Grid) -> None:
    """Refuse a slip in a user's derivative, which would give wrong premiums that look plausible."""
    points = np.interp(_CHECKED_QUANTILES, np.cumsum(grid.mass), grid.points)
    step = _DIFFERENCE_STEP * (points[-1] - points[0])
    here = _curve(noise, points)
    measured = (_curve(noise, points + step) - _curve(noise, points - step)) / (2 * step)
    for order, (name, of) in enumerate([("du", "u"), ("d2u", "du")]):
        stated = here[order + 1]
        near_zero = _DERIVATIVE_NEAR_ZERO * np.abs(stated).max()
        if not np.allclose(stated, measured[order], rtol=_DERIVATIVE, atol=near_zero):
            raise ValueError(f'the family\'s "{name}" is not the derivative of its "{of}"')


def _check_symmetric(noise: Noise, grid: _Grid) -> None:
    """Theorem 3's conditions, which stand in for concavity."""
    reach = np.abs(grid.points - grid.mode)
    right, right_slope, _ = _curve(noise, grid.mode + reach)
    left, _, _ = _curve(noise, grid.mode - reach)
    is_symmetric = np.allclose(right, left, rtol=_SYMMETRIC, atol=_SYMMETRIC)
    if not is_symmetric or right_slope.max() > _SYMMETRIC:
        raise ValueError(
            'the family\'s "u" must be concave, or else symmetric and falling away from its peak'
        )
