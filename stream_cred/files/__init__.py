"""Read logs from files of any supported format, and write tables to files."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from os import PathLike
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
        sources = []
        for path, own in zip(files, namings, strict=True):
            source = Sifted(partitioned(open_source(path, own, stack), path), own, usual_marks=True)
            sources.append(Spelled(as_long_table(source, own), own))
        yield Log(sources, naming, namings)


def opened(data: Any, naming: Naming) -> AbstractContextManager[Log]:
    """Open what a Python function was given as a log: a frame, a path or a list of paths.

    A frame holds values, so its text is taken as written unless an option says how to read it.
    """
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | PathLike) for path in paths):
        return open_log(paths, naming)
    source: Source = Frame(data)
    if naming.missing or naming.where:
        source = Sifted(source, naming, usual_marks=False)
    source = as_long_table(source, naming)
    if naming.dialect.decimal or naming.dialect.day_first is not None:
        source = Spelled(source, naming)
    return nullcontext(Log([source], naming))
