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
    kind, precision = noise.kind, noise.precision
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
    mean, information = float(grid.mass @ grid.points), float(grid.mass @ slope**2)
    kappa = float(grid.mass @ bend**2) / information
    is_concave = kind != OWN or not np.any(bend > 1e-9 * (grid.mass @ np.abs(bend)))
    if kind == OWN:
        _check_derivatives(noise, grid)
        if not is_concave:
            _check_symmetric(noise, grid)
            mean = grid.mode
        # The two sides of equation 21 differ when u has a corner, where u″ is a spike.
        if not math.isclose(-grid.mass @ bend, information, rel_tol=1e-2):
            kappa = math.inf
    variance = float(grid.mass @ (grid.points - mean) ** 2)
    return Constants(mean, grid.mode, variance, information, kappa, is_concave)


def _student_constants(precision: float) -> Constants:
    """With b = 1/(1 + z²), which is beta (λ - ½, ½), u′² is 4(b - b²) and u″ is 2(b - 2b²)."""
    b1, b2, b3, b4 = np.cumprod(
        [(precision - 0.5 + n) / (precision + n) for n in range(4)]
    ).tolist()
    information = 2 * precision**2 * b1 / (precision + 1)
    kappa = 4 * precision**2 * (b2 - 4 * b3 + 4 * b4) / information
    return Constants(0.0, 0.0, 1 / (2 * precision - 3), information, kappa, is_concave=False)


def _power_constants(precision: float, power: float) -> Constants:
    """In closed form, because quadrature cannot tell a large B from an infinite one."""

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
    plain, tilted = _grid(noise), _grid(noise, spread)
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
    points = np.concatenate([-_LADDER[::-1], [0.0], _LADDER])
    slope = _curve(noise, points, tilt)[1]
    if not (np.any(slope > 0) and np.any(slope < 0)):
        return None
    for _ in range(10):  # each round narrows the bracket 64 times
        last = np.flatnonzero(slope[:-1] > 0)[-1]
        points = np.linspace(points[last], points[last + 1], 65)
        slope = _curve(noise, points, tilt)[1]
    return float(points[-1])


def _grid(noise: Noise, tilt: float = 0.0) -> _Grid | None:
    """Tanh-sinh nodes on each side of the mode of exp(λ·u(z) + tilt·z); None if it has no area."""
    mode = _mode(noise, tilt)
    if mode is None:
        return None
    peak = _curve(noise, np.array([mode]), tilt)[0, 0]
    t, step = np.linspace(-3.5, 3.5, 4001, retstep=True)
    odds = np.exp(np.pi * np.sinh(t))
    share, weight = odds / (1 + odds), step * np.pi * np.cosh(t) * odds / (1 + odds) ** 2
    reach = []
    for side in (-1, 1):
        past = _curve(noise, mode + side * _LADDER, tilt)[0] < peak - _DEPTH
        if not past.any():
            return None
        reach.append(_LADDER[past.argmax()])
    points = mode + np.concatenate([-reach[0] * share[::-1], reach[1] * share])
    mass = np.concatenate([reach[0] * weight[::-1], reach[1] * weight])
    # Capped at the peak, which rounding or a u that is not concave could otherwise exceed.
    mass *= np.exp(np.minimum(_curve(noise, points, tilt)[0] - peak, 0))
    kept, area = mass > 0, mass.sum()
    if not area > 0:
        return None
    return _Grid(mode, points[kept], mass[kept] / area, float(peak + np.log(area)))


def _check_derivatives(noise: Noise, grid: _Grid) -> None:
    """A slip in a user's derivative would give wrong premiums that look plausible."""
    points = np.interp(np.linspace(0.013, 0.983, 40), np.cumsum(grid.mass), grid.points)
    step = 1e-6 * (points[-1] - points[0])
    here = _curve(noise, points)
    measured = (_curve(noise, points + step) - _curve(noise, points - step)) / (2 * step)
    for order, (name, of) in enumerate([("du", "u"), ("d2u", "du")]):
        given = here[order + 1]
        if not np.allclose(given, measured[order], rtol=1e-3, atol=1e-4 * np.abs(given).max()):
            raise ValueError(f'the family\'s "{name}" is not the derivative of its "{of}"')


def _check_symmetric(noise: Noise, grid: _Grid) -> None:
    """Theorem 3's conditions, which stand in for concavity."""
    reach = np.abs(grid.points - grid.mode)
    right, left = (_curve(noise, grid.mode + side * reach) for side in (1, -1))
    if not np.allclose(right[0], left[0], rtol=1e-6, atol=1e-6) or right[1].max() > 1e-6:
        raise ValueError(
            'the family\'s "u" must be concave, or else symmetric and falling away from its peak'
        )
