"""What the simulations of several models share."""

import numpy as np

from stream_cred.events.record import TARGETS
from stream_cred.jit.compile import Array, Floats

FIRST_YEAR = 2000  # a simulation counts its periods from this year, or else from period 1
_PERIODS_TO_HALF = 4  # a typical contract earns half credibility in this many periods
_SIZE_SPREAD = 0.7  # the standard deviation of the logarithm of a contract's weight


def draw(rng: np.random.Generator, mean: Floats, variance: Floats | float) -> Floats:
    """Draws with these moments: gamma where every mean is positive or zero, else normal."""
    if np.any(mean < 0) or not np.any(mean) or not np.any(variance):
        return rng.normal(mean, np.sqrt(variance))
    scale = np.divide(variance, mean, out=np.ones_like(mean), where=(mean > 0) & (variance > 0))
    return rng.gamma(mean / scale, scale)


def panel(contracts: int, periods: int) -> tuple[Array, Array]:
    """The contract and the period of each row, with a row for every pair."""
    return np.divmod(np.arange(contracts * periods), periods)


def draw_sizes(rng: np.random.Generator, contracts: int, k: float) -> Floats:
    """Each contract's weight in a period, where a weight of k earns half credibility."""
    typical = k / _PERIODS_TO_HALF if 0 < k < np.inf else 1.0
    return typical * rng.lognormal(0, _SIZE_SPREAD, contracts)


def draw_rows(
    rng: np.random.Generator,
    target: str,
    contract: Array,
    mean: Floats,
    within: Floats | float,
    k: float,
) -> dict[str, Floats]:
    """The total and weight of a panel's rows, each with its true `mean` and variance `within`."""
    weight = draw_sizes(rng, contract.max(initial=-1) + 1, k)[contract]
    if target == "severity":
        weight = np.ceil(weight)
    total = weight * draw(rng, mean, within / weight)
    return dict(zip(TARGETS[target], (total, weight), strict=True))


def draw_claimants(rng: np.random.Generator, contracts: int, periods: int) -> Array:
    """The contract of each claim in a log with about two claims a contract and period."""
    frequency = rng.gamma(4, 0.5, contracts)
    return np.repeat(np.arange(contracts), rng.poisson(frequency * periods))


def first_period(until: float, periods: int, step: float, dated: bool) -> int:
    """Where a panel starts, counted from 0, if its periods are to lead up to the time `until`.

    `step` is a period's length in the units of `until`. No period number comes before period 1.
    """
    if dated:
        return round((until - FIRST_YEAR) / step) - periods
    return max(round(until - 1) - periods, 0)


def relative(mean: Floats, collective: float) -> Floats | float:
    """A factor on a risk's variance within, so that small risks' losses stay plausible."""
    return mean / collective if collective > 0 else 1.0
