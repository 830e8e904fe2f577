"""The event and its rules.

Each `read_*` function is the rule for one value of a field. It returns the value as the ledger
keeps it, or raises a ValueError. The error's text, such as "is not a number", is put after the
value in a message.
"""

import json
import math
from collections.abc import Callable, Mapping
from datetime import date, datetime
from decimal import Decimal
from functools import cache
from numbers import Integral, Real
from typing import Annotated, Any, NamedTuple, get_type_hints
from uuid import UUID

import numpy as np
from pydantic import GetPydanticSchema, PlainValidator, TypeAdapter, ValidationError
from pydantic_core import core_schema

from stream_cred.errors import InputError, quoted
from stream_cred.events import revisions
from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.days import read_day
from stream_cred.events.times import is_plain_number, read_time

MAX_ID_BYTES = 256
MAX_LINE_BYTES = 2**20  # of a line, a message, or an event's factors
MAX_DEPTH = 32  # of nesting in JSON
MAX_LEVELS = 8  # of a group's path
MAX_NUMBER = 1e15
NEEDS_EXPOSURE = "needs a time or an exposure, to say how much cover there is"
NEEDS_ID = "needs an event_id, to say which event it replaces"

_EXACT_INTEGERS = 2**53  # a float holds every integer below this
_YES = ("true", "t", "yes", "y", "1")
_NO = ("false", "f", "no", "n", "0")


def read_text(value: str | bytes) -> str:
    try:
        if isinstance(value, str):
            value = value.encode()  # which fails on half of a surrogate pair
        return value.decode()
    except UnicodeError:
        raise ValueError("is not UTF-8 text; save the data as UTF-8") from None


def read_id(value: Any) -> str:
    is_float = isinstance(value, float | np.floating | Decimal)
    if is_float and abs(float(value)) < _EXACT_INTEGERS and value == int(value):
        value = int(value)  # a frame holds integers as floats when some are missing
    if isinstance(value, Integral | UUID) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str | bytes):
        raise ValueError("is not text, an integer or a UUID")
    text = read_text(value)
    if len(text.encode()) > MAX_ID_BYTES:
        raise ValueError(f"is longer than the limit of {MAX_ID_BYTES} bytes")
    if not text.strip():
        raise ValueError("is blank")
    return text


def read_number(value: Any) -> float:
    if isinstance(value, str) and is_plain_number(value.strip()):
        value = float(value)
    if isinstance(value, Decimal):
        value = math.nan if value.is_nan() else float(value)
    is_real = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    if not is_real or value != value:  # NaN
        raise ValueError("is not a number")
    if isinstance(value, np.generic):
        value = value.item()  # numpy's small types would overflow in the test below
    if not abs(value) <= MAX_NUMBER:
        raise ValueError("is beyond the limit of 1e15")
    return float(value)


def read_revision(value: Any) -> int:
    if hasattr(value, "end_time"):  # a Period of pandas
        value = value.end_time.date()
    try:
        if isinstance(value, str) and not is_plain_number(value.strip()):
            value = datetime.fromisoformat(value.strip())
        if isinstance(value, np.datetime64):
            value = value.astype("M8[us]").item()
        if isinstance(value, datetime):
            return revisions.from_moment(value)
    except (ValueError, TypeError, OverflowError):
        raise ValueError("is not a whole number, or a date or instant like 2026-03-31") from None
    if isinstance(value, date):
        return revisions.from_date(value)
    number = read_number(value)
    if not number.is_integer():
        raise ValueError("is not a whole number")
    return int(number)


def read_void(value: Any) -> bool:
    answer = str(value).strip().lower().removesuffix(".0")
    if answer in _YES:
        return True
    if answer in _NO:
        return False
    raise ValueError("is not true or false")


def read_group(value: Any) -> str | None:
    """The path as JSON. One label is a path of one level."""
    path = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if not path:
        return None
    if len(path) > MAX_LEVELS:
        raise ValueError(f"has more than the limit of {MAX_LEVELS} levels")
    try:
        return _as_json([read_id(label) for label in path])
    except ValueError as error:
        raise ValueError(f"has a level that {error}") from None


