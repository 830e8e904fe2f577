"""Robust credibility in exact fractions, to be checked against Künsch (1992)."""

from fractions import Fraction
from itertools import groupby, pairwise

import stream_cred as sc
from tests.twins.linear import FIELDS, period_of

_LEVEL = {"collective": 40.0, "centre": 34.0}
EXAMPLES = {
    "robust": sc.Robust(**_LEVEL, c1=0.5, c2=0.5, factor=0.7),
    "robust-periods": sc.Robust(**_LEVEL, target="loss", c2=1.5, factor=0.6, k=3.0, reference=5.0),
    "robust-prior": sc.Robust(**_LEVEL, estimator="prior", prior=33.0, prior_weight=2.0),
    "robust-truncation": sc.Robust(**_LEVEL, estimator="truncation", cap=90.0, factor=0.8),
}


def takes(model, content):
    amount, exposure = content.get("amount"), content.get("exposure")
    return model.target != "severity" or not amount or (amount > 0 and not exposure)


def exact(number):
    return Fraction(str(number or 0))


def solve(pairs, c1=1, c2=1, gamma=0, tau=0):
    """Equation 6.2 for (value, weight) pairs. Times t, it is linear between its kinks."""
    pairs = [(exact(x), exact(w)) for x, w in pairs]
    c1, c2, gamma, tau = map(exact, (c1, c2, gamma, tau))

    def excess(t):
        return sum(w * max(-c1 * t, min(x - t, c2 * t)) for x, w in pairs) - gamma * (t - tau)

    kinks = {x / c for x, _ in pairs for c in (1 - c1, 1 + c2) if c}
    points = sorted({0, *kinks, 1 + tau + max(x for x, _ in pairs)})
    roots = []
    for (a, left), (b, right) in pairwise((t, excess(t)) for t in points):
        if left == right == 0:
            return float((a + b) / 2)
        if left > 0 >= right:
            roots.append(a + (b - a) * left / (left - right))
    return float(roots[0]) if roots else 0.0


def observations(model, events):
    """(total, weight) for each claim, or each period."""
    if model.target == "severity":
        return [(exact(e["amount"]), 1) for e in events if e["count"] and e["amount"] is not None]
    if events and events[0]["time"] is not None:
        cells = [list(cell) for _, cell in groupby(events, lambda e: period_of(model, e["time"]))]
    else:
        cells = [[event] for event in events]
    return [[sum(exact(e[f]) for e in cell) for f in FIELDS[model.target]] for cell in cells]


def quote(model, events, as_of=None):
    cells = observations(model, events)
    weight = float(sum(w for _, w in cells))
    observed, credibility, premium = None, 0.0, model.collective
    if weight > 0:
        pairs = [(max(total, 0) / Fraction(w), w) for total, w in cells if w > 0]
        weight = float(sum(w for _, w in pairs))
        c1, c2, gamma = model.c1 or 1, model.c2 or 1, model.prior_weight or 0
        if model.cap:
            t = observed = sum(w * min(float(x), model.cap) for x, w in pairs) / weight
        else:
            t = solve(pairs, c1, c2, gamma, model.prior)
            observed = sum(w * max((1 - c1) * t, min(x, (1 + c2) * t)) for x, w in pairs) / weight
        factor = 1.0 if model.factor is None else model.factor
        if model.k:
            factor *= weight / (weight + model.k) * (model.reference + model.k) / model.reference
        credibility = factor * weight / (weight + gamma)
        premium += factor * (t - model.centre)
    figures = {"observed": observed, "credibility": credibility, "premium": premium}
    return {"weight": weight, **figures, "std_error": None}
