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

BLOCK_ROWS = 2**16  # few enough for a block's columns to stay in the processor's cache


class Frame:
    """A pandas or polars frame, an Arrow table, a mapping of names to columns, or a list of
    mappings with a row in each.
    """

    name = "the frame"
    path: str | None = None

    def __init__(self, frame: Any) -> None:
        if isinstance(frame, list | tuple):
            frame = _columns_of(frame)
        self._lazy = frame if hasattr(frame, "collect") and hasattr(frame, "lazy") else None
        if self._lazy is not None:
            pairs = [(name, None) for name in frame.collect_schema().names()]
        elif isinstance(frame, Mapping):
            pairs = list(frame.items())
        elif hasattr(frame, "iloc") and (hasattr(frame, "columns") or frame.name is not None):
            pairs = _with_index(frame if hasattr(frame, "columns") else frame.to_frame())
        elif hasattr(frame, "get_columns"):  # polars, some of whose types Arrow does not have
            pairs = [(column.name, column) for column in frame.get_columns()]
        elif hasattr(frame, "__arrow_c_stream__"):
            try:
                table = pa.table(frame)
            except pa.ArrowException as error:
                raise InputError(f"The frame cannot be read as a table: {error}") from None
            pairs = [(name, typed_column(table, at)) for at, name in enumerate(table.column_names)]
        else:
            raise InputError(
                f"Events cannot be read from a {type(frame).__name__}. Pass a pandas or polars "
                "frame, an Arrow table, a dict of columns, or a list of dicts."
            )
        self.header = [str(name) for name, _ in pairs]
        self._columns = {str(name): column for name, column in pairs}
        self.size = 0

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        if self._lazy is not None and any(self._columns[name] is None for name in names):
            self._columns |= self._lazy.select(*names).collect().to_dict()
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


def _with_index(frame: Any) -> list[tuple[Any, Any]]:
    """The columns of a pandas frame, and the levels of its index that have a name of their own."""
    taken = {simplified(str(name)) for name in frame.columns}
    levels = [
        (name, frame.index.get_level_values(place).to_series())
        for place, name in enumerate(frame.index.names)
        if name is not None and simplified(str(name)) not in taken
    ]
    return [*levels, *frame.items()]


def _columns_of(rows: Sequence[Any]) -> dict[str, list[Any]]:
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
    if hasattr(values, "iloc"):  # pandas, whose way to write an absent value is NaN
        if values.dtype != object:
            with suppress(pa.ArrowException, TypeError):
                return pa.array(values)
        return values.astype(object).where(values.notna(), None).tolist()
    if hasattr(values, "__arrow_c_stream__"):
        try:
            if hasattr(values, "to_frame"):  # which keeps the name of an extension type
                return typed_column(pa.table(values.to_frame()), 0)
            return pa.chunked_array(values)
        except pa.ArrowException:
            return list(values)
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biufUM":
        with suppress(pa.ArrowException, UnicodeError):
            return pa.array(values.astype("M8[us]") if values.dtype.kind == "M" else values)
    if isinstance(values, str | bytes | Mapping | Set) or not np.iterable(values):
        raise InputError(f"{quoted(name)} must be a column of values, such as a list or an array.")
    return list(values)
