"""Set a log's bad rows aside in a file, and go on with the others."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError
from stream_cred.events.batch import ReadBatch
from stream_cred.events.log import Log
from stream_cred.files.output import STANDARD_OUTPUT, table_writer
from stream_cred.hints import FILE, Hint, Option

_SCHEMA = pa.schema(
    {
        "file": pa.string(),
        "line": pa.int64(),
        "column": pa.string(),
        "reason": pa.string(),
        "row": pa.string(),
    }
)
_REMEDY = Hint(
    "Fix them, or set them aside with {}.",
    Option("rejects", FILE),
    otherwise="Fix them and try again.",
)


@contextmanager
def setting_aside(
    log: Log,
    rejects: str | PathLike[str] | None,
    advance: Callable[[int], None] = lambda _: None,
    **purpose: Any,
) -> Iterator[Intake]:
    """An intake that writes bad rows to `rejects`, if that is given, and else stops at them.

    `advance` is told the progress that each batch makes. `purpose` has keywords of `Intake`.
    """
    path = None if rejects is None else Path(rejects)
    with ExitStack() as stack:
        write = None
        if path:
            _check_path(path, log)
            write = stack.enter_context(table_writer(path, _SCHEMA))

        def watch(batch: ReadBatch) -> None:
            advance(batch.rows.progress)
            if write and batch.faults:
                write(_rejects_of(batch))

        intake = Intake(log, lenient=bool(path), remedy=str(_REMEDY), watch=watch, **purpose)
        yield intake

    # This waits until the file is complete, since it sends the user there.
    needs_good_rows = intake.whole_log or intake.for_fit
    if needs_good_rows and intake.bad.count == sum(intake.rows):
        intake.bad.check(f"No row is good: {path} gives the reason for each.")


def _check_path(path: Path, log: Log) -> None:
    if path == STANDARD_OUTPUT:
        raise InputError(f"{Option('rejects')} needs a file, such as rejects.csv.")
    if any(source.path == str(path.resolve()) for source in log.sources):
        raise InputError(f"{path} is already used in this run. Write to another file.")


def _rejects_of(batch: ReadBatch) -> pa.Table:
    refusals = batch.refusals()
    rows = np.array([refusal.row for refusal in refusals])
    table = {
        "file": [batch.rows.source] * len(rows),
        "line": batch.rows.numbers(rows),
        "column": [refusal.column for refusal in refusals],
        "reason": [refusal.reason for refusal in refusals],
        "row": batch.rows.texts(rows),
    }
    return pa.table(table, _SCHEMA)
