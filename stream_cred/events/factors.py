"""The rule for rating factors, where a file has a column for each."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns, event
from stream_cred.events.columns import Column, Refuse
from stream_cred.events.groups import plain_labels
from stream_cred.jit.compile import Array


def read_factor_columns(held: Mapping[str, Column], refuse: Refuse) -> pa.Array:
    """Each row's factors as JSON. The rule runs once for each distinct set."""
    if (joined := _joined(held)) is not None:
        return joined
    size = len(next(iter(held.values())))
    classes = np.zeros(size, np.int64)
    for column in held.values():
        classes = _codes(pa.array(classes * (size + 1) + _codes(column)))
    first = np.empty(classes.max(initial=-1) + 1, np.intp)
    first[classes] = np.arange(size)

    def refuse_classes(bad: Array, reason: str) -> None:
        refuse(np.flatnonzero(np.isin(classes, bad)), reason)

    return columns.read_texts(_sets_at(held, first), refuse_classes, event.read_factors).take(
        classes
    )


def _joined(held: Mapping[str, Column]) -> pa.Array:
    """The factors as JSON, by joining the columns directly. None unless all are plain text."""
    parts: list[Column | str] = []
    for name in sorted(held):
        column = held[name]
        is_text = (
            not isinstance(column, list) and column.type == pa.string() and not column.null_count
        )
        if not (is_text and name.isidentifier()) or plain_labels(column) is None:
            return None
        parts += [('",' if parts else "{") + f'"{name}":"', column]
    return pc.binary_join_element_wise(*parts, '"}', "")


def _sets_at(held: Mapping[str, Column], rows: Array) -> list[dict[str, object]]:
    values = (columns.values_at(column, rows) for column in held.values())
    return [dict(zip(held, row, strict=True)) for row in zip(*values, strict=True)]


def _codes(column: Column) -> Array:
    """Numbers from 0 that are equal only where the values are."""
    if isinstance(column, list) or pa.types.is_nested(column.type) or column.type == pa.null():
        return np.arange(len(column))
    return column.dictionary_encode("encode").indices.to_numpy().astype(np.int64)
