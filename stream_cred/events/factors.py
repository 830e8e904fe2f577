"""The rule for rating factors, where a file has a column for each."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from stream_cred.events import columns, event
from stream_cred.events.columns import Column, Refuse
from stream_cred.jit import Array


def read_factor_columns(held: Mapping[str, Column], refuse: Refuse) -> pa.Array:
    """Each row's factors as JSON. The rule runs once for each distinct set."""
    size = len(next(iter(held.values())))
    classes = np.zeros(size, np.int64)
    for column in held.values():
        classes = _codes(pa.array(classes * (size + 1) + _codes(column)))
    first = np.empty(classes.max(initial=-1) + 1, np.intp)
    first[classes] = np.arange(size)

    def refuse_classes(bad: Array, reason: str) -> None:
        refuse(np.flatnonzero(np.isin(classes, bad)), reason)

    return columns.read_texts(sets_at(held, first), refuse_classes, event.read_factors).take(
        classes
    )


def sets_at(held: Mapping[str, Column], rows: Array) -> list[dict[str, object]]:
    values = (columns.values_at(column, rows) for column in held.values())
    return [dict(zip(held, row, strict=True)) for row in zip(*values, strict=True)]


def _codes(column: Column) -> Array:
    """Numbers from 0 that are equal only where the values are."""
    if isinstance(column, list) or pa.types.is_nested(column.type) or column.type == pa.null():
        return np.arange(len(column))
    return column.dictionary_encode("encode").indices.to_numpy().astype(np.int64)
