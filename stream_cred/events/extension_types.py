"""Arrow's extension types, whose storage must never be taken for their values."""

import json
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

# The keys under which a field's metadata describes its extension type.
_NAME = b"ARROW:extension:name"
_DETAILS = b"ARROW:extension:metadata"

# The words in the frequency of a pandas Period, such as Q-DEC or W-SUN.
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_MONTHS_IN_UNIT = {"Y": 12, "A": 12, "Q": 3}
_NUMPY_UNITS = {"M": "M", "D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s"}
_WEEK_ZERO = -10  # under W-SUN, pandas' week 0 starts on Monday 22 December 1969
_LARGEST_PERIOD = 2**40  # far beyond any date, and too small to overflow


class _Unregistered(pa.ExtensionType):  # type: ignore[misc]
    """A type whose library has not been imported."""

    def __init__(self, storage: pa.DataType, name: str, details: bytes) -> None:
        self._name = name
        self._details = details
        super().__init__(storage, "stream_cred.unregistered")

    def __arrow_ext_serialize__(self) -> bytes:
        return self._name.encode() + b" " + self._details

    @classmethod
    def __arrow_ext_deserialize__(cls, storage: pa.DataType, saved: bytes) -> "_Unregistered":
        name, _, details = saved.partition(b" ")
        return cls(storage, name.decode(), details)


class _Unreadable:
    """A value that no rule accepts."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def __repr__(self) -> str:
        return f"a value of type {self._kind}"


def typed_column(table: pa.Table | pa.RecordBatch, name: str | int) -> Any:
    """A table's column, with its extension type even if Arrow does not know that type.

    Arrow gives only the storage of such a column, and names the type in the field's metadata.
    """
    column = table.column(name)
    metadata = table.schema.field(name).metadata or {}
    if _NAME not in metadata or isinstance(column.type, pa.BaseExtensionType):
        return column
    type_name = metadata[_NAME].decode(errors="replace").replace(" ", "_")
    return _Unregistered(column.type, type_name, metadata.get(_DETAILS, b"")).wrap_array(column)


def unwrapped(column: pa.Array, to_end: bool) -> pa.Array | list[Any]:
    """The values of a column of an extension type. Those of an unknown type are unreadable."""
    name, details = _describe(column.type)
    storage = column.storage
    if name == "arrow.uuid" and storage.type == pa.binary(16):
        return [None if cell is None else str(UUID(bytes=cell)) for cell in storage.to_pylist()]
    if name == "arrow.bool8" and storage.type == pa.int8():
        return storage.cast(pa.bool_())
    if name == "pandas.period" and storage.type == pa.int64():
        times = _read_periods(storage, details, to_end)
        if times is not None:
            return times
    unreadable = _Unreadable(name)
    return [unreadable if valid else None for valid in storage.is_valid().to_pylist()]


def _describe(extension_type: Any) -> tuple[str, bytes]:
    """An extension type's name and its details."""
    if not hasattr(extension_type, "__arrow_ext_serialize__"):
        return extension_type.extension_name, b""
    saved = extension_type.__arrow_ext_serialize__()
    if isinstance(extension_type, _Unregistered):
        name, _, details = saved.partition(b" ")
        return name.decode(), details
    return extension_type.extension_name, saved


def _read_periods(storage: pa.Array, details: bytes, to_end: bool) -> pa.Array | None:
    """The first instant of each pandas Period, or `to_end` its last day."""
    numbers = storage.fill_null(0).to_numpy().clip(-_LARGEST_PERIOD, _LARGEST_PERIOD)
    if to_end:  # a period ends just before the next one starts
        numbers = numbers + 1
    try:
        starts = _period_starts(numbers, json.loads(details)["freq"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None  # the frequency is not known

    instants = starts.astype("M8[s]")
    is_absent = storage.is_null().to_numpy(zero_copy_only=False)
    if not to_end:
        return pa.array(instants, mask=is_absent)
    last_seconds = pa.array(instants - np.timedelta64(1, "s"), mask=is_absent)
    return last_seconds.cast(pa.date32(), safe=False)


def _period_starts(numbers: Any, frequency: str) -> Any:
    """When the periods begin that pandas gives these numbers. It counts them from 1970."""
    unit, _, last = frequency.partition("-")  # the last month of a year, or day of a week
    if unit in _MONTHS_IN_UNIT:
        months_early = _MONTHS.index("DEC") - _MONTHS.index(last)
        return (_MONTHS_IN_UNIT[unit] * numbers - months_early).astype("M8[M]")
    if unit == "W":
        return (7 * numbers + _WEEK_ZERO + _WEEKDAYS.index(last)).astype("M8[D]")
    return numbers.astype(f"M8[{_NUMPY_UNITS[unit]}]")
