"""What is known of a model before the log that it is fitted to has been read."""

from collections.abc import Mapping
from typing import Any

from stream_cred.engine.arguments import read_valuation_day
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import calendar_of
from stream_cred.events.record import MONTHS, TARGETS
from stream_cred.models.base import ADJUSTMENTS, CALENDAR, Model
from stream_cred.models.estimation.balance import split_adjustments, with_given
from stream_cred.models.unfitted import Unfitted, kind_named
from stream_cred.rate_card.card import RateCard
from stream_cred.valuation.request import is_about_valuation, read_request, wants_valuation
from stream_cred.valuation.settings import Valuation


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
    calendar = {key: fixed.pop(key) for key in CALENDAR if key in fixed}
    own = calendar_of(calendar)
    valuing: dict[str, Any] = {}
    if wants_valuation(fixed):
        day = (
            read_valuation_day("valued_at", fixed["valued_at"], own) if "valued_at" in fixed else 0
        )
        valuing = {"valuation": {}, "request": read_request(fixed), "day": day}
        fixed = {key: value for key, value in fixed.items() if not is_about_valuation(key)}
    for key in fixed.keys() & Model.model_fields.keys() - {*ADJUSTMENTS}:
        raise InputError(f'"{key}" is not a parameter that can be fixed.')
    for key in fixed.keys() & Valuation.model_fields.keys() - kind.model_fields.keys():
        raise InputError(f'"{key}" belongs to the valuation, so fix it as "valuation.{key}".')
    _check_adjustments(fixed)
    plan = Unfitted(name=name, target=target, period=period, fixed=fixed, **calendar, **valuing)
    if tariff and (not kind._TAKES_TARIFF or tariff.target != target):
        raise InputError(f'The tariff rates "{tariff.target}", so the model must do that alone.')
    plan = plan.with_tariff(tariff)
    check_fields(plan, fields)
    return plan


def _check_adjustments(fixed: dict[str, Any]) -> None:
    """Before the log is read, since they are applied only when the fit is done."""
    for key, value in split_adjustments(fixed)[1].items():
        try:
            with_given(Unfitted(name="", fixed={}), {key: value}, True)
        except InputError:
            form = "a dict" if key == "uncertainty" else "a number"
            least = {"balance": " above 0", "floor": " of 0 or more"}.get(key, "")
            raise InputError(
                f'"{key}" cannot be {quoted(value)}. Give {form}{least}, or off.'
            ) from None


def _natural_target(kind: type[Model], fields: set[str]) -> str:
    """The target when none is given: the model's own, or else what the log's fields allow."""
    if kind._PARTS:
        return "loss"
    if kind._TAKES_SINGLE_CLAIMS or "exposure" not in fields:
        return "severity"
    return "loss" if "amount" in fields else "frequency"


def check_fields(model: Model, fields: set[str]) -> None:
    """Refuse a log that lacks a number which the model reads."""
    total, weight = TARGETS[model.target]
    if model.valuation and "time" not in fields:
        raise InputError(
            "A valuation needs a book of dates, and the log has no times. Name their column with "
            "--time COLUMN, or leave the valuation out."
        )
    for field in sorted(model._fields - fields):
        raise InputError(
            f'The target "{model.target}" is {total} per unit of {weight}, and the log has no '
            f"{field}. Name its column with --{field} COLUMN, add the file that has it, "
            "or use a model with another target."
        )
