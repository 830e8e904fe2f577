"""Regression credibility from a contract's design matrix, as the textbooks write it."""

import math
from datetime import datetime

import numpy as np

import stream_cred as sc
from tests.twins.linear import FIELDS, MONTHS, period_of

LINE = {"centre": 3.0, "at": 6.0, "collective": (40.0, 0.5), "within": 900.0}
EXAMPLES = {
    "regression": sc.Regression(**LINE, between=((100.0, 0.0), (0.0, 1.0))),
    "regression-origin": sc.Regression(
        **LINE, intercept="origin", period="quarter", between=((100.0, 3.0), (3.0, 1.0))
    ),
}


def quote(model, events, as_of=None):
    y, w = (np.array([e[f] or 0.0 for e in events]) for f in FIELDS[model.target])
    design = terms(model, [time_of(model, event["time"]) for event in events])
    (x,), b, a = terms(model, [model.at]), np.array(model.collective), np.array(model.between)
    moments, surprise = design.T * w @ design, design.T @ (y - w * (design @ b))
    weight, s2, one = round(math.fsum(w), 12), model.within, np.eye(len(b))
    prior = x @ a @ x
    shift, error = 0.0, math.inf

    if model.intercept == "barycentre" and weight > 0 and determined(moments):
        z = np.diag(moments) * np.diag(a) / (np.diag(moments) * np.diag(a) + s2)
        shift = (z * x) @ np.linalg.solve(moments, surprise)
        error = s2 * (z * x) @ np.linalg.solve(moments, z * x) + (x - z * x) @ a @ (x - z * x)
    if error >= prior:
        shift, error = 0.0, prior
        if weight >= 0 and np.linalg.eigvals(a @ moments).real.min() > -s2 / 2:
            gain = np.linalg.solve(a @ moments + s2 * one, a)
            shift, error = x @ gain @ surprise, s2 * x @ gain @ x
    credibility = 1 - error / prior if weight > 0 and error < prior else 0.0
    return {
        "weight": weight,
        "observed": math.fsum(y) / weight if weight > 0 else None,
        "credibility": float(credibility),
        "premium": float(x @ b + shift),
        "std_error": math.sqrt(prior * (1 - credibility)),
    }


def determined(moments):
    values = np.linalg.eigvalsh(moments)
    return values[0] > 1e-12 * values[-1]


def time_of(model, time):
    return period_of(model, time) * (MONTHS[model.period] / 12 if isinstance(time, datetime) else 1)


def terms(model, times):
    powers = np.vander(np.array(times, float) - model.centre, model.degree + 1, increasing=True)
    return powers if model.basis is None else powers @ np.transpose(model.basis)
