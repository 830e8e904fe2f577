"""Fit dynamic credibility by how well it predicts each period from those before."""

import math
from typing import Any

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.events.record import TARGETS
from stream_cred.hints import Column, Hint, Option
from stream_cred.models.base import pack
from stream_cred.models.dynamic.formula import HEAD
from stream_cred.models.dynamic.level import forecast
from stream_cred.models.dynamic.model import (
    LEAST_SIZE,
    MOST_LEVELS,
    MOST_LOG_GROWTH,
    MOST_SIZE,
    Dynamic,
)
from stream_cred.models.dynamic.search import SEARCHED, Search
from stream_cred.models.dynamic.sweep import Panel, Swept, sweep
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.balance import RATIO
from stream_cred.models.estimation.deviance import POWERS
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import check_keys, observe_book
from stream_cred.models.estimation.structure import estimate_structure, pearson_dispersion
from stream_cred.models.shared.time_scale import period_length
from stream_cred.models.uncertainty import Uncertainty

_MOST_CELLS = 100_000  # a larger book is sampled for the search
_LEAST_LOSSES = 1000  # cells with losses, that such a sample needs
_SURE = 30_000  # cells, past which the doubt about the parameters adds next to nothing
_FEW_PERIODS = 4  # with fewer, the search hardly leaves its priors
_SIZE_QUANTILES = (0.01, 0.99)  # the elasticity is not carried on to sizes beyond these
_ENDLESS_K = 1e12  # times the book's weight: a k that gives no credibility, and that JSON can hold
_LASTING = 0.999  # a persistence from here up is reported as no fading
_FLEETING = 1e-9  # and a smaller one than this as this, which has a logarithm
_STAND_INS: dict[str, Any] = {
    "levels": [1],
    "start": 2000,
    "within": 1,
    "between": 1,
    "sizes": [1] * 3,
}
_FOUND = ("levels", "sizes", "start")  # these follow from the book, and cannot be fixed


def fit_dynamic(experience: Experience, fixed: dict[str, Any]) -> Dynamic:
    """Estimate whatever `fixed` leaves open."""
    fixed = check_keys(fixed, Dynamic)
    evidence = Evidence({"method": "one-step-ahead deviance"})
    for key in _FOUND:
        if key in fixed:
            raise InputError(
                f'dynamic model: "{key}" follows from the book, so it cannot be fixed.'
            )
    if experience.time_kind == "none":
        name_them = Hint(" Use {}.", Column("time"))
        raise InputError(f"The dynamic model needs times, and the book has none.{name_them}")
    draft = Dynamic(**_STAND_INS | fixed)
    _, cells = observe_book(experience, draft, evidence, repeats=None, contracts=2)
    cells = cells.where(cells.weight > 0)
    panel = Panel.of(cells)
    _check(experience, draft, cells, panel)

    power = POWERS[draft.target]
    known = {key: getattr(draft, key) for key in (*SEARCHED, "within") if key in fixed}
    if experience.valued:  # the weight of a period that is part earned or immature is no size
        known.setdefault("elasticity", 0.0)
    if "within" not in known:
        known["within"] = _within(cells, power)
    least, typical, most = _sizes(panel)
    target = list(TARGETS).index(draft.target)

    def run(values: dict[str, float], book: Panel) -> Swept:
        head = pack(HEAD, target=target, least=least, typical=typical, most=most, **known, **values)
        return sweep(head, book)

    search = Search(run, _sample_of(cells, panel), power, known)
    searched = search.values()
    swept = run(searched, panel)
    fitted: dict[str, Any] = {
        **known,
        **searched,
        **_levels(panel, swept),
        **_steady(cells),
        "load": swept.load,
        "start": float(panel.periods[0]) * period_length(draft.period, experience.dated),
        "sizes": (least, typical, most),
    }
    if len(panel.weight) <= _SURE:
        fitted["uncertainty"] = Uncertainty(shared=search.added_variance() ** 0.5, relative=True)
    model = Dynamic(**fitted | fixed)

    # The filter's premiums over the losses. The part that is Bühlmann-Straub balances by itself.
    share = swept.posterior * model.load / panel.total.sum()
    evidence.figures[RATIO] = float(share + model.blend * (1 - share))
    evidence.findings += _findings(model, panel)
    return model._with(evidence=evidence.as_json())


def _sizes(panel: Panel) -> tuple[float, float, float]:
    """The least, the typical and the greatest size that the elasticity holds for."""
    least, most = np.quantile(panel.size, _SIZE_QUANTILES).tolist()
    geometric_mean = math.exp(np.log(panel.size).mean())
    return least, min(max(geometric_mean, least), most), most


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
    span = int(panel.periods[-1] - panel.periods[0]) + 1
    if span >= MOST_LEVELS:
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
    least = between_claims if power == POWERS["frequency"] else 2 * between_claims
    return float(max(pearson_dispersion(cells, power) / mean ** (2 - power), least))


def _sample_of(cells: Cells, whole: Panel) -> Panel:
    """Every so many contracts of a large book, unless those have too little to judge by."""
    every = math.ceil(len(cells.weight) / _MOST_CELLS)
    if every == 1:
        return whole
    kept = cells.where(cells.contract % every == 0)
    sample = Panel.of(kept._replace(contract=kept.contract // every))
    if len(sample.periods) > 1 and np.count_nonzero(sample.total) >= _LEAST_LOSSES:
        return sample
    return whole


def _levels(panel: Panel, swept: Swept) -> dict[str, Any]:
    """A level for every period of the book and the next, with those of any gaps filled in."""
    found = swept.periods
    cells = np.diff(panel.starts)
    dispersion = found["pearson"][1:].sum() / max(np.sum(cells[1:] - 1), 1)
    noises = np.maximum(found["observed"], found["modelled"] * dispersion)
    level, growth, error = forecast(panel.periods, found["level"], noises)
    every = np.arange(panel.periods[0], panel.periods[-1] + 1)
    levels = np.exp(np.interp(every, panel.periods, np.log(found["level"])))
    levels = np.append(levels, level).clip(LEAST_SIZE, MOST_SIZE)
    steepest = math.exp((MOST_LOG_GROWTH - 1) / len(levels))  # safely inside the model's limit
    growth = min(max(1 + growth, 1 / steepest), steepest) - 1
    return {"levels": levels.tolist(), "growth": growth, "level_error": error}


def _steady(cells: Cells) -> dict[str, float]:
    """The Bühlmann-Straub model of the blend. Without credibility, its k is beyond any weight."""
    structure = estimate_structure(cells)
    k = min(structure.k, _ENDLESS_K * float(cells.weight.sum()))
    return {"collective": structure.collective, "k": k}


def _findings(model: Dynamic, panel: Panel) -> list[str]:
    last = model.load * model.levels[-2]
    coming = model.load * model.levels[-1]
    lasting = "does not fade"
    if model.persistence < _LASTING:
        half = math.log(0.5) / math.log(max(model.persistence, _FLEETING))
        lasting = f"fades by half in {figure(half)} periods"
    findings = [
        f"The book's level is forecast to move by {coming / last - 1:+.1%} from its last period, "
        f"with a standard error of {model.level_error:.1%}.",
        f"A contract's difference from the book {lasting}.",
    ]
    if len(panel.periods) < _FEW_PERIODS:
        findings.append(
            f"With {len(panel.periods)} periods the book says little of how risks change, so the "
            "parameters stay near their usual values."
        )
    return findings
