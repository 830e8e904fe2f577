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
from stream_cred.files import signatures
from stream_cred.files.arrow import Arrow
from stream_cred.files.csv.reader import Delimited
from stream_cred.files.foreign import refuse_foreign
from stream_cred.files.json_array import as_lines
from stream_cred.files.json_envelope import find_events, within
from stream_cred.files.json_lines import JsonLines
from stream_cred.files.stream import Stream, empty_log
from stream_cred.files.tuning import TUNING
from stream_cred.hints import Hint, Option

# A CSV header may start with a bracket too, as in [Policy No], so the next character decides.
_JSON_ARRAY = re.compile(rb"\s*\[\s*[][{]")
_JSON_LINES_SUFFIXES = {".jsonl", ".ndjson"}


def open_source(path: Path, naming: Naming, stack: ExitStack) -> Source:
    """The file's rows, which can be read until the stack is closed."""
    with ExitStack() as resources:
        stream = resources.enter_context(Stream(path, naming.dialect.encoding))
        head = stream.first_bytes()
        if head.startswith(signatures.PARQUET) and b"\0" in stream.peek():
            source = _parquet(stream)
            if source.path:  # the reader opens the file itself, so this stream can be closed
                return source
        elif head.startswith((signatures.ARROW_FILE, signatures.ARROW_STREAM)):
            source = Arrow(_as_stored(stream))
        elif head.startswith((signatures.ZIP, signatures.OLD_OFFICE)):
            source = _sheet(_as_stored(stream), naming, resources)
        else:
            refuse_foreign(stream.name, head)
            source = _text(stream, naming, resources)
        stack.push(resources.pop_all())
        return source


def _as_stored(stream: Stream) -> Stream:
    """The stream, rewound for the reader of a binary format, which cannot unpack it."""
    if stream.is_packed():
        raise InputError(
            f"{stream.name} is a Parquet file, an Arrow file, a workbook or an archive that was "
            "compressed as a whole. Unpack it first."
        )
    stream.file.seek(0)
    return stream


def _parquet(stream: Stream) -> Source:
    from stream_cred.files.parquet import Parquet  # whose library takes time to load

    return Parquet(_as_stored(stream))


def _sheet(stream: Stream, naming: Naming, stack: ExitStack) -> Source:
    from stream_cred.files.workbooks.grid import Grid  # whose libraries take time to load
    from stream_cred.files.workbooks.reader import Sheet

    grid = Grid(stream, naming.dialect.sheet)
    csv_copy = _stand_in(stream, grid.as_csv(), stack)
    csv_dialect = replace(naming.dialect, encoding="utf-8", delimiter=",")
    return Sheet(grid, Delimited(csv_copy, replace(naming, dialect=csv_dialect)))


def _text(stream: Stream, naming: Naming, stack: ExitStack) -> Source:
    """The rows of CSV, of JSON Lines, or of a JSON array that an object may wrap."""
    head = stream.peek()
    if not head.strip():
        raise empty_log(stream.name)
    if b"\0" in head[: signatures.HEAD_BYTES]:
        advice = Hint(
            "Name its encoding with {}, or save it as CSV in UTF-8.",
            Option("encoding"),
            otherwise="Save it as CSV in UTF-8.",
        )
        raise InputError(
            f"{stream.name} is not UTF-8 text, nor in a format that is known. {advice}"
        )
    if _JSON_ARRAY.match(head):
        return _json_array(stream, _json_pieces(stream), naming, stack)
    if head.lstrip().startswith(b"{"):
        span = find_events(stream.name, head, _json_pieces(stream), naming)
        if span:
            return _json_array(stream, within(span, _json_pieces(stream)), naming, stack)
        return JsonLines(stream, naming.wanted())
    if _JSON_LINES_SUFFIXES & set(stream.suffixes):
        return JsonLines(stream, naming.wanted())
    return Delimited(stream, naming)


def _json_pieces(stream: Stream) -> Iterator[bytes]:
    return (piece.content for piece in stream.pieces(TUNING.json_piece_bytes))


def _json_array(stream: Stream, array: Iterable[bytes], naming: Naming, stack: ExitStack) -> Source:
    lines = _stand_in(stream, as_lines(stream.name, array), stack)
    return JsonLines(lines, naming.wanted(), unit="item")


def _stand_in(stream: Stream, text: Iterable[bytes], stack: ExitStack) -> Stream:
    """A temporary file of this UTF-8 text, which messages call by the name of the stream."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "text"
    with path.open("wb") as file:
        file.writelines(text)
    copy = stack.enter_context(Stream(path, "utf-8"))
    copy.name = stream.name
    copy.identity = stream.identity
    copy.assumed_encoding = stream.assumed_encoding
    return copy
