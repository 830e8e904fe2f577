"""Sum a contract's events into its open period, close that period, and read the premium."""

import math
from typing import NamedTuple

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


class _Filtered(NamedTuple):
    """A contract's filter, in the symbols of formula.py."""

    theta: float  # θ
    variance: float  # v
    scale: float  # g
    noise: float  # n


def start(between: float) -> tuple[float, ...]:
    """The starting state: a relativity of 1, and no open period."""
    return 1.0, between, 0.0, math.nan, 0.0, 0.0, 0.0, 0.0


@inline
def _first_period(p: Named, dated: bool) -> float:
    """The number of the first level's period, or NaN if one level serves for all time."""
    if dated and not math.isnan(p.start):
        return math.floor(p.start * 12 / p.months + 0.5)
    return p.start


@inline
def _level(p: Named, levels: Floats, place: float) -> float:
    """The level `place` periods after the first. Growth runs on for as long as the levels do."""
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
def _closed(p: Named, levels: Floats, first: float, state: Floats) -> _Filtered:
    """The filter once the open period is taken in. A net sum below zero counts as none."""
    weight = max(state[OPEN_WEIGHT], 0.0)
    scale = formula.scale_of(p, max(state[SIZE], weight))
    noise = formula.noise_of(p, scale)
    total = max(state[OPEN_TOTAL], 0.0) / (_level(p, levels, state[PERIOD] - first) * scale)
    error, _ = formula.surprise(p, state[THETA], state[VARIANCE], noise, weight, total)
    theta, variance = formula.stepped(state[THETA], state[VARIANCE], noise, weight, error)
    return _Filtered(theta, variance, scale, noise)


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    levels = parameters[_HEAD_SIZE:]
    first = _first_period(p, dated)
    target = p.target
    periods = Periods(p.months, p.year_start)
    time = period = math.nan
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        if events[i]["time"] != time:
            time = events[i]["time"]
            period = period_number(time, dated, periods)
        state = states[events[i]["contract"]]
        if period > state[PERIOD]:
            closed = _closed(p, levels, first, state)
            since = period - state[PERIOD]
            state[THETA], state[VARIANCE] = formula.aged(p, closed.theta, closed.variance, since)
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
    closed = _closed(p, levels, first, states[events[-1]["contract"]])
    return closed.variance / closed.noise  # the gain K


@inline
def _valued_period(p: Named, as_of: float) -> float:
    """The period, with a fraction, whose middle is that of the cover which a valuation prices."""
    middle = as_of + p.lead * YEAR
    periods = Periods(p.months, p.year_start)
    period = period_number(middle, True, periods)
    begins = period_start(int(period), periods)
    ends = period_start(int(period) + 1, periods)
    return period + (middle - begins) / (ends - begins) - 0.5


@inline
def _priced_period(valued: float, forecast: float, latest: float) -> float:
    """The period that a premium is for, given the contract's `latest`. Any of these may be NaN."""
    if not math.isnan(valued):
        return valued
    if math.isnan(latest) or forecast > latest + 1:
        return forecast
    return latest + 1


@inline
def _steady(p: Named, weight: float, total: float) -> tuple[float, float]:
    """The credibility and the premium of the part that is Bühlmann-Straub."""
    if weight >= 0 and 0 < p.k + weight < math.inf:
        return weight / (p.k + weight), (p.k * p.collective + total) / (p.k + weight)
    return 0.0, p.collective


@kernel
def read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    levels = parameters[_HEAD_SIZE:]
    first = _first_period(p, dated)
    forecast = first + len(levels) - 1
    is_valued = not (math.isnan(as_of) or math.isnan(p.lead))
    valued = _valued_period(p, as_of) if is_valued else math.nan
    for row in range(len(states)):
        state = states[row]
        priced = _priced_period(valued, forecast, state[PERIOD])

        # The filter's premium is expected·θ.
        theta, variance, scale, _ = _closed(p, levels, first, state)
        if priced > state[PERIOD]:
            theta, variance = formula.aged(p, theta, variance, priced - state[PERIOD])
        expected = p.load * _level(p, levels, priced - first) * scale
        ahead = min(priced - forecast, len(levels)) if priced > forecast else 0.0
        risk = variance + (theta**2 + variance) * p.level_error**2 * (1 + ahead)
        credibility = 1 - variance / p.between if p.between else 0.0

        # The blend pulls it towards Bühlmann-Straub's.
        weight = state[WEIGHT]
        total = state[TOTAL]
        steady_credibility, steady_premium = _steady(p, weight, total)
        pull = p.blend * (steady_premium - expected * theta)
        put(
            quotes[row],
            weight=weight,
            observed=total / weight if weight > 0 else math.nan,
            credibility=credibility + p.blend * (steady_credibility - credibility),
            premium=expected * theta + pull,
            std_error=math.sqrt(expected**2 * risk + pull**2),
        )
