"""CSV as a source of rows.

A block whose lines are all plain is cut at its separators. In any other the records are found
first. Arrow's parser would not do: it knows no line numbers, and lets a stray quote swallow rows.
"""

from codecs import BOM_UTF8
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from stream_cred.errors import quoted
from stream_cred.events.batch import ENCODING, Fault, Rows
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.naming import Naming
from stream_cred.files.csv.cutting import plain_columns, record_columns
from stream_cred.files.csv.header import STRAY_QUOTE, find_header
from stream_cred.files.csv.records import (
    MISQUOTED,
    cells_of,
    find_records,
    has_padding,
    whole_records,
)
from stream_cred.files.csv.totals import DOUBTFUL, MAY_BE_TOTAL, SKIPPED, NonEventRows
from stream_cred.files.encodings import is_utf8, legible
from stream_cred.files.formula_escape import unescape_formulas
from stream_cred.files.stream import Block, Stream, count_lines
from stream_cred.jit.compile import Array


def _bytes_of(text: memoryview) -> bytes:
    """The bytes behind a view, which are far quicker to search. They may reach past the view."""
    assert isinstance(text.obj, bytes)
    return text.obj


@dataclass(kw_only=True)
class _TextRows(Rows):
    text: memoryview
    records: Callable[[], Array]  # one for each row

    def numbers(self, rows: Array) -> list[int]:
        return (self.records()["line"][rows] + self.first).tolist()

    def texts(self, rows: Array) -> list[str]:
        spans = self.records()[["start", "stop"]][rows].tolist()
        return [str(self.text[start:stop], "utf-8", "backslashreplace") for start, stop in spans]


