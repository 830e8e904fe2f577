"""Fit dynamic credibility by how well it predicts each period from those before."""

import math
from typing import Any

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.events.record import MONTHS, TARGETS
from stream_cred.hints import Column, Hint, Option
from stream_cred.models.base import pack
from stream_cred.models.dynamic.formula import HEAD
from stream_cred.models.dynamic.level import forecast
from stream_cred.models.dynamic.model import MOST_LEVELS, Dynamic
from stream_cred.models.dynamic.search import SEARCHED, Search
from stream_cred.models.dynamic.sweep import Panel, Swept, sweep
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.balance import RATIO
from stream_cred.models.estimation.deviance import POWERS
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import check_keys, observe_book
from stream_cred.models.estimation.structure import estimate_structure, pearson_dispersion
from stream_cred.models.uncertainty import Uncertainty

_MOST_CELLS = 100_000  # a larger book is sampled for the search
_SURE = 30_000  # cells, past which the doubt about the parameters adds next to nothing
_STAND_INS: dict[str, Any] = {
    "levels": [1],
    "start": 2000,
    "within": 1,
    "between": 1,
    "sizes": [1] * 3,
}
_FOUND = ("levels", "start", "sizes")  # these follow from the book, and cannot be fixed


def fit_dynamic(experience: Experience, fixed: dict[str, Any]) -> Dynamic:
    """Estimate whatever `fixed` leaves open."""
    fixed, evidence = check_keys(fixed, Dynamic), Evidence({"method": "one-step-ahead deviance"})
    for key in sorted(fixed.keys() & _FOUND):
        raise InputError(f'dynamic model: "{key}" follows from the book, so it cannot be fixed.')
    if experience.time_kind == "none":
        name_them = Hint(" Use {}.", Column("time"))
        raise InputError(f"The dynamic model needs times, and the book has none.{name_them}")
    draft = Dynamic(**_STAND_INS | fixed)
    cells = observe_book(experience, draft, evidence, repeats=None, contracts=2)[1]
    cells = cells.where(cells.weight > 0)
    panel = Panel.of(cells)
    _check(experience, draft, cells, panel)

    known = {key: getattr(draft, key) for key in (*SEARCHED, "within") if key in fixed}
    if experience.valued:  # the weight of a period that is part earned or immature is no size
        known.setdefault("elasticity", 0.0)
    if "within" not in known:
        known["within"] = _within(cells, POWERS[draft.target])
    least, most = np.quantile(panel.size, [0.01, 0.99]).tolist()
    sizes = least, min(max(math.exp(np.log(panel.size).mean()), least), most), most

    def run(values: dict[str, float], book: Panel) -> Swept:
        shared = dict(zip(("least", "typical", "most"), sizes, strict=True))
        target = list(TARGETS).index(draft.target)
        return sweep(pack(HEAD, target=target, **shared, **known, **values), book)

    search = Search(run, _sample_of(cells, panel), POWERS[draft.target], known)
    found = search.values()
    swept = run(found, panel)
    step = MONTHS[draft.period] / 12 if experience.dated else 1.0
    fitted: dict[str, Any] = {**known, **found, **_levels(panel, swept), "load": swept.load}
    fitted |= {"start": float(panel.periods[0]) * step, "sizes": sizes, **_steady(cells)}
    if len(panel.weight) <= _SURE:
        fitted["uncertainty"] = Uncertainty(shared=search.added_variance() ** 0.5, relative=True)
    model = Dynamic(**fitted | fixed)
    share = swept.posterior * model.load / panel.total.sum()
    evidence.figures[RATIO] = float(share + model.blend * (1 - share))  # the other part balances
    evidence.findings += _findings(model, panel)
    return model._with(evidence=evidence.as_json())


def _check(experience: Experience, draft: Dynamic, cells: Cells, panel: Panel) -> None:
    total, weight = TARGETS[draft.target]
    if not (cells.contract[1:] == cells.contract[:-1]).any():
        remedy = advice.get_more_periods(draft._periods, experience.dated)
        raise InputError(
            f"The dynamic model needs a contract with {weight} in two periods, and the book has "
            f"none. {remedy}, or use the model buhlmann-straub."
        )
    if not panel.total.any():
        raise InputError(
            f"The dynamic model needs some {total} above zero to find the book's level, and there "
            "is none. Use the model buhlmann-straub."
        )
    if (span := int(panel.periods[-1] - panel.periods[0]) + 1) >= MOST_LEVELS:
        or_lengthen = Hint(", or use a longer {}", Option("period"))
        raise InputError(
            f"The book spans {counted(span, 'period')}, and the dynamic model takes fewer than "
            f"{MOST_LEVELS:,}. Check its first and last times{or_lengthen}."
        )


def _within(cells: Cells, power: float) -> float:
    """Pearson's dispersion, at the book's mean and over its square.

    That is too low where claims are rare, since a contract's own mean then rests on its one claim.
    The soft cap would fall below a claim, and the level to nothing. But random claims give at least
    the weight that passes between one and the next, and amounts that vary as much as an
    exponential's give twice that.
    """
    mean = np.maximum(cells.total, 0).sum() / cells.weight.sum()
    between_claims = cells.weight[cells.total <= 0].sum() / np.count_nonzero(cells.total > 0)
    least = between_claims * (2 if power > 1 else 1)
    return float(max(pearson_dispersion(cells, power) / mean ** (2 - power), least))


def _sample_of(cells: Cells, whole: Panel) -> Panel:
    """Every so many contracts of a large book, unless those have too little to judge by."""
    if (every := math.ceil(len(cells.weight) / _MOST_CELLS)) == 1:
        return whole
    kept = cells.where(cells.contract % every == 0)
    some = Panel.of(kept._replace(contract=kept.contract // every))
    return some if len(some.periods) > 1 and np.count_nonzero(some.total) >= 1000 else whole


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
