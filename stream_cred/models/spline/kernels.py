"""Fold a contract's claims into sums, and read its premium off them."""

import math

import numpy as np

from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.base import CREDIBILITY, OBSERVED, PREMIUM, STD_ERROR, WEIGHT
from stream_cred.models.shared.single_claims import is_observed, refusals
from stream_cred.models.spline.curve import Problem, solve

# A state: the number of claims, and the sums of their amounts, logarithms and reciprocals.
CLAIMS, TOTAL, LOGS, RECIPROCALS = range(4)
START = (0.0, 0.0, 0.0, 0.0)
REFUSALS = (
    *refusals("spline"),
    (
        "amount",
        "is negative, but the spline model's claims are above zero. Send a recovery as a "
        "revision of its claim, or use the buhlmann-straub model",
    ),
)
SMALLEST = 1e-100  # keeps the sum of reciprocals finite


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    """The gain that it returns is the last claim's share in the statistic."""
    gain = math.nan
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        event = events[i]
        gain = math.nan
        if is_observed(event, positive=True):
            state = states[event["contract"]]
            amount = max(event["amount"], SMALLEST)
            state[CLAIMS] += 1
            state[TOTAL] += amount
            state[LOGS] += math.log(amount)
            state[RECIPROCALS] += 1 / amount
            gain = 1 / state[CLAIMS]
    return gain


def read(
    problem: Problem,
    log_linear: bool,
    parameters: Floats,
    states: Floats,
    as_of: float,
    dated: bool,
    quotes: Floats,
) -> None:
    """Write each state's figures. This is no kernel, as a polynomial is found by least squares."""
    family = problem.family
    without_claims = (0.0, math.nan, 0.0, family.collective, family.prior_error)  # as in FIGURES
    quotes[: len(states)] = without_claims
    (seen,) = np.nonzero(states[:, CLAIMS])
    n, total, logs, reciprocals = states[seen].T
    quotes[seen, WEIGHT] = n
    quotes[seen, OBSERVED] = total / n
    if not family.between or not len(seen):
        return
    means = {"arithmetic": total / n, "geometric": np.exp(logs / n), "harmonic": n / reciprocals}
    t = means[family.statistic]
    best = family.predictive(n, t)
    if log_linear:
        credibility, premium = family.log_linear(n, means["geometric"])
    else:
        credibility = family.credibility(n)
        premium = _polynomials(problem, n, t) if problem.penalty else best
    quotes[seen, CREDIBILITY] = credibility
    quotes[seen, PREMIUM] = premium
    quotes[seen, STD_ERROR] = np.hypot(best * np.sqrt(family.variation(n)), premium - best)


def _polynomials(problem: Problem, n: Floats, t: Floats) -> Floats:
    """Each contract's premium, from one solution for each number of claims."""
    premium = np.empty(len(n))
    order = np.argsort(n)
    changes = np.flatnonzero(np.diff(n[order])) + 1
    for alike in np.split(order, changes):
        premium[alike] = solve(problem, float(n[alike[0]])).at(t[alike])
    return premium
