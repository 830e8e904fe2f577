"""The statistic T of Künsch (1992), solved by a few passes over a contract's events.

T solves Σ weight·χ(x/T) = prior_weight·(1 - prior/T), with χ(z) = max(-c1, min(z - 1, c2))
(equation 6.2). With a cap, T is the mean of the truncated observations, and nothing is solved.

A contract's observations come from its `events`, and `ranked` is then None. A trace has them in
`ranked`, and gives no events.
"""

import math
from typing import Any, NamedTuple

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
NEWTON_STEPS = 20  # after these, the bracket is only halved
ALL_STEPS = 100  # 60 halvings close any bracket of floats

# An observation as it stood after one of its events, and whether that event was not its first.
_SO_FAR = np.dtype([("value", "f8"), ("weight", "f8"), ("goes_on", "?")], align=True)

_REMEDY = 'Give each claim its own row, or use the target "loss", which takes period totals'
_REVISE = "Send a recovery or a further payment as a revision of its claim"
REFUSALS = (
    ("count", f"totals several claims, but the robust model truncates each one. {_REMEDY}"),
    ("count", f"is not one claim, but the row has an amount. {_REVISE}"),
    ("amount", f"comes with exposure and no count, so it may total several claims. {_REMEDY}"),
    ("amount", f"is below zero, and the robust model takes claims of zero or more. {_REVISE}"),
)


class _Piece(NamedTuple):
    """Equation 6.2 over an interval of t in which the same observations are truncated.

    There it reads inside / t = slope.
    """

    inside: float
    slope: float
    midpoint: float  # of that interval, should all the observations be truncated


@inline
def _value(total: float, weight: float) -> float:
    return max(total, 0.0) / weight if weight > 0 else 0.0


@inline
def _next(p: Named, events: Array, dated: bool, i: int) -> tuple[float, float, int]:
    """The value and weight of the observation that starts at event i, and where the next starts."""
    target = p.target
    periods = Periods(p.months, p.year_start)
    if target == SEVERITY:
        weight = 1.0 if classify(events[i]) == CLAIM else 0.0
        return events[i]["amount"], weight, i + 1
    period = period_number(events[i]["time"], dated, periods)
    total, weight = observe(target, events[i])
    i += 1
    while i < len(events) and period_number(events[i]["time"], dated, periods) == period:
        more_total, more_weight = observe(target, events[i])
        total = add_weight(total, more_total)
        weight = add_weight(weight, more_weight)
        i += 1
    return _value(total, weight), weight, i


@inline
def _piece(p: Named, events: Array, dated: bool, ranked: Any, t: float) -> _Piece:
    """The piece of equation 6.2 that holds at t."""
    c1, c2 = p.c1, p.c2
    floor = (1 - c1) * t * (1 + TIE)
    ceiling = (1 + c2) * t * (1 - TIE)
    inside = p.prior_weight * p.prior  # the total of all that is not truncated, with the prior
    kept = p.prior_weight  # and its weight
    below = above = 0.0  # the weights that are truncated at the floor and at the ceiling
    highest_below = 0.0
    lowest_above = math.inf
    if ranked is not None:
        lower, middle, upper = split(ranked, floor, ceiling)
        below = lower.weight
        highest_below = lower.most
        above = upper.weight
        lowest_above = upper.least
        inside += middle.total
        kept += middle.weight
    i = 0
    while i < len(events):
        value, weight, i = _next(p, events, dated, i)
        if weight <= 0:
            continue
        if value <= floor:
            below += weight
            highest_below = max(highest_below, value)
        elif value >= ceiling:
            above += weight
            lowest_above = min(lowest_above, value)
        else:
            inside += weight * value
            kept += weight
    slope = add_weight(kept + c1 * below, -c2 * above)
    start = highest_below / (1 - c1) if highest_below else 0.0
    end = lowest_above / (1 + c2)
    return _Piece(inside, slope, (start + end) / 2)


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
        if gap > 0:
            low = t
        else:
            high = t
        if high - low <= TIE * low:
            break
        if step < NEWTON_STEPS and slope > 0 and low < inside / slope < high:
            t = inside / slope
        else:
            t = math.sqrt(low) * math.sqrt(high)
    return t


class _Survey(NamedTuple):
    """What one pass over a contract's observations finds."""

    net: float  # all its weight, negative weights included
    zeros: float  # the weight of the observations of zero
    positives: float  # and of those above zero
    total: float  # of weight × value, each value limited to any cap
    smallest: float  # of the values above zero
    largest: float


@inline
def _survey(p: Named, events: Array, dated: bool, ranked: Any, net: float) -> _Survey:
    cap = p.cap
    zeros = positives = total = largest = 0.0
    smallest = math.inf
    if ranked is not None:
        zero, whole, cut = split(ranked, 0.0, cap if cap > 0 else math.inf)
        zeros = zero.weight
        positives = whole.weight + cut.weight
        total = whole.total
        if cap > 0:
            total += cut.weight * cap
        smallest = whole.least
        largest = whole.most
    i = 0
    while i < len(events):
        value, weight, i = _next(p, events, dated, i)
        net = add_weight(net, weight)
        if weight > 0 and value > 0:
            positives += weight
            total += weight * (cap if value > cap else value)
            smallest = min(smallest, value)
            largest = max(largest, value)
        elif weight > 0:
            zeros += weight
    return _Survey(net, zeros, positives, total, smallest, largest)


