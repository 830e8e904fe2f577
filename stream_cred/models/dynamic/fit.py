"""Fit dynamic credibility by how well it predicts each period from those before."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from stream_cred.errors import InputError, counted
from stream_cred.events.record import MONTHS, TARGETS
from stream_cred.jit.compile import Floats
from stream_cred.models.base import pack
from stream_cred.models.dynamic.level import forecast
from stream_cred.models.dynamic.model import MOST_LEVELS, Dynamic
from stream_cred.models.dynamic.sweep import PARAMETERS, Panel, Swept, sweep
from stream_cred.models.estimation.deviance import POWERS
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import check_keys, observe_book
from stream_cred.models.estimation.structure import estimate_structure

_MOST_CELLS = 100_000  # a larger book is sampled for the search
_FOUND = ("levels", "start", "sizes")  # these follow from the book, and cannot be fixed
# What is searched for. Each is a function of a z whose prior is standard normal, with z's start
# and bounds. Caution stays under 0.61: near 1 the cap is less than one claim.
_SEARCHED: dict[str, tuple[Callable[[float], float], float, tuple[float, float]]] = {
    "between": (lambda z: 0.25 * math.exp(2.5 * z), 0.0, (-5, 5)),
    "persistence": (lambda z: math.exp(-0.1 * z * z), 0.5, (-6, 6)),
    "elasticity": (lambda z: 0.1 * z, 0.0, (-10, 10)),
    "caution": (lambda z: math.exp(z - 1), 0.0, (-5, 0.5)),
}


def fit_dynamic(experience: Experience, fixed: dict[str, Any]) -> Dynamic:
    """Estimate whatever `fixed` leaves open."""
    fixed, evidence = check_keys(fixed, Dynamic), Evidence({"method": "one-step-ahead deviance"})
    for key in sorted(fixed.keys() & _FOUND):
        raise InputError(f'dynamic model: "{key}" follows from the book, so it cannot be fixed.')
    if experience.time_kind == "none":
        raise InputError("The dynamic model needs times, and the book has none. Use --time.")
    stand_ins = {"levels": [1.0], "start": 2000, "within": 1.0, "between": 1.0, "sizes": (1, 1, 1)}
    draft = Dynamic(**stand_ins | fixed)
    cells = observe_book(experience, draft, evidence, repeats=None, contracts=2)[1]
    cells = cells.where(cells.weight > 0)
    panel = Panel.of(cells)
    _check(experience, draft, cells, panel)

    known = {key: getattr(draft, key) for key in (*_SEARCHED, "within") if key in fixed}
    if experience.valued:  # the weight of a period that is part earned or immature is no size
        known.setdefault("elasticity", 0.0)
    if "within" not in known:
        known["within"] = _within(cells, POWERS[draft.target])
    least, most = np.quantile(panel.size, [0.01, 0.99]).tolist()
    sizes = least, min(max(math.exp(np.log(panel.size).mean()), least), most), most

    def run(values: dict[str, float], book: Panel) -> Swept:
        shared = dict(zip(("least", "typical", "most"), sizes, strict=True))
        target = list(TARGETS).index(draft.target)
        return sweep(pack(PARAMETERS, target=target, **shared, **known, **values), book)

    found = _search(run, _sample_of(cells, panel), POWERS[draft.target], known)
    swept = run(found, panel)
    step = MONTHS[draft.period] / 12 if experience.dated else 1.0
    fitted: dict[str, Any] = {**known, **found, **_levels(panel, swept), "load": swept.load}
    fitted |= {"start": float(panel.periods[0]) * step, "sizes": sizes, **_steady(cells)}
    model = Dynamic(**fitted | fixed)
    evidence.findings += _findings(model, panel)
    return model._with(evidence=evidence.as_json())


def _check(experience: Experience, draft: Dynamic, cells: Cells, panel: Panel) -> None:
    total, weight = TARGETS[draft.target]
    if not (cells.contract[1:] == cells.contract[:-1]).any():
        shorter = experience.dated and draft.period != "month"
        raise InputError(
            f"The dynamic model needs a contract with {weight} in two periods, and the book has "
            f"none. {'Try a shorter --period' if shorter else 'Add periods'}, or use the model "
            "buhlmann-straub."
        )
    if not panel.total.any():
        raise InputError(
            f"The dynamic model needs some {total} above zero to find the book's level, and there "
            "is none. Use the model buhlmann-straub."
        )
    if (span := int(panel.periods[-1] - panel.periods[0]) + 1) >= MOST_LEVELS:
        raise InputError(
            f"The book spans {counted(span, 'period')}, and the dynamic model takes fewer than "
            f"{MOST_LEVELS:,}. Check its first and last times, or use a longer --period."
        )


def _within(cells: Cells, power: float) -> float:
    """Pearson's dispersion about each contract's own mean, at the book's mean and over its square.
    If no contract with losses has two periods, it is taken about the book's mean.
    """
    total, weight = np.maximum(cells.total, 0), cells.weight
    mean = total.sum() / weight.sum()
    totals, weights = (np.bincount(cells.contract, each) for each in (total, weight))
    own = totals[cells.contract] / weights[cells.contract]
    if not (freedom := np.count_nonzero(own) - np.count_nonzero(totals)):
        own, freedom = np.full(len(own), mean), len(own) - 1
    squares = weight * (total / weight - own) ** 2 / np.where(own > 0, own, 1) ** power
    return max(float(squares.sum() / freedom / mean ** (2 - power)), 1e-12 * weight.mean())


def _sample_of(cells: Cells, whole: Panel) -> Panel:
    """Every so many contracts of a large book, unless those have too little to judge by."""
    if (every := math.ceil(len(cells.weight) / _MOST_CELLS)) == 1:
        return whole
    some = Panel.of(cells.where(cells.contract % every == 0))
    return some if len(some.periods) > 1 and np.count_nonzero(some.total) >= 1000 else whole


def _search(
    run: Callable[[dict[str, float], Panel], Swept],
    panel: Panel,
    power: float,
    known: dict[str, float],
) -> dict[str, float]:
    """The least deviance, in units of the dispersion, plus the sum of the squares of the z."""
    free = {key: how for key, how in _SEARCHED.items() if key not in known}

    def values(zs: Floats) -> dict[str, float]:
        return {key: how[0](z) for (key, how), z in zip(free.items(), zs.tolist(), strict=True)}

    start = np.array([how[1] for how in free.values()])
    first, later = run(values(start), panel), slice(panel.starts[1], None)
    rates = first.forecasts * np.repeat(first.periods["level"], np.diff(panel.starts)) * first.load
    misses = panel.weight * (panel.total / panel.weight - rates) ** 2 / rates**power
    base, dispersion = _deviance(panel, first.forecasts, power), misses[later].mean()
    if not (free and dispersion > 0):
        return values(start)

    def cost(zs: Floats) -> float:
        deviance = _deviance(panel, run(values(zs), panel).forecasts, power)
        return (deviance - base) / dispersion + zs @ zs

    bounds, options = [how[2] for how in free.values()], {"maxiter": 40, "ftol": 1e-4, "eps": 1e-5}
    return values(minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options).x)


def _deviance(panel: Panel, forecasts: Floats, power: float) -> float:
    """From the second period on, up to a constant. Each period is given its best level, so that
    a shock to the whole book does not count.
    """
    starts, later = panel.starts[1:-1] - panel.starts[1], slice(panel.starts[1], None)
    total, weight, forecasts = panel.total[later], panel.weight[later], forecasts[later]
    if power == 2:  # the gamma deviance leaves out totals of zero
        weight = weight * (total > 0)
    ours, theirs = total * forecasts ** (1 - power), weight * forecasts ** (2 - power)
    observed, expected = np.add.reduceat(ours, starts), np.add.reduceat(theirs, starts)
    if power == 1.5:
        return float(8 * np.sqrt(observed * expected).sum())
    seen = observed > 0
    levels = np.log(observed[seen] / expected[seen])
    if power == 1:
        return float(-2 * (observed[seen] @ levels + total @ np.log(forecasts)))
    return float(2 * (expected[seen] @ levels + weight @ np.log(forecasts)))


def _levels(panel: Panel, swept: Swept) -> dict[str, Any]:
    """A level for every period of the book and the next, with those of any gaps filled in."""
    found, cells = swept.periods, np.diff(panel.starts)
    dispersion = found["pearson"][1:].sum() / max(np.sum(cells[1:] - 1), 1)
    noises = np.maximum(found["observed"], found["modelled"] * dispersion)
    level, growth, error = forecast(panel.periods, found["level"], noises)
    every = np.arange(panel.periods[0], panel.periods[-1] + 1)
    levels = np.exp(np.interp(every, panel.periods, np.log(found["level"])))
    levels = np.append(levels, level).clip(1e-30, 1e30)
    steepest = math.exp(99 / len(levels))
    growth = min(max(1 + growth, 1 / steepest), steepest) - 1
    return {"levels": levels.tolist(), "growth": growth, "level_error": error}


def _steady(cells: Cells) -> dict[str, float]:
    """The Bühlmann-Straub model of the blend. Without credibility, its k is beyond any weight."""
    collective, within, between = estimate_structure(cells)
    k = within / between if between > 0 else math.inf
    return {"collective": collective, "k": min(k, 1e12 * float(cells.weight.sum()))}


def _findings(model: Dynamic, panel: Panel) -> list[str]:
    *_, last, coming = (model.load * level for level in model.levels)
    lasting = "does not fade"
    if model.persistence < 0.999:
        half = math.log(0.5) / math.log(max(model.persistence, 1e-9))
        lasting = f"fades by half in {figure(half)} periods"
    findings = [
        f"The book's level is forecast to move by {coming / last - 1:+.1%} from its last period, "
        f"with a standard error of {model.level_error:.1%}.",
        f"A contract's difference from the book {lasting}.",
    ]
    if len(panel.periods) < 4:
        findings.append(
            f"With {len(panel.periods)} periods the book says little of how risks change, so the "
            "parameters stay near their usual values."
        )
    return findings
