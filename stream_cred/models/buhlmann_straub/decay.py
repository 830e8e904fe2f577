"""The half-life, and the k that goes with it, chosen by one-step-ahead deviance."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError
from stream_cred.models.buhlmann_straub.cap import excess_of
from stream_cred.models.estimation.deviance import FLOOR, deviances, premiums_before
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.estimation.structure import Structure, summarise

_HALF_LIVES = (math.inf, 8.0, 4.0, 2.0, 1.0, 0.5)
_MOST_CELLS = 200_000  # a larger book is sampled to judge the candidates


class Decay(NamedTuple):
    half_life: float | None
    k: float
    collective: float


def choose_decay(
    target: str, cells: Cells, capped: Cells, structure: Structure, fixed: dict[str, float]
) -> Decay:
    """Risks that drift inflate the variance within, so the k of the moments is too large for
    faded experience. The two are therefore chosen together, unless `between` is fixed.
    """
    periods = len(np.unique(cells.period[cells.weight > 0]))
    if periods < 2:
        raise InputError("half_life=auto needs two periods at least. Give a number instead.")
    half_lives = _HALF_LIVES if periods > 2 else _HALF_LIVES[:1]  # one step shows no fading
    book, excess = summarise(capped), excess_of(cells, capped)
    k = structure.within / structure.between if structure.between > 0 else math.inf
    ks = [k] if "between" in fixed else np.median(book.weight) * 2.0 ** np.arange(-8, 9)
    sample = cells.contract % math.ceil(len(cells.total) / _MOST_CELLS) == 0
    cells, capped = cells.where(sample), capped.where(sample)
    later = np.append(False, cells.contract[1:] == cells.contract[:-1])
    total, weight, before = cells.total[later], cells.weight[later], np.empty(len(later))
    floor = FLOOR * abs(structure.collective + excess)

    def candidate(half_life: float, k: float) -> tuple[float, Decay]:
        credibility = book.weight / (book.weight + k) if k < math.inf else book.weight
        collective = fixed.get("collective", float(np.average(book.mean, weights=credibility)))
        premiums_before(*capped, collective, k, half_life, before)
        premiums = np.maximum(before[later] + excess, floor)
        decay = Decay(half_life if half_life < math.inf else None, k, collective)
        return float(deviances(target, total, weight, premiums).sum()), decay

    tried = (candidate(half_life, float(k)) for half_life, k in product(half_lives, ks))
    return min(tried, key=lambda scored: scored[0])[1]
