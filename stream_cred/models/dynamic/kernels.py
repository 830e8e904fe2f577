"""Sum a contract's events into its open period, close that period, and read the premium."""

import math

from stream_cred.events.days import YEAR
from stream_cred.events.record import Periods, observe, period_number, period_start
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.base import Named, put
from stream_cred.models.dynamic import formula
from stream_cred.models.dynamic.formula import HEAD
from stream_cred.models.shared.linear import add_weight

_HEAD_SIZE = len(HEAD)
# A state: θ, v and the size before the open period; that period and its sums; the sums of all.
THETA, VARIANCE, SIZE, PERIOD, OPEN_WEIGHT, OPEN_TOTAL, WEIGHT, TOTAL = range(8)


def start(between: float) -> tuple[float, ...]:
    return 1.0, between, 0.0, math.nan, 0.0, 0.0, 0.0, 0.0


@inline
def _first_period(p: Named, dated: bool) -> float:
    """That of the first level, or NaN if one level serves for all time."""
    return math.floor(p.start * 12 / p.months + 0.5) if dated and p.start == p.start else p.start


@inline
def _level(p: Named, levels: Floats, place: float) -> float:
    """So many periods after the first. The growth runs on for as long as the levels do."""
    last = len(levels) - 1
    if not place > 0:
        return levels[0]
    if place >= last:
        return levels[last] * (1 + p.growth) ** min(place - last, len(levels))
    whole = int(place)
    if place == whole:
        return levels[whole]
    return levels[whole] * (levels[whole + 1] / levels[whole]) ** (place - whole)


@inline
def _closed(
    p: Named, levels: Floats, first: float, state: Floats
) -> tuple[float, float, float, float]:
    """θ, v, g and n once the open period is taken in. A net sum below zero counts as none."""
    weight, theta, variance = max(state[OPEN_WEIGHT], 0.0), state[THETA], state[VARIANCE]
    scale = formula.scale_of(p, max(state[SIZE], weight))
    noise = formula.noise_of(p, scale)
    total = max(state[OPEN_TOTAL], 0.0) / (_level(p, levels, state[PERIOD] - first) * scale)
    error, _ = formula.surprise(p, theta, variance, noise, weight, total)
    theta, variance = formula.stepped(theta, variance, noise, weight, error)
    return theta, variance, scale, noise


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    p, levels = parameters[:_HEAD_SIZE].view(HEAD)[0], parameters[_HEAD_SIZE:]
    first, target, periods = _first_period(p, dated), p.target, Periods(p.months, p.year_start)
    time = period = math.nan
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        if events[i]["time"] != time:
            time, period = events[i]["time"], period_number(events[i]["time"], dated, periods)
        state = states[events[i]["contract"]]
        if period > state[PERIOD]:
            theta, variance, _, _ = _closed(p, levels, first, state)
            state[THETA], state[VARIANCE] = formula.aged(p, theta, variance, period - state[PERIOD])
            state[SIZE] = max(state[SIZE], state[OPEN_WEIGHT])
            state[OPEN_WEIGHT] = state[OPEN_TOTAL] = 0.0
        total, weight = observe(target, events[i])
        state[PERIOD] = period
        state[OPEN_WEIGHT] = add_weight(state[OPEN_WEIGHT], weight)
        state[WEIGHT] = add_weight(state[WEIGHT], weight)
        state[OPEN_TOTAL] += total
        state[TOTAL] += total
    if not len(events):
        return math.nan
    _, variance, _, noise = _closed(p, levels, first, states[events[-1]["contract"]])
    return variance / noise


@inline
def _valued_period(p: Named, as_of: float) -> float:
    """The period, with a fraction, whose middle is that of the cover which a valuation prices."""
    middle, periods = as_of + p.lead * YEAR, Periods(p.months, p.year_start)
    period = period_number(middle, True, periods)
    begins, ends = period_start(int(period), periods), period_start(int(period) + 1, periods)
    return period + (middle - begins) / (ends - begins) - 0.5


@kernel
def read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p, levels = parameters[:_HEAD_SIZE].view(HEAD)[0], parameters[_HEAD_SIZE:]
    first = _first_period(p, dated)
    forecast = first + len(levels) - 1
    valued = math.nan if math.isnan(as_of + p.lead) else _valued_period(p, as_of)
    for row in range(len(states)):
        state = states[row]
        priced = valued
        if math.isnan(priced):  # either of these may be NaN too
            priced = state[PERIOD] + 1 if not forecast > state[PERIOD] + 1 else forecast
            priced = forecast if math.isnan(priced) else priced
        theta, variance, scale, _ = _closed(p, levels, first, state)
        if priced > state[PERIOD]:
            theta, variance = formula.aged(p, theta, variance, priced - state[PERIOD])
        expected = p.load * _level(p, levels, priced - first) * scale
        ahead = min(priced - forecast, len(levels)) if priced > forecast else 0.0
        risk = variance + (theta**2 + variance) * p.level_error**2 * (1 + ahead)

        weight, total = state[WEIGHT], state[TOTAL]
        credible, steady = 0.0, p.collective
        if weight >= 0 and 0 < p.k + weight < math.inf:
            credible = weight / (p.k + weight)
            steady = (p.k * p.collective + total) / (p.k + weight)
        pull = p.blend * (steady - expected * theta)
        own = 1 - variance / p.between if p.between else 0.0
        put(
            quotes[row],
            weight=weight,
            observed=total / weight if weight > 0 else math.nan,
            credibility=own + p.blend * (credible - own),
            premium=expected * theta + pull,
            std_error=math.sqrt(expected**2 * risk + pull**2),
        )
