"""What a user asks of a fit's valuation: values to fix, and "auto" for those to estimate."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from stream_cred.errors import InputError, quoted
from stream_cred.valuation.settings import Valuation

AUTO = "auto"
_SHORT = ("development", "trend")  # keys that need no "valuation." before them


def is_about_valuation(key: str) -> bool:
    return key in (*_SHORT, "valued_at") or "valuation" in key.split(".")


def wants_valuation(settings: Mapping[str, Any]) -> bool:
    return any(is_about_valuation(key) for key, value in settings.items() if value is not None)


def read_request(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The valuation's keys among a fit's settings. A part's own are as "severity.trend"."""
    request: dict[str, Any] = {}
    for key, value in settings.items():
        if key == "valuation":
            if not isinstance(value, Mapping | Valuation):
                raise InputError(f"valuation: {quoted(value)} is not a mapping of its keys.")
            request = dict(value) | request
        elif is_about_valuation(key) and key != "valued_at":
            request[key.replace("valuation.", "")] = value
    for key, value in request.items():
        if key.rpartition(".")[2] == "development" and isinstance(value, int | float):
            request[key] = [value]
    for target in ("loss", "frequency", "severity"):
        draft_of(for_target(request, target))
    return request


def for_target(request: Mapping[str, Any], target: str) -> dict[str, Any]:
    shared = {k: v for k, v in request.items() if not k.startswith(("frequency.", "severity."))}
    own = {k.removeprefix(f"{target}."): v for k, v in request.items() if k.startswith(target)}
    return shared | own


def is_auto(request: Mapping[str, Any], key: str) -> bool:
    return isinstance(request.get(key), str) and request[key] == AUTO


def draft_of(request: Mapping[str, Any], base: str = "2000-01-01") -> Valuation:
    """The values that are fixed, with defaults for those still to be estimated."""
    fixed = {k: v for k, v in request.items() if not (k in _SHORT and is_auto(request, k))}
    try:
        return Valuation.model_validate(fixed | {"base": fixed.get("base") or base})
    except ValidationError as error:
        fault = error.errors()[0]
        key, reason = next(iter(fault["loc"]), ""), fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            keys = ", ".join(Valuation.model_fields)
            raise InputError(f'A valuation has no "{key}". Its keys are {keys}.') from None
        what = f'"{key}" cannot be {quoted(fault["input"])}: ' if key else ""
        hint = _FORMS.get(str(key), "")
        reason = reason.replace("Input should", "it should").partition(", unable to parse")[0]
        raise InputError(f"The valuation's {what}{reason}.{hint}") from None


_FORMS = {
    "development": " Give auto, or shares by age such as 0.59,0.79,0.9.",
    "trend": " Give auto, or a yearly rate such as 0.05.",
}
