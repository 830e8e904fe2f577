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

_SCHEMA = pa.schema(
    [("file", pa.string()), ("line", pa.int64())]
    + [(name, pa.string()) for name in ("column", "reason", "row")]
)


@contextmanager
def setting_aside(
    log: Log,
    rejects: str | PathLike[str] | None,
    advance: Callable[[int], None] = lambda _: None,
    **purpose: Any,
) -> Iterator[Intake]:
    """An intake that writes bad rows to `rejects`, if that is given, and else stops at them."""
    with ExitStack() as stack:
        path = None if rejects is None else Path(rejects)
        if path == STANDARD_OUTPUT:
            raise InputError("--rejects needs a file, such as rejects.csv.")
        if path and any(source.path == str(path.resolve()) for source in log.sources):
            raise InputError(f"{path} is already used in this run. Write to another file.")
        write = path and stack.enter_context(table_writer(path, _SCHEMA))

        def watch(batch: ReadBatch) -> None:
            advance(batch.rows.progress)
            if write and batch.faults:
                write(_rejects_of(batch))

        remedy = "Fix them, or set them aside with --rejects FILE."
        intake = Intake(log, lenient=bool(path), remedy=remedy, watch=watch, **purpose)
        yield intake
    if intake.bad.count == sum(intake.rows) and (intake.whole_log or intake.for_fit):
        intake.bad.check(f"No row is good: {path} gives the reason for each.")


def _rejects_of(batch: ReadBatch) -> pa.Table:
    rows, columns, _, reasons = zip(*batch.refusals(), strict=True)
    places, source = np.array(rows), batch.rows
    found: list[Any] = [[source.source] * len(rows), source.numbers(places), columns, reasons]
    return pa.table([*map(list, found), source.texts(places)], _SCHEMA)
