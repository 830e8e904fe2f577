"""What an executor does: take one partition's events into a book, and report on them.

A task has no effect but the rows that it returns, so Spark may run it twice.
"""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.consumers.spark.report import BAD_ROWS_NAMED, BadRow, FirstTime, Reject, Report
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import DataWarning, InputError
from stream_cred.events.batch import DUPLICATE, ReadBatch
from stream_cred.events.frames import Frame
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming
from stream_cred.events.times import NO_TIME, Time
from stream_cred.fitting.from_log import experience_as_booked
from stream_cred.hints import Door, worded_for
from stream_cred.jit.compile import Array
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.registry import build_model

ARRIVAL = "arrival"  # the column that keeps the DataFrame's order through a shuffle
# A task returns one DataFrame, so its rejects and its report travel in two extra columns. Both are
# null in the rows of a result.
REJECT = "reject"
REPORT = "report"
_RETURNED_ROWS = 2**16  # at a time, which bounds the memory that the JVM needs to take them

# From a partition, its rows of the result and a small summary for the driver.
Work: TypeAlias = Callable[["Partition"], tuple[pa.Table, Any]]


@dataclass(frozen=True)
class Reading:
    """How every partition is to read its events."""

    model: str  # as JSON
    naming: Naming
    names: dict[str, str]  # the user's name for each column
    keeps_rejects: bool
    door: Door  # the caller's, which an executor's process cannot inherit
    time_kind: int | None = None  # of the whole log, once that is known


class _PartitionIntake(Intake):
    def _check_ids(self) -> None:
        """Left to the driver: a partition's share of conflicts is not the log's."""


class Partition:
    """A book that has taken one partition's events, in the order of the DataFrame."""

    def __init__(self, events: pa.Table, reading: Reading) -> None:
        self.events = events.sort_by(ARRIVAL)
        self.model = build_model(json.loads(reading.model))
        self.journaled = JournaledBook.in_memory(self.model)
        self.report = Report()
        self.rejects: list[pa.Array] = []  # if they are to be kept
        self._keeps_rejects = reading.keeps_rejects
        self._arrivals = self.events[ARRIVAL].to_numpy()
        self._contract_ids: list[pa.Array] = []  # of the events, batch by batch
        if reading.time_kind is not None:
            self.journaled.book.ledger.settle_time_kind(reading.time_kind)
        frame = Frame({name: _in_utc(self.events[key]) for key, name in reading.names.items()})
        log = Log([frame], reading.naming)
        self.journaled.take(_PartitionIntake(log, lenient=True, watch=self._note_batch))

    def experience(self, as_of: Time | None = None) -> Experience | None:
        """The partition's live events as a fit sees them, if it has any."""
        book = self.journaled.book
        cut = self.journaled.cut(as_of)
        try:
            return experience_as_booked(book, book.basis, cut)
        except InputError:
            return None

    def groups(self) -> pa.Array:
        """For each event, the group in which its contract ends up, if any."""
        ledger = self.journaled.book.ledger
        contract_ids = pa.chunked_array(self._contract_ids)
        rows = pc.index_in(contract_ids, ledger.contracts.names().cast(contract_ids.type))
        return ledger.labels_of(ledger.contract_groups()).take(rows)

    def _note_batch(self, batch: ReadBatch) -> None:
        report = self.report
        arrivals = self._arrivals[report.rows :]
        report.rows += len(batch)
        report.bad += sum(len(fault.rows) for fault in batch.faults)
        report.conflicts += int(batch.conflicts)
        if report.first_time is None:
            report.first_time = _first_time(batch, arrivals)
        self._contract_ids.append(batch.contract_id)
        self._note_rejects(batch, arrivals)

    def _note_rejects(self, batch: ReadBatch, arrivals: Array) -> None:
        refusals = batch.refusals(None if self._keeps_rejects else BAD_ROWS_NAMED)
        if not refusals:
            return
        rows = np.array([refusal.row for refusal in refusals])
        contract_ids = batch.contract_id.take(rows).to_pylist()
        texts = batch.rows.texts(rows)
        rejects = []
        for refusal, contract_id, text in zip(refusals, contract_ids, texts, strict=True):
            reject = Reject(contract_id, refusal.column, refusal.reason, text)
            rejects.append(reject._asdict())
            if len(self.report.first_bad) < BAD_ROWS_NAMED:
                self.report.first_bad.append(BadRow(int(arrivals[refusal.row]), reject))
        if self._keeps_rejects:
            self.rejects.append(pa.array(rejects))


def _first_time(batch: ReadBatch, arrivals: Array) -> FirstTime | None:
    """The batch's first accepted event. A void without a time settles nothing, and is passed."""
    is_accepted = batch.verdict < DUPLICATE
    is_timeless_void = batch.void & (batch.time_kind == NO_TIME)
    rows = np.flatnonzero(is_accepted & ~is_timeless_void)
    if not len(rows):
        return None
    return FirstTime(int(arrivals[rows[0]]), int(batch.time_kind[rows[0]]))


def _in_utc(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Spark labels instants with the session's zone, which must not move a valuation date."""
    if pa.types.is_timestamp(column.type) and column.type.tz:
        return column.cast(pa.timestamp("us", "UTC"))
    return column


def run_task(
    reading: Reading, work: Work, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """The rows of the result, one row for the report, and a row for each reject."""
    batches = [batch for batch in batches if len(batch)]
    if not batches:
        return
    with worded_for(reading.door), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        partition = Partition(pa.Table.from_batches(batches), reading)
        batches.clear()  # the partition has its own copy, in order
        report = partition.report
        try:
            result, report.summary = work(partition)
        except InputError as error:
            # A mistaken kind of time may have caused it, and the driver then runs the task again.
            result = pa.table({})
            report.error = str(error)
    report.warnings = [str(entry.message) for entry in caught if entry.category is DataWarning]
    tables = [result, pa.table({REPORT: [report.to_json()]})]
    tables += [pa.table({REJECT: rejects}) for rejects in partition.rejects]
    for table in tables:
        yield from _widened(table, schema).to_batches(_RETURNED_ROWS)


def _widened(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table with all of the schema's columns. Those that it lacks are null."""
    columns = []
    for field in schema:
        if field.name in table.column_names:
            columns.append(table[field.name])
        else:
            columns.append(pa.nulls(len(table), field.type))
    return pa.table(columns, schema.names).cast(schema)
