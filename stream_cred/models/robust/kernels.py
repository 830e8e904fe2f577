"""The statistic T of Künsch (1992), solved by a few passes over a contract's events.

T solves Σ weight·χ(x/T) = prior_weight·(1 - prior/T), with χ(z) = max(-c1, min(z - 1, c2))
(equation 6.2). With a cap, T is the mean of the truncated observations, and nothing is solved.
"""

import math
from typing import Any

import numpy as np

from stream_cred.events.record import LOSS, RECORD, SEVERITY, Periods, observe, period_number
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.models.base import Named, layout, pack, put
from stream_cred.models.robust.ranked import split, weigh, without_weight
from stream_cred.models.shared.linear import add_weight
from stream_cred.models.shared.single_claims import CLAIM, classify

# A cap of NaN is none. A contract's factor is ceiling · weight / (weight + k).
PARAMETERS = layout(
    "c1", "c2", "prior_weight", "prior", "cap", "collective", "centre", "ceiling", "k", "scale"
)
WEIGHT, STATISTIC = range(2)  # a state: the weight and T
START = (0.0, 0.0)
TIE = 1e-13  # numbers this close, in proportion, are equal but for rounding
NEWTON_STEPS, ALL_STEPS = 20, 100  # 60 halvings close any bracket of floats

_REMEDY = 'Give each claim its own row, or use the target "loss", which takes period totals'
_REVISE = "Send a recovery or a further payment as a revision of its claim"
REFUSALS = (
    ("count", f"totals several claims, but the robust model truncates each one. {_REMEDY}"),
    ("count", f"is not one claim, but the row has an amount. {_REVISE}"),
    ("amount", f"comes with exposure and no count, so it may total several claims. {_REMEDY}"),
    ("amount", f"is below zero, and the robust model takes claims of zero or more. {_REVISE}"),
)


@inline
def _value(total: float, weight: float) -> float:
    return max(total, 0.0) / weight if weight > 0 else 0.0


@inline
def _next(p: Named, events: Array, dated: bool, i: int) -> tuple[float, float, int]:
    """The value and weight of the observation that starts at event i, and where the next starts."""
    target, periods = p.target, Periods(p.months, p.year_start)
    if target == SEVERITY:
        return events[i]["amount"], 1.0 if classify(events[i]) == CLAIM else 0.0, i + 1
    period = period_number(events[i]["time"], dated, periods)
    total, weight = observe(target, events[i])
    i += 1
    while i < len(events) and period_number(events[i]["time"], dated, periods) == period:
        more, heavier = observe(target, events[i])
        total, weight, i = add_weight(total, more), add_weight(weight, heavier), i + 1
    return _value(total, weight), weight, i


@inline
def _piece(p: Named, events: Array, dated: bool, ranked: Any, t: float) -> tuple[float, ...]:
    """Near t, equation 6.2 reads inside / t = slope. Return those two, and the midpoint of the
    interval of t over which the same observations are truncated, should all of them be.
    """
    c1, c2, prior_weight, prior = p.c1, p.c2, p.prior_weight, p.prior
    floor, ceiling = (1 - c1) * t * (1 + TIE), (1 + c2) * t * (1 - TIE)
    inside, kept, below, above = prior_weight * prior, prior_weight, 0.0, 0.0
    left, right, i = 0.0, math.inf, 0
    if ranked is not None:
        lower, middle, upper = split(ranked, floor, ceiling)
        below, left, above, right = lower.weight, lower.most, upper.weight, upper.least
        inside, kept = inside + middle.total, kept + middle.weight
    while i < len(events):
        value, weight, i = _next(p, events, dated, i)
        if weight <= 0:
            continue
        if value <= floor:
            below, left = below + weight, max(left, value)
        elif value >= ceiling:
            above, right = above + weight, min(right, value)
        else:
            inside, kept = inside + weight * value, kept + weight
    slope = add_weight(kept + c1 * below, -c2 * above)
    return inside, slope, ((left / (1 - c1) if left else 0.0) + right / (1 + c2)) / 2


@inline
def _root(
    p: Named, events: Array, dated: bool, ranked: Any, t: float, low: float, high: float
) -> float:
    """Künsch's iteration on equation 3.1, kept inside a bracket so that it must converge."""
    for step in range(ALL_STEPS):
        inside, slope, midpoint = _piece(p, events, dated, ranked, t)
        if inside == 0 and slope == 0:
            return midpoint
        gap = inside - slope * t
        if abs(gap) <= TIE * inside:
            return inside / slope
        low, high = (t, high) if gap > 0 else (low, t)
        if high - low <= TIE * low:
            break
        t = inside / slope if slope > 0 and step < NEWTON_STEPS else 0.0
        if not low < t < high:
            t = math.sqrt(low) * math.sqrt(high)
    return t


