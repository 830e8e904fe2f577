"""What a user asks of a fit's valuation: values to fix, and "auto" for those to estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

from pydantic import ValidationError

from stream_cred.errors import InputError, quoted
from stream_cred.events.record import Period, Target
from stream_cred.valuation.settings import Valuation

AUTO = "auto"
ESTIMABLE = ("development", "trend")  # the keys that may be AUTO
_ANY_BASE = "2000-01-01"  # a trend is valid only with a base, which is known once the log is read
_RIGHT_FORMS = {
    "development": " Give auto, or shares by age such as 0.59,0.79,0.9.",
    "trend": " Give auto, or a yearly rate such as 0.05.",
}


@dataclass(frozen=True)
class ValuationChoices:
    """What is fixed, and what is to be estimated, of the valuation of one target."""

    fixed: Valuation  # with defaults for what is not. It has no base unless the user gave one
    estimates_development: bool
    estimates_trend: bool
    step: Period | None  # of an estimated pattern. Without it, the fit chooses one

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """Check these keys of a `Valuation`."""
        estimated = [key for key in ESTIMABLE if _is_auto(keys.get(key))]
        values = {key: value for key, value in keys.items() if key not in estimated}
        if isinstance(values.get("development"), int | float):  # a pattern of one share
            values["development"] = [values["development"]]
        fixed = _validated(values | {"base": values.get("base") or _ANY_BASE})
        if not values.get("base"):
            fixed = fixed.model_copy(update={"base": None})
        return cls(
            fixed,
            estimates_development="development" in estimated,
            estimates_trend="trend" in estimated,
            step=keys.get("step"),
        )

    def draft_on(self, day: int) -> Valuation:
        """The fixed values, in the prices of this day unless they have a base of their own."""
        return self.fixed.model_copy(update={"base": self.fixed.base or date.fromordinal(day)})


@dataclass(frozen=True)
class ValuationRequest:
    # Those of "loss" are what the user chose for all targets. A part's own choices come on top.
    choices: Mapping[Target, ValuationChoices]
    day: int = 0  # to value the book on. With 0, it is the latest that the log knows of


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO  # an array would compare item by item


def _validated(values: dict[str, Any]) -> Valuation:
    try:
        return Valuation.model_validate(values)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def _explain(error: ValidationError) -> str:
    """The first fault of a valuation's values, in words."""
    fault = error.errors()[0]
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    reason, _, _ = reason.partition(", unable to parse")
    if not fault["loc"]:  # it lies between two keys
        return f"The valuation's {reason}."
    key = str(fault["loc"][0])
    if fault["type"] == "extra_forbidden":
        return f'A valuation has no "{key}". Its keys are {", ".join(Valuation.model_fields)}.'
    advice = _RIGHT_FORMS.get(key, "")
    return f'The valuation\'s "{key}" cannot be {quoted(fault["input"])}: {reason}.{advice}'