def read_factors(value: Any) -> str | None:
    """The factors as JSON, in one spelling whatever their order. An absent one is left out."""
    if not isinstance(value, Mapping):
        raise ValueError("is not a mapping of factor names to values")
    try:
        factors = {
            read_id(name): _read_level(level) for name, level in value.items() if level is not None
        }
    except ValueError as error:
        raise ValueError(f"has a name or a value that {error}") from None
    if not factors:
        return None
    text = _as_json(factors)
    if len(text.encode()) > MAX_LINE_BYTES:
        raise ValueError("is longer than the limit of 1 MiB")
    return text


def _read_level(value: Any) -> str | bool | float:
    """The rule for the value of one rating factor. Unlike an id, it may be blank."""
    if isinstance(value, str | bytes):
        return read_id(value) if value.strip() else str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    number = read_number(value)
    return int(number) if number.is_integer() else number


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=True)


def _rule(read: Callable[[Any], Any], plain: core_schema.CoreSchema) -> GetPydanticSchema:
    """Apply `read`, unless the value fits `plain`, which pydantic checks without calling Python."""

    def schema(*_: Any) -> core_schema.CoreSchema:
        by_rule = core_schema.no_info_plain_validator_function(read)
        return core_schema.union_schema([plain, by_rule], mode="left_to_right")

    return GetPydanticSchema(schema)


def _on_calendar(read: Callable[[Any, None, Calendar], Any]) -> PlainValidator:
    """Apply `read` with no time format, and the calendar that `check_event` was given."""
    return PlainValidator(lambda value, info: read(value, None, info.context))


# Values that are plainly right. A character takes four bytes at most, and an id that starts with
# visible ASCII is not blank.
_PLAIN_ID = core_schema.str_schema(strict=True, max_length=MAX_ID_BYTES // 4, pattern="^[!-~]")
_PLAIN_NUMBER = core_schema.chain_schema(
    [
        # Even when strict, pydantic takes for a float whatever converts to one, such as np.True_.
        core_schema.is_instance_schema((float, int)),
        core_schema.float_schema(strict=True, ge=-MAX_NUMBER, le=MAX_NUMBER, allow_inf_nan=False),
    ]
)
_PLAIN_REVISION = core_schema.int_schema(strict=True, ge=0, le=2**40)  # well within MAX_NUMBER
_PLAIN_VOID = core_schema.bool_schema(strict=True)

_Id = Annotated[str, _rule(read_id, _PLAIN_ID)]
_Number = Annotated[float, _rule(read_number, _PLAIN_NUMBER)]
_Revision = Annotated[int, _rule(read_revision, _PLAIN_REVISION)]
_Void = Annotated[bool, _rule(read_void, _PLAIN_VOID)]
_Group = Annotated[str, PlainValidator(read_group)]
_Factors = Annotated[str, PlainValidator(read_factors)]
_Time = Annotated[tuple[int, float], _on_calendar(read_time)]
_Day = Annotated[int, _on_calendar(read_day)]


class Event(NamedTuple):
    """One event. `check_event` takes its fields in this order."""

    contract_id: _Id
    time: _Time | None
    amount: _Number | None
    count: _Number | None  # type: ignore[assignment]  # hides tuple.count
    exposure: _Number | None
    event_id: _Id | None
    revision: _Revision | None
    void: _Void | None
    group: _Group | None
    factors: _Factors | None
    until: _Day | None
    reported: _Day | None


@cache
def _validator() -> Callable[..., Any]:
    fields = tuple(get_type_hints(Event, include_extras=True).values())
    return TypeAdapter(tuple[fields]).validator.validate_python  # type: ignore[valid-type]


def check_event(values: tuple[Any, ...], calendar: Calendar = GREGORIAN) -> Event:
    """Apply each field's rule to the values of one event."""
    try:
        return Event._make(_validator()(values, context=calendar))
    except ValidationError as error:
        fault = error.errors()[-1]  # a rule's error comes after that of its plain form
        field = Event._fields[int(fault["loc"][0])]
        reason = fault["msg"].removeprefix("Value error, ")
        raise InputError(f"{field}: {quoted(fault['input'])} {reason}.") from None


def is_one_claim(amount: Any, exposure: Any) -> Any:
    """Whether an event without a count is one claim. Takes numbers or columns, NaN if absent."""
    # Only NaN differs from itself. That test serves numbers, columns and kernels alike.
    has_amount = amount == amount
    lacks_exposure = exposure != exposure
    is_loss_on_zero_exposure = (exposure == 0) & (amount != 0)
    return has_amount & (lacks_exposure | is_loss_on_zero_exposure)
