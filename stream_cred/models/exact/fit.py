"""Fit exact credibility to a book by marginal likelihood, and say what the fit found."""

import math
from typing import Any

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.events.record import TARGETS, Periods
from stream_cred.hints import NAME, VALUE, Hint, Parameter
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.estimation.doubt import uncertainty_of
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, describe_credibility, figure
from stream_cred.models.estimation.observations import Panel, check_keys, observe_book
from stream_cred.models.estimation.structure import Structure, pearson_dispersion, summarise
from stream_cred.models.exact.families import COUNTING, SLACK, upper_mass
from stream_cred.models.exact.marginal import POWERS, Likelihood, Parameters, maximise
from stream_cred.models.exact.model import Exact, has_whole_totals
from stream_cred.models.uncertainty import Uncertainty

SUPPORTS = {
    "poisson": "zero or more",
    "negative-binomial": "zero or more",
    "binomial": "between zero and the weight",
    "gamma": "above zero",
    "inverse-gaussian": "above zero",
}
_SKEWED_PRIORS = ("gamma", "inverse-gaussian", "negative-binomial")
_RUNAWAY = 2  # under those, a collective so many times the highest contract's mean is not believed
_LEAST_RATIO = 1e-4  # a smaller likelihood ratio statistic is the search's own error
# Sums below these shares of the observations' own size are rounding alone.
_NO_VARIATION = 1e-24
_NO_SKEW = 1e-30
_AS_STRUCTURE = {"collective": "collective", "prior_weight": "between", "dispersion": "within"}


def fit_exact(experience: Experience, fixed: dict[str, Any]) -> Exact:
    """Estimate whatever `fixed` leaves open, the family included."""
    fixed = check_keys(fixed, Exact)
    evidence = Evidence({"method": "marginal likelihood"})
    if "family" not in fixed:
        fixed |= _natural_family(experience, fixed, evidence)
    if fixed.get("dispersion") == "auto":
        fixed["dispersion"] = _dispersion(experience, fixed)
    draft = _draft(fixed)
    known = {key: getattr(draft, key) for key in Parameters._fields if key in fixed}
    if draft.family in COUNTING:
        known["dispersion"] = draft.dispersion
    panel, cells = observe_book(
        experience,
        draft,
        evidence,
        repeats=None if "dispersion" in known else "dispersion",
        contracts=_contracts_needed(known),
    )
    cells = cells.where(cells.weight > 0)
    _check_support(panel, cells, draft)
    if draft.family == "normal" and _is_skewed(cells):
        evidence.caution(
            "The normal family is symmetric, and these totals are skewed and never negative, so "
            "its intervals will reach too low.",
            Hint(" Try {} {}.", Parameter("family", "poisson"), Parameter("dispersion", "auto")),
        )
    if len(known) == len(Parameters._fields):
        best = Parameters(**known)
    else:
        best = _estimate(_likelihood(draft.family, cells), known, evidence)
    if evidence.figures.get("likelihood_ratio") != 0:
        evidence.findings += describe_credibility(cells, best.prior_weight, draft.half_life)
    evidence.findings += _limits(draft.family, best)
    fitted = {**fixed, **best._asdict(), "uncertainty": _uncertainty(draft, best, cells, known)}
    return Exact(**fitted, evidence=evidence.as_json())


def _contracts_needed(known: dict[str, float]) -> int:
    """One for each of the collective and the prior weight that is open, and one for any fit."""
    if len(known) == len(Parameters._fields):
        return 0
    return max(len({"collective", "prior_weight"}.difference(known)), 1)


def _likelihood(family: str, cells: Cells) -> Likelihood:
    if family == "binomial":  # rounding may have put a total just above its weight
        cells = cells._replace(total=np.minimum(cells.total, cells.weight))
    return Likelihood(family, cells)


