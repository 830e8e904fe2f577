"""What the simulations of several models share."""

import numpy as np

from stream_cred.events.record import TARGETS
from stream_cred.jit.compile import Array, Floats


def draw(rng: np.random.Generator, mean: Floats, variance: Floats | float) -> Floats:
    """Draws with these moments: gamma where every mean is positive or zero, else normal."""
    if np.any(mean < 0) or not np.any(mean) or not np.any(variance):
        return rng.normal(mean, np.sqrt(variance))
    scale = np.divide(variance, mean, out=np.ones_like(mean), where=(mean > 0) & (variance > 0))
    return rng.gamma(mean / scale, scale)


def panel(contracts: int, periods: int) -> tuple[Array, Array]:
    """The contract and the period of each row, with a row for every pair."""
    return np.divmod(np.arange(contracts * periods), periods)


def draw_rows(
    rng: np.random.Generator,
    target: str,
    contract: Array,
    mean: Floats,
    within: Floats | float,
    k: float,
) -> dict[str, Floats]:
    """The total and weight of a panel's rows, each with its true `mean` and its variance `within`.
    A typical contract earns a weight of k in four periods.
    """
    typical = k / 4 if 0 < k < np.inf else 1.0
    weight = (typical * rng.lognormal(0, 0.7, contract.max(initial=-1) + 1))[contract]
    if target == "severity":
        weight = np.ceil(weight)
    total = weight * draw(rng, mean, within / weight)
    return dict(zip(TARGETS[target], (total, weight), strict=True))


def relative(mean: Floats, collective: float) -> Floats | float:
    """Scales the variance within by a risk's mean, so that small risks' losses stay plausible."""
    return mean / collective if collective > 0 else 1.0
