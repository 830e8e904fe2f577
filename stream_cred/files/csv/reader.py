"""CSV as a source of rows.

A block whose lines are all plain is cut at its separators. In any other the records are found
first. Arrow's parser would not do: it knows no line numbers, and lets a stray quote swallow rows.
"""

from codecs import BOM_UTF8
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.errors import quoted
from stream_cred.events.batch import ENCODING, Fault, Rows
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.naming import Naming
from stream_cred.files.csv.cutting import plain_columns, record_columns
from stream_cred.files.csv.header import STRAY_QUOTE, find_header
from stream_cred.files.csv.non_events import NonEventRows
from stream_cred.files.csv.records import (
    MISQUOTED,
    cells_of,
    find_records,
    has_padding,
    whole_records,
)
from stream_cred.files.csv.totals import DOUBTFUL, EVENT, MAY_BE_TOTAL, SKIPPED
from stream_cred.files.encodings import is_utf8, legible
from stream_cred.files.formula_escape import unescape_formulas
from stream_cred.files.lines import count_lines
from stream_cred.files.stream import Block, Stream
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array


@dataclass(kw_only=True)
class _TextRows(Rows):
    text: memoryview
    records: Callable[[], Array]  # one for each row; in a plain block, found only for a message

    def numbers(self, rows: Array) -> list[int]:
        return (self.records()["line"][rows] + self.first).tolist()

    def texts(self, rows: Array) -> list[str]:
        spans = self.records()[["start", "stop"]][rows].tolist()
        return [str(self.text[start:stop], "utf-8", "backslashreplace") for start, stop in spans]


class _Split(NamedTuple):
    """The records of a block that are not empty, and their cells."""

    columns: list[pa.Array]  # in which a record that does not fit has empty cells
    records: Array
    fits: Array  # whether each record fits the header
    empty_rows: int


class _Events(NamedTuple):
    """The rows of a block that are events, or must be refused."""

    columns: list[pa.Array]
    records: Callable[[], Array]
    faults: list[Fault]
    skipped: int  # how many rows were left out


