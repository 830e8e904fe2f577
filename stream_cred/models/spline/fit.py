"""Fit the spline model from the moments of log claims, which exist in every family."""

import math
from typing import Any

import numpy as np
from scipy import optimize, special

from stream_cred.errors import InputError, counted
from stream_cred.hints import Hint, Parameter
from stream_cred.jit.compile import Array
from stream_cred.models.base import CREDIBILITY
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.claims import (
    cells_of,
    figures_after,
    log_uncertainty,
    observed_claims,
)
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import check_keys
from stream_cred.models.estimation.structure import Structure, estimate_structure
from stream_cred.models.spline.model import (
    LEAST_MONEY,
    LEAST_VARIANCE,
    MOST_MONEY,
    Spline,
    family_of,
    keys_of,
)

REACH = 3.0  # standard deviations of ln T, each way, that a fitted interval covers


def fit_spline(experience: Experience, fixed: dict[str, Any]) -> Spline:
    """Estimate whatever `fixed` leaves open. It may also hold `curvature`, with `claims`."""
    fixed = {"family": "lognormal", **check_keys(fixed, Spline, "curvature", "claims")}
    bound, claims = fixed.pop("curvature", None), fixed.pop("claims", None)
    if bound is None and claims is not None:
        raise InputError('spline model: "claims" says where "curvature" is measured. Give both.')
    if bound is not None and fixed.get("penalty"):
        raise InputError('spline model: "curvature" chooses the penalty, so set "penalty" to 0.')
    draft = _draft(fixed)
    events = observed_claims(experience, draft, positive=True)
    counts = np.bincount(events["contract"])
    evidence = Evidence({"claims": len(events), "contracts": len(counts)})
    _check_size(draft, fixed, counts)
    fitted = _estimate(draft, fixed, events, evidence)
    if (draft.penalty or bound is not None) and "interval" not in fixed:
        fitted["interval"] = _interval(Spline(**{**fitted, "penalty": 0.0}))
    model = Spline(**fitted)
    if bound is not None:
        claims = int(np.median(counts)) if claims is None else claims
        model = model.with_curvature(bound, claims)
        evidence.figures.update(curvature=model.curvature(claims), curvature_at_claims=claims)
        evidence.findings.append(
            f"A penalty of {figure(model.penalty)} keeps the curvature within {bound:g} for a "
            f"contract with {counted(claims, 'claim')}."
        )
    _report(model, events, evidence)
    return Spline(**{**model.model_dump(), "evidence": evidence.as_json()})


def _draft(fixed: dict[str, Any]) -> Spline:
    """The fixed values among stand-ins for the rest, so that the model's own rules check them."""
    own = keys_of(fixed["family"])
    return Spline(**{**dict.fromkeys(own, 2.0), "between": 1.0, "interval": (1, 2), **fixed})


def _check_size(draft: Spline, fixed: dict[str, Any], counts: Array) -> None:
    _, noise = keys_of(draft.family)
    if not len(counts):
        raise InputError("The spline fit needs a claim above zero, and the book has none.")
    for name, enough, need in (
        (noise, counts.max() > 1, "a contract with two claims"),
        ("between", len(counts) > 1, "two contracts with a claim"),
    ):
        if name not in fixed and not enough:
            raise InputError(
                f'To estimate "{name}" the spline fit needs {need} above zero. '
                f"Add claims{advice.or_fix(name)}."
            )


def _estimate(
    draft: Spline, fixed: dict[str, Any], events: Array, evidence: Evidence
) -> dict[str, Any]:
    known: dict[str, Any] = {}
    if draft.family == "lognormal":
        known = {key: getattr(draft, key) for key in ("within", "between") if key in fixed}
        if "median" in fixed:
            known["collective"] = family_of(draft).peak(1)[0]
    else:
        if "shape" in fixed:
            known["within"] = _trigamma(draft.shape)
        if "between" in fixed:
            least = 2 * (draft.family == "gamma")
            known["between"] = _trigamma(least + 1 / draft.between) if draft.between else 0.0
    cells = cells_of(events, np.log(events["amount"]))
    mean, within, between = estimate_structure(cells, **known)
    evidence.figures.update(log_mean=mean, log_within=within, log_between=between)
    for name, value in (("within", within), ("between", between)):
        if name not in known and "between" not in known and value < LEAST_VARIANCE:
            evidence.caution(
                f"The variance {name} contracts, of log claims, is estimated at {figure(value)}, "
                "so no contract earns credibility, and all get the collective premium.",
                Hint(" Add claims{}.", advice.or_borrow("between")),
            )
            within, between = (within if "within" in known else within + max(between, 0)), 0.0
            break
    doubt = log_uncertainty(cells, Structure(mean, within, between), known)
    fixed = {"uncertainty": doubt, **fixed}
    if draft.family == "lognormal":
        return {"median": math.exp(mean), "within": within, "between": between, **fixed}
    return {**_gamma_parameters(draft.family, mean, within, between), **fixed}


def _gamma_parameters(family: str, mean: float, within: float, between: float) -> dict[str, float]:
    """The logarithm of a gamma variable has the trigamma of its shape for a variance."""
    shape, alpha = _shape_with(within, 1e6), _shape_with(between, 0.5 / LEAST_VARIANCE)
    if shape <= 1 if family == "inverse-gamma" else alpha <= 2.01:
        where, key = ("between", "between") if family == "gamma" else ("within", "shape")
        remedy = Hint(" Use {}{}.", Parameter("family", "lognormal"), advice.or_fix(key))
        raise InputError(
            f"Claims vary too much {where} contracts for the {family} family, whose "
            f"{'variance' if family == 'gamma' else 'mean'} would be infinite or nearly so.{remedy}"
        )
    gap = special.digamma(shape) - special.digamma(alpha)
    if family == "gamma":
        collective, relative = math.exp(mean - gap) * shape / (alpha - 1), 1 / (alpha - 2)
    else:
        collective, relative = math.exp(mean + gap) * alpha / (shape - 1), 1 / alpha
    return {"collective": collective, "shape": shape, "between": relative if between else 0.0}


def _trigamma(x: Any) -> float:
    return float(special.zeta(2, x))


def _shape_with(variance: float, most: float) -> float:
    if variance <= _trigamma(most):
        return most
    return math.exp(optimize.brentq(lambda y: _trigamma(math.exp(y)) - variance, -20, 30))


def _interval(model: Spline) -> tuple[float, float]:
    """Where a single claim is likely to fall. The mean of several varies less."""
    family = family_of(model)
    mode, width = family.peak(1) if model.between else (math.log(family.collective), 1.0)
    low, high = math.exp(mode - REACH * width), math.exp(mode + REACH * width)
    return max(low, LEAST_MONEY), min(high, MOST_MONEY)


def _report(model: Spline, events: Array, evidence: Evidence) -> None:
    if model.between:
        credibility = figures_after(model, events)[CREDIBILITY]
        evidence.findings.append(
            f"Credibility runs from {credibility.min():.1%} to {credibility.max():.1%}, and the "
            f"median contract has {np.median(credibility):.1%}."
        )
