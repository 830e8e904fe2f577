"""CSV as a source of rows.

Arrow parses the blocks. It knows no line numbers and forgives a stray quote, which can swallow
the rows after it, so the records are found first wherever a block has a quote, padding or a fault.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from stream_cred.errors import InputError
from stream_cred.events.batch import Fault, Rows
from stream_cred.events.columns import in_one_piece
from stream_cred.events.event import MAX_LINE_BYTES, quoted
from stream_cred.events.layout import Naming
from stream_cred.files.encodings import is_utf8, legible
from stream_cred.files.heading import STRAY_QUOTE, find_heading
from stream_cred.files.layout_rows import DOUBT, DOUBTFUL, LAYOUT, LayoutRows
from stream_cred.files.records import (
    MISQUOTED,
    cells_of,
    find_records,
    has_padding,
    tidied,
    whole_records,
)
from stream_cred.files.spreadsheet import unguard
from stream_cred.files.stream import CR, LF, Block, Stream, count_lines
from stream_cred.jit import Array


def _bytes_of(text: memoryview) -> bytes:
    assert isinstance(text.obj, bytes)
    return text.obj  # which may reach past the view; bytes are far quicker to search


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
    def __init__(self, stream: Stream, naming: Naming) -> None:
        self.path = stream.identity
        self.name, self.size, self._stream = stream.name, stream.size, stream
        self._heading = find_heading(stream, naming)
        self.header, self._separator = self._heading.header, self._heading.separator
        layout = naming.layout(self.name, self.header)
        self._layout_rows = LayoutRows(self.header, layout, self._survey)

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        titles = self._heading.titles
        for block in self._below_header():
            yield partial(self._rows, block, names, titles)
            titles = 0

    def _below_header(self) -> Iterator[Block]:
        blocks = self._stream.blocks(partial(whole_records, self._separator))
        stop, progress = self._heading.stop, 0
        for text, line, read, breaks in blocks:
            progress += read
            if stop <= len(text):
                stop += 2 if bytes(text[stop : stop + 2]) == b"\r\n" else 1
                above = count_lines(np.frombuffer(text[:stop], np.uint8))
                yield Block(text[stop:], line + above, progress, breaks - above)
                break
            stop -= len(text)
        yield from blocks

    def _rows(self, block: Block, names: Sequence[str], titles: int) -> Rows:
        places = [self._layout_rows.key, *map(self.header.index, names)]
        text, faults = block.text, list[Fault]()
        cells = self._parse_plain(text, places)
        if cells is not None and not len(self._layout_rows.suspects(cells[0])):
            skipped = block.breaks + (text[-1] not in (LF, CR)) - len(cells[0])
            records: Callable[[], Array] = partial(self._lines, text)
        else:
            cells, found, fits, skipped = self._parse_with_care(block, places, cells)
            verdicts = self._judge(block, cells[0], found, fits)
            if not (kept := verdicts != LAYOUT).all():
                skipped += int((~kept).sum())
                cells = [column.filter(kept) for column in cells]
                found, fits, verdicts = found[kept], fits[kept], verdicts[kept]
            faults = [
                Fault(np.flatnonzero(~fits), None, lambda row: self._misfit(found[row])),
                Fault(np.flatnonzero(verdicts == DOUBTFUL), None, DOUBT),
            ]
            records = found.view
        columns = dict(zip(names, cells[1:], strict=True))
        if not _bytes_of(text).isascii():
            faults += [_undecoded(name, column) for name, column in columns.items()]
        if b"'" in _bytes_of(text):
            columns = {name: unguard(column) for name, column in columns.items()}
        faults = [fault for fault in faults if len(fault.rows)]
        return _TextRows(
            self.name, len(cells[0]), {**columns}, "line", block.line, faults, block.progress,
            skipped + titles, text=text, records=records,
        )  # fmt: skip

    def _lines(self, text: memoryview) -> Array:
        records = find_records(text, self._separator)
        return records[records["stop"] > records["start"]]

    def _parse_plain(self, text: memoryview, places: Sequence[int]) -> list[pa.Array] | None:
        """The columns of a block that has no quotes, no padding and no row of the wrong size."""
        whole, fields, named = _bytes_of(text), self._heading.fields, len(self.header)
        if b'"' in whole or fields > named:
            return None
        spaced = b" " in whole or b"\t" in whole
        if spaced and has_padding(np.frombuffer(text, np.uint8), self._separator):
            return None
        return self._parse(text, places, fields)

    def _parse(self, text: memoryview, places: Sequence[int], width: int) -> list[pa.Array] | None:
        """The columns as bytes, or None if a row has the wrong number of fields."""
        names = [str(place) for place in dict.fromkeys(places)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(text),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(text) + 1,
                    column_names=[str(place) for place in range(width)],
                ),
                pyarrow.csv.ParseOptions(delimiter=chr(self._separator), newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=names, column_types=dict.fromkeys(names, pa.binary())
                ),
            )
        except pa.ArrowInvalid:
            return None
        return [in_one_piece(table[str(place)]) for place in places]

    def _parse_with_care(
        self, block: Block, places: Sequence[int], cells: list[pa.Array] | None = None
    ) -> tuple[list[pa.Array], Array, Array, int]:
        """The columns, their records, which of those fit the header, and the empty rows left out.

        A row that does not fit has empty cells. `cells` are the columns, if already parsed.
        """
        records, width = find_records(block.text, self._separator), self._heading.fields
        for line in records["line"][records["stop"] - records["start"] > MAX_LINE_BYTES]:
            raise self._stream.too_long(block.line + line)
        filled = records["filled"] > 0
        if empty := len(records) - int(filled.sum()):
            if cells is not None:
                cells = [c.filter(filled[records["stop"] > records["start"]]) for c in cells]
            records = records[filled]
        fields, named = records["fields"], len(self.header)
        longer = (fields > width) & self._heading.spare
        fits = ((fields == width) | longer) & (records["filled"] <= named)
        if not len(records):
            cells = [pa.array([], pa.binary()) for _ in places]
        elif cells is None:
            if not empty and fits.all() and not longer.any() and not records["padded"].any():
                cells = self._parse(block.text, places, width)
            else:
                sound, width = records.copy(), max(places) + 1
                sound["fields"][~fits] = 0
                text = tidied(block.text, self._separator, sound, width)
                cells = self._parse(text, places, width + 1)
        if cells is None or len(cells[0]) != len(records):
            raise InputError(f"{self.name} cannot be read as CSV from line {block.line} on.")
        return cells, records, fits, empty

    def _judge(self, block: Block, keys: pa.Array, records: Array, fits: Array) -> Array:
        verdicts, headers = np.zeros(len(records), np.uint8), set[bytes]()
        rows = self._layout_rows.suspects(keys)
        rows = rows[records["fields"][rows] != MISQUOTED]
        spans = records[["start", "stop", "line"]][rows].tolist()
        for row, (start, stop, line) in zip(rows.tolist(), spans, strict=True):
            text = bytes(block.text[start:stop])
            if text in headers or self._layout_rows.is_header(
                cells := cells_of(text, self._separator)
            ):
                headers.add(text)
                verdicts[row] = LAYOUT
            else:
                verdicts[row] = self._layout_rows.judge(cells, block.line + line, fits[row])
        return verdicts

    def _survey(self, places: Sequence[int]) -> Iterator[tuple[Array, list[pa.Array]]]:
        for block in self._below_header():
            cells, records, _, _ = self._parse_with_care(block, places)
            yield records["line"] + block.line, cells

    def _misfit(self, record: np.void) -> str:
        fields, named = int(record["fields"]), len(self.header)
        if fields == MISQUOTED:
            return STRAY_QUOTE
        if fields <= self._heading.fields > named >= record["filled"]:
            return f"the other rows have {self._heading.fields} fields and the row has {fields}"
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
