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
    first, *members = (to_json(name) + b":%b" for name in table.column_names)
    template = b"{%b}" % b",".join((first, to_json(labels)[1:-1].replace(b"%", b"%%"), *members))
    rows = zip(map(to_json, contracts), *figures, strict=True)
    return zip(map(str.encode, contracts), map(template.__mod__, rows), strict=True)


def _as_json(column: pa.ChunkedArray) -> list[bytes]:
    """Numbers, or ISO dates: neither holds a comma."""
    text = to_json(column.to_numpy().tolist(), inf_nan_mode="null")  # JSON has no NaN
    return text[1:-1].split(b",")
