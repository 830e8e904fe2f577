"""What an executor does: take one partition's events into a book, and report on them.

A task has no effect but the rows that it returns, so Spark may run it twice.
"""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import DataWarning, InputError
from stream_cred.events.batch import DUPLICATE, ReadBatch
from stream_cred.events.frames import Frame
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming
from stream_cred.events.times import NO_TIME, Time
from stream_cred.fitting.from_log import experience_of
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.registry import build_model

ARRIVAL = "arrival"  # the column that keeps the DataFrame's order through a shuffle
REJECT, REPORT = "reject", "report"  # columns that are null in the rows of a result
REJECT_FIELDS = ("contract_id", "column", "reason", "row")
SHOWN = 3  # bad rows named in an error

# From a partition, its rows of the result and a small summary for the driver.
Work: TypeAlias = Callable[["Partition"], tuple[pa.Table, Any]]


@dataclass(frozen=True)
class Reading:
    """How every partition is to read its events."""

    model: str  # as JSON
    naming: Naming
    names: dict[str, str]  # the user's name for each column
    keeps_rejects: bool
    time_kind: int | None = None  # of the whole log, once that is known


@dataclass
class Report:
    """What the driver must hear of a partition to judge the whole log. It travels as JSON."""

    rows: int = 0
    bad: int = 0
    conflicts: int = 0
    first_bad: list[tuple[int, dict[str, Any]]] = field(default_factory=list)  # by arrival
    first_time: tuple[int, int] | None = None  # the arrival and kind that settled its times
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    summary: Any = None


class _PartitionIntake(Intake):
    def _check_ids(self) -> None:
        """Left to the driver: a partition's share of conflicts is not the log's."""


class Partition:
    """A book that has taken these events in the order of the DataFrame."""

    def __init__(self, events: pa.Table, reading: Reading) -> None:
        self.events, self._reading = events.sort_by(ARRIVAL), reading
        self.journaled = JournaledBook.in_memory(build_model(json.loads(reading.model)))
        self.report = Report()
        self._contract_ids: list[pa.Array] = []  # of the events, block by block
        self.rejects: list[pa.Array] = []
        self._arrivals = self.events[ARRIVAL].to_numpy()
        if reading.time_kind is not None:
            self.journaled.book.ledger.settle_time_kind(reading.time_kind)
        frame = Frame({name: _in_utc(self.events[key]) for key, name in reading.names.items()})
        log = Log([frame], reading.naming)
        self.journaled.take(_PartitionIntake(log, lenient=True, watch=self._watch))

    def experience(self, as_of: Time | None = None) -> Experience | None:
        """Its live events as a fit sees them, if it has any."""
        book, cut = self.journaled.book, self.journaled.cut(as_of)
        try:
            return experience_of(book, book.model, cut)  # type: ignore[arg-type]
        except InputError:
            return None

    def groups(self) -> pa.Array:
        """For each event, the group in which its contract ends up, if any."""
        ledger, ids = self.journaled.book.ledger, pa.chunked_array(self._contract_ids)
        groups = ledger.labels_of(ledger.contract_groups())
        return groups.take(pc.index_in(ids, ledger.contracts.names().cast(ids.type)))

    def _watch(self, batch: ReadBatch) -> None:
        report, arrivals = self.report, self._arrivals[self.report.rows :]
        report.rows += len(batch)
        report.bad += sum(len(fault.rows) for fault in batch.faults)
        report.conflicts += int(batch.conflicts)
        self._contract_ids.append(batch.contract_id)
        if report.first_time is None:
            settles = (batch.verdict < DUPLICATE) & (~batch.void | (batch.time_kind != NO_TIME))
            for row in np.flatnonzero(settles)[:1]:
                report.first_time = int(arrivals[row]), int(batch.time_kind[row])
        if refusals := batch.refusals(None if self._reading.keeps_rejects else SHOWN):
            rows = np.array([refusal.row for refusal in refusals])
            ids, texts = batch.contract_id.take(rows).to_pylist(), batch.rows.texts(rows)
            rejects = [
                dict(zip(REJECT_FIELDS, (id_, refusal.column, refusal.reason, text), strict=True))
                for id_, refusal, text in zip(ids, refusals, texts, strict=True)
            ]
            report.first_bad += zip(arrivals[rows[:SHOWN]].tolist(), rejects, strict=False)
            del report.first_bad[SHOWN:]
            self.rejects.append(pa.array(rejects))


def _in_utc(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Spark labels instants with the session's zone, which must not move a valuation date."""
    return column.cast(pa.timestamp("us", "UTC")) if getattr(column.type, "tz", None) else column


def run_task(
    reading: Reading, work: Work, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """The rows of the result, a row for each reject, and one for the report."""
    if not (batches := [batch for batch in batches if len(batch)]):
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        partition = Partition(pa.Table.from_batches(batches), reading)
        batches.clear()  # the partition has its own copy, in order
        report = partition.report
        try:
            result, report.summary = work(partition)
        except InputError as error:  # which a mistaken kind of time may have caused
            result, report.error = pa.table({}), str(error)
    report.warnings = [str(one.message) for one in caught if one.category is DataWarning]
    tables = [result, pa.table({REPORT: [json.dumps(vars(report))]})]
    tables += [pa.table({REJECT: some}) for some in partition.rejects if reading.keeps_rejects]
    for table in tables:
        yield from _widened(table, schema).to_batches(2**16)


def _widened(table: pa.Table, schema: pa.Schema) -> pa.Table:
    held = table.column_names
    columns = [table[f.name] if f.name in held else pa.nulls(len(table), f.type) for f in schema]
    return pa.table(columns, schema.names).cast(schema)
