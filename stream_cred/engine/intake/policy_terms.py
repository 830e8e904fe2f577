"""Policies with a first and a last day of cover, which earn their exposure evenly between them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.book import Book
from stream_cred.events.batch import APPLIED, Batch, ReadBatch
from stream_cred.events.record import DAY, Periods
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, Floats


def stage_terms(book: Book, batch: ReadBatch, as_of: float | None) -> None:
    """A term is cut where a period ends, and after the day of `as_of`. The row itself keeps the
    first piece, and each later piece is an event of exposure alone.
    """
    assert batch.term_end is not None
    start, end = batch.records["time"].copy(), batch.term_end
    daily = batch.records["exposure"] / (end - start)
    cut = np.inf if as_of is None else (as_of // DAY + 1) * DAY
    rows = np.flatnonzero(~np.isnan(daily) & (batch.verdict == 0))
    stop = _piece_end(start[rows], end[rows], cut, book.model._periods)
    longer = stop < end[rows]
    rows, stop = rows[longer], stop[longer]
    batch.records["exposure"][rows] = daily[rows] * (stop - start[rows])
    book.stage(batch)
    applied = batch.verdict[rows] == APPLIED  # any other is refused, or its pieces are there
    rows, start = rows[applied], stop[applied]
    book.note_cut(batch.records[rows])
    while len(rows):
        stop = _piece_end(start, end[rows], cut, book.model._periods)
        book.stage(pieces := _pieces(batch, rows, start, daily[rows] * (stop - start)))
        book.note_cut(pieces.records)
        longer = stop < end[rows]
        rows, start = rows[longer], stop[longer]


def _piece_end(start: Floats, end: Floats, cut: float, periods: Periods) -> Floats:
    following = periods.starts(periods.numbers(start) + 1)
    return np.minimum(np.minimum(following, end), np.where(start < cut, cut, np.inf))


def _pieces(whole: ReadBatch, rows: Array, start: Floats, exposure: Floats) -> Batch:
    batch = Batch(whole.contract_id.take(rows))
    records = batch.records
    records["time"], records["exposure"], batch.time_kind[:] = start, exposure, DATES
    records["amount"] = records["count"] = np.nan
    batch.factors = None if whole.factors is None else whole.factors.take(rows)
    batch.group = None if whole.group is None else whole.group.take(rows)
    if whole.event_id is not None:
        days = pa.array((start // DAY).astype(np.int32)).view(pa.date32()).cast(pa.string())
        batch.event_id = pc.binary_join_element_wise(whole.event_id.take(rows), days, " from ")
    return batch
