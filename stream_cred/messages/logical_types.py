"""Dates, instants and decimals, which Kafka Connect and Avro send as plain numbers and bytes.

A schema is boiled down to a tree: a dict for a record, a function for a value that needs reading,
and None for one that does not.
"""

import math
from binascii import a2b_base64
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.columns import Column
from stream_cred.messages.shapes import Path, as_list

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# Times are clipped to these. So a database's infinity becomes 9999-12-31, which is open cover, and
# its minus infinity becomes a year that is refused.
_FIRST = (datetime(1, 1, 2, tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LAST = (datetime(9999, 12, 31, tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LONGEST_DECIMAL = (
    100  # in bytes, and in places of its scale. Any longer would be slow to work out.
)


class Clock(NamedTuple):
    """Reads a count of units since 1970. `per` units last so many `microseconds`."""

    microseconds: int
    per: int = 1
    zone: str | None = None  # UTC for an instant; a date or a local time has none

    def __call__(self, value: Any) -> Any:
        if type(value) is not int:
            return value
        since_1970 = value * self.microseconds // self.per
        moment = _EPOCH + min(max(since_1970, _FIRST), _LAST) * _MICROSECOND
        return moment if self.zone else moment.replace(tzinfo=None)

    def read_column(self, units: pa.Array) -> pa.Array:
        counts = units.fill_null(0).to_numpy() // self.per
        counts = np.clip(counts, _FIRST // self.microseconds, _LAST // self.microseconds)
        is_absent = units.is_null().to_numpy(zero_copy_only=False)
        return pa.array(counts * self.microseconds, pa.timestamp("us", self.zone), mask=is_absent)


class Scaled(NamedTuple):
    """Reads a decimal: the bytes of a whole number, which JSON gives in base64.

    A value of any other form is passed on, for the event's rules to judge.
    """

    scale: Any  # the number of decimals, as the schema gives it
    in_json: bool

    def __call__(self, value: Any) -> Any:
        digits = value
        scale = self.scale
        try:
            if type(value) is dict:  # Debezium's form, where a column has no one scale
                digits = value["value"]
                scale = value["scale"]
            if type(digits) is str and self.in_json:
                digits = a2b_base64(digits, strict_mode=True)
            scale = int(scale)
        except (ValueError, TypeError, KeyError, OverflowError):
            return value
        if type(digits) is not bytes:
            return value
        if len(digits) > _LONGEST_DECIMAL or abs(scale) > _LONGEST_DECIMAL:
            return math.inf

        unscaled = int.from_bytes(digits, signed=True)
        if scale <= 0:
            return unscaled * 10**-scale
        unit = 10**scale
        if unscaled % unit == 0:  # as an integer, an id keeps all its digits
            return unscaled // unit
        return unscaled / unit


_DAYS = Clock(86_400_000_000)
MILLISECONDS = Clock(1000)
MICROSECONDS = Clock(1)
_NANOSECONDS = Clock(1, per=1000)
_CLOCKS = {
    "io.debezium.time.Date": _DAYS,
    "io.debezium.time.Timestamp": MILLISECONDS,
    "io.debezium.time.MicroTimestamp": MICROSECONDS,
    "io.debezium.time.NanoTimestamp": _NANOSECONDS,
    "org.apache.kafka.connect.data.Date": _DAYS,
    "org.apache.kafka.connect.data.Timestamp": MILLISECONDS._replace(zone="UTC"),
    "date": _DAYS,
    "timestamp-millis": MILLISECONDS._replace(zone="UTC"),
    "timestamp-micros": MICROSECONDS._replace(zone="UTC"),
    "timestamp-nanos": _NANOSECONDS._replace(zone="UTC"),
    "local-timestamp-millis": MILLISECONDS,
    "local-timestamp-micros": MICROSECONDS,
    "local-timestamp-nanos": _NANOSECONDS,
}
_DECIMALS = (
    "decimal",
    "org.apache.kafka.connect.data.Decimal",
    "io.debezium.data.VariableScaleDecimal",
)


def reader_named(name: Any, scale: Any, in_json: bool) -> Clock | Scaled | None:
    """The reader of the logical type of this name, if it needs one."""
    if name in _DECIMALS:
        return Scaled(scale, in_json)
    return _CLOCKS.get(str(name))


def from_connect(schema: Any) -> Any:
    """The tree of one of Kafka Connect's JSON schemas."""
    if not isinstance(schema, dict):
        return None
    parameters = schema.get("parameters")
    scale = parameters.get("scale") if isinstance(parameters, dict) else None
    reader = reader_named(schema.get("name"), scale, in_json=True)
    fields = schema.get("fields")
    if reader or not isinstance(fields, list):
        return reader
    return {
        str(field.get("field")): from_connect(field) for field in fields if isinstance(field, dict)
    }


def typed(column: Column, types: Any, path: Path) -> Column:
    """The column at this path, read as the tree says."""
    for key in path:
        types = types.get(key) if isinstance(types, dict) else None
    if not types:
        return column
    if isinstance(types, Clock) and not isinstance(column, list) and column.type == pa.int64():
        return types.read_column(column)
    if isinstance(types, dict):
        return [_typed_value(value, types) for value in as_list(column)]
    return list(map(types, as_list(column)))


def _typed_value(value: Any, types: Any) -> Any:
    if types is None:
        return value
    if not isinstance(types, dict):
        return types(value)
    if not isinstance(value, dict):
        return value
    return {key: _typed_value(inner, types.get(key)) for key, inner in value.items()}
