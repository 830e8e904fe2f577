"""An instant that is in one period by the clock it was written in, and in another by UTC.

Without a zone, periods are cut in UTC. Cover from 2024-01-01T00:00+01:00 then counts in 2023.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.checks.check import Check
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, quoted
from stream_cred.events import columns
from stream_cred.events.batch import ReadBatch
from stream_cred.events.log import Log
from stream_cred.events.record import DAY, Periods, period_number
from stream_cred.events.times import DATES
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array, Floats, kernel

_WITH_OFFSET = r"^(?P<day>\d{4}-\d\d-\d\d)[T ].*[+-]\d\d(?::?\d\d)?$"
_DATE_LENGTH = len("2024-01-01")
_LOCAL_TIME_LENGTH = len("2024-01-01T00:00")
_EARLIEST_MIDNIGHT = 10  # the hour in UTC at which the next day starts in the easternmost zone


class OtherPeriodInUtc(Check[ReadBatch]):
    def __init__(self, log: Log, periods: Periods) -> None:
        self._calendar = log.naming.calendar
        self._periods = periods
        self._example: str | None = None  # the first such instant, and where it stands

    def add(self, batch: ReadBatch) -> None:
        if self._example or "time" not in batch.layout:
            return
        column = batch.rows.columns[batch.layout["time"][0]]
        if not _may_have_offsets(column) or batch.time_kind.max(initial=0) != DATES:
            return

        # Reading the cells again is slow, so it is done only where an offset could matter.
        times = batch.records["time"].copy()
        rows = np.empty(len(batch), np.int64)
        found = _find_near_a_new_period(times, self._periods, rows)
        rows = rows[:found]
        cells = _as_written(column, rows)
        local_times = self._local_times(cells, batch.records[rows])

        found = _first_in_other_period(times[rows], local_times, self._periods)
        if found >= 0:
            source = batch.rows
            [number] = source.numbers(rows[found : found + 1])
            self._example = f"{source.source}, {source.unit} {number}: {quoted(cells[found])}"

    def _local_times(self, cells: pa.Array, events: Array) -> Floats:
        """For each event, a time on the day that its writer meant, or NaN if nothing shows that."""
        [days] = pc.extract_regex(cells, _WITH_OFFSET).flatten()
        _, written_days = columns.read_times(days, lambda *_: None, None, self._calendar)

        # Cover that starts on the hour or half hour, late on a day in UTC, most likely starts at
        # local midnight of the next day.
        is_utc = pc.match_substring_regex(cells, "Z$").fill_null(False)
        is_cover = events["exposure"] > 0
        hour = events["time"] % DAY / DAY * 24
        is_midnight = (hour >= _EARLIEST_MIDNIGHT) & (hour % 0.5 == 0)
        is_next_day = is_utc.to_numpy(zero_copy_only=False) & is_cover & is_midnight
        return np.where(is_next_day, events["time"] + DAY, written_days)

    def findings(self) -> Iterator[Finding]:
        if self._example:
            remedy = Hint(
                "give a zone, as in {}",
                Option("zone", "Europe/Berlin"),
                otherwise="give the model a zone, such as Europe/Berlin",
            )
            yield Finding(
                Code.OTHER_PERIOD_IN_UTC,
                f"{self._example} falls in another period in UTC, in which periods are cut. To cut "
                f"them by the book's own clock, {remedy}.",
            )


def _may_have_offsets(column: columns.Column) -> bool:
    """A quick test, which rules out plain dates and times without a zone."""
    if isinstance(column, list):
        return any(map(_may_have_offset, column))
    if column.type in (pa.string(), pa.binary()):
        offsets, _ = columns.text_buffers(column)
        return bool(offsets[-1] - offsets[0] > _DATE_LENGTH * len(column))
    is_other_text = column.type in (pa.large_string(), pa.string_view())
    return is_other_text or getattr(column.type, "tz", None) is not None


def _may_have_offset(value: object) -> bool:
    if type(value) is str:
        return len(value) > _LOCAL_TIME_LENGTH
    return bool(getattr(value, "tzinfo", None))


def _as_written(column: columns.Column, rows: Array) -> pa.Array:
    if isinstance(column, list):  # `take` would put its instants in UTC
        return columns.as_text([str(column[row]) for row in rows])
    return columns.as_text(columns.take(column, rows))


@kernel
def _find_near_a_new_period(times: Floats, periods: Periods, found: Array) -> int:
    """Put the rows of a period's first and last days in `found`. Returns how many there are."""
    count = 0
    day = math.nan
    is_near = False
    for row in range(len(times)):
        if not day <= times[row] < day + DAY:
            day = times[row] // DAY * DAY
            period_before = period_number(day - DAY, True, periods)
            period_after = period_number(day + DAY, True, periods)
            is_near = period_before < period_after
        if is_near:
            found[count] = row
            count += 1
    return count


@kernel
def _first_in_other_period(times: Floats, local_times: Floats, periods: Periods) -> int:
    """The first row whose two times are in different periods, or -1."""
    for row in range(len(times)):
        period = period_number(times[row], True, periods)
        local_period = period_number(local_times[row], True, periods)
        if abs(period - local_period) > 0:  # which a NaN is not
            return row
    return -1
