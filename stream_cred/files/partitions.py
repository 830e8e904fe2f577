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

_ABSENT = "__HIVE_DEFAULT_PARTITION__"


def partitioned(source: Source, path: Path) -> Source:
    """The source with a column for each KEY=VALUE folder in its path, unless it has its own."""
    values: dict[str, str | None] = {}
    for folder in path.parent.parts:
        key, equals, text = (unquote(part) for part in folder.partition("="))
        if not (key and equals) or simplified(key) in map(simplified, source.header):
            continue
        value = None if text == _ABSENT else text
        if values.setdefault(key, value) != value:
            raise InputError(f"{source.name}: its folders give two values for {quoted(key)}.")
    return _Partition(source, values) if values else source


class _Partition:
    def __init__(self, part: Source, values: dict[str, str | None]) -> None:
        self.name, self.path, self.size = part.name, part.path, part.size
        self.header, self._part, self._values = [*part.header, *values], part, values

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        own = [name for name in names if name not in self._values]
        for block in self._part.blocks(own or self._part.header[:1]):
            yield partial(self._rows, block, names)

    def _rows(self, block: Callable[[], Rows], names: Sequence[str]) -> Rows:
        rows = block()
        for name in filter(self._values.__contains__, names):
            value = self._values[name]
            text = None if value is None else value.encode(errors="surrogateescape")
            rows.columns[name] = pa.repeat(pa.scalar(text, pa.binary()), rows.size)
        return rows
