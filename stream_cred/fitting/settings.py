"""Read a user's settings into a `FitRequest`.

The settings are flat: keywords in Python, or `--set KEY=VALUE`. Their keys are taken apart here:

    target, period, year_start, zone    what is observed
    cap                                 a parameter of the model
    balance, floor, uncertainty         an adjustment, which any model takes
    severity                            the model of a compound model's part
    severity.cap                        a parameter or an adjustment of that part
    development, trend, valuation.lead  a key of the valuation
    severity.valuation.trend            the same, for one target alone
    valuation                           several keys of the valuation, as a dict
    valued_at                           the day of the valuation
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from stream_cred.engine.arguments import read_valuation_day
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import Calendar, calendar_of
from stream_cred.events.record import MONTHS, TARGETS, Target
from stream_cred.fitting.log_fields import check_fields_for_fit
from stream_cred.models.base import ADJUSTMENTS, COMMON, Model
from stream_cred.models.compound.model import PARTS
from stream_cred.models.estimation.balance import split_adjustments, with_given
from stream_cred.models.registry import DEFAULT_MODEL
from stream_cred.models.request import BEST, FitRequest, kind_named
from stream_cred.rate_card.card import RateCard
from stream_cred.valuation.request import ESTIMABLE, ValuationChoices, ValuationRequest
from stream_cred.valuation.settings import Valuation

# Keys that every model has, and that a fit sets by other means.
_NOT_FIXABLE = Model.model_fields.keys() - {*ADJUSTMENTS}
_RIGHT_FORMS = {
    "balance": "a number above 0",
    "floor": "a number of 0 or more",
    "uncertainty": "a dict",
}


def read_request(
    name: str, settings: Mapping[str, Any], log_fields: set[str], tariff: RateCard | None = None
) -> FitRequest:
    """The request to fit this model to a log that has these fields."""
    kind = kind_named(name)
    settings = without_unset(settings)
    target: Any = settings.get("target") or _natural_target(kind, log_fields, tariff)
    period = settings.get("period", "year")
    _check_choice("target", target, TARGETS)
    _check_choice("period", period, MONTHS)
    calendar = calendar_of(settings)
    valuation = _read_valuation(settings, calendar) if wants_valuation(settings) else None
    _, fixed = split_shared(settings)
    _check_fixed(kind, fixed)
    if tariff and (not kind._TAKES_TARIFF or tariff.target != target):
        raise InputError(f'The tariff rates "{tariff.target}", so the model must do that alone.')

    year_start = settings.get("year_start")
    request = FitRequest(name, target, period, year_start, calendar.zone, tariff, valuation)
    check_fields_for_fit(request, log_fields)
    return _with_fixed(request, fixed)


def request_like(other: FitRequest, name: str, fixed: Mapping[str, Any]) -> FitRequest:
    """The request for a model that observes what another does, as a part or a rival of it.

    It has no tariff and no valuation, since it is fitted to events that have been through those.
    """
    return _with_fixed(FitRequest(name, **other.common), fixed)


def without_unset(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def split_shared(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that say how any model reads the log, and those that fix one model's values."""
    shared = {}
    fixed = {}
    for key, value in settings.items():
        if key in COMMON or is_about_valuation(key):
            shared[key] = value
        else:
            fixed[key] = value
    return shared, fixed


def _natural_target(kind: type[Model], log_fields: set[str], tariff: RateCard | None) -> str:
    """The target when none is given: the tariff's, the model's, or what the log's fields allow."""
    if tariff:
        return tariff.target
    if kind._PARTS:
        return "loss"
    if kind._TAKES_SINGLE_CLAIMS or "exposure" not in log_fields:
        return "severity"
    return "loss" if "amount" in log_fields else "frequency"


def _check_choice(key: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"The {key} cannot be {quoted(value)}. Use {', '.join(choices)}.")


# The model's values.


