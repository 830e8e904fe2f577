"""The event and its rules.

Each `read_*` function is the rule for one value of a field. It returns the value as the ledger
keeps it, or raises a ValueError. The error's text, such as "is not a number", is put after the
value in a message.
"""

import json
import math
import re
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
from stream_cred.events.times import PLAIN_NUMBER, read_time

MAX_ID_BYTES = 256
MAX_LINE_BYTES = 2**20
MAX_DEPTH = 32
MAX_LEVELS = 8
MAX_NUMBER = 1e15
NEEDS_EXPOSURE = "needs a time or an exposure, to say how much cover there is"
NEEDS_ID = "needs an event_id, to say which event it replaces"

_is_number = re.compile(PLAIN_NUMBER).match
_YES_NO = dict.fromkeys(("true", "t", "yes", "y", "1"), True)
_YES_NO |= dict.fromkeys(("false", "f", "no", "n", "0"), False)


def read_text(value: str | bytes) -> str:
    try:
        return (value if isinstance(value, bytes) else value.encode()).decode()
    except UnicodeError:
        raise ValueError("is not UTF-8 text; save the data as UTF-8") from None


def read_id(value: Any) -> str:
    is_float = isinstance(value, float | np.floating | Decimal)
    if is_float and abs(float(value)) < 2**53 and value == int(value):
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
    if isinstance(value, str) and _is_number(value.strip()):
        value = float(value)
    if isinstance(value, Decimal):
        value = math.nan if value.is_nan() else float(value)
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real) or value != value:
        raise ValueError("is not a number")
    number: Any = value.item() if isinstance(value, np.generic) else value  # small types overflow
    if not abs(number) <= MAX_NUMBER:
        raise ValueError("is beyond the limit of 1e15")
    return float(value)


def read_revision(value: Any) -> int:
    if hasattr(value, "end_time"):  # a Period of pandas
        value = value.end_time.date()
    try:
        if isinstance(value, str) and not _is_number(value.strip()):
            value = datetime.fromisoformat(value.strip())
        if isinstance(value, np.datetime64):
            value = value.astype("M8[us]").item()
        if isinstance(value, datetime):
            return revisions.from_moment(value)
    except (ValueError, TypeError, OverflowError):
        raise ValueError("is not a whole number, or a date or instant like 2026-03-31") from None
    if isinstance(value, date):
        value = value.year * 10_000 + value.month * 100 + value.day
    number = read_number(value)
    if not number.is_integer():
        raise ValueError("is not a whole number")
    return int(number)


def read_void(value: Any) -> bool:
    answer = _YES_NO.get(str(value).strip().lower().removesuffix(".0"))
    if answer is None:
        raise ValueError("is not true or false")
    return answer


def read_group(value: Any) -> str | None:
    """The path as JSON. One label is a path of one level."""
    path = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if len(path) > MAX_LEVELS:
        raise ValueError(f"has more than the limit of {MAX_LEVELS} levels")
    try:
        return _as_json([read_id(label) for label in path]) if path else None
    except ValueError as error:
        raise ValueError(f"has a level that {error}") from None


def read_factors(value: Any) -> str | None:
    """The factors as JSON, in one spelling whatever their order. An absent one is left out."""
    if not isinstance(value, Mapping):
        raise ValueError("is not a mapping of factor names to values")
    try:
        factors = {read_id(k): _read_level(v) for k, v in value.items() if v is not None}
    except ValueError as error:
        raise ValueError(f"has a name or a value that {error}") from None
    text = _as_json(factors)
    if len(text.encode()) > MAX_LINE_BYTES:
        raise ValueError("is longer than the limit of 1 MiB")
    return text if factors else None


def _read_level(value: Any) -> str | bool | float:
    if isinstance(value, str | bytes):
        return read_id(value) if value.strip() else str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    number = read_number(value)
    return int(number) if number.is_integer() else number


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=True)


def _rule(read: Callable[[Any], Any], plain: core_schema.CoreSchema) -> GetPydanticSchema:
    """Apply `read`, unless the value is so plain that pydantic can pass it without Python."""
    either = [plain, core_schema.no_info_plain_validator_function(read)]
    return GetPydanticSchema(lambda *_: core_schema.union_schema([*either], mode="left_to_right"))


_SHORT_ID = core_schema.str_schema(strict=True, max_length=MAX_ID_BYTES // 4, pattern="^[!-~]")
_Id = Annotated[str, _rule(read_id, _SHORT_ID)]
_Number = Annotated[
    float,
    _rule(
        read_number,
        # Even when strict, pydantic takes for a float whatever converts to one, such as np.True_.
        core_schema.chain_schema(
            [
                core_schema.is_instance_schema((float, int)),
                core_schema.float_schema(
                    strict=True, ge=-MAX_NUMBER, le=MAX_NUMBER, allow_inf_nan=False
                ),
            ]
        ),
    ),
]
_Revision = Annotated[
    int, _rule(read_revision, core_schema.int_schema(strict=True, ge=0, le=2**40))
]
_Time = Annotated[
    tuple[int, float], PlainValidator(lambda value, info: read_time(value, None, info.context))
]
_Day = Annotated[int, PlainValidator(lambda value, info: read_day(value, None, info.context))]


class Event(NamedTuple):
    """One event. `check_event` takes its fields in this order."""

    contract_id: _Id
    time: _Time | None
    amount: _Number | None
    count: _Number | None  # type: ignore[assignment]  # hides tuple.count
    exposure: _Number | None
    event_id: _Id | None
    revision: _Revision | None
    void: Annotated[bool, _rule(read_void, core_schema.bool_schema(strict=True))] | None
    group: Annotated[str, PlainValidator(read_group)] | None
    factors: Annotated[str, PlainValidator(read_factors)] | None
    until: _Day | None
    reported: _Day | None


@cache
def _validator() -> Callable[..., Any]:
    fields = tuple(get_type_hints(Event, include_extras=True).values())
    return TypeAdapter(tuple[fields]).validator.validate_python  # type: ignore[valid-type]


def check_event(values: tuple[Any, ...], calendar: Calendar = GREGORIAN) -> Event:
    try:
        return Event._make(_validator()(values, context=calendar))
    except ValidationError as error:
        fault = error.errors()[-1]
        field = Event._fields[int(fault["loc"][0])]
        reason = fault["msg"].removeprefix("Value error, ")
        raise InputError(f"{field}: {quoted(fault['input'])} {reason}.") from None


def is_one_claim(amount: Any, exposure: Any) -> Any:
    """Whether an event without a count is one claim. Takes numbers or columns, NaN if absent."""
    return (amount == amount) & ((exposure != exposure) | ((exposure == 0) & (amount != 0)))
