"""The cap on large losses: what it cuts off, and its choice by one-step-ahead deviance."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stream_cred.fitting.deviance import NAMES, deviance
from stream_cred.fitting.experience import Cells
from stream_cred.fitting.panel import Evidence, Panel, figure
from stream_cred.fitting.structure import Structure
from stream_cred.jit import Array, Floats, kernel

QUANTILES = (0.999, 0.995, 0.99, 0.98, 0.95, 0.9, 0.75)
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
    estimate: Callable[[Cells], Structure],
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
    rows: list[dict[str, Any]] = []
    for cap in (None, *(cap for cap in quantiles if cap < amounts.max())):
        capped = panel.cells(cap) if cap else cells
        structure = estimate(capped)
        rows.append(
            {
                "cap": cap,
                "quantile": quantiles[cap] if cap else None,
                "between": structure.between,
                "deviance": _score(panel.target, cells, capped, structure, half_life or math.inf),
            }
        )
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


def _score(
    target: str, cells: Cells, capped: Cells, structure: Structure, half_life: float
) -> float:
    k = structure.within / structure.between if structure.between > 0 else math.inf
    premium = np.empty(len(cells.total))
    _premiums_before(*capped, structure.collective, k, half_life, premium)
    seen = cells.weight > 0
    floor = FLOOR * np.maximum(cells.total[seen], 0).sum() / cells.weight[seen].sum()
    premium = np.maximum(premium + excess_of(cells, capped), floor)
    return deviance(target, cells.total, cells.weight, premium)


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
