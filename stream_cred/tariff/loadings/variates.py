"""Random numbers for kernels, which cannot take numpy's Generator: it needs reference counts.

A `state` is the four words of numpy's SFC64, and gives the same uniforms as numpy does.
"""

import math

import numpy as np

from stream_cred.jit.compile import Array, inline

_SEARCHED = 10.0  # the mean up to which a Poisson count is found by inversion


@inline
def uniform(state: Array) -> float:
    """A uniform number in [0, 1), by one step of SFC64."""
    a, b, c, turn = state[0], state[1], state[2], state[3]
    word = a + b + turn
    state[0] = b ^ (b >> np.uint64(11))
    state[1] = c + (c << np.uint64(3))
    state[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    state[3] = turn + np.uint64(1)
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@inline
def normal(state: Array) -> float:
    """By Leva's ratio of uniforms, whose two ellipses seldom leave a logarithm to take."""
    while True:
        u, v = 1 - uniform(state), 1.7156 * (uniform(state) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        ellipse = x * x + y * (0.196 * y - 0.25472 * x)
        if ellipse < 0.27597 or (ellipse <= 0.27846 and v * v <= -4 * u * u * math.log(u)):
            return v / u


@inline
def gamma(state: Array, shape: float) -> float:
    """With scale 1, by Marsaglia and Tsang's method."""
    shrink = 1.0
    if shape < 1:
        shrink, shape = math.exp(math.log(1 - uniform(state)) / shape), shape + 1
    centre = shape - 1 / 3
    spread = 1 / math.sqrt(9 * centre)
    while True:
        z, u = normal(state), 1 - uniform(state)
        cube = (1 + spread * z) ** 3
        if cube > 0 and (
            u < 1 - 0.0331 * z**4 or math.log(u) < z * z / 2 + centre * (1 - cube + math.log(cube))
        ):
            return centre * cube * shrink


@inline
def inverse_gaussian(state: Array, mean: float, shape: float) -> float:
    """By Michael, Schucany and Haas's method, from the root that does not cancel."""
    half = mean * normal(state) ** 2 / (2 * shape)
    ratio = 1 + half + math.sqrt(half * (half + 2))
    return mean * ratio if uniform(state) * (1 + ratio) < 1 else mean / ratio


@inline
def _large_poisson(state: Array, mean: float) -> int:
    """By Hörmann's transformed rejection."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:  # three tries in four are accepted, or more
        u, v = uniform(state) - 0.5, uniform(state)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(count)
        if count >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            if math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1):
                return int(count)


@inline
def poisson(state: Array, mean: float) -> int:
    if mean > _SEARCHED:
        return _large_poisson(state, mean)
    left, count = uniform(state), 0
    if left < 1 - mean:  # a zero, seen without the exponential
        return 0
    chance = math.exp(-mean)
    while left > chance > 0:
        left -= chance
        count += 1
        chance *= mean / count
    return count
