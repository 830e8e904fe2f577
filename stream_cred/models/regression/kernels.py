"""Sum a contract's events into the normal equations, and solve those for its premium.

With u the time from the centre, the state is Σ weight·uᵏ up to twice the degree, then Σ total·uᵏ
up to the degree. These are the two sides of the normal equations, M and T. Both are plain sums,
so a claim need not arrive with its exposure, and no power of a calendar year is ever formed.
"""

import math

import numpy as np

from stream_cred.events.record import Periods, observe, period_number
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.base import layout, put
from stream_cred.models.shared.linear import add_weight

# The parameters are these, and then a table with a column for each power of u.
HEAD = layout("centre", "terms", "within", "at_barycentre")
_HEAD_SIZE = len(HEAD)
# The table's rows: the collective trend, the time quoted, and the variance of each coefficient.
# From BASIS on come a row for each term of the basis, and as many of a square root of `between`.
COLLECTIVE, AT, VARIANCES, BASIS = range(4)
WEIGHT = 0  # the first of a state's sums; those of the total start at `_first_total`

SINGULAR = 1e-9  # a pivot below this share of its diagonal entry is taken for rounding


def start(terms: int) -> tuple[float, ...]:
    """The starting state: a zero for each sum of M and of T."""
    return (0.0,) * (3 * terms - 1)


@inline
def _first_total(terms: int) -> int:
    return 2 * terms - 1


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    target = p.target
    centre = p.centre
    periods = Periods(p.months, p.year_start)
    step = periods.months / 12 if dated else 1.0
    terms = int(p.terms)
    first_total = _first_total(terms)
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        event = events[i]
        state = states[event["contract"]]
        total, weight = observe(target, event)
        u = period_number(event["time"], dated, periods) * step - centre
        for k in range(first_total):
            state[k] = add_weight(state[k], weight)
            weight *= u
        for k in range(first_total, first_total + terms):
            state[k] += total
            total *= u
    return math.nan  # each coefficient has a gain of its own


@inline
def _at(table: Floats, row: int) -> float:
    """The polynomial in this row of the table, at the time quoted."""
    value = 0.0
    for k in range(table.shape[1]):
        value += table[row, k] * table[AT, k]
    return value


@kernel
def _equations(table: Floats, state: Floats, first: int, ridge: float, work: Floats) -> None:
    """Write in `work` the matrix G = F·M·F' + ridge·I, then the rows r = F·(T - M·collective) and
    F·x. F is the square of the table that starts at the row `first`.
    """
    terms = table.shape[1]
    r_row = terms
    x_row = terms + 1
    work[:] = 0.0
    for i in range(terms):
        work[i, i] = ridge
        work[x_row, i] = _at(table, first + i)
        for k in range(terms):
            left = table[first + i, k]
            work[r_row, i] += left * state[_first_total(terms) + k]
            for m in range(terms):
                moment = left * state[k + m]
                work[r_row, i] -= moment * table[COLLECTIVE, m]
                for j in range(i + 1):
                    work[i, j] += moment * table[first + j, m]


@kernel
def _solve(work: Floats) -> tuple[float, float]:
    """x'·G⁻¹·r and x'·G⁻¹·x for the rows G, r, x; NaN unless G is positive definite.

    Cholesky's elimination, carried on through the last two rows, is their forward substitution.
    """
    terms = work.shape[1]
    r_row = terms
    x_row = terms + 1
    shift = 0.0
    leverage = 0.0
    for j in range(terms):
        diagonal = work[j, j]
        for i in range(j, terms + 2):
            for k in range(j):
                work[i, j] -= work[i, k] * work[j, k]
        if not work[j, j] > SINGULAR * abs(diagonal):
            return math.nan, math.nan
        root = math.sqrt(work[j, j])
        for i in range(j, terms + 2):
            work[i, j] /= root
        shift += work[x_row, j] * work[r_row, j]
        leverage += work[x_row, j] ** 2
    return shift, leverage


@inline
def _separately(table: Floats, within: float, state: Floats, work: Floats) -> tuple[float, float]:
    """The move from the collective, and its squared error, with one factor a coefficient."""
    terms = table.shape[1]
    x_row = terms + 1
    error = 0.0
    _equations(table, state, BASIS, 0.0, work)
    for k in range(terms):
        between = table[VARIANCES, k]
        factor = work[k, k] * between / (work[k, k] * between + within)
        error += between * ((1 - factor) * work[x_row, k]) ** 2
        work[x_row, k] *= factor
    shift, leverage = _solve(work)
    return shift, error + within * leverage


@inline
def _jointly(table: Floats, within: float, state: Floats, work: Floats) -> tuple[float, float]:
    """The move from the collective, and its squared error, with the credibility matrix.

    This form needs no trend of the contract's own.
    """
    root = BASIS + table.shape[1]
    # Periods of negative weight take precision away. Near the point where none is left the
    # premium has no bound, so stop when half of it has gone.
    _equations(table, state, root, within / 2, work)
    shift, _ = _solve(work)
    if math.isnan(shift):
        return math.nan, math.nan
    _equations(table, state, root, within, work)
    shift, leverage = _solve(work)
    return shift, within * leverage


@kernel
def _quote(parameters: Floats, states: Floats, work: Floats, quotes: Floats) -> None:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    terms = int(p.terms)
    table = parameters[_HEAD_SIZE:].reshape(BASIS + 2 * terms, terms)
    collective = _at(table, COLLECTIVE)
    prior = 0.0  # the collective's squared error
    for k in range(terms):
        prior += _at(table, BASIS + terms + k) ** 2
    for row in range(len(states)):
        state = states[row]
        weight = state[WEIGHT]
        shift = error = math.nan
        if weight > 0 and p.at_barycentre:
            shift, error = _separately(table, p.within, state, work)
        # At the barycentre too, if the contract's own trend is undefined or does not help.
        if weight >= 0 and not error < prior:
            shift, error = _jointly(table, p.within, state, work)
        credibility = 1 - error / prior if weight > 0 and error < prior else 0.0
        put(
            quotes[row],
            weight=weight,
            observed=state[_first_total(terms)] / weight if weight > 0 else math.nan,
            credibility=credibility,
            premium=collective if math.isnan(shift) else collective + shift,
            std_error=math.sqrt(error if credibility else prior),
        )


def read(
    terms: int, parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats
) -> None:
    _quote(parameters, states, np.empty((terms + 2, terms)), quotes)  # a kernel creates no array
