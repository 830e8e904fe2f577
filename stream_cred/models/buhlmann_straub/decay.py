"""The half-life, and the k that goes with it, chosen by one-step-ahead deviance."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError
from stream_cred.models.buhlmann_straub.cap import excess_of
from stream_cred.models.estimation.deviance import FLOOR, deviance, premiums_before
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.estimation.structure import Structure, summarise

_HALF_LIVES = (None, 8.0, 4.0, 2.0, 1.0, 0.5)  # no decay stands first, to win ties
_K_OVER_MEDIAN_WEIGHT = 2.0 ** np.arange(-8, 9)
_MOST_CELLS = 200_000  # a larger book is sampled to judge the candidates


class Decay(NamedTuple):
    half_life: float | None
    k: float
    collective: float


def choose_decay(
    target: str, cells: Cells, capped: Cells, structure: Structure, fixed: dict[str, float]
) -> Decay:
    """The half-life and the k that best predict each period from those before.

    Risks that drift inflate the variance within, so the k of the moments is too large for faded
    experience. The two are therefore chosen together, unless `between` is fixed.
    """
    periods = len(np.unique(cells.period[cells.weight > 0]))
    if periods < 2:
        raise InputError("half_life=auto needs two periods at least. Give a number instead.")
    half_lives = _HALF_LIVES if periods > 2 else _HALF_LIVES[:1]  # one step shows no fading
    book = summarise(capped)
    excess = excess_of(cells, capped)
    floor = FLOOR * abs(structure.collective + excess)
    if "between" in fixed:
        ks = [float(structure.k)]
    else:
        ks = (np.median(book.weight) * _K_OVER_MEDIAN_WEIGHT).tolist()

    every = math.ceil(len(cells.total) / _MOST_CELLS)
    sample = cells.contract % every == 0
    cells = cells.where(sample)
    capped = capped.where(sample)
    has_past = np.append(False, cells.contract[1:] == cells.contract[:-1])
    scored = cells.where(has_past)
    before = np.empty(len(has_past))

    def candidate(half_life: float | None, k: float) -> Decay:
        credibility = book.weight / (book.weight + k) if k < math.inf else book.weight
        collective = fixed.get("collective", float(np.average(book.mean, weights=credibility)))
        return Decay(half_life, k, collective)

    def deviance_of(decay: Decay) -> float:
        premiums_before(*capped, decay.collective, decay.k, decay.half_life or math.inf, before)
        premiums = np.maximum(before[has_past] + excess, floor)
        return deviance(target, scored.total, scored.weight, premiums)

    candidates = (candidate(half_life, k) for half_life, k in product(half_lives, ks))
    return min(candidates, key=deviance_of)
