"""Reading logs as the options say, with progress shown and bad rows set aside."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from stream_cred.cli.options import ColumnOptions, LogOptions
from stream_cred.cli.terminal import progress
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.intake.rejects import setting_aside
from stream_cred.errors import InputError
from stream_cred.events.log import Log
from stream_cred.events.naming import FIELDS, Naming
from stream_cred.events.times import read_time, to_moment
from stream_cred.files.output import check_destination
from stream_cred.files.paths import files_behind
from stream_cred.system.atomic_file import check_writable


def naming(options: ColumnOptions) -> Naming:
    columns = {}
    for field in FIELDS:
        names = getattr(options, field, None)  # not every command has an option for every field
        if names:
            columns[field] = names
    return Naming.of(columns, vars(options) | {"factors": options.factor})


def cut(as_of: str | None, options: LogOptions) -> str | datetime | None:
    """The time of --as-of, which may be written as the log's times are."""
    for pattern in reversed(options.time_format or ()):
        try:
            _, time = read_time(as_of, pattern)
            # Excel's day 2024 is in 1905, so four digits are taken for a year.
            if pattern.startswith("excel") and len(str(as_of)) == len("2024"):
                return as_of
            return to_moment(time).replace(tzinfo=None)
        except ValueError:
            continue
    return as_of


def check_outputs(
    tables: Sequence[Path | None], inputs: Sequence[Path | None], others: Sequence[Path | None] = ()
) -> None:
    """Refuse now to write over an input, twice to one place, or a table in no known format.

    `others` are the outputs that are not tables. None stands for an option that was not given.
    """
    taken = files_behind(inputs)
    for path in filter(None, [*tables, *others]):
        if path.resolve() in taken:
            raise InputError(f"{path} is already used in this run. Write to another file.")
        taken.add(path.resolve())
    for path in filter(None, tables):
        check_destination(path)
    for path in filter(None, others):
        check_writable(path)


@contextmanager
def reading(log: Log, rejects: Path | None) -> Iterator[Intake]:
    """An intake that shows its progress, and writes bad rows to `rejects` if that is given."""
    with (
        progress("Reading", sum(source.size for source in log.sources)) as advance,
        setting_aside(log, rejects, advance, whole_log=True) as intake,
    ):
        yield intake
