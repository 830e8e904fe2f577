"""CSV as a source of rows.

Arrow parses the blocks. It knows no line numbers and forgives a stray quote, which can swallow
the rows after it, so `_scan` finds the records wherever a block has a quote or a fault.
"""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from stream_cred.errors import InputError
from stream_cred.events.batch import Fault, Rows
from stream_cred.events.columns import in_one_piece
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.layout import Naming
from stream_cred.files.spreadsheet import unguard
from stream_cred.files.stream import CR, LF, Block, Stream, count_lines, whole_lines
from stream_cred.jit import Array, kernel

QUOTE, COMMA = b'",'
_RECORD = np.dtype([("start", "i4"), ("stop", "i4"), ("line", "i4"), ("fields", "i4")])
_MISQUOTED = -1  # in place of a record's number of fields


@kernel
def _scan(text: Array, records: Array) -> int:
    """Find the records, skipping empty lines. Returns how many there are."""
    count = line = place = 0
    size = len(text)
    while place < size:
        start, first_line, fields, sound = place, line, 1, True
        while True:
            if place < size and text[place] == QUOTE:
                opening = place
                place += 1
                while place < size:
                    if text[place] == QUOTE:
                        if place + 1 == size or text[place + 1] != QUOTE:
                            break
                        place += 1
                    place += 1
                line += count_lines(text[opening:place])
                sound &= place < size
                place = min(place + 1, size)
                sound &= place == size or text[place] in (COMMA, LF, CR)
            while place < size and text[place] not in (COMMA, LF, CR):
                place += 1
            if place == size or text[place] != COMMA:
                break
            fields, place = fields + 1, place + 1
        if place > start:
            record = records[count]
            record["start"], record["stop"], record["line"] = start, place, first_line
            record["fields"] = fields if sound else _MISQUOTED
            count += 1
        place += 2 if place + 1 < size and text[place] == CR and text[place + 1] == LF else 1
        line += 1
    return count


def _records(text: bytes | memoryview) -> Array:
    view = np.frombuffer(text, np.uint8)
    records = np.empty(count_lines(view) + 1, _RECORD)
    return records[: _scan(view, records)]


def _whole_records(text: bytes) -> int:
    if b'"' not in text:
        return whole_lines(text)
    return int(_records(text)["start"][-1])


def _holds(text: memoryview, character: bytes) -> bool:
    assert isinstance(text.obj, bytes)
    return character in text.obj  # which may reach past the view; bytes are far quicker to search


@dataclass(kw_only=True)
class _TextRows(Rows):
    text: memoryview

    def numbers(self, rows: Array) -> list[int]:
        return (_records(self.text)["line"][rows] + self.first).tolist()

    def texts(self, rows: Array) -> list[str]:
        spans = _records(self.text)[["start", "stop"]][rows].tolist()
        return [str(self.text[start:stop], "utf-8", "backslashreplace") for start, stop in spans]


class Delimited:
    def __init__(self, stream: Stream, naming: Naming) -> None:
        self.path = stream.identity
        self.name, self.size, self._stream = stream.name, stream.size, stream
        self.header, _ = self._from_header()

    def _from_header(self) -> tuple[list[str], Iterator[Block]]:
        """The header, and the blocks after it."""
        blocks = self._stream.blocks(_whole_records)
        first = next(block for block in blocks if bytes(block.text).strip(b"\r\n"))
        start, stop, line, fields = _records(first.text)[0].item()
        if fields == _MISQUOTED:
            raise InputError(f"{self.name}, line {first.line + line}: {_STRAY_QUOTE}.")
        header = _split(str(first.text[start:stop], "utf-8", "replace"), self.name)
        line = first.line + count_lines(np.frombuffer(first.text[:stop], np.uint8))
        return header, chain([Block(first.text[stop:], line, first.progress)], blocks)

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        for block in self._from_header()[1]:
            yield partial(self._rows, block, names)

    def _rows(self, block: Block, names: Sequence[str]) -> Rows:
        table, faults = None, list[Fault]()
        if not _holds(block.text, b'"'):
            table = self._parse(block.text, names)
        if table is None:
            table, faults = self._parse_with_care(block, names)
        columns = dict(zip(names, map(in_one_piece, table.columns), strict=True))
        if _holds(block.text, b"'"):
            columns = {name: unguard(column) for name, column in columns.items()}
        return _TextRows(
            self.name, len(table), {**columns}, "line", block.line, faults, block.progress,
            text=block.text,
        )  # fmt: skip

    def _parse(self, text: bytes | memoryview, names: Sequence[str]) -> pa.Table | None:
        """The named columns as bytes, or None if a row has the wrong number of fields."""
        places = [str(self.header.index(name)) for name in names]
        try:
            return pyarrow.csv.read_csv(
                pa.py_buffer(text),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(text) + 1,
                    column_names=[str(place) for place in range(len(self.header))],
                ),
                pyarrow.csv.ParseOptions(newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=places, column_types=dict.fromkeys(places, pa.binary())
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _parse_with_care(self, block: Block, names: Sequence[str]) -> tuple[pa.Table, list[Fault]]:
        """A row that cannot be split into the header's columns is left empty, with a fault."""
        records, text, faults = _records(block.text), block.text, []
        for line in records["line"][records["stop"] - records["start"] > MAX_LINE_BYTES]:
            raise self._stream.too_long(block.line + line)
        fields = records["fields"]
        broken = np.flatnonzero(fields != len(self.header))
        if len(broken) or not len(records):
            kept = zip(
                [0, *records["stop"][broken]], [*records["start"][broken], len(text)], strict=True
            )
            blank = b"," * (len(self.header) - 1) or b'""'
            text = memoryview(blank.join(text[start:stop] for start, stop in kept) + b"\n")
            faults.append(Fault(broken, None, lambda row: self._misfit(fields[row])))
        table = self._parse(text, names)
        if table is None or len(table) != len(records):
            raise InputError(f"{self.name} cannot be read as CSV from line {block.line} on.")
        return table, faults

    def _misfit(self, fields: int) -> str:
        if fields == _MISQUOTED:
            return _STRAY_QUOTE
        hint = "; put quotes around a value that holds a comma" * (int(fields) > len(self.header))
        return f"the header has {len(self.header)} fields and the row has {fields}{hint}"


_STRAY_QUOTE = (
    "a quote opens a value and does not close at its end, so the row may have taken in the lines "
    "after it; close the quote, and double any quote inside a value"
)


def _split(line: str, source: str) -> list[str]:
    try:
        return next(csv.reader(io.StringIO(line, newline="")))
    except csv.Error as error:
        raise InputError(f"{source}: the header cannot be read: {error}.") from None
