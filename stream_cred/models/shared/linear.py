"""The linear Robbins-Monro recursion, which Bühlmann-Straub and exact credibility share.

The step is μ += (total - weight·μ) / (k + W) (Landsman and Makov, equation 7, with weights).
The state carries the two sums of which μ is the ratio. They give the same μ after every step,
and still do when a cancellation takes k + W through zero, where the divided form loses μ.
"""

import math

from stream_cred.events.record import Periods, observe, period_number
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.models.base import Named, layout

# The layout of a model that uses `fold` starts with these. A cap or half-life of NaN is none.
NAMES = ("collective", "k", "cap", "half_life")
_HEAD = layout(*NAMES)
_HEAD_SIZE = len(_HEAD)

WEIGHT, TOTAL, PERIOD = range(3)  # a state: the two sums, and the period that they stand at
ROUNDING = 1e-10  # a weight that leaves less than this share of itself cancels the rest in full


def start(half_life: float | None) -> tuple[float, ...]:
    """The starting state. A narrow state is a fast one, so it has a period only under decay."""
    return (0.0, 0.0) if half_life is None else (0.0, 0.0, math.nan)


@inline
def add_weight(net: float, weight: float) -> float:
    """The sum, or zero where only rounding keeps a cancellation from being complete."""
    net += weight
    return net if abs(net) > ROUNDING * abs(weight) else 0.0


@inline
def _fade(state: Floats, period: float, half_life: float) -> float:
    """Bring the state up to `period`. Return what remains there of an event of that period."""
    gap = period - state[PERIOD]
    if gap == 0:
        return 1.0
    if gap < 0:
        return 2.0 ** (gap / half_life)
    if gap > 0:  # it is NaN at a contract's first event
        remains = 2.0 ** (-gap / half_life)
        state[WEIGHT] *= remains
        state[TOTAL] *= remains
    state[PERIOD] = period
    return 1.0


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    p = parameters[:_HEAD_SIZE].view(_HEAD)[0]
    # In the loop, `p.cap` would be fetched again after every write to a state.
    target = p.target
    k = p.k
    cap = p.cap
    half_life = p.half_life
    periods = Periods(p.months, p.year_start)
    net = math.nan
    for i in range(len(events)):
        if i + AHEAD < len(events):
            prefetch(states, events[i + AHEAD]["contract"])
        event = events[i]
        state = states[event["contract"]]
        total, weight = observe(target, event)
        if abs(total) > cap:
            total = math.copysign(cap, total)
        if half_life > 0:
            remains = _fade(state, period_number(event["time"], dated, periods), half_life)
            total *= remains
            weight *= remains
        net = add_weight(state[WEIGHT], weight)
        state[WEIGHT] = net
        state[TOTAL] += total
    return 1 / (k + net) if k + net > 0 else math.nan


@inline
def blend(p: Named, state: Floats, as_of: float, dated: bool) -> tuple[float, float, float, float]:
    """A contract's weight, observed mean, credibility and premium."""
    collective = p.collective
    k = p.k
    half_life = p.half_life
    weight = state[WEIGHT]
    total = state[TOTAL]
    observed = total / weight if weight > 0 else math.nan
    if half_life > 0:
        gap = period_number(as_of, dated, Periods(p.months, p.year_start)) - state[PERIOD]
        if gap > 0:
            remains = 2.0 ** (-gap / half_life)
            total *= remains
            weight *= remains
    if weight < 0 or k + weight == 0 or math.isinf(k):
        return weight, observed, 0.0, collective
    credibility = weight / (k + weight)
    premium = (k * collective + total) / (k + weight)
    return weight, observed, credibility, premium
