"""The cap on large losses: what it cuts off, and its choice by one-step-ahead deviance."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub, k_of
from stream_cred.models.estimation.deviance import FLOOR, NAMES, deviances, premiums_before
from stream_cred.models.estimation.doubt import widened
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import Panel
from stream_cred.models.estimation.structure import (
    Contracts,
    Estimator,
    Parts,
    Structure,
    estimate_structure,
)
from stream_cred.models.uncertainty import Uncertainty

QUANTILES = (0.999, 0.995, 0.99, 0.98, 0.95, 0.9, 0.75)  # of the amounts: the caps that are tried
RUNS = 5  # at most this many refits for each candidate
_LUCK = 2  # a lead of no more than this many standard errors may be chance
_TIE = 1e-9  # deviances this close, in proportion, are equal but for rounding


class Trial(NamedTuple):
    """How well one cap, or none, predicts the book."""

    cap: float | None
    quantile: float | None
    between: float
    deviance: float
    parts: Floats  # of the deviance, cell by cell

    def as_json(self, chosen: bool) -> dict[str, float | None]:
        return {
            "cap": self.cap,
            "quantile": self.quantile,
            "between": self.between,
            "deviance": self.deviance,
            "chosen": chosen,
        }


class _Fold(NamedTuple):
    """Masks of the cells to fit on, and of those to score."""

    past: Array
    ahead: Array


def excess_of(cells: Cells, capped: Cells) -> float:
    """All that the cap cut off, per unit of the book's net weight."""
    weight = cells.weight.sum()
    if weight <= 0:
        weight = np.maximum(cells.weight, 0).sum()
    return float(np.sum(cells.total - capped.total) / weight) if weight else 0.0


class Cuts(NamedTuple):
    """What a cap cut off a book, or a part of one."""

    amounts: int
    squares: float

    @classmethod
    def of(cls, panel: Panel, cap: float) -> "Cuts":
        sizes = np.abs(panel.experience.unordered["amount"])
        cut = sizes[sizes > cap] - cap
        return cls(len(cut), float(cut @ cut))


def with_excess(model: BuhlmannStraub, cuts: Cuts, book: Parts) -> Uncertainty | None:
    """The model's uncertainty, with that of its excess.

    The excess has a sampling error. And each contract's true excess grows with its capped mean, at
    a slope that lies between that for contracts which differ in how often they claim, and that for
    contracts which differ in how much.
    """
    k = k_of(model)

    def sums(part: Contracts) -> tuple[float, ...]:
        return len(part.weight), part.weight.sum(), np.sum(part.weight / (part.weight + k))

    contracts, weight, credibility = book(sums).sum(axis=0)
    if not (weight and cuts.amounts):
        return model.uncertainty
    mean = model.collective
    excess = abs(model.excess or 0.0)
    slope = 0.0
    if mean > 0:
        # The part of the mean that the capped amounts make. It is held to half, to bound the slope.
        at_cap = min((model.cap or 0.0) * cuts.amounts / weight, mean / 2)
        by_frequency = excess / mean
        by_severity = (excess + at_cap) / (mean - at_cap)
        slope = (by_frequency + by_severity) / 2
    shared = cuts.squares / weight**2 + slope**2 * model.between * credibility / contracts
    return widened(model.uncertainty, 1 + slope, math.sqrt(shared))


