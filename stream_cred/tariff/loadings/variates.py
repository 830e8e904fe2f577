"""Random numbers for kernels, which cannot take numpy's Generator: it needs reference counts.

A `state` is the four words of numpy's SFC64, and gives the same uniforms as numpy does.
Each method's letters and constants are those of its authors. Seeded results depend on them all.
"""

import math

import numpy as np

from stream_cred.jit.compile import Array, inline

_LARGE_MEAN = 10.0  # up to this a Poisson count is found by inversion; Hörmann's method needs more


@inline
def uniform(state: Array) -> float:
    """A uniform number in [0, 1), by one step of SFC64."""
    a = state[0]
    b = state[1]
    c = state[2]
    counter = state[3]
    word = a + b + counter
    state[0] = b ^ (b >> np.uint64(11))
    state[1] = c + (c << np.uint64(3))
    state[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    state[3] = counter + np.uint64(1)
    top_53_bits = np.int64(word >> np.uint64(11))  # as many as a float holds
    return float(top_53_bits) * 2.0**-53


@inline
def normal(state: Array) -> float:
    """A standard normal, by Leva's ratio of uniforms.

    A point inside the inner ellipse is accepted, and one outside the outer is not. Only the few
    between them need the exact test, with its logarithm.
    """
    while True:
        u = 1 - uniform(state)
        v = 1.7156 * (uniform(state) - 0.5)
        x = u - 0.449871
        y = abs(v) + 0.386595
        ellipse = x * x + y * (0.196 * y - 0.25472 * x)
        if ellipse < 0.27597:
            return v / u
        if ellipse <= 0.27846 and v * v <= -4 * u * u * math.log(u):
            return v / u


@inline
def gamma(state: Array, shape: float) -> float:
    """A gamma with scale 1, by Marsaglia and Tsang's method."""
    shrink = 1.0
    if shape < 1:  # the method needs 1 or more, so draw with a greater shape and shrink the result
        shrink = math.exp(math.log(1 - uniform(state)) / shape)
        shape = shape + 1
    centre = shape - 1 / 3
    spread = 1 / math.sqrt(9 * centre)
    while True:
        z = normal(state)
        u = 1 - uniform(state)
        cube = (1 + spread * z) ** 3
        if cube > 0:
            is_sure = u < 1 - 0.0331 * z**4  # the squeeze, which spares the logarithms
            if is_sure or math.log(u) < z * z / 2 + centre * (1 - cube + math.log(cube)):
                return centre * cube * shrink


@inline
def inverse_gaussian(state: Array, mean: float, shape: float) -> float:
    """An inverse Gaussian, by Michael, Schucany and Haas's method.

    It picks one of a quadratic's two roots. Both are found from the greater, which does not cancel.
    """
    half = mean * normal(state) ** 2 / (2 * shape)
    ratio = 1 + half + math.sqrt(half * (half + 2))
    if uniform(state) * (1 + ratio) < 1:
        return mean * ratio
    return mean / ratio


@inline
def _large_poisson(state: Array, mean: float) -> int:
    """A Poisson count, by Hörmann's transformed rejection."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:  # three tries in four are accepted, or more
        u = uniform(state) - 0.5
        v = uniform(state)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):  # the squeeze
            return int(count)
        if count >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            log_probability = count * math.log(mean) - mean - math.lgamma(count + 1)
            if math.log(height) <= log_probability:
                return int(count)


@inline
def poisson(state: Array, mean: float) -> int:
    """A Poisson count. For a small mean, each count's probability is taken off a uniform."""
    if mean > _LARGE_MEAN:
        return _large_poisson(state, mean)
    left = uniform(state)
    if left < 1 - mean:  # a zero, seen without the exponential
        return 0
    count = 0
    probability = math.exp(-mean)
    while left > probability > 0:
        left -= probability
        count += 1
        probability *= mean / count
    return count
