"""Encode the rows of a premium table as messages."""

from collections.abc import Iterator

import pyarrow as pa
from pydantic_core import to_json


def encode_quotes(table: pa.Table) -> Iterator[tuple[bytes, bytes]]:
    """Each row's key and value: the contract's id, and the whole row as a JSON object.

    The table must have a row. Its numbers are encoded a column at a time, for speed.
    """
    contracts = table["contract_id"].to_pylist()
    figures = [_as_json(column) for column in table.columns[1:]]
    template = b"{%b}" % b",".join(to_json(name) + b":%b" for name in table.column_names)
    rows = zip(map(to_json, contracts), *figures, strict=True)
    return zip(map(str.encode, contracts), map(template.__mod__, rows), strict=True)


def _as_json(column: pa.ChunkedArray) -> list[bytes]:
    """Numbers, or ISO dates: neither holds a comma."""
    text = to_json(column.to_numpy().tolist(), inf_nan_mode="null")  # JSON has no NaN
    return text[1:-1].split(b",")