@inline
def _solve(p: Named, events: Array, dated: bool, ranked: Any, net: float) -> tuple[float, float]:
    """One contract's weight and T, from its events, or else from `ranked` and its net weight."""
    c1, c2 = p.c1, p.c2
    prior_weight = p.prior_weight
    seen = _survey(p, events, dated, ranked, net)
    if seen.net <= 0:
        return seen.net, 0.0
    weight = seen.zeros + seen.positives
    pull = prior_weight * p.prior
    mean = (seen.total + pull) / (weight + prior_weight)
    if p.cap > 0 or mean == 0:
        return weight, mean
    if pull == 0 and add_weight(c1 * seen.zeros + prior_weight, -c2 * seen.positives) > 0:
        return weight, 0.0  # Lemma 3.1: there is no solution
    # T lies between these two. The bracket is twice as wide each way, to have it strictly inside.
    low = pull / (c1 * weight + prior_weight) if pull else seen.smallest / (1 + c2)
    high = max(seen.largest, p.prior)
    return weight, _root(p, events, dated, ranked, mean, low / 2, 2 * high)


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    p = parameters.view(PARAMETERS)[0]
    first = 0
    for end in range(1, len(events) + 1):
        row = events[first]["contract"]
        if end == len(events) or events[end]["contract"] != row:
            weight, statistic = _solve(p, events[first:end], dated, None, 0.0)
            states[row, WEIGHT] = weight
            states[row, STATISTIC] = statistic
            first = end
    return math.nan  # T is no recursion, so it has no gain


def trace(parameters: Floats, events: Array, dated: bool) -> Floats:
    """The state after each event. To solve anew from all those before it would be quadratic."""
    observations = np.empty(len(events), _SO_FAR)
    _observe_so_far(parameters, events, dated, observations)
    ranked, ranks = without_weight(observations["value"])
    states = np.empty((len(events), len(START)))
    _trace(parameters, events[:0], observations, ranked, ranks, states)
    return states


@kernel
def _observe_so_far(parameters: Floats, events: Array, dated: bool, out: Array) -> None:
    """Write a _SO_FAR for each event."""
    p = parameters.view(PARAMETERS)[0]
    periods = Periods(p.months, p.year_start)
    last_period = math.nan
    total = weight = 0.0
    for i in range(len(events)):
        period = period_number(events[i]["time"], dated, periods)
        goes_on = p.target != SEVERITY and period == last_period
        last_period = period
        more_total, more_weight = observe(p.target, events[i])
        if goes_on:
            total = add_weight(total, more_total)
            weight = add_weight(weight, more_weight)
        else:
            total = more_total
            _, weight, _ = _next(p, events[i : i + 1], dated, 0)
        out[i]["value"] = _value(total, weight)
        out[i]["weight"] = weight
        out[i]["goes_on"] = goes_on


@kernel
def _trace(
    parameters: Floats, no_events: Array, seen: Array, ranked: Any, ranks: Array, states: Floats
) -> None:
    p = parameters.view(PARAMETERS)[0]
    net = 0.0
    closed = 0.0  # the net weight of the observations before the current one
    for i in range(len(seen)):
        if seen[i]["goes_on"]:  # it replaces the observation as it stood
            weigh(ranked, ranks[i - 1], 0.0)
        else:
            closed = net
        weigh(ranked, ranks[i], seen[i]["weight"])
        net = add_weight(closed, seen[i]["weight"])
        states[i, WEIGHT], states[i, STATISTIC] = _solve(p, no_events, False, ranked, net)


@kernel
def read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p = parameters.view(PARAMETERS)[0]
    for row in range(len(states)):
        weight = states[row, WEIGHT]
        statistic = states[row, STATISTIC]
        observed = math.nan
        credibility = 0.0
        premium = p.collective
        if weight > 0:
            factor = p.ceiling * weight / (weight + p.k)
            # By equation 6.3, this is the mean of the truncated observations.
            observed = max(statistic + p.prior_weight * (statistic - p.prior) / weight, 0.0)
            credibility = factor / p.scale * weight / (weight + p.prior_weight)
            premium += factor * (statistic - p.centre)
        put(quotes[row], weight, observed, credibility, premium, std_error=math.nan)


def m_estimates(
    rows: Array, values: Floats, weights: Floats, c1: float, c2: float, gamma: float, tau: float
) -> Floats:
    """T for each row, from observations in order of row. `gamma` is the prior `tau`'s weight."""
    events = np.zeros(len(rows), RECORD)
    events["contract"] = rows
    events["time"] = math.nan  # so that each event is an observation
    events["amount"] = values * weights
    events["exposure"] = weights
    states = np.zeros((rows[-1] + 1, len(START)))
    parameters = pack(PARAMETERS, target=LOSS, c1=c1, c2=c2, prior_weight=gamma, prior=tau)
    fold(parameters, states, events, False)
    return states[:, STATISTIC]
