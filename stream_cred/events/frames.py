"""Data frames as a source of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import Rows
from stream_cred.events.columns import Column, in_one_piece
from stream_cred.events.extension_types import typed_column
from stream_cred.events.naming import simplified
from stream_cred.jit.compile import Array

BLOCK_ROWS = 2**16  # few enough for a block's columns to stay in the processor's cache
_ARROW_KINDS = "biufUM"  # numpy's booleans, integers, floats, text and datetimes


class Frame:
    """A pandas or polars frame, an Arrow table, a mapping of names to columns, or a list of
    mappings with a row in each.
    """

    name = "the frame"
    path: str | None = None

    def __init__(self, frame: Any) -> None:
        # A lazy frame of polars is collected once it is known which columns are wanted.
        self._lazy_frame = frame if _is_lazy(frame) else None
        named_columns = _named_columns(frame)
        self.header = [str(name) for name, _ in named_columns]
        self._columns = {str(name): column for name, column in named_columns}
        self.size = 0

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        if self._lazy_frame is not None and any(self._columns[name] is None for name in names):
            self._columns |= self._lazy_frame.select(*names).collect().to_dict()
        columns = {name: _as_column(name, self._columns[name]) for name in names}
        sizes = {name: len(column) for name, column in columns.items()}
        if len(set(sizes.values())) > 1:
            found = ", ".join(f"{quoted(name)} has {size:,}" for name, size in sizes.items())
            raise InputError(f"The columns must have the same number of rows, but {found}.")
        size = max(sizes.values())
        for start in range(0, size, BLOCK_ROWS):
            yield partial(self._block, columns, start, min(start + BLOCK_ROWS, size))

    def _block(self, columns: Mapping[str, Any], start: int, stop: int) -> Rows:
        block = {name: in_one_piece(column[start:stop]) for name, column in columns.items()}
        return Rows(self.name, stop - start, block, first=start)


# Frames are known by their attributes, so that neither pandas nor polars has to be imported.


def _is_lazy(frame: Any) -> bool:
    return hasattr(frame, "collect") and hasattr(frame, "lazy")


def _is_pandas(frame_or_series: Any) -> bool:
    return hasattr(frame_or_series, "iloc")


def _named_columns(frame: Any) -> list[tuple[Any, Any]]:
    """Each column of a frame, after its name. A lazy frame's columns are None."""
    if isinstance(frame, list | tuple):
        return list(_rows_as_columns(frame).items())
    if _is_lazy(frame):
        return [(name, None) for name in frame.collect_schema().names()]
    if isinstance(frame, Mapping):
        return list(frame.items())
    if _is_pandas(frame) and hasattr(frame, "columns"):
        return _pandas_columns(frame)
    if _is_pandas(frame) and frame.name is not None:  # a series, whose index may hold other fields
        return _pandas_columns(frame.to_frame())
    if hasattr(frame, "get_columns"):  # polars, some of whose types Arrow does not have
        return [(column.name, column) for column in frame.get_columns()]
    if hasattr(frame, "__arrow_c_stream__"):
        return _arrow_columns(frame)
    raise InputError(
        f"Events cannot be read from a {type(frame).__name__}. Pass a pandas or polars "
        "frame, an Arrow table, a dict of columns, or a list of dicts."
    )


def _pandas_columns(frame: Any) -> list[tuple[Any, Any]]:
    """The columns of a pandas frame, and the levels of its index that have a name of their own."""
    taken = {simplified(str(name)) for name in frame.columns}
    levels = []
    for place, name in enumerate(frame.index.names):
        if name is not None and simplified(str(name)) not in taken:
            levels.append((name, frame.index.get_level_values(place).to_series()))
    return [*levels, *frame.items()]


def _arrow_columns(frame: Any) -> list[tuple[Any, Any]]:
    try:
        table = pa.table(frame)
    except pa.ArrowException as error:
        raise InputError(f"The frame cannot be read as a table: {error}") from None
    return [(name, typed_column(table, place)) for place, name in enumerate(table.column_names)]


def _rows_as_columns(rows: Sequence[Any]) -> dict[str, list[Any]]:
    for place, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise InputError(
                f"Row {place} of the list is of type {type(row).__name__}. Each must be a dict, "
                'such as {"contract_id": "A", "amount": 900}.'
            )
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _as_column(name: str, values: Any) -> Column:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if _is_pandas(values):
        return _from_pandas(values)
    if hasattr(values, "__arrow_c_stream__"):
        return _from_arrow_stream(values)
    if isinstance(values, np.ndarray):
        return _from_numpy(name, values)
    return _from_iterable(name, values)


def _from_pandas(series: Any) -> Column:
    """A series as a column. In pandas, NaN is an absent value."""
    if series.dtype != object:
        with suppress(pa.ArrowException, TypeError):
            return pa.array(series)
    return series.astype(object).where(series.notna(), None).tolist()


def _from_arrow_stream(values: Any) -> Column:
    try:
        if hasattr(values, "to_frame"):  # which keeps the name of an extension type
            return typed_column(pa.table(values.to_frame()), 0)
        return pa.chunked_array(values)
    except pa.ArrowException:
        return list(values)


def _from_numpy(name: str, values: Array) -> Column:
    if values.ndim == 1 and values.dtype.kind in _ARROW_KINDS:
        with suppress(pa.ArrowException, UnicodeError):
            if values.dtype.kind == "M":  # Arrow lacks some of numpy's units of time
                return pa.array(values.astype("M8[us]"))
            return pa.array(values)
    return _from_iterable(name, values)


def _from_iterable(name: str, values: Any) -> Column:
    if isinstance(values, str | bytes | Mapping | Set) or not np.iterable(values):
        raise InputError(f"{quoted(name)} must be a column of values, such as a list or an array.")
    return list(values)
