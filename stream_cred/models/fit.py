"""Fit the model that a request names to a book's experience: the steps that all models share."""

from importlib import import_module
from typing import Any

from stream_cred.events.record import Periods, Target
from stream_cred.models.base import Model
from stream_cred.models.estimation import balance
from stream_cred.models.estimation.experience import Experience, FittedValuation
from stream_cred.models.estimation.findings import Evidence
from stream_cred.models.estimation.slivers import without_slivers
from stream_cred.models.request import FitRequest


def fit_experience(experience: Experience, request: FitRequest) -> Model:
    sliver_findings: list[str] = []
    if not request.parts:  # each part of a compound model reads the events in its own way
        experience, sliver_findings = experience_for(
            experience, request.kind, request.target, request.periods
        )
    model = _estimate(experience, request)
    evidence = Evidence(dict(model.evidence or {}))
    evidence.findings = [*evidence.figures.pop("findings", ()), *sliver_findings]

    model = _adjusted(model, experience, request, evidence)
    if experience.valued and not request.parts:
        model = _with_valuation(model, experience.valued, evidence)
    if experience.value_for:
        evidence.figures["valuation"] = _valuation_figures(model, experience)
    model = model.model_copy(update={"evidence": evidence.as_json()})
    return model.with_tariff(request.tariff) if request.tariff else model


def experience_for(
    experience: Experience, kind: type[Model], target: Target, periods: Periods
) -> tuple[Experience, list[str]]:
    """The events as a fit of this kind of model reads them, and what was done to them, in words."""
    if experience.value_for:
        experience = experience.value_for(target, kind._FOLLOWS_TIME)
    return without_slivers(experience, target, periods)


def _estimate(experience: Experience, request: FitRequest) -> Model:
    """Call `fit_NAME` of NAME/fit.py. It is imported this late because some fits need scipy."""
    folder = request.name.replace("-", "_")
    fit_model = getattr(import_module(f"stream_cred.models.{folder}.fit"), f"fit_{folder}")
    if request.parts:
        return fit_model(experience, request)
    fixed = request.common | {"time_kind": experience.time_kind} | request.parameters
    return fit_model(experience, fixed)


def _adjusted(
    model: Model, experience: Experience, request: FitRequest, evidence: Evidence
) -> Model:
    """The model with its floor and the user's adjustments, balanced to the book's losses."""
    has_negatives = balance.has_negatives(experience, model)
    model = balance.with_given(model, request.adjustments, has_negatives)
    if balance.RATIO in evidence.figures:
        ratio = evidence.figures[balance.RATIO]
        if ratio and model.balance:
            ratio *= model.balance
    else:
        ratio = balance.Totals.of(model, experience).ratio(evidence.left_out)
    return balance.balanced(model, ratio, request.fixed, evidence)


def _with_valuation(model: Model, fitted: FittedValuation, evidence: Evidence) -> Model:
    evidence.findings += fitted.findings
    for caution in fitted.cautions:
        evidence.caution(caution)
    return model.model_copy(update={"valuation": fitted.valuation})


def _valuation_figures(model: Model, experience: Experience) -> dict[str, dict[str, Any]]:
    """What was estimated of the valuation, by the target of the model or of each of its parts."""
    assert experience.value_for
    figures: dict[str, dict[str, Any]] = {}
    for part in model._models:
        fitted = experience.value_for(part.target, part._FOLLOWS_TIME).valued
        assert fitted
        figures[part.target] = fitted.figures
    return figures
