"""The cap on large losses: what it cuts off, and its choice by one-step-ahead deviance."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from stream_cred.errors import InputError
from stream_cred.fitting.deviance import NAMES, deviance
from stream_cred.fitting.experience import Cells
from stream_cred.fitting.panel import Evidence, Panel, figure
from stream_cred.fitting.structure import Estimator, Structure, estimate_structure
from stream_cred.jit import Array, Floats, kernel

QUANTILES = (0.999, 0.995, 0.99, 0.98, 0.95, 0.9, 0.75)
RUNS = 5  # at most this many refits for each candidate
FLOOR = 1e-3  # recoveries can take a premium below zero: it is scored at this share of the mean


def excess_of(cells: Cells, capped: Cells) -> float:
    """All that the cap cut off, per unit of the book's net weight."""
    weight = cells.weight.sum()
    if weight <= 0:
        weight = np.maximum(cells.weight, 0).sum()
    return float(np.sum(cells.total - capped.total) / weight) if weight else 0.0


def choose_cap(
    panel: Panel,
    cells: Cells,
    estimate: Estimator,
    half_life: float | None,
    evidence: Evidence,
) -> float | None:
    """The cap whose premiums best predict each contract's next observation, uncapped."""
    amounts = panel.experience.events["amount"]
    amounts = amounts[amounts > 0]
    if not len(amounts) or not np.any(cells.total[cells.weight > 0] > 0):
        evidence.findings.append("No cap is set, because the book has no losses to choose it by.")
        return None
    quantiles = dict(zip(np.quantile(amounts, QUANTILES).tolist(), QUANTILES, strict=True))
    seen, folds = cells.weight > 0, _folds(cells, estimate)
    floor = FLOOR * np.maximum(cells.total[seen], 0).sum() / cells.weight[seen].sum()
    rows: list[dict[str, Any]] = []
    for cap in (None, *(cap for cap in quantiles if cap < amounts.max())):
        capped, score = panel.cells(cap) if cap else cells, 0.0
        between = estimate(capped).between
        # A candidate that ends with no credibility is scored as what it is: one rate for all.
        refit = estimate if between > 0 else _one_rate
        for past, ahead in folds:
            premium = np.maximum(_predict(cells, capped, past, refit, half_life)[ahead], floor)
            score += deviance(panel.target, cells.total[ahead], cells.weight[ahead], premium)
        place = {"cap": cap, "quantile": quantiles[cap] if cap else None}
        rows.append({**place, "between": between, "deviance": score})
    # Deviances that differ by rounding alone are a tie, which goes to the highest cap.
    least = min(row["deviance"] for row in rows)
    best = next(row for row in rows if row["deviance"] <= least * (1 + 1e-9))
    evidence.figures["candidates"] = [{**row, "chosen": row is best} for row in rows]
    evidence.findings.append(_verdict(best, rows[0], NAMES[panel.target]))
    return best["cap"]


def _verdict(best: dict[str, Any], uncapped: dict[str, Any], name: str) -> str:
    if best is uncapped:
        return f"No cap is set, because none lowers the one-step-ahead {name} deviance."
    return (
        f"A cap of {figure(best['cap'])}, the {best['quantile']:.1%} point of the amounts, "
        f"predicts best: its one-step-ahead {name} deviance is "
        f"{1 - best['deviance'] / uncapped['deviance']:.1%} below that of no cap."
    )


def _folds(cells: Cells, estimate: Estimator) -> list[tuple[Array, Array]]:
    """Masks of the cells to fit on and of those to score: runs of periods, each after its past.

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
            folds.append((past, ~past & (cells.period <= run[-1])))
    everything = np.ones(len(cells.period), bool)
    return folds or [(everything, everything)]


def _one_rate(cells: Cells) -> Structure:
    return estimate_structure(cells, within=0.0, between=0.0)


def _predict(
    cells: Cells, capped: Cells, past: Array, estimate: Estimator, half_life: float | None
) -> Floats:
    """Each cell's premium from its contract's earlier cells, under the structure of `past`."""
    known = capped.where(past)
    collective, within, between = estimate(known)
    k = within / between if between > 0 else math.inf
    premium = np.empty(len(past))
    _premiums_before(*capped, collective, k, half_life or math.inf, premium)
    return premium + excess_of(cells.where(past), known)


@kernel
def _premiums_before(
    contracts: Array,
    periods: Floats,
    totals: Floats,
    weights: Floats,
    collective: float,
    k: float,
    half_life: float,
    out: Floats,
) -> None:
    """Each cell's premium from its contract's earlier cells alone."""
    total = weight = 0.0
    for cell in range(len(out)):
        if cell == 0 or contracts[cell] != contracts[cell - 1]:
            total = weight = 0.0
        elif periods[cell] > periods[cell - 1]:
            remains = 2.0 ** ((periods[cell - 1] - periods[cell]) / half_life)
            total, weight = total * remains, weight * remains
        out[cell] = collective
        if weight >= 0 and k + weight > 0:
            out[cell] += (total - weight * collective) / (k + weight)
        total, weight = total + totals[cell], weight + weights[cell]
