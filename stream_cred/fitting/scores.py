"""How well premiums predicted what was then observed."""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Array, Floats
from stream_cred.models.estimation.deviance import POWERS, deviances
from stream_cred.models.estimation.experience import Cells

_TIE_DECIMALS = 12  # relative premiums that agree to so many are equal but for rounding


class Gap(NamedTuple):
    """One model's deviance less another's. Contracts are the independent units of its error."""

    size: float
    std_error: float


def by_contract(target: str, actual: Cells, premiums: Floats) -> Floats:
    """Each contract's deviance."""
    by_cell = deviances(target, actual.total, actual.weight, premiums)
    return np.bincount(_ranks(actual.contract), by_cell).astype(float)


def at_best_levels(target: str, actual: Cells, premiums: Floats) -> Floats:
    """The premiums, times the factor for each period that hindsight would choose."""
    period = _ranks(actual.period)
    power = POWERS[target]
    total = np.maximum(actual.total, 0)
    weight = actual.weight
    if target == "severity":  # its deviance leaves out the cells without a positive total
        weight = np.where(total > 0, weight, 0.0)
    with np.errstate(all="ignore"):
        observed = np.bincount(period, total * premiums ** (1 - power))
        expected = np.bincount(period, weight * premiums ** (2 - power))
        factors = observed / expected
    return premiums * np.nan_to_num(factors)[period]


def gap(ours: Floats, theirs: Floats) -> Gap:
    """Between two models' deviances by contract."""
    with np.errstate(invalid="ignore"):
        gaps = ours - theirs
        return Gap(float(gaps.sum()), float(gaps.std() * math.sqrt(len(gaps))))


def squared_error(actual: Cells, premiums: Floats) -> float:
    misses = actual.total / actual.weight - premiums
    return float(np.average(misses**2, weights=actual.weight))


def gini(actual: Cells, premiums: Floats) -> float:
    """Twice the area under the diagonal and over the Lorenz curve of totals, in order of premium.

    Premiums are taken relative to their period's mean, and equal ones are one step.
    """
    period = _ranks(actual.period)
    means = np.bincount(period, actual.weight * premiums) / np.bincount(period, actual.weight)
    steps = _ranks((premiums / means[period]).round(_TIE_DECIMALS))
    weight = np.bincount(steps, actual.weight)
    total = np.bincount(steps, actual.total)
    if total.sum() <= 0:
        return math.nan
    twice_the_area = np.sum(weight * (2 * total.cumsum() - total))  # under the curve
    return float(1 - twice_the_area / weight.sum() / total.sum())


def _ranks(values: Array) -> Array:
    """The place of each among the distinct values, in rising order."""
    _, ranks = np.unique(values, return_inverse=True)
    return ranks