def _uncertainty(
    draft: Exact, best: Parameters, cells: Cells, known: dict[str, float]
) -> Uncertainty | None:
    """The uncertainty of the linear model with the same two variances, at the collective."""
    collective, prior_weight, dispersion = best
    within = dispersion * collective ** POWERS.get(draft.family, 1)
    if draft.family == "binomial":
        within *= 1 - collective
    elif draft.family == "negative-binomial":
        within *= 1 + collective
    structure = Structure(collective, within, within / prior_weight)
    return uncertainty_of(summarise(cells), structure, [_AS_STRUCTURE[key] for key in known])


def _is_skewed(cells: Cells) -> bool:
    """Whether the observations are never negative, and have a skewness above 1."""
    if not len(cells.total) or cells.total.min() < 0:
        return False
    ratios = cells.total / cells.weight
    gaps = (ratios - np.average(ratios, weights=cells.weight)) * np.sqrt(cells.weight)
    rounding = _NO_SKEW * np.mean(cells.total**2) ** 1.5
    return bool(np.mean(gaps**3) > np.mean(gaps**2) ** 1.5 + rounding)


def _cells_with_weight(experience: Experience, fixed: dict[str, Any]) -> Cells:
    cells = experience.cells(fixed["target"], Periods.of(fixed["period"], fixed.get("year_start")))
    return cells.where(cells.weight > 0)


def _dispersion(experience: Experience, fixed: dict[str, Any]) -> float:
    """Pearson's dispersion, for the Poisson family. The likelihood finds a continuous family's."""
    if fixed["family"] != "poisson":
        raise InputError("dispersion=auto is for the poisson family. Leave it out for this one.")
    cells = _cells_with_weight(experience, fixed)
    return pearson_dispersion(cells, 1) if np.any(cells.total > 0) else 1.0


def _draft(fixed: dict[str, Any]) -> Exact:
    """The fixed values among stand-ins for the rest, so that the model's own rules check them."""
    return Exact(**{"collective": 0.5, "prior_weight": 1.0, "dispersion": 1.0, **fixed})


def _fractions(totals: Floats) -> Array:
    return np.abs(totals - np.rint(totals)) > SLACK * np.maximum(np.abs(totals), 1)


def _natural_family(
    experience: Experience, fixed: dict[str, Any], evidence: Evidence
) -> dict[str, Any]:
    """The family that suits the book, as parameters to fix.

    It is Poisson for counts, gamma for what is always positive, a Poisson with a dispersion for
    what is skewed and sometimes zero, and normal for the rest.
    """
    cells = _cells_with_weight(experience, fixed)
    totals = cells.total
    name, _ = TARGETS[fixed["target"]]
    chosen = {}
    if name == "count" and np.all(totals >= 0) and not _fractions(experience.events[name]).any():
        family = "poisson"
        reason = "the observations are counts of claims"
    elif np.all(totals > 0):
        family = "gamma"
        reason = f"every observed {name} is above zero"
    elif fixed.get("dispersion", "auto") == "auto" and _is_skewed(cells):
        family = "poisson"
        chosen["dispersion"] = "auto"
        reason = (
            f"the {name} is skewed, sometimes zero and never negative; its dispersion is fitted"
        )
    else:
        family = "normal"
        reason = (
            f"the {name} is zero or less in {counted(int(np.sum(totals <= 0)), 'observation')}, "
            "and no other family allows this book's values"
        )
    evidence.note(
        f"The family is {family}, because {reason}.",
        Hint(" Choose another with {}.", Parameter("family", NAME)),
    )
    return chosen | {"family": family}


def _check_support(panel: Panel, cells: Cells, model: Exact) -> None:
    """Refuse a book with an observation that the family cannot give."""
    if model.family == "normal":
        return
    support = SUPPORTS[model.family]
    outside = cells.total < 0 if model.family in COUNTING else cells.total <= 0
    if model.family == "binomial":
        outside |= cells.total > cells.weight * (1 + SLACK)
    if has_whole_totals(model):
        support = f"whole and {support}"
        outside |= _fractions(cells.total)
    if outside.any():
        first = int(np.argmax(outside))
        total, weight = TARGETS[model.target]
        normal = Hint("{}", Parameter("family", "normal"), otherwise="the normal family")
        raise InputError(
            f"The {model.family} family needs totals that are {support}, but "
            f"{panel.name(cells, first)} has {total} "
            f"{cells.total[first]:.12g} on {weight} {cells.weight[first]:.12g} "
            f"({counted(int(outside.sum()), 'such observation')} in all). "
            f"Use {normal}, or the model buhlmann-straub: they take any total."
        )