class Delimited:
    """A CSV file as a `Source`."""

    def __init__(self, stream: Stream, naming: Naming) -> None:
        self.path = stream.identity
        self.name, self.size, self._stream = stream.name, stream.size, stream
        self._header_row = find_header(stream, naming)
        self.header, self._separator = self._header_row.header, self._header_row.separator
        layout = naming.layout(self.name, self.header)
        self._non_events = NonEventRows(self.header, layout, self._survey)

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        titles = self._header_row.titles
        for block in self._below_header():
            yield partial(self._rows, block, names, titles)
            titles = 0

    def _below_header(self) -> Iterator[Block]:
        blocks = self._stream.blocks(partial(whole_records, self._separator))
        stop, progress = self._header_row.stop, 0
        for text, line, read, breaks in blocks:
            progress += read
            if stop <= len(text):
                stop += 2 if bytes(text[stop : stop + 2]) == b"\r\n" else 1
                if bytes(text[stop : stop + 3]) == BOM_UTF8:  # of a file that was given a header
                    stop += 3
                above = count_lines(np.frombuffer(text[:stop], np.uint8))
                yield Block(text[stop:], line + above, progress, breaks - above)
                break
            stop -= len(text)
        yield from blocks

    def _rows(self, block: Block, names: Sequence[str], titles: int) -> Rows:
        places = [self._non_events.key, *map(self.header.index, names)]
        text, faults = block.text, list[Fault]()
        cells = self._parse_plain(block, places)
        if cells is not None and not len(self._non_events.suspects(cells[0])):
            skipped = 0
            records: Callable[[], Array] = partial(find_records, text, self._separator)
        else:
            cells, found, fits, skipped = self._parse_with_care(block, places)
            verdicts = self._judge(block, cells[0], found, fits)
            if not (kept := verdicts != SKIPPED).all():
                skipped += int((~kept).sum())
                cells = [column.filter(kept) for column in cells]
                found, fits, verdicts = found[kept], fits[kept], verdicts[kept]
            faults = [
                Fault(np.flatnonzero(~fits), None, lambda row: self._misfit(found[row])),
                Fault(np.flatnonzero(verdicts == DOUBTFUL), None, MAY_BE_TOTAL),
            ]
            records = found.view
        columns = dict(zip(names, cells[1:], strict=True))
        if _bytes_of(text).isascii():  # which spares each cell the test for UTF-8
            columns = {name: column.view(pa.string()) for name, column in columns.items()}
        else:
            faults += [_undecoded(name, column) for name, column in columns.items()]
        if b"'" in _bytes_of(text):
            columns = {name: unescape_formulas(column) for name, column in columns.items()}
        faults = [fault for fault in faults if len(fault.rows)]
        rows = _TextRows(
            self.name, len(cells[0]), {**columns}, "line", block.line, faults, block.progress,
            skipped + titles, text=text, records=records,
        )  # fmt: skip
        if encoding := self._stream.assumed_encoding:
            rows.tally[ENCODING, encoding] = 1
        return rows

    def _parse_plain(self, block: Block, places: Sequence[int]) -> list[pa.Array] | None:
        """The columns of a block whose lines all fit the header, with no quotes or padding."""
        whole, text = _bytes_of(block.text), np.frombuffer(block.text, np.uint8)
        if b'"' in whole or self._header_row.fields > len(self.header):
            return None
        if (b" " in whole or b"\t" in whole) and has_padding(text, self._separator):
            return None
        return plain_columns(text, block.breaks, self._separator, self._header_row.fields, places)

    def _parse_with_care(
        self, block: Block, places: Sequence[int]
    ) -> tuple[list[pa.Array], Array, Array, int]:
        """The columns, their records, which of those fit the header, and the empty rows left out.

        A row that does not fit has empty cells.
        """
        found, width = find_records(block.text, self._separator), self._header_row.fields
        for line in found["line"][found["stop"] - found["start"] > MAX_LINE_BYTES]:
            raise self._stream.too_long(block.line + line)
        records = found if found["filled"].all() else found[found["filled"] > 0]
        longer = (records["fields"] > width) & self._header_row.spare
        fits = ((records["fields"] == width) | longer) & (records["filled"] <= len(self.header))
        sound = records.copy()
        sound["fields"] *= fits
        cells = record_columns(np.frombuffer(block.text, np.uint8), self._separator, sound, places)
        return cells, records, fits, len(found) - len(records)

    def _judge(self, block: Block, keys: pa.Array, records: Array, fits: Array) -> Array:
        """For each record, whether it is an EVENT, SKIPPED or DOUBTFUL."""
        verdicts, headers = np.zeros(len(records), np.uint8), set[bytes]()
        rows = self._non_events.suspects(keys)
        rows = rows[records["fields"][rows] != MISQUOTED]
        spans = records[["start", "stop", "line"]][rows].tolist()
        for row, (start, stop, line) in zip(rows.tolist(), spans, strict=True):
            text = bytes(block.text[start:stop])
            if text in headers or self._non_events.is_header(
                cells := cells_of(text, self._separator)
            ):
                headers.add(text)
                verdicts[row] = SKIPPED
            else:
                verdicts[row] = self._non_events.judge(cells, block.line + line, fits[row])
        return verdicts

    def _survey(self, places: Sequence[int]) -> Iterator[tuple[Array, list[pa.Array]]]:
        """Read the file again, so that a row that may be a total can be checked against its sum."""
        for block in self._below_header():
            cells, records, _, _ = self._parse_with_care(block, places)
            yield records["line"] + block.line, cells

    def _misfit(self, record: np.void) -> str:
        """Why a record does not fit the header."""
        fields, named = int(record["fields"]), len(self.header)
        if fields == MISQUOTED:
            return STRAY_QUOTE
        if fields <= self._header_row.fields > named >= record["filled"]:
            return f"the other rows have {self._header_row.fields} fields and the row has {fields}"
        mark = "a comma" if self._separator == ord(",") else "the separator"
        hint = f"; put quotes around a value that holds {mark}" * (fields > named)
        return f"the header has {named} fields and the row has {fields}{hint}"


def _undecoded(name: str, column: pa.Array) -> Fault:
    """The cells that are not UTF-8. No code page is guessed: any byte is valid in most."""
    rows = list[int]()
    try:
        column.cast(pa.string())
    except pa.ArrowInvalid:
        rows = [row for row, cell in enumerate(column.to_pylist()) if not is_utf8(cell)]

    def reason(row: int) -> str:
        return (
            f"the value of {quoted(name)} is not UTF-8. If it should read "
            f"{quoted(legible(column[row].as_py()))}, add --encoding cp1252; "
            "if not, name the file's code page, such as cp1250 or cp1251"
        )

    return Fault(np.array(rows, np.int64), None, reason)
