"""How well premiums predicted what was then observed."""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats
from stream_cred.models.estimation.deviance import POWERS, deviances
from stream_cred.models.estimation.experience import Cells


class Gap(NamedTuple):
    """One model's deviance less another's. Contracts are the independent units of its error."""

    size: float
    std_error: float


def by_contract(target: str, actual: Cells, premiums: Floats) -> Floats:
    parts = deviances(target, actual.total, actual.weight, premiums)
    return np.bincount(np.unique(actual.contract, return_inverse=True)[1], parts).astype(float)


def at_best_levels(target: str, actual: Cells, premiums: Floats) -> Floats:
    """The premiums, times the factor for each period that hindsight would choose."""
    period, power = np.unique(actual.period, return_inverse=True)[1], POWERS[target]
    total = np.maximum(actual.total, 0)
    weight = actual.weight * (total > 0) if target == "severity" else actual.weight
    with np.errstate(all="ignore"):
        observed = np.bincount(period, total * premiums ** (1 - power))
        factors = observed / np.bincount(period, weight * premiums ** (2 - power))
    return premiums * np.nan_to_num(factors)[period]


def gap(ours: Floats, theirs: Floats) -> Gap:
    with np.errstate(invalid="ignore"):
        gaps = ours - theirs
        return Gap(float(gaps.sum()), float(gaps.std() * math.sqrt(len(gaps))))


def squared_error(actual: Cells, premiums: Floats) -> float:
    return float(np.average((actual.total / actual.weight - premiums) ** 2, weights=actual.weight))


def gini(actual: Cells, premiums: Floats) -> float:
    """Twice the area under the diagonal and over the Lorenz curve of totals, in order of premium.
    Premiums are taken relative to their period's mean, and equal ones are one step.
    """
    period = np.unique(actual.period, return_inverse=True)[1]
    level = np.bincount(period, actual.weight * premiums) / np.bincount(period, actual.weight)
    steps = np.unique((premiums / level[period]).round(12), return_inverse=True)[1]
    weight, total = (np.bincount(steps, column) for column in (actual.weight, actual.total))
    if total.sum() <= 0:
        return math.nan
    return float(1 - np.sum(weight * (2 * total.cumsum() - total)) / weight.sum() / total.sum())
