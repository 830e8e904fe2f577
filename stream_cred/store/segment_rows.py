"""The rows of a store's table of segments: how they are read and checked, and which to merge.

What is wrong with them is raised as a ValueError, which the journal reports as damage.
"""

import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple
from zlib import crc32

import pyarrow as pa

from stream_cred.store import segments
from stream_cred.store.tuning import TUNING

_MOST_MERGED = 8  # full segments' worth of events that one commit may write again


class SegmentRow(NamedTuple):
    first: int  # the entry that it starts with
    events: int
    checksum: int
    body: Any  # bytes, or a view of them

    @classmethod
    def of(cls, first: int, events: int, body: bytes | memoryview) -> "SegmentRow":
        return cls(first, events, crc32(body), body)

    @property
    def end(self) -> int:
        return self.first + self.events

    @property
    def is_intact(self) -> bool:
        return crc32(self.body) == self.checksum


def read_rows(cursor: sqlite3.Cursor, start: int, stop: int) -> Iterator[SegmentRow]:
    """The segments that hold the entries from `start` on, which must end at `stop` with no gap."""
    cursor.execute(
        "SELECT * FROM segments WHERE first >="
        " (SELECT coalesce(max(first), 0) FROM segments WHERE first <= ?) ORDER BY first",
        [start],
    )
    end = None if start else 0  # of the segment before, where that is known
    for row in map(SegmentRow._make, cursor):
        if end not in (None, row.first) or not isinstance(row.body, bytes):
            raise ValueError(f"the segment that starts at event {end} is missing")
        end = row.end
        yield row
    if end != stop:
        raise ValueError(f"it should hold {stop:,} events, and its segments end at {end}")


def in_runs(rows: Iterable[SegmentRow]) -> Iterator[list[SegmentRow]]:
    """The rows that are decoded together: a run of single events, or any other segment alone."""
    for are_single, run in groupby(rows, lambda row: segments.is_single(row.body)):
        if are_single:
            yield list(run)
        else:
            for row in run:
                yield [row]


def decode(rows: Sequence[SegmentRow], columns: Collection[str] = ()) -> pa.Table:
    """The events of one run. Without `columns`, with all of theirs."""
    for row in rows:
        if not row.is_intact:
            raise ValueError(f"the segment that starts at event {row.first} fails its checksum")
    table = segments.decode([row.body for row in rows], columns)
    if len(table) != sum(row.events for row in rows):
        raise ValueError(f"the segment that starts at event {rows[0].first} has the wrong length")
    return table


def note_segment(small: list[int], row: SegmentRow) -> None:
    """Keep `small` as the first entries of the segments that follow the last full one."""
    if row.events < TUNING.segment_events:
        small.append(row.first)
    else:
        small.clear()


def merge_from(small: Sequence[int], end: int) -> int:
    """Where to start merging: at the first segment that is no larger than all after it together.

    An event is then only written again when its segment at least doubles. Segments far back are
    left as they are, or one update after an erasure would write the whole book again.
    """
    earliest = end - _MOST_MERGED * TUNING.segment_events
    return next(
        first
        for first, following in pairwise(small)
        if first >= earliest and following - first <= end - following
    )
