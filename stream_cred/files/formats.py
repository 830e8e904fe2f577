"""Choose a file's reader from its content."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from stream_cred.errors import InputError
from stream_cred.events.log import Source
from stream_cred.events.naming import Naming
from stream_cred.files.arrow import FILE_MARK, STREAM_MARK, Arrow
from stream_cred.files.csv.reader import Delimited
from stream_cred.files.foreign import refuse_foreign
from stream_cred.files.json_array import as_lines
from stream_cred.files.json_envelope import find_events, within
from stream_cred.files.json_lines import JsonLines
from stream_cred.files.stream import BLOCK_BYTES, Stream, empty

_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\3\4", b"\xd0\xcf\x11\xe0"


def open_source(path: Path, naming: Naming, stack: ExitStack) -> Source:
    """The file's rows, which can be read until the stack is closed."""
    with ExitStack() as own:
        stream = own.enter_context(Stream(path, naming.dialect.encoding))
        start = stream.first_bytes()
        if start.startswith(b"PAR1") and b"\0" in stream.peek():
            from stream_cred.files.parquet import Parquet

            source: Source = Parquet(_raw(stream))
            if source.path:  # the reader opens the file itself, so this stream can be closed
                return source
        else:
            source = _source(stream, start, naming, own)
        stack.push(own.pop_all())
        return source


def _source(stream: Stream, start: bytes, naming: Naming, stack: ExitStack) -> Source:
    if start.startswith((FILE_MARK, STREAM_MARK)):
        return Arrow(_raw(stream))
    if start.startswith((_ZIP_MARK, _OLD_OFFICE_MARK)):
        return _sheet(_raw(stream), naming, stack)
    refuse_foreign(stream.name, start)
    return _text(stream, stream.peek(), naming, stack)


def _text(stream: Stream, start: bytes, naming: Naming, stack: ExitStack) -> Source:
    if not start.strip():
        raise empty(stream.name)
    if b"\0" in start[:1024]:
        raise InputError(
            f"{stream.name} is not UTF-8 text, nor in a format that is known. "
            "Name its encoding with --encoding, or save it as CSV in UTF-8."
        )
    if re.match(rb"\s*\[\s*[][{]", start):
        return _items(stream, _pieces(stream), naming, stack)
    is_object = start.lstrip().startswith(b"{")
    if is_object and (span := find_events(stream.name, start, _pieces(stream), naming)):
        return _items(stream, within(span, _pieces(stream)), naming, stack)
    if is_object or {".jsonl", ".ndjson"} & set(stream.suffixes):
        return JsonLines(stream, naming.wanted())
    return Delimited(stream, naming)


def _pieces(stream: Stream) -> Iterator[bytes]:
    return (piece for piece, _ in stream.pieces(BLOCK_BYTES))


def _items(stream: Stream, array: Iterable[bytes], naming: Naming, stack: ExitStack) -> Source:
    lines = _stand_in(stream, as_lines(stream.name, array), stack)
    return JsonLines(lines, naming.wanted(), "item")


def _raw(stream: Stream) -> Stream:
    """The stream, rewound for the reader of a binary format, which cannot unpack it."""
    if stream.is_packed():
        raise InputError(
            f"{stream.name} is a Parquet file, an Arrow file, a workbook or an archive that was "
            "compressed as a whole. Unpack it first."
        )
    stream.file.seek(0)
    return stream


def _sheet(stream: Stream, naming: Naming, stack: ExitStack) -> Source:
    from stream_cred.files.workbooks.grid import Grid
    from stream_cred.files.workbooks.reader import Sheet

    grid = Grid(stream, naming.dialect.sheet)
    as_csv = replace(naming, dialect=replace(naming.dialect, encoding="utf-8", delimiter=","))
    return Sheet(grid, Delimited(_stand_in(stream, grid.as_csv(), stack), as_csv))


def _stand_in(stream: Stream, text: Iterable[bytes], stack: ExitStack) -> Stream:
    """A temporary file of this UTF-8 text, which messages call by the name of the stream."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "text"
    with path.open("wb") as file:
        file.writelines(text)
    copy = stack.enter_context(Stream(path, "utf-8"))
    copy.name, copy.identity = stream.name, stream.identity
    copy.assumed_encoding = stream.assumed_encoding
    return copy