class Delimited:
    """A CSV file as a `Source`."""

    def __init__(self, stream: Stream, naming: Naming) -> None:
        self.name = stream.name
        self.path = stream.identity
        self.size = stream.size
        self._stream = stream
        self._header_row = find_header(stream, naming)
        self.header = self._header_row.names
        self._separator = self._header_row.separator
        layout = naming.layout(self.name, self.header)
        self._non_events = NonEventRows(self.header, layout, self._reread)

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        titles = self._header_row.titles  # which count as skipped rows of the first block
        for block in self._below_header():
            yield partial(self._rows, block, names, titles)
            titles = 0

    def _below_header(self) -> Iterator[Block]:
        blocks = self._stream.blocks(partial(whole_records, self._separator))
        header_stop = self._header_row.stop  # counted from the start of the block at hand
        progress = 0
        for block in blocks:
            progress += block.progress
            if header_stop <= len(block.text):
                yield _after_header(block, header_stop)._replace(progress=progress)
                break
            header_stop -= len(block.text)
        yield from blocks

    def _rows(self, block: Block, names: Sequence[str], titles: int) -> Rows:
        places = [self._non_events.key_place, *map(self.header.index, names)]
        events = self._plain_events(block, places) or self._judged_events(block, places)
        keys, *cells = events.columns
        columns = dict(zip(names, cells, strict=True))
        faults = list(events.faults)
        if _bytes_behind(block).isascii():  # which spares each cell the test for UTF-8
            columns = {name: column.view(pa.string()) for name, column in columns.items()}
        else:
            faults += [_not_utf8(name, column) for name, column in columns.items()]
        if b"'" in _bytes_behind(block):
            columns = {name: unescape_formulas(column) for name, column in columns.items()}
        rows = _TextRows(
            source=self.name,
            size=len(keys),
            columns=dict(columns),
            unit="line",
            first=block.line,
            faults=[fault for fault in faults if len(fault.rows)],
            progress=block.progress,
            skipped=events.skipped + titles,
            text=block.text,
            records=events.records,
        )
        if self._stream.assumed_encoding:
            rows.tally[ENCODING, self._stream.assumed_encoding] = 1
        return rows

    def _plain_events(self, block: Block, places: Sequence[int]) -> _Events | None:
        """The quick way. None unless every line is an event that fits, without quotes or padding.

        The first of `places` is the key column's.
        """
        raw = _bytes_behind(block)
        text = np.frombuffer(block.text, np.uint8)
        width = self._header_row.fields
        if b'"' in raw or width > len(self.header):
            return None
        if (b" " in raw or b"\t" in raw) and has_padding(text, self._separator):
            return None
        columns = plain_columns(text, block.breaks, self._separator, width, places)
        if columns is None or len(self._non_events.suspects(columns[0])):
            return None
        records = partial(find_records, block.text, self._separator)
        return _Events(columns, records, faults=[], skipped=0)

    def _judged_events(self, block: Block, places: Sequence[int]) -> _Events:
        """The careful way, for any block. The first of `places` is the key column's."""
        split = self._split(block, places)
        columns, records, fits, skipped = split
        verdicts = self._judge(block, split)
        is_kept = verdicts != SKIPPED
        if not is_kept.all():
            skipped += int(np.count_nonzero(~is_kept))
            columns = [column.filter(is_kept) for column in columns]
            records = records[is_kept]
            fits = fits[is_kept]
            verdicts = verdicts[is_kept]
        faults = [
            Fault(np.flatnonzero(~fits), None, lambda row: self._misfit(records[row])),
            Fault(np.flatnonzero(verdicts == DOUBTFUL), None, MAY_BE_TOTAL),
        ]
        return _Events(columns, lambda: records, faults, skipped)

    def _split(self, block: Block, places: Sequence[int]) -> _Split:
        all_records = find_records(block.text, self._separator)
        too_long = all_records[all_records["stop"] - all_records["start"] > MAX_LINE_BYTES]
        if len(too_long):
            raise self._stream.too_long(block.line + too_long["line"][0])
        is_filled = all_records["filled"] > 0
        records = all_records if is_filled.all() else all_records[is_filled]

        fits = self._fit_header(records)
        readable = records.copy()
        readable["fields"][~fits] = 0
        text = np.frombuffer(block.text, np.uint8)
        columns = record_columns(text, self._separator, readable, places)
        return _Split(columns, records, fits, empty_rows=len(all_records) - len(records))

    def _fit_header(self, records: Array) -> Array:
        """Whether each record has as many fields as it should, and no value without a name."""
        if self._header_row.allows_extra:
            has_width = records["fields"] >= self._header_row.fields
        else:
            has_width = records["fields"] == self._header_row.fields
        return has_width & (records["filled"] <= len(self.header))

    def _judge(self, block: Block, split: _Split) -> Array:
        """For each record, whether it is an EVENT, SKIPPED or DOUBTFUL."""
        verdicts = np.full(len(split.records), EVENT, np.uint8)
        rows = self._non_events.suspects(split.columns[0])
        rows = rows[split.records["fields"][rows] != MISQUOTED]
        spans = split.records[["start", "stop", "line"]][rows].tolist()
        known_headers: set[bytes] = set()  # a report may repeat its header on every page
        for row, (start, stop, line) in zip(rows.tolist(), spans, strict=True):
            text = bytes(block.text[start:stop])
            if text in known_headers:
                verdicts[row] = SKIPPED
                continue
            cells = cells_of(text, self._separator)
            if self._non_events.is_header(cells):
                known_headers.add(text)
                verdicts[row] = SKIPPED
            else:
                verdicts[row] = self._non_events.judge(cells, block.line + line, split.fits[row])
        return verdicts

    def _reread(self, places: Sequence[int]) -> Iterator[tuple[Array, list[pa.Array]]]:
        """Read the file again, so that a row that may be a total can be checked against its sum."""
        for block in self._below_header():
            split = self._split(block, places)
            yield split.records["line"] + block.line, split.columns

    def _misfit(self, record: np.void) -> str:
        """Why a record does not fit the header."""
        fields = int(record["fields"])
        if fields == MISQUOTED:
            return STRAY_QUOTE
        named = len(self.header)
        usual = self._header_row.fields
        # Where rows end in separators that the header lacks, this one may just lack some too.
        if usual > named and fields <= usual and record["filled"] <= named:
            return f"the other rows have {usual} fields and the row has {fields}"
        reason = f"the header has {named} fields and the row has {fields}"
        if fields > named:
            separator = "a comma" if self._separator == ord(",") else "the separator"
            reason += f"; put quotes around a value that holds {separator}"
        return reason


def _after_header(block: Block, header_stop: int) -> Block:
    """The block from the line below the header."""
    text = block.text
    is_crlf = bytes(text[header_stop : header_stop + 2]) == b"\r\n"
    start = header_stop + (2 if is_crlf else 1)
    if bytes(text[start : start + len(BOM_UTF8)]) == BOM_UTF8:  # of a file that was given a header
        start += len(BOM_UTF8)
    lines_above = count_lines(np.frombuffer(text[:start], np.uint8))
    return Block(text[start:], block.line + lines_above, block.progress, block.breaks - lines_above)


def _bytes_behind(block: Block) -> bytes:
    """The bytes that a block is a view of, which are far quicker to search. They may hold more."""
    assert isinstance(block.text.obj, bytes)
    return block.text.obj


def _not_utf8(name: str, column: pa.Array) -> Fault:
    """The cells that are not UTF-8. No code page is guessed: any byte is valid in most."""
    rows: list[int] = []
    try:
        column.cast(pa.string())
    except pa.ArrowInvalid:
        rows = [row for row, cell in enumerate(column.to_pylist()) if not is_utf8(cell)]

    def reason(row: int) -> str:
        advice = Hint(
            "If it should read {}, add {}; "
            "if not, name the file's code page, such as cp1250 or cp1251",
            quoted(legible(column[row].as_py())),
            Option("encoding", "cp1252"),
            otherwise="Save the file in UTF-8",
        )
        return f"the value of {quoted(name)} is not UTF-8. {advice}"

    return Fault(np.array(rows, np.int64), None, reason)
