"""Columns that are kept in the names of folders, as in year=2024/part-0.parquet."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import Rows
from stream_cred.events.log import Source
from stream_cred.events.naming import simplified

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def partitioned(source: Source, path: Path) -> Source:
    """The source with a column for each KEY=VALUE folder in its path, unless it has that column."""
    values: dict[str, str | None] = {}
    for folder in path.parent.parts:
        key, equals, text = map(unquote, folder.partition("="))
        if not (key and equals) or simplified(key) in map(simplified, source.header):
            continue
        value = None if text == _NO_VALUE else text
        if key in values and values[key] != value:
            raise InputError(f"{source.name}: its folders give two values for {quoted(key)}.")
        values[key] = value
    return _Partition(source, values) if values else source


class _Partition:
    """A `Source` with further columns, each of which has one value in every row."""

    def __init__(self, source: Source, values: dict[str, str | None]) -> None:
        self.name = source.name
        self.path = source.path
        self.size = source.size
        self.header = [*source.header, *values]
        self._source = source
        self._values = values

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        in_file = [name for name in names if name not in self._values]
        in_folders = [name for name in names if name in self._values]
        # One column at least must be read, to know how many rows there are.
        for block in self._source.blocks(in_file or self._source.header[:1]):
            yield partial(self._rows, block, in_folders)

    def _rows(self, block: Callable[[], Rows], names: Sequence[str]) -> Rows:
        rows = block()
        for name in names:
            value = self._values[name]
            text = None if value is None else value.encode(errors="surrogateescape")
            rows.columns[name] = pa.repeat(pa.scalar(text, pa.binary()), rows.size)
        return rows