@inline
def _solve(p: Named, events: Array, dated: bool, ranked: Any, net: float) -> tuple[float, float]:
    """One contract's weight and T, from its events, or else from `ranked` and its net weight."""
    c1, c2, prior_weight, prior, cap = p.c1, p.c2, p.prior_weight, p.prior, p.cap
    zeros = positives = total = largest = 0.0
    smallest, i = math.inf, 0
    if ranked is not None:
        none, whole, cut = split(ranked, 0.0, cap if cap > 0 else math.inf)
        zeros, positives = none.weight, whole.weight + cut.weight
        total = whole.total + (cut.weight * cap if cap > 0 else 0.0)
        smallest, largest = whole.least, whole.most
    while i < len(events):
        value, weight, i = _next(p, events, dated, i)
        net = add_weight(net, weight)
        if weight > 0 and value > 0:
            positives += weight
            total += weight * (cap if value > cap else value)
            smallest, largest = min(smallest, value), max(largest, value)
        elif weight > 0:
            zeros += weight
    if net <= 0:
        return net, 0.0
    weight, pull = zeros + positives, prior_weight * prior
    mean = (total + pull) / (weight + prior_weight)
    if cap > 0 or mean == 0:
        return weight, mean
    if pull == 0 and add_weight(c1 * zeros + prior_weight, -c2 * positives) > 0:
        return weight, 0.0  # Lemma 3.1: there is no solution
    low = pull / (c1 * weight + prior_weight) if pull else smallest / (1 + c2)
    return weight, _root(p, events, dated, ranked, mean, low / 2, 2 * max(largest, prior))


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    p, first = parameters.view(PARAMETERS)[0], 0
    for end in range(1, len(events) + 1):
        row = events[first]["contract"]
        if end == len(events) or events[end]["contract"] != row:
            weight, statistic = _solve(p, events[first:end], dated, None, 0.0)
            states[row, WEIGHT], states[row, STATISTIC] = weight, statistic
            first = end
    return math.nan  # T is no recursion, so it has no gain


def trace(parameters: Floats, events: Array, dated: bool) -> Floats:
    """The state after each event. To solve anew from all those before it would be quadratic."""
    observations, states = np.empty((len(events), 3)), np.empty((len(events), len(START)))
    _observe_so_far(parameters, events, dated, observations)
    ranked, ranks = without_weight(observations[:, 0])
    _trace(parameters, events[:0], observations, ranked, ranks, states)
    return states


@kernel
def _observe_so_far(parameters: Floats, events: Array, dated: bool, out: Floats) -> None:
    """For each event, its observation's value and weight up to it, and whether it is not the
    first event of that observation.
    """
    p = parameters.view(PARAMETERS)[0]
    periods, last, total, weight = Periods(p.months, p.year_start), math.nan, 0.0, 0.0
    for i in range(len(events)):
        period = period_number(events[i]["time"], dated, periods)
        goes_on, last = p.target != SEVERITY and period == last, period
        more, heavier = observe(p.target, events[i])
        if goes_on:
            total, weight = add_weight(total, more), add_weight(weight, heavier)
        else:
            total, weight = more, _next(p, events[i : i + 1], dated, 0)[1]
        out[i, 0], out[i, 1], out[i, 2] = _value(total, weight), weight, goes_on


@kernel
def _trace(
    parameters: Floats, no_events: Array, seen: Floats, ranked: Any, ranks: Array, states: Floats
) -> None:
    p, closed, net = parameters.view(PARAMETERS)[0], 0.0, 0.0
    for i in range(len(seen)):
        _, weight, goes_on = seen[i]
        if goes_on:
            weigh(ranked, ranks[i - 1], 0.0)
        else:
            closed = net
        weigh(ranked, ranks[i], weight)
        net = add_weight(closed, weight)
        states[i, WEIGHT], states[i, STATISTIC] = _solve(p, no_events, False, ranked, net)


@kernel
def read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p = parameters.view(PARAMETERS)[0]
    prior_weight, prior, collective, centre = p.prior_weight, p.prior, p.collective, p.centre
    ceiling, k = p.ceiling, p.k
    for row in range(len(states)):
        weight, statistic = states[row, WEIGHT], states[row, STATISTIC]
        observed, credibility, premium = math.nan, 0.0, collective
        if weight > 0:
            factor = ceiling * weight / (weight + k)
            # By equation 6.3, this is the mean of the truncated observations.
            observed = max(statistic + prior_weight * (statistic - prior) / weight, 0.0)
            credibility = factor / p.scale * weight / (weight + prior_weight)
            premium += factor * (statistic - centre)
        put(quotes[row], weight, observed, credibility, premium, std_error=math.nan)


def m_estimates(
    rows: Array, values: Floats, weights: Floats, c1: float, c2: float, gamma: float, tau: float
) -> Floats:
    """T for each row, from observations in order of row. `gamma` is the prior `tau`'s weight."""
    events = np.zeros(len(rows), RECORD)
    events["contract"], events["time"] = rows, math.nan
    events["amount"], events["exposure"] = values * weights, weights
    states = np.zeros((rows[-1] + 1, len(START)))
    parameters = pack(PARAMETERS, target=LOSS, c1=c1, c2=c2, prior_weight=gamma, prior=tau)
    fold(parameters, states, events, False)
    return states[:, STATISTIC]
