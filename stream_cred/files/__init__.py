"""Logs in, tables out."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

from stream_cred.errors import InputError
from stream_cred.events.layout import Naming
from stream_cred.events.log import Log, Source
from stream_cred.files.delimited import Delimited
from stream_cred.files.json_lines import JsonLines
from stream_cred.files.spelling import spelled
from stream_cred.files.stream import Stream
from stream_cred.files.wide import lengthened


@contextmanager
def open_log(paths: Sequence[str | PathLike[str]], naming: Naming) -> Iterator[Log]:
    """The files as one log. Each one's format is told from its content."""
    if not paths:
        raise InputError("Name one log at least: a CSV, Parquet or JSON Lines file.")
    files = [Path(path) for path in paths]
    seen: dict[Path, Path] = {}
    for path in files:
        if seen.setdefault(path.resolve(), path) is not path:
            raise InputError(f"{path} is given twice, which would count its rows twice.")
    with ExitStack() as stack:
        streams = [stack.enter_context(Stream(path, naming.dialect.encoding)) for path in files]
        yield Log(
            [spelled(lengthened(_source(stream, naming), naming), naming) for stream in streams],
            naming,
        )


def _source(stream: Stream, naming: Naming) -> Source:
    start = stream.peek()
    if start.startswith(b"PAR1") and b"\0" in start:
        from stream_cred.files.parquet import Parquet

        return Parquet(stream)
    if not start.strip():
        raise InputError(f"{stream.name} is empty. A log needs a header and one row at least.")
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{stream.name} is a workbook or an archive. Save the log as CSV.")
    if b"\0" in start[:1024]:
        raise InputError(f"{stream.name} is not UTF-8 text. Save it as CSV in UTF-8, or Parquet.")
    if re.match(rb"\s*\[\s*\{", start):
        raise InputError(f"{stream.name} is a JSON array. Write JSON Lines: an object on a line.")
    if start.lstrip().startswith(b"{") or {".jsonl", ".ndjson"} & set(stream.path.suffixes):
        return JsonLines(stream, naming.wanted())
    return Delimited(stream, naming)