def _check_fixed(kind: type[Model], fixed: dict[str, Any]) -> None:
    _check_fixable(fixed)
    for key in fixed:
        if key in Valuation.model_fields and key not in kind.model_fields:
            raise InputError(f'"{key}" belongs to the valuation, so fix it as "valuation.{key}".')
    _, adjustments = split_adjustments(fixed)
    for key, value in adjustments.items():
        _check_adjustment(key, value)


def _check_fixable(fixed: dict[str, Any], prefix: str = "") -> None:
    for key in fixed:
        if key in _NOT_FIXABLE:
            raise InputError(f'"{prefix}{key}" is not a parameter that can be fixed.')


def _check_adjustment(key: str, value: Any) -> None:
    """Try it on a bare model, since the fitted one gets it only after the whole log is read."""
    try:
        with_given(Model(model=DEFAULT_MODEL), {key: value}, may_be_negative=True)
    except InputError:
        raise InputError(
            f'"{key}" cannot be {quoted(value)}. Give {_RIGHT_FORMS[key]}, or off.'
        ) from None


def _with_fixed(request: FitRequest, fixed: Mapping[str, Any]) -> FitRequest:
    """The request with each value in its place: in a part, an adjustment or a parameter."""
    remaining = dict(fixed)
    parts = tuple(_take_part(request, target, remaining) for target in request.kind._PARTS)
    parameters, adjustments = split_adjustments(remaining)
    return replace(
        request, parameters=parameters, adjustments=adjustments, parts=parts, fixed=dict(fixed)
    )


def _take_part(whole: FitRequest, target: Target, fixed: dict[str, Any]) -> FitRequest:
    """The request for one part of a compound model. Its keys are removed from `fixed`."""
    name = fixed.pop(target, DEFAULT_MODEL)
    if kind_named(name)._PARTS or name == BEST:
        raise InputError(f"The {target} model of a compound model cannot be {name}.")
    of_part = _take_keys_under(target, fixed)
    _check_fixable(of_part, prefix=f"{target}.")
    return request_like(replace(whole, target=target), name, of_part)


def _take_keys_under(target: Target, settings: dict[str, Any]) -> dict[str, Any]:
    """Remove the keys such as "severity.cap", and return them as "cap"."""
    prefix = f"{target}."
    keys = [key for key in settings if str(key).startswith(prefix)]
    return {key.removeprefix(prefix): settings.pop(key) for key in keys}


# The valuation.


def is_about_valuation(key: str) -> bool:
    return key in (*ESTIMABLE, "valued_at") or "valuation" in key.split(".")


def wants_valuation(settings: Mapping[str, Any]) -> bool:
    return any(is_about_valuation(key) for key in without_unset(settings))


def valuation_key(key: str) -> str:
    """A setting's key within the valuation: "lead" for "valuation.lead". A part's keeps its
    target, as in "severity.lead".
    """
    return key.replace("valuation.", "")


def _read_valuation(settings: Mapping[str, Any], calendar: Calendar) -> ValuationRequest:
    day = 0
    if "valued_at" in settings:
        day = read_valuation_day("valued_at", settings["valued_at"], calendar)
    keys = _valuation_keys(settings)
    of_parts = {target: _take_keys_under(target, keys) for target in PARTS}
    choices: dict[Target, ValuationChoices] = {"loss": ValuationChoices.of(keys)}
    for target, of_part in of_parts.items():
        choices[target] = ValuationChoices.of(keys | of_part)
    return ValuationRequest(choices, day)


def _valuation_keys(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A key that is set on its own overrides the same key in the dict `valuation`."""
    together = settings.get("valuation", {})
    if not isinstance(together, Mapping | Valuation):
        raise InputError(f"valuation: {quoted(together)} is not a mapping of its keys.")
    keys = dict(together)
    for key, value in settings.items():
        if is_about_valuation(key) and key not in ("valuation", "valued_at"):
            keys[valuation_key(key)] = value
    return keys
