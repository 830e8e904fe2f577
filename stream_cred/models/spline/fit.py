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
    MOST_SHAPE,
    Spline,
    family_of,
    keys_of,
)

REACH = 3.0  # standard deviations of ln T, each way, that a fitted interval covers
_LEAST_GAMMA_ALPHA = 2.01  # at 2, the gamma family's variance between contracts is infinite
_MOST_ALPHA = 0.5 / LEAST_VARIANCE  # which keeps `between` above the least that the model takes
_LOG_SHAPES = (-20, 30)  # the range in which the logarithm of a shape is sought


def fit_spline(experience: Experience, fixed: dict[str, Any]) -> Spline:
    """Estimate whatever `fixed` leaves open. It may also hold `curvature`, with `claims`."""
    fixed = {"family": "lognormal", **check_keys(fixed, Spline, "curvature", "claims")}
    bound = fixed.pop("curvature", None)
    claims = fixed.pop("claims", None)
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
        evidence.note(
            f"A penalty of {figure(model.penalty)} keeps the curvature within {bound:g} for a "
            f"contract with {counted(claims, 'claim')}."
        )
    _report(model, events, evidence)
    return Spline(**{**model.model_dump(), "evidence": evidence.as_json()})


def _draft(fixed: dict[str, Any]) -> Spline:
    """The fixed values among stand-ins for the rest, so that the model's own rules check them."""
    stand_ins = dict.fromkeys(keys_of(fixed["family"]), 2.0)
    return Spline(**{**stand_ins, "between": 1.0, "interval": (1, 2), **fixed})


def _check_size(draft: Spline, fixed: dict[str, Any], counts: Array) -> None:
    """Refuse a book with too few claims for what is to be estimated. `counts` is by contract."""
    _, spread_key = keys_of(draft.family)
    if not len(counts):
        raise InputError("The spline fit needs a claim above zero, and the book has none.")
    if spread_key not in fixed and counts.max() < 2:
        raise _too_few(spread_key, "a contract with two claims")
    if "between" not in fixed and len(counts) < 2:
        raise _too_few("between", "two contracts with a claim")


def _too_few(parameter: str, need: str) -> InputError:
    return InputError(
        f'To estimate "{parameter}" the spline fit needs {need} above zero. '
        f"Add claims{advice.or_fix(parameter)}."
    )


def _estimate(
    draft: Spline, fixed: dict[str, Any], events: Array, evidence: Evidence
) -> dict[str, Any]:
    """The model's parameters, by way of the Bühlmann-Straub structure of the log claims."""
    known = _known_of_logs(draft, fixed)
    cells = cells_of(events, np.log(events["amount"]))
    logs = estimate_structure(cells, **known)
    evidence.figures.update(
        log_mean=logs.collective, log_within=logs.within, log_between=logs.between
    )
    if "between" not in known:
        logs = _without_vanishing_variance(logs, "within" in known, evidence)
    uncertainty = log_uncertainty(cells, logs, known)
    if draft.family == "lognormal":
        median = math.exp(logs.collective)
        parameters = {"median": median, "within": logs.within, "between": logs.between}
    else:
        parameters = _gamma_parameters(draft.family, logs)
    return {**parameters, "uncertainty": uncertainty, **fixed}


def _known_of_logs(draft: Spline, fixed: dict[str, Any]) -> dict[str, Any]:
    """What the fixed parameters say of the structure of the log claims."""
    known: dict[str, Any] = {}
    if draft.family == "lognormal":
        known = {key: getattr(draft, key) for key in ("within", "between") if key in fixed}
        if "median" in fixed:
            known["collective"], _ = family_of(draft).peak(1)
        return known
    if "shape" in fixed:
        known["within"] = _trigamma(draft.shape)
    if "between" in fixed and not draft.between:
        known["between"] = 0.0
    elif "between" in fixed:
        alpha = 2 + 1 / draft.between if draft.family == "gamma" else 1 / draft.between
        known["between"] = _trigamma(alpha)
    return known


def _without_vanishing_variance(
    logs: Structure, knows_within: bool, evidence: Evidence
) -> Structure:
    """The structure, with no credibility if either estimated variance is next to nothing."""
    if not knows_within and logs.within < LEAST_VARIANCE:
        name = "within"
    elif logs.between < LEAST_VARIANCE:
        name = "between"
    else:
        return logs
    evidence.caution(
        f"The variance {name} contracts, of log claims, is estimated at "
        f"{figure(getattr(logs, name))}, so no contract earns credibility, and all get the "
        "collective premium.",
        Hint(" Add claims{}.", advice.or_borrow("between")),
    )
    # The claims keep their whole variance, on which the mean claim depends.
    within = logs.within if knows_within else logs.within + max(logs.between, 0)
    return Structure(logs.collective, within, 0.0)


def _gamma_parameters(family: str, logs: Structure) -> dict[str, float]:
    """The parameters of the gamma or the inverse gamma family that give these moments of the logs.

    The logarithm of a gamma variable has the trigamma of its shape for a variance.
    """
    shape = _shape_with(logs.within, MOST_SHAPE)
    alpha = _shape_with(logs.between, _MOST_ALPHA)
    gap = special.digamma(shape) - special.digamma(alpha)
    if family == "gamma":
        if alpha <= _LEAST_GAMMA_ALPHA:
            raise _too_varied(family, where="between", moment="variance", parameter="between")
        collective = math.exp(logs.collective - gap) * shape / (alpha - 1)
        between = 1 / (alpha - 2)
    else:
        if shape <= 1:
            raise _too_varied(family, where="within", moment="mean", parameter="shape")
        collective = math.exp(logs.collective + gap) * alpha / (shape - 1)
        between = 1 / alpha
    return {"collective": collective, "shape": shape, "between": between if logs.between else 0.0}


def _too_varied(family: str, where: str, moment: str, parameter: str) -> InputError:
    remedy = Hint(" Use {}{}.", Parameter("family", "lognormal"), advice.or_fix(parameter))
    return InputError(
        f"Claims vary too much {where} contracts for the {family} family, whose {moment} would be "
        f"infinite or nearly so.{remedy}"
    )


def _trigamma(x: Any) -> float:
    return float(special.zeta(2, x))


def _shape_with(variance: float, most: float) -> float:
    """The gamma shape whose logarithm has this variance, or `most` if that is less."""
    if variance <= _trigamma(most):
        return most
    return math.exp(optimize.brentq(lambda y: _trigamma(math.exp(y)) - variance, *_LOG_SHAPES))


def _interval(model: Spline) -> tuple[float, float]:
    """Where a single claim is likely to fall. The mean of several varies less."""
    family = family_of(model)
    if model.between:
        mode, width = family.peak(1)
    else:  # the premium is flat, so any interval will do
        mode = math.log(family.collective)
        width = 1.0
    low = math.exp(mode - REACH * width)
    high = math.exp(mode + REACH * width)
    return max(low, LEAST_MONEY), min(high, MOST_MONEY)


def _report(model: Spline, events: Array, evidence: Evidence) -> None:
    if model.between:
        credibility = figures_after(model, events)[CREDIBILITY]
        evidence.note(
            f"Credibility runs from {credibility.min():.1%} to {credibility.max():.1%}, and the "
            f"median contract has {np.median(credibility):.1%}."
        )
