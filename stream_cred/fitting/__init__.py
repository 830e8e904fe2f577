"""Structure parameters from a log."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from stream_cred.book import Book
from stream_cred.errors import InputError
from stream_cred.events.event import quoted
from stream_cred.events.record import MONTHS, TARGETS
from stream_cred.events.times import KINDS
from stream_cred.fitting.experience import Experience
from stream_cred.models.base import Model
from stream_cred.models.compound import Compound
from stream_cred.models.rate_card import RateCard
from stream_cred.models.unfitted import Unfitted, kind_named


def plan_fit(
    name: str, settings: Mapping[str, Any], fields: set[str], tariff: RateCard | None = None
) -> Unfitted:
    """What is known of the model before the events, which have these fields, are read."""
    kind = kind_named(name)
    fixed = {key: value for key, value in settings.items() if value is not None}
    target: Any = (
        fixed.pop("target", None) or (tariff and tariff.target) or _natural_target(kind, fields)
    )
    period = fixed.pop("period", "year")
    for key, value, choices in (("target", target, TARGETS), ("period", period, MONTHS)):
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"The {key} cannot be {quoted(value)}. Use {', '.join(choices)}.")
    for key in fixed.keys() & Model.model_fields:
        raise InputError(f'"{key}" is not a parameter that can be fixed.')
    plan = Unfitted(name=name, target=target, period=period, fixed=fixed)
    if tariff and (kind is Compound or tariff.target != target):
        raise InputError(f'The tariff rates "{tariff.target}", so the model must do that alone.')
    plan = plan.with_tariff(tariff)
    check_fields(plan, fields)
    return plan


def _natural_target(kind: type[Model], fields: set[str]) -> str:
    if kind is Compound:
        return "loss"
    if kind.model_fields["target"].default == "severity" or "exposure" not in fields:
        return "severity"
    return "loss" if "amount" in fields else "frequency"


def check_fields(model: Model, fields: set[str]) -> None:
    total, weight = TARGETS[model.target]
    for field in sorted(model._fields - fields):
        raise InputError(
            f'The target "{model.target}" is {total} per unit of {weight}, and the log has no '
            f"{field}. Name its column with --{field} COLUMN, add the file that has it, "
            "or use a model with another target."
        )


def experience_of(book: Book, plan: Unfitted, as_of: float | None = None) -> Experience:
    events, ledger = book.live_events(plan, as_of), book.ledger
    if not len(events):
        raise InputError(f"There are no events{'' if as_of is None else ' by then'} to fit to.")
    codes = ledger.entries.homes["group"][: ledger.contracts.size]
    groups = ledger.labels_of(codes) if codes.any() else None
    return Experience(events, ledger.contracts.names(), KINDS[ledger.time_kind], groups)


def fit_experience(experience: Experience, plan: Unfitted) -> Model:
    # A model's fitter is fit_NAME in the module NAME, loaded now because some need scipy.
    name = plan.name.replace("-", "_")
    fitter = getattr(import_module(f"{__name__}.{name}"), f"fit_{name}")
    common = {"target": plan.target, "period": plan.period, "time_kind": experience.time_kind}
    model: Model = fitter(experience, {**common, **plan.fixed})
    return model.with_tariff(plan.tariff) if plan.tariff else model
