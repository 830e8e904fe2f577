"""The unifed distribution: the uniform on (0, 1), tilted by exp(θx) (Quijano Xacur, 2019).

Every function takes numbers or arrays, and broadcasts them. All stay accurate near θ = 0 and for
large |θ|.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from stream_cred.jit.compile import Floats

__all__ = [
    "cdf",
    "cumulant",
    "density",
    "deviance",
    "mean",
    "quantile",
    "sample",
    "theta_of",
    "variance",
]

# The functions work with -|theta| where an exponential could overflow, and then reflect: if X has
# the parameter theta, 1 - X has -theta.
#
# Near 0 the closed forms cancel. There the mean is 1/2 + the sum of B(2k) theta^(2k-1) / (2k)!,
# with Bernoulli's numbers, and the cumulant and the variance are its integral and derivative.
_NEAR = 0.25
_SERIES = np.array([1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368e3])
_POWERS = np.arange(2, 14, 2)  # 2k, for each term of the series
_FLAT = 1e-100  # a theta below this is 0, to the last digit
_STEEP = 0.02  # a mean below this is -1 / theta, to the last digit
_NEWTON_STEPS = 5  # each doubles the correct digits, from a start within 5%


@np.errstate(all="ignore")
def cumulant(theta: ArrayLike) -> Floats:
    """The cumulant function, κ(θ) = log((exp(θ) - 1) / θ).

    Parameters
    ----------
    theta
        The canonical parameter: any real number.

    Returns
    -------
    numpy.ndarray
        κ(θ), which is 0 at θ = 0.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.cumulant([0, 1]).round(4).tolist()
    [0.0, 0.5413]
    """
    theta = _floats(theta)
    size = np.abs(theta)
    series = theta / 2 + theta**2 * polyval(theta**2, _SERIES / _POWERS)
    closed_form = np.maximum(theta, 0) + np.log(-np.expm1(-size) / size)
    return np.where(size < _NEAR, series, closed_form)


@np.errstate(all="ignore")
def mean(theta: ArrayLike) -> Floats:
    """The mean, κ'(θ) = 1 / (1 - exp(-θ)) - 1 / θ.

    Parameters
    ----------
    theta
        The canonical parameter: any real number.

    Returns
    -------
    numpy.ndarray
        A value between 0 and 1.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.mean([-1, 0, 1]).round(4).tolist()
    [0.418, 0.5, 0.582]
    """
    theta = _floats(theta)
    series = 0.5 + theta * polyval(theta**2, _SERIES)
    closed_form = -1 / np.expm1(-theta) - 1 / theta
    return np.where(np.abs(theta) < _NEAR, series, closed_form)


@np.errstate(all="ignore")
def variance(theta: ArrayLike) -> Floats:
    """The variance, κ''(θ) = 1 / θ² - 1 / (4 sinh²(θ / 2)).

    Parameters
    ----------
    theta
        The canonical parameter: any real number.

    Returns
    -------
    numpy.ndarray
        A value of at most 1/12, which is the uniform's.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.variance([0, 10]).round(4).tolist()
    [0.0833, 0.01]
    """
    theta = _floats(theta)
    series = polyval(theta**2, _SERIES * (_POWERS - 1))
    closed_form = 1 / theta**2 - 0.25 / np.sinh(theta / 2) ** 2
    return np.where(np.abs(theta) < _NEAR, series, closed_form)


_mean_of = mean  # for the functions with an argument of that name


@np.errstate(all="ignore")
def theta_of(mean: ArrayLike) -> Floats:
    """The parameter θ that gives this mean: the inverse of `mean`.

    Parameters
    ----------
    mean
        A mean, from 0 to 1.

    Returns
    -------
    numpy.ndarray
        θ. It is infinite at 0 and 1, and NaN beyond them.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.theta_of([0.1, 0.9]).round(4).tolist()
    [-9.9954, 9.9954]
    """
    mean = _floats(mean)
    low = np.minimum(mean, 1 - mean)  # the mean, reflected into the lower half
    # Cohen's approximation to the inverse Langevin function starts within 5%.
    centred = 2 * low - 1
    theta = centred * (3 - centred**2) / (2 * low * (1 - low))
    for _ in range(_NEWTON_STEPS):
        theta = theta - (_mean_of(theta) - low) / variance(theta)
    theta = np.where(low < _STEEP, -1 / np.abs(low), theta)
    theta = np.where(mean > 0.5, -theta, theta)
    return np.where(low < 0, np.nan, theta)


@np.errstate(all="ignore")
def deviance(y: ArrayLike, mean: ArrayLike) -> Floats:
    """The unit deviance of an observation about a mean.

    Parameters
    ----------
    y
        The observation, from 0 to 1.
    mean
        The fitted mean, from 0 to 1.

    Returns
    -------
    numpy.ndarray
        0 where `y` is the mean. Otherwise it is infinite where either is 0 or 1.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.deviance([0.5, 0.9], mean=0.5).round(4).tolist()
    [0.0, 2.6053]
    """
    y = _floats(y)
    mean = _floats(mean)
    saturated = theta_of(y)
    fitted = theta_of(mean)
    # An observation above a half is reflected, with both thetas, so that nothing large cancels.
    sign = np.where(y > 0.5, -1, 1)
    low = np.minimum(y, 1 - y)
    half = low * sign * (saturated - fitted) - cumulant(sign * saturated) + cumulant(sign * fitted)
    whole = np.where(np.isinf(saturated - fitted), np.inf, 2 * np.maximum(half, 0))
    return np.where(y == mean, 0, whole)


@np.errstate(all="ignore")
def density(x: ArrayLike, theta: ArrayLike) -> Floats:
    """The density, θ exp(θx) / (exp(θ) - 1).

    Parameters
    ----------
    x
        Where to evaluate it.
    theta
        The canonical parameter: any real number.

    Returns
    -------
    numpy.ndarray
        The density, which is 0 outside [0, 1].

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.density([0, 1, 2], theta=1).round(4).tolist()
    [0.582, 1.582, 0.0]
    """
    x = _floats(x)
    theta = _floats(theta)
    falling = -np.abs(theta)
    reflected = np.where(theta > 0, 1 - x, x)
    inside = np.exp(falling * reflected - cumulant(falling))
    return np.where((x < 0) | (x > 1), 0, inside)


@np.errstate(all="ignore")
def cdf(x: ArrayLike, theta: ArrayLike) -> Floats:
    """The distribution function, (exp(θx) - 1) / (exp(θ) - 1).

    Parameters
    ----------
    x
        Where to evaluate it.
    theta
        The canonical parameter: any real number.

    Returns
    -------
    numpy.ndarray
        The probability of a value of at most `x`.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.cdf(0.5, theta=[0, 1]).round(4).tolist()
    [0.5, 0.3775]
    """
    x = np.clip(_floats(x), 0, 1)
    theta = _floats(theta)
    size = np.abs(theta)
    tilted = np.exp(np.maximum(theta, 0) * (x - 1)) * np.expm1(-size * x) / np.expm1(-size)
    return np.where(size < _FLAT, x, tilted)


@np.errstate(all="ignore")
def quantile(p: ArrayLike, theta: ArrayLike) -> Floats:
    """The quantile function: the inverse of `cdf`.

    Parameters
    ----------
    p
        A probability.
    theta
        The canonical parameter: any real number.

    Returns
    -------
    numpy.ndarray
        A value from 0 to 1, or NaN where `p` is not a probability.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> unifed.quantile(0.5, theta=[0, 1]).round(4).tolist()
    [0.5, 0.6201]
    """
    p = _floats(p)
    theta = _floats(theta)
    step = p * np.expm1(theta)
    # log(1 + step), in a second form where the step overflows or comes close to -1.
    is_safe = np.isfinite(step) & (step > -0.5)
    second_form = np.logaddexp(np.log1p(-p), np.log(p) + theta)
    logged = np.where(is_safe, np.log1p(step), second_form)
    x = np.where(np.abs(theta) < _FLAT, p, np.clip(logged / theta, 0, 1))
    return np.where((p < 0) | (p > 1), np.nan, x)


def sample(rng: np.random.Generator, theta: ArrayLike) -> Floats:
    """Draw one value for each θ.

    Parameters
    ----------
    rng
        The source of random numbers.
    theta
        The canonical parameter: any real number.

    Returns
    -------
    numpy.ndarray
        The draws, in the shape of `theta`.

    Examples
    --------
    >>> from stream_cred.tariff import unifed
    >>> import numpy as np
    >>> draws = unifed.sample(np.random.default_rng(0), np.full(100_000, 1.0))
    >>> round(float(draws.mean()), 2)
    0.58
    """
    return quantile(rng.random(np.shape(theta)), theta)


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64)
