"""What the sequential model's tests share: the reference families, and a way to drive kernels."""

import numpy as np

from stream_cred.events.record import RECORD
from stream_cred.models.base import FIGURES
from stream_cred.models.sequential.model import Sequential
from stream_cred.projection.price import Pricing, priced

GAINS = ("stepwise", "first-order", "matched")
CASES = {
    "log-gamma 1": {"family": "log-gamma", "precision": 1},
    "log-gamma 0.5": {"family": "log-gamma", "precision": 0.5},
    "hyperbolic": {"family": "hyperbolic", "precision": 0.5, "beta": 0.5},
    "log-gig": {"family": "log-gig", "precision": 1, "alpha": 0.5, "beta": 1},
    "power 4": {"family": "exponential-power", "precision": 1, "power": 4},
}
NORMAL = {"family": "normal", "precision": 2}
LAPLACE = {"family": "exponential-power", "precision": 1, "power": 1}


def build(family, /, **parameters):
    return Sequential(**{"collective": 0, "between": 0.25, **family, **parameters})


def records(amount, contract=0, count=1, exposure=np.nan, time=np.nan):
    events = np.zeros(len(amount), RECORD)
    events["amount"], events["count"], events["exposure"] = amount, count, exposure
    events["contract"], events["time"] = contract, time
    return events


def figures(model, events, contracts=1):
    """Each figure's column after folding the events."""
    recursion = model._recursion()
    states, out = np.tile(recursion.start, (contracts, 1)), np.empty((contracts, len(FIGURES)))
    recursion.fold(recursion.parameters, states, events, False)
    recursion.read(recursion.parameters, states, np.nan, False, out)
    return dict(zip(FIGURES, priced(Pricing.of(model), out).T, strict=False))


def quote(model, amounts, **columns):
    return {name: column[0] for name, column in figures(model, records(amounts, **columns)).items()}
