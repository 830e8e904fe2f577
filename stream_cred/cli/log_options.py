"""Reading logs as the options say, with progress shown and bad rows set aside."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.cli.options import ColumnOptions, LogOptions
from stream_cred.cli.terminal import progress
from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError
from stream_cred.events.batch import ReadBatch
from stream_cred.events.log import Log
from stream_cred.events.naming import FIELDS, Dialect, Naming
from stream_cred.events.times import read_time, to_moment
from stream_cred.files.output import STANDARD_OUTPUT, check_destination, table_writer
from stream_cred.files.paths import files_behind
from stream_cred.system.atomic_file import check_writable

_REJECTS = pa.schema(
    [("file", pa.string()), ("line", pa.int64())]
    + [(name, pa.string()) for name in ("column", "reason", "row")]
)


def naming(options: ColumnOptions) -> Naming:
    columns = {name: held for name in FIELDS if (held := getattr(options, name, None))}
    dialect = Dialect(**{f.name: getattr(options, f.name, None) for f in fields(Dialect)})
    return Naming(
        columns,
        options.ignore or (),
        options.time_format,
        options.factor or (),
        dialect=dialect,
        payments=getattr(options, "payments", False),
    )


def cut(as_of: str | None, options: LogOptions) -> str | datetime | None:
    """The time of --as-of, which may be written as the log's times are."""
    if as_of is not None and options.time_format is not None:
        with suppress(ValueError):
            return to_moment(read_time(as_of, options.time_format)[1])
    return as_of


def check_outputs(
    tables: Sequence[Path | None], inputs: Sequence[Path | None], others: Sequence[Path | None] = ()
) -> None:
    """Refuse now to write over an input, twice to one place, or a table in no known format."""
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
    with ExitStack() as stack:
        if rejects == STANDARD_OUTPUT:
            raise InputError("--rejects needs a file, such as rejects.csv.")
        write = rejects and stack.enter_context(table_writer(rejects, _REJECTS))
        advance = stack.enter_context(progress("Reading", sum(s.size for s in log.sources)))

        def watch(batch: ReadBatch) -> None:
            advance(batch.rows.progress)
            if write and batch.faults:
                write(_rejects_of(batch))

        remedy = "Fix them, or set them aside with --rejects FILE."
        intake = Intake(log, lenient=bool(rejects), remedy=remedy, watch=watch, whole_log=True)
        yield intake
    if intake.bad.count == sum(intake.rows):
        intake.bad.check(f"No row is good: {rejects} gives the reason for each.")


def _rejects_of(batch: ReadBatch) -> pa.Table:
    rows, columns, _, reasons = zip(*batch.refusals(), strict=True)
    places, source = np.array(rows), batch.rows
    found: list[Any] = [[source.source] * len(rows), source.numbers(places), columns, reasons]
    return pa.table([*map(list, found), source.texts(places)], _REJECTS)