def choose_cap(
    panel: Panel,
    cells: Cells,
    estimate: Estimator,
    half_life: float | None,
    evidence: Evidence,
) -> float | None:
    """The cap whose premiums best predict each contract's next observation, uncapped."""
    amounts = panel.experience.unordered["amount"]
    amounts = amounts[amounts > 0]
    if not len(amounts) or not np.any(cells.total[cells.weight > 0] > 0):
        evidence.note("No cap is set, because the book has no losses to choose it by.")
        return None
    points = zip(np.quantile(amounts, QUANTILES).tolist(), QUANTILES, strict=True)
    quantiles = {cap: quantile for cap, quantile in points if cap < amounts.max()}
    folds = _folds(cells, estimate)
    trials = []
    for cap, quantile in [(None, None), *quantiles.items()]:
        capped = panel.cells(cap) if cap else cells
        between = estimate(capped).between
        # A candidate that ends with no credibility is scored as what it is: one rate for all.
        refit = estimate if between > 0 else _one_rate
        parts = _score(panel.target, cells, capped, folds, refit, half_life)
        trials.append(Trial(cap, quantile, between, float(parts.sum()), parts))
    best = _pick(trials)
    evidence.figures["candidates"] = [trial.as_json(chosen=trial is best) for trial in trials]
    evidence.note(_verdict(best, trials[0], NAMES[panel.target]))
    return best.cap


def _pick(trials: list[Trial]) -> Trial:
    """The trial of least deviance, unless it gives no credibility and leads by no more than luck.

    A few huge losses can decide the deviance, by whether they fell on contracts with low premiums.
    That is no evidence that all contracts are alike.
    """
    best = _least(trials)
    credible = [trial for trial in trials if trial.between > 0]
    if best.between > 0 or not credible:
        return best
    rival = _least(credible)
    gaps = rival.parts - best.parts
    if gaps.sum() <= _LUCK * gaps.std() * math.sqrt(len(gaps)):
        return rival
    return best


def _least(trials: list[Trial]) -> Trial:
    """The trial of least deviance. A tie goes to the first, which has the highest cap."""
    least = min(trial.deviance for trial in trials)
    return next(trial for trial in trials if trial.deviance <= least + _TIE * abs(least))


def _verdict(best: Trial, uncapped: Trial, name: str) -> str:
    if best.cap is None:
        return f"No cap is set, because none improves the one-step-ahead {name} deviance."
    cap = f"A cap of {figure(best.cap)}, the {best.quantile:.1%} point of the amounts,"
    if best.deviance < uncapped.deviance:
        return (
            f"{cap} predicts best: its one-step-ahead {name} deviance is "
            f"{1 - best.deviance / uncapped.deviance:.1%} below that of no cap."
        )
    return (
        f"{cap} predicts best of those that give any credibility. One rate for all has a lower "
        f"one-step-ahead {name} deviance, but by less than chance explains."
    )


def _folds(cells: Cells, estimate: Estimator) -> list[_Fold]:
    """Runs of periods to score, each under a structure that is fitted to its past.

    A structure fitted on the whole book would know the future: in a rising book, the excess over
    a cap would pass for a forecast of the trend. Too short a book leaves no other choice.
    """
    periods = np.unique(cells.period[cells.weight > 0])[1:]
    folds = []
    for run in np.array_split(periods, RUNS):
        if not len(run):
            continue
        past = cells.period < run[0]
        with suppress(InputError):  # the past is still too thin for a fit
            estimate(cells.where(past))
            folds.append(_Fold(past, ~past & (cells.period <= run[-1])))
    everything = np.ones(len(cells.period), bool)
    return folds or [_Fold(everything, everything)]


def _one_rate(cells: Cells) -> Structure:
    return estimate_structure(cells, within=0.0, between=0.0)


def _score(
    target: str,
    cells: Cells,
    capped: Cells,
    folds: list[_Fold],
    estimate: Estimator,
    half_life: float | None,
) -> Floats:
    """The deviance of each cell that a fold scores, under the structure of that fold's past."""
    seen = cells.weight > 0
    floor = FLOOR * np.maximum(cells.total[seen], 0).sum() / cells.weight[seen].sum()
    before = np.empty(len(seen))
    parts = []
    for past, ahead in folds:
        known = capped.where(past)
        structure = estimate(known)
        premiums_before(*capped, structure.collective, structure.k, half_life or math.inf, before)
        premium = np.maximum(before[ahead] + excess_of(cells.where(past), known), floor)
        parts.append(deviances(target, cells.total[ahead], cells.weight[ahead], premium))
    return np.concatenate(parts)
