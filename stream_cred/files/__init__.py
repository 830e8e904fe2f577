"""Read logs from files of any supported format, and write tables to files."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from stream_cred.errors import InputError
from stream_cred.events.frames import Frame
from stream_cred.events.log import Log, Source
from stream_cred.events.naming import Naming
from stream_cred.files.formats import open_source
from stream_cred.files.partitions import partitioned
from stream_cred.files.paths import expand
from stream_cred.files.sifting import Sifted
from stream_cred.files.spelling.columns import Spelled
from stream_cred.files.ties import namings_for
from stream_cred.files.wide_table import as_long_table


@contextmanager
def open_log(paths: Sequence[str | PathLike[str]], naming: Naming) -> Iterator[Log]:
    """The files, folders and globs as one log. Each file's format is told from its content."""
    if not paths:
        raise InputError("Name one log at least: a CSV, xlsx, Parquet, Arrow or JSON file.")
    files = expand(paths)
    namings = namings_for(files, naming)
    with ExitStack() as stack:
        sources = [
            _file_source(path, file_naming, stack)
            for path, file_naming in zip(files, namings, strict=True)
        ]
        yield Log(sources, naming, namings)


def opened(data: Any, naming: Naming) -> AbstractContextManager[Log]:
    """Open what a Python function was given as a log: a frame, a path or a list of paths."""
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | PathLike) for path in paths):
        return open_log(paths, naming)
    return nullcontext(Log([_frame_source(data, naming)], naming))


def _file_source(path: Path, naming: Naming, stack: ExitStack) -> Source:
    """A file's rows, through each step that makes them ready for the event's rules."""
    source = open_source(path, naming, stack)
    source = partitioned(source, path)
    source = Sifted(source, naming, usual_marks=True)
    source = as_long_table(source, naming)
    return Spelled(source, naming)


def _frame_source(frame: Any, naming: Naming) -> Source:
    """A frame's rows. Its text is taken as written, unless an option says how to read it."""
    source: Source = Frame(frame)
    if naming.missing or naming.where:
        source = Sifted(source, naming, usual_marks=False)
    source = as_long_table(source, naming)
    if naming.dialect.decimal or naming.dialect.day_first is not None:
        source = Spelled(source, naming)
    return source
