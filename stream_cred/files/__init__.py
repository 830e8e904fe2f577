"""Read logs from files of any supported format, and write tables to files."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from os import PathLike
from typing import Any

from stream_cred.errors import InputError
from stream_cred.events.frames import Frame
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming
from stream_cred.files.formats import open_source
from stream_cred.files.partitions import partitioned
from stream_cred.files.paths import expand
from stream_cred.files.spelling.columns import Spelled
from stream_cred.files.wide_table import as_long_table


@contextmanager
def open_log(paths: Sequence[str | PathLike[str]], naming: Naming) -> Iterator[Log]:
    """The files, folders and globs as one log. Each file's format is told from its content."""
    if not paths:
        raise InputError("Name one log at least: a CSV, xlsx, Parquet, Arrow or JSON file.")
    with ExitStack() as stack:
        sources = [partitioned(open_source(path, naming, stack), path) for path in expand(paths)]
        yield Log([Spelled(as_long_table(source, naming), naming) for source in sources], naming)


def opened(data: Any, naming: Naming) -> AbstractContextManager[Log]:
    """Open what a Python function was given as a log: a frame, a path or a list of paths."""
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | PathLike) for path in paths):
        return open_log(paths, naming)
    return nullcontext(Log([as_long_table(Frame(data), naming)], naming))
