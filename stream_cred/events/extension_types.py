"""Arrow's extension types, whose storage must never be taken for their values."""

import json
import re
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_CLOCK_UNITS = {"h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s"}


class _Unregistered(pa.ExtensionType):  # type: ignore[misc]
    """A type whose library has not been imported."""

    def __init__(self, storage: pa.DataType, name: str, details: bytes) -> None:
        self._name, self._details = name, details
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
    """Where Arrow does not know a column's type, it gives the storage, and names the type apart."""
    column, notes = table.column(name), table.schema.field(name).metadata or {}
    if _NAME not in notes or isinstance(column.type, pa.BaseExtensionType):
        return column
    kind = notes[_NAME].decode(errors="replace").replace(" ", "_")
    return _Unregistered(column.type, kind, notes.get(_DETAILS, b"")).wrap_array(column)


def unwrapped(column: pa.Array, to_end: bool) -> pa.Array | list[Any]:
    kind, storage = column.type, column.storage
    name, details = kind.extension_name, getattr(kind, "__arrow_ext_serialize__", bytes)()
    if isinstance(kind, _Unregistered):
        saved, _, details = details.partition(b" ")
        name = saved.decode()
    if name == "arrow.uuid" and storage.type == pa.binary(16):
        return [cell and str(UUID(bytes=cell)) for cell in storage.to_pylist()]
    if name == "arrow.bool8" and storage.type == pa.int8():
        return storage.cast(pa.bool_())
    if name == "pandas.period" and storage.type == pa.int64():
        numbers = storage.fill_null(0).to_numpy().clip(-(2**40), 2**40)
        if (starts := _starts(numbers + to_end, details)) is not None:
            instants = starts.astype("M8[s]") - np.timedelta64(to_end, "s")
            moments = pa.array(instants, mask=storage.is_null().to_numpy(zero_copy_only=False))
            return moments.cast(pa.date32(), safe=False) if to_end else moments
    unreadable = _Unreadable(name)
    return [unreadable if valid else None for valid in storage.is_valid().to_pylist()]


def _starts(numbers: Any, details: bytes) -> Any:
    """When the periods that pandas numbers so begin. None for a frequency that is not known."""
    try:
        unit, _, end = re.sub("^A", "Y", json.loads(details)["freq"]).partition("-")
        if unit in ("Y", "Q"):
            months = {"Y": 12, "Q": 3}[unit]
            return (months * numbers + _MONTHS.index(end) - 11).astype("M8[M]")
        if unit == "W":
            return (7 * numbers - 10 + _WEEKDAYS.index(end)).astype("M8[D]")
        return numbers.astype(f"M8[{unit if unit in ('M', 'D') else _CLOCK_UNITS[unit]}]")
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
