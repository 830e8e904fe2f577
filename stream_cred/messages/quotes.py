"""Encode the rows of a premium table as messages."""

from collections.abc import Iterator, Mapping

import pyarrow as pa
from pydantic_core import to_json


def encode_quotes(table: pa.Table, labels: Mapping[str, str]) -> Iterator[tuple[bytes, bytes]]:
    """Each row's key and value: the contract's id, and a JSON object of the labels and the row.

    The table must have a row. Its numbers are encoded a column at a time, for speed.
    """
    contracts = table["contract_id"].to_pylist()
    figures = [_as_json(column) for column in table.columns[1:]]
    template = _template(table.column_names, labels)
    rows = zip(map(to_json, contracts), *figures, strict=True)
    keys = map(str.encode, contracts)
    values = map(template.__mod__, rows)  # `template % row`, without a loop in Python
    return zip(keys, values, strict=True)


def _template(names: list[str], labels: Mapping[str, str]) -> bytes:
    """A JSON object with %b for each column's value, and the labels after the first column."""
    members = [to_json(name) + b":%b" for name in names]
    label_members = to_json(labels)[1:-1]  # without the braces
    members.insert(1, label_members.replace(b"%", b"%%"))
    return b"{" + b",".join(members) + b"}"


def _as_json(column: pa.ChunkedArray) -> list[bytes]:
    """Each value as JSON. They are numbers or ISO dates, so no value holds a comma."""
    text = to_json(column.to_numpy().tolist(), inf_nan_mode="null")  # JSON has no NaN
    return text[1:-1].split(b",")
