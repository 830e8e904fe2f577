"""Dates, instants and decimals, which Kafka Connect and Avro send as plain numbers and bytes.

A schema is boiled down to a tree: a dict for a record, a function for a value that needs reading,
and None for one that does not.
"""

import math
from binascii import a2b_base64
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.columns import Column
from stream_cred.messages.shapes import Path, as_list

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
# A database's infinity becomes 9999-12-31, and its opposite a year that is refused.
_FIRST, _LAST = (
    (datetime(*d, tzinfo=UTC) - _EPOCH) // _MICROSECOND for d in ((1, 1, 2), (9999, 12, 31))
)
_MOST_DIGITS = 100


class Clock(NamedTuple):
    """Reads a count of units since 1970."""

    microseconds: int
    per: int = 1  # units
    zone: str | None = None  # UTC for an instant; a date or a local time has none

    def __call__(self, value: Any) -> Any:
        if type(value) is not int:
            return value
        count = min(max(value * self.microseconds // self.per, _FIRST), _LAST)
        return (_EPOCH + count * _MICROSECOND).replace(tzinfo=UTC if self.zone else None)

    def of_all(self, units: pa.Array) -> pa.Array:
        low, high = (limit // self.microseconds for limit in (_FIRST, _LAST))
        counts = np.clip(units.fill_null(0).to_numpy() // self.per, low, high)
        absent = units.is_null().to_numpy(zero_copy_only=False)
        return pa.array(counts * self.microseconds, pa.timestamp("us", self.zone), mask=absent)


class Scaled(NamedTuple):
    """Reads a decimal: the bytes of a whole number, which JSON gives in base64."""

    scale: Any
    in_json: bool

    def __call__(self, value: Any) -> Any:
        digits, scale = value, self.scale
        try:
            if type(value) is dict:  # Debezium's, where a column has no one scale
                digits, scale = value["value"], value["scale"]
            if type(digits) is str and self.in_json:
                digits = a2b_base64(digits, strict_mode=True)
            scale = int(scale)
        except (ValueError, TypeError, KeyError, OverflowError):
            return value
        if type(digits) is not bytes:
            return value
        if len(digits) > _MOST_DIGITS or abs(scale) > _MOST_DIGITS:
            return math.inf
        whole = int.from_bytes(digits, signed=True) * 10 ** max(-scale, 0)
        unit = 10 ** max(scale, 0)
        return whole / unit if whole % unit else whole // unit  # an id keeps all its digits


_DAYS, _MILLISECONDS, _NANOSECONDS = Clock(86_400_000_000), Clock(1000), Clock(1, 1000)
_CLOCKS = {
    "io.debezium.time.Date": _DAYS,
    "io.debezium.time.Timestamp": _MILLISECONDS,
    "io.debezium.time.MicroTimestamp": Clock(1),
    "io.debezium.time.NanoTimestamp": _NANOSECONDS,
    "org.apache.kafka.connect.data.Date": _DAYS,
    "org.apache.kafka.connect.data.Timestamp": Clock(1000, zone="UTC"),
    "date": _DAYS,
    **{
        f"{zone}timestamp-{unit}": clock._replace(zone=None if zone else "UTC")
        for zone in ("", "local-")
        for unit, clock in (
            ("millis", _MILLISECONDS),
            ("micros", Clock(1)),
            ("nanos", _NANOSECONDS),
        )
    },
}
_DECIMALS = (
    "decimal",
    "org.apache.kafka.connect.data.Decimal",
    "io.debezium.data.VariableScaleDecimal",
)


def reader_named(name: Any, scale: Any, in_json: bool) -> Clock | Scaled | None:
    return Scaled(scale, in_json) if name in _DECIMALS else _CLOCKS.get(str(name))


def from_connect(schema: Any) -> Any:
    """The tree of one of Kafka Connect's JSON schemas."""
    if not isinstance(schema, dict):
        return None
    parameters, fields = schema.get("parameters"), schema.get("fields")
    scale = parameters.get("scale") if isinstance(parameters, dict) else None
    if (reader := reader_named(schema.get("name"), scale, True)) or not isinstance(fields, list):
        return reader
    return {str(each.get("field")): from_connect(each) for each in fields if isinstance(each, dict)}


def typed(column: Column, types: Any, path: Path) -> Column:
    """The column at this path, read as the tree says."""
    for key in path:
        types = types.get(key) if isinstance(types, dict) else None
    if not types:
        return column
    if isinstance(types, Clock) and not isinstance(column, list) and column.type == pa.int64():
        return types.of_all(column)
    read = partial(_typed, types=types) if isinstance(types, dict) else types
    return [*map(read, as_list(column))]


def _typed(value: Any, types: Any) -> Any:
    if not isinstance(types, dict):
        return types(value) if types else value
    if not isinstance(value, dict):
        return value
    return {key: _typed(inner, types.get(key)) for key, inner in value.items()}
