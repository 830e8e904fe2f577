"""A book's entries as users see them, in `explain` and `latest`."""

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.events import revisions
from stream_cred.events.times import PERIODS
from stream_cred.jit.compile import Array
from stream_cred.store import segments


def latest(book: Book, count: int) -> pa.Table:
    """The entries that arrived last, newest first."""
    stop = book.ledger.linked
    entries = np.arange(max(stop - count, 0), stop, dtype=np.int32)[::-1]
    columns = event_columns(book, entries)
    return pa.table(columns | {"void": columns["void"].fill_null(False)})


def event_columns(book: Book, entries: Array) -> dict[str, pa.Array]:
    """A column for each of an event's fields, whether or not any of these entries has it."""
    stored = segments.table_of(book.ledger, entries)
    columns = {field.name: pa.nulls(len(entries), field.type) for field in segments.SCHEMA}
    columns |= {name: stored[name] for name in stored.column_names}
    # Under a zone, times are what its clock showed, which must not be labelled as UTC.
    clock = None if book.basis.calendar.zone else "UTC"
    dates = columns.pop("date").cast(pa.timestamp("us", clock))
    periods = columns.pop("period")
    columns["time"] = periods if book.ledger.time_kind == PERIODS else dates
    return columns | _revision_columns(book.ledger.revisions(entries).tolist())


def _revision_columns(stored: list[int]) -> dict[str, pa.Array]:
    """A revision that is an instant stands as its date, and in full in a column of its own."""
    wholes = [whole for whole, _ in map(revisions.parts_of, stored)]
    columns = {"revision": pa.array(wholes, pa.int64())}
    moments = [revisions.moment_of(revision) for revision in stored]
    if any(moments):
        columns["revised_at"] = pa.array(moments, segments.INSTANT)
    return columns