def _check_estimable(likelihood: Likelihood, known: dict[str, float]) -> None:
    book = likelihood.book
    family = likelihood.family
    at_edge = not book.mean.any() or (family == "binomial" and np.all(book.mean == 1))
    if "collective" not in known and family in COUNTING and at_edge:
        state = "every trial is a claim" if book.mean.any() else "the book has no claims"
        raise InputError(
            f"The collective cannot be estimated, because {state}.{_fix_it('collective')}"
        )
    rounding = _NO_VARIATION * book.weight @ book.mean**2
    if "dispersion" not in known and book.squares.sum() <= rounding:
        raise InputError(
            "The dispersion cannot be estimated, because no contract's observations vary."
            f"{_fix_it('dispersion')}"
        )


def _fix_it(parameter: str) -> Hint:
    return Hint(" Fix it with {}.", Parameter(parameter, VALUE))


def _estimate(likelihood: Likelihood, known: dict[str, float], evidence: Evidence) -> Parameters:
    """Maximise the likelihood, and deal with a maximum that lies at infinity."""
    _check_estimable(likelihood, known)
    best = maximise(likelihood, known)
    means = likelihood.book.mean
    ran_away = likelihood.family in _SKEWED_PRIORS and best.collective > _RUNAWAY * means.max()
    if ran_away and "collective" not in known:
        known = {**known, "collective": float(means.mean())}
        best = maximise(likelihood, known)
        evidence.caution(
            f"The contracts differ too widely for the prior of the {likelihood.family} family: "
            "the likeliest collective lies above every contract's mean. It is set to the average "
            "of those means instead. The model buhlmann-straub assumes no such prior."
        )
    if "prior_weight" in known:
        return best
    _, heaviest = likelihood.weight_range
    alike = maximise(likelihood, {**known, "prior_weight": heaviest})
    ratio = 2 * (likelihood(best) - likelihood(alike))
    if ratio > _LEAST_RATIO:
        evidence.figures["likelihood_ratio"] = ratio
        evidence.note(
            f"Against one rate for all, the likelihood ratio statistic is {figure(ratio)}; "
            "above 2.7, contracts differ by more than chance at the 5% level."
        )
        return best
    evidence.figures["likelihood_ratio"] = 0.0
    evidence.caution(
        "The likelihood is highest when all contracts have one mean, so the prior weight is set "
        "so high that all get the collective premium.",
        Hint(
            " If a few large losses hide the differences, use the model buhlmann-straub with {}; "
            "or fix {}.",
            Parameter("cap", "auto"),
            Parameter("prior_weight", VALUE),
        ),
    )
    return alike


def _limits(family: str, best: Parameters) -> list[str]:
    """Where the fitted model is less than exact, or has no standard error."""
    collective, prior_weight, dispersion = best
    if family == "inverse-gaussian":
        t = math.sqrt(prior_weight / dispersion / collective)
        above = upper_mass(t, -t) / (t * math.erfc(-t / math.sqrt(2)) / 2) - 1
        return [
            "The inverse Gaussian prior fails the end-point condition of exact credibility, so "
            f"premiums lie above the posterior mean: by {abs(above):.2%} for a new contract. "
            "The posterior variance is infinite, so there is no standard error."
        ]
    if family in ("gamma", "negative-binomial") and prior_weight <= dispersion:
        return [
            "The variance between contracts is infinite, so a contract has no standard error "
            f"until its weight exceeds {figure(dispersion - prior_weight)}."
        ]
    return []
