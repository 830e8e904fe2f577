"""The steps of the filter, which the engine's kernels and the fit share.

A contract's relativity θ has the variance v. A period has the weight w, the total y and the level
L. With P the power of the target's deviance, it closes by

    g = (size / typical)^elasticity        n = within · g^(P - 2)
    e = y / (L·g) - θ·w                    capped softly if it is above zero
    K = v / (v·w + n)                      θ += K·e,  v = K·n

and d periods later θ = 1 + ρ^d·(θ - 1) and v = between + ρ^(2d)·(v - between).
"""

import math

from stream_cred.events.record import FREQUENCY, LOSS
from stream_cred.jit.compile import inline
from stream_cred.models.base import Named, layout

# The parameters are these, and then the levels. `lead` is NaN without a valuation.
HEAD = layout(
    *("within", "between", "persistence", "caution", "elasticity", "least", "typical", "most"),
    *("start", "growth", "level_error", "load", "blend", "collective", "k", "lead"),
)


@inline
def scale_of(p: Named, size: float) -> float:
    """g. Past the sizes that the fit saw, it stays level."""
    if not (p.elasticity and size > 0):
        return 1.0
    size = min(max(size, p.least), p.most)
    return math.exp(p.elasticity * math.log(size / p.typical))


@inline
def noise_of(p: Named, scale: float) -> float:
    """n: the variance of one unit of weight, over the square of its expected rate."""
    if p.target == FREQUENCY:
        return p.within / scale
    if p.target == LOSS:
        return p.within / math.sqrt(scale)
    return p.within


@inline
def surprise(
    p: Named, theta: float, variance: float, noise: float, weight: float, total: float
) -> tuple[float, float]:
    """e, and the share of it that the cap left. `total` is y / (L·g)."""
    raw = total - theta * weight
    if raw <= 0:
        return raw, 1.0
    # The size of an ordinary surprise: one standard deviation, and about one claim.
    usual = theta * math.sqrt(weight * (variance * weight + noise)) + noise
    kept = 1 / math.sqrt(1 + (p.caution * raw / usual) ** 2)
    return raw * kept, kept


@inline
def stepped(
    theta: float, variance: float, noise: float, weight: float, error: float
) -> tuple[float, float]:
    """θ and v, once a period's surprise e is taken in."""
    gain = variance / (variance * weight + noise)
    return theta + gain * error, gain * noise


@inline
def aged(p: Named, theta: float, variance: float, periods: float) -> tuple[float, float]:
    """θ and v, so many periods later."""
    whole = int(periods)  # a whole power is a few products, and far quicker
    remains = p.persistence**whole if whole == periods else p.persistence**periods
    return 1 + remains * (theta - 1), p.between + remains**2 * (variance - p.between)
