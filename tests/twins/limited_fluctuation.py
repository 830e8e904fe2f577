"""Limited-fluctuation credibility in plain Python."""

import math
from statistics import NormalDist

import stream_cred as sc
from tests.twins.linear import FIELDS

EXAMPLES = {
    "limited-fluctuation": sc.LimitedFluctuation(collective=40.0, within=900.0, tolerance=0.5)
}


def quote(model, events, as_of=None):
    total, weight = (math.fsum(e[field] or 0 for e in events) for field in FIELDS[model.target])
    weight = round(weight, 12)  # cancelled in full
    z = NormalDist().inv_cdf((1 + model.probability) / 2)
    standard = model.within * (z / (model.tolerance * model.collective)) ** 2
    credibility = min(1.0, math.sqrt(max(weight, 0) / standard))
    observed = total / weight if weight > 0 else None
    return {
        "weight": weight,
        "observed": observed,
        "credibility": credibility,
        "premium": credibility * (observed or 0) + (1 - credibility) * model.collective,
        "std_error": None,
    }
