"""The rule for rating factors, where a file has a column for each."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns, event
from stream_cred.events.columns import Column, Refuse
from stream_cred.events.groups import plain_labels
from stream_cred.jit.compile import Array


def read_factor_columns(factors: Mapping[str, Column], refuse: Refuse) -> pa.Array:
    """Each row's factors as JSON. The rule runs once for each class, or distinct set of values."""
    joined = _join_plain_columns(factors)
    if joined is not None:
        return joined

    class_of_row = _classes(list(factors.values()))
    row_of_class = np.empty(class_of_row.max(initial=-1) + 1, np.intp)
    row_of_class[class_of_row] = np.arange(len(class_of_row))  # any row of the class will do

    def refuse_classes(classes: Array, reason: str) -> None:
        refuse(np.flatnonzero(np.isin(class_of_row, classes)), reason)

    mappings = _mappings_at(factors, row_of_class)
    text_of_class = columns.read_texts(mappings, refuse_classes, event.read_factors)
    return text_of_class.take(class_of_row)


def _join_plain_columns(factors: Mapping[str, Column]) -> pa.Array | None:
    """The factors as JSON, joined by Arrow. None unless all are text that needs no escapes."""
    parts: list[Column | str] = []
    opening = "{"
    for name in sorted(factors):
        column = factors[name]
        if isinstance(column, list) or column.type != pa.string() or column.null_count:
            return None
        if not name.isidentifier() or plain_labels(column) is None:
            return None
        parts += [f'{opening}"{name}":"', column]
        opening = '",'
    return pc.binary_join_element_wise(*parts, '"}', "")


def _classes(factors: list[Column]) -> Array:
    """A number from 0 for each row, which is equal only where all the factors are."""
    size = len(factors[0])
    classes = np.zeros(size, np.int64)
    for column in factors:
        pairs = classes * (size + 1) + _codes(column)  # one number for the class and the value
        classes = _codes(pa.array(pairs))
    return classes


def _mappings_at(factors: Mapping[str, Column], rows: Array) -> list[dict[str, object]]:
    values = [columns.values_at(column, rows) for column in factors.values()]
    return [dict(zip(factors, row, strict=True)) for row in zip(*values, strict=True)]


def _codes(column: Column) -> Array:
    """Numbers from 0 that are equal only where the values are."""
    if isinstance(column, list) or pa.types.is_nested(column.type) or column.type == pa.null():
        return np.arange(len(column))
    return column.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)
