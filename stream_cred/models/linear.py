"""The linear Robbins-Monro recursion, which Bühlmann-Straub and exact credibility share.

The step is μ += (total - weight·μ) / (k + W) (Landsman and Makov, equation 7, with weights).
The state carries the two sums of which μ is the ratio. They give the same μ after every step,
and still do when a cancellation takes k + W through zero, where the divided form loses μ.

Parameters start with: target, months, collective, k, cap (NaN for none), half_life (likewise).
"""

import math

from stream_cred.events.record import observe, period_of
from stream_cred.jit import AHEAD, Array, Floats, inline, kernel, prefetch

WEIGHT, TOTAL, TURNOVER, PERIOD = range(4)  # TURNOVER sums the weights' sizes
START = (0.0, 0.0, 0.0, math.nan)
ROUNDING = 1e-12  # a net weight below this share of the turnover is a cancellation in full


@inline
def _fade(state: Floats, period: float, half_life: float) -> float:
    """Bring the state up to `period`. Return what remains there of an event of that period."""
    gap = period - state[PERIOD]
    if gap == 0:
        return 1.0
    if gap < 0:
        return 2.0 ** (gap / half_life)
    if gap > 0:
        remains = 2.0 ** (-gap / half_life)
        for column in (WEIGHT, TOTAL, TURNOVER):
            state[column] *= remains
    state[PERIOD] = period
    return 1.0


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    target, months, _, k, cap, half_life = parameters[:6]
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
            remains = _fade(state, period_of(event["time"], dated, months), half_life)
            total, weight = total * remains, weight * remains
        state[WEIGHT] += weight
        state[TOTAL] += total
        state[TURNOVER] += abs(weight)
        net = state[WEIGHT]
    return 1 / (k + net) if k + net > 0 else math.nan


@inline
def blend(
    parameters: Floats, state: Floats, as_of: float, dated: bool
) -> tuple[float, float, float, float]:
    """A contract's weight, observed mean, credibility and premium."""
    _, months, collective, k, _, half_life = parameters[:6]
    weight, total = state[WEIGHT], state[TOTAL]
    if abs(weight) <= ROUNDING * state[TURNOVER]:
        weight = 0.0
    observed = total / weight if weight > 0 else math.nan
    if half_life > 0:
        gap = period_of(as_of, dated, months) - state[PERIOD]
        if gap > 0:
            remains = 2.0 ** (-gap / half_life)
            total, weight = total * remains, weight * remains
    if weight < 0 or k + weight == 0 or math.isinf(k):
        return weight, observed, 0.0, collective
    return weight, observed, weight / (k + weight), (k * collective + total) / (k + weight)
