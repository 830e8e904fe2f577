"""Checks of a caller's arguments. Each error names the argument and its value."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any, TypeVar

import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.days import read_day
from stream_cred.events.event import read_id
from stream_cred.hints import Option
from stream_cred.models.base import Model

_Value = TypeVar("_Value")


def read_argument(name: str, value: Any, read: Callable[[Any], _Value]) -> _Value:
    """`read` is the rule for an event's field, which raises ValueError with its reason."""
    try:
        return read(value)
    except ValueError as error:
        raise InputError(f"{name}: {quoted(value)} {error}.") from None


def read_valuation_day(name: str, value: Any, calendar: Calendar = GREGORIAN) -> int:
    if isinstance(value, str) and value == "today":
        return datetime.now(UTC).date().toordinal()
    try:
        return read_day(value, None, calendar)
    except ValueError:
        raise InputError(
            f"{name}: {quoted(value)} is not a day. Give one such as 2024-12-31, a year, a quarter "
            "such as 2024Q4, a month such as 2024-12, or today."
        ) from None


def read_contract(value: Any) -> str:
    return read_argument("contract_id", value, read_id)


def read_contracts(values: Any) -> list[str]:
    """Any collection of ids, or one id, which must not be taken for a collection of letters."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        values = values.to_pylist()
    elif isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    return [read_contract(value) for value in values]


def check_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"An engine needs a model, not a {type(model).__name__}. "
            "Get one from fit() or load_model(), or build one such as BuhlmannStraub(...)."
        )
    return model


def check_by_clock(valued_at: str | None, model: Model | None) -> None:
    """Check the `valued_at` of a process that runs on, and so can follow only the clock."""
    if valued_at is None:
        return
    if valued_at != "today":
        raise InputError(
            f'{Option("valued_at")} can only be "today" here, not {quoted(valued_at)}. For the '
            "premiums of a past day, run stream-cred premiums on a store, or replay the log."
        )
    if model is not None and not model.valuation:
        raise needs_valuation(Option("valued_at"))


def needs_valuation(subject: str | Option) -> InputError:
    return InputError(
        f"{subject} needs a model with a valuation. Fit one with {Option('development')} and "
        f'{Option("trend")}, or add "valuation": {{}} to the model file.'
    )
