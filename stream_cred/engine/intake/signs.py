"""Signs, in a log's columns and cells, that it means something else than was read."""

import shlex
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import counted, printable, quoted
from stream_cred.events import columns
from stream_cred.events.batch import EMPTIED, FILTERED, KEPT_MARK, MONTH_OR_YEAR, ReadBatch
from stream_cred.events.days import EPOCH, OPEN
from stream_cred.events.log import Log
from stream_cred.events.naming import NUMBERS, matches, option, simplified
from stream_cred.events.record import DAY, Periods, period_number
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, Floats, kernel

_SAMPLE = 50_000  # policy terms
_WITH_OFFSET = r"^(?P<day>\d{4}-\d\d-\d\d)[T ].*[+-]\d\d(?::?\d\d)?$"


@kernel
def _near_edges(times: Floats, periods: Periods, found: Array) -> int:
    """The instants within a day of a period's start."""
    count, day, is_near = 0, np.nan, False
    for row in range(len(times)):
        if not day <= times[row] < day + DAY:
            day = times[row] // DAY * DAY
            is_near = period_number(day - DAY, True, periods) < period_number(
                day + DAY, True, periods
            )
        if is_near:
            found[count], count = row, count + 1
    return count


@kernel
def _first_moved(times: Floats, written: Floats, periods: Periods) -> int:
    for row in range(len(times)):
        if (
            abs(
                period_number(times[row], True, periods)
                - period_number(written[row], True, periods)
            )
            > 0
        ):
            return row
    return -1


class Signs:
    def __init__(self, log: Log) -> None:
        self._log, self.tallies = log, [Counter[tuple[int, str]]() for _ in log.sources]
        self.periods: Periods | None = None  # set if they make a difference, and are cut in UTC
        self.moved: str | None = None  # an instant that UTC puts in another period
        self._sizes = [0] * len(log.sources)
        self._terms = np.zeros(3, np.int64)  # all, those that end on an anniversary, a day before

    def add(self, place: int, batch: ReadBatch) -> None:
        """Before the batch is staged, which may cut its terms."""
        self.tallies[place] += batch.rows.tally
        self._sizes[place] += len(batch)
        if "until" in batch.layout and self._terms[0] < _SAMPLE:
            self._add_terms(batch)
        if self.periods and not self.moved and "time" in batch.layout:
            self._look_for_offsets(batch, self.periods)

    def _add_terms(self, batch: ReadBatch) -> None:
        start = batch.records["time"] / DAY
        if batch.term_end is None:
            last = np.where((batch.until > 0) & (batch.until < OPEN), batch.until - EPOCH, np.nan)
        else:
            last = batch.term_end / DAY - 1
        is_term = (last > start) & (last % 1 == 0) & (batch.verdict == 0)
        days = np.array([start, last, last + 1])[:, is_term].astype(np.int64).astype("M8[D]")
        first, *ends = days - days.astype("M8[M]")
        self._terms += len(first), *((end == first).sum() for end in ends)

    def _look_for_offsets(self, batch: ReadBatch, periods: Periods) -> None:
        column = batch.rows.columns[batch.layout["time"][0]]
        if not _may_have_offsets(column) or batch.time_kind.max(initial=0) != DATES:
            return
        times, found = batch.records["time"].copy(), np.empty(len(batch), np.int64)
        rows = found[: _near_edges(times, periods, found)]
        cells = columns.take(column, rows)
        if isinstance(column, list):  # whose instants `take` would have put in UTC
            cells = [str(column[row]) for row in rows]
        cells = columns.as_text(cells)
        days = pc.extract_regex(cells, _WITH_OFFSET).flatten()[0]
        _, written = columns.read_times(days, lambda *_: None, None, self._log.naming.calendar)
        # Cover that starts on the hour, late on a day in UTC, is most likely from local midnight.
        is_utc = (
            pc.match_substring_regex(cells, "Z$").fill_null(False).to_numpy(zero_copy_only=False)
        )
        clock = times[rows] % DAY / DAY * 24
        is_eve = is_utc & (batch.records["exposure"][rows] > 0) & (clock >= 10) & (clock % 0.5 == 0)
        written = np.where(is_eve, times[rows] + DAY, written)
        if (place := _first_moved(times[rows], written, periods)) >= 0:
            line = batch.rows.numbers(rows[place : place + 1])[0]
            self.moved = f"{batch.rows.source}, {batch.rows.unit} {line}: {quoted(cells[place])}"

    def warnings(self) -> Iterator[str]:
        for source, tally in zip(self._log.sources, self.tallies, strict=True):
            yield from _of_cells(source.name, tally)
        yield from self._bound_twice()
        yield from self._filtered_unevenly()
        terms, on_the_day, day_before = self._terms.tolist()
        if on_the_day > max(day_before, terms / 5) and not self._log.naming.until_exclusive:
            yield (
                "Terms end on the day of the month on which they began, and that day counts as "
                "covered, so a renewal overlaps them and a year of cover opens another period. If "
                "it is the first day without cover, give --until-exclusive."
            )
        if self.moved:
            yield (
                f"{self.moved} falls in another period in UTC, in which periods are cut. To cut "
                "them by the book's own clock, give a zone, as in --zone Europe/Berlin."
            )

    def _filtered_unevenly(self) -> Iterator[str]:
        log = self._log
        left_out = [tally[FILTERED, ""] for tally in self.tallies]
        for source, count, kept in zip(log.sources, left_out, self._sizes, strict=True):
            if count and not kept:
                yield f"--where left out every row of {source.name}. A value must match exactly."
        for source, naming in zip(log.sources, log.namings, strict=True):
            names = {condition.partition("=")[0] for condition in naming.where}
            for name in sorted(names) if any(left_out) else ():
                if not matches(name, source.header):
                    yield (
                        f"{source.name} has no column {quoted(name)}, so it counts whole beside "
                        "files that were filtered. If that is meant, tie the filter to "
                        "those, as in "
                        f"--where FILE:{printable(name)}=VALUE."
                    )

    def _bound_twice(self) -> Iterator[str]:
        """A field that was named for one file, and that another has under the field's own name."""
        log = self._log
        for source, layout, naming in zip(log.sources, log.layouts, log.namings, strict=True):
            numbers = layout.keys() & {*NUMBERS, "until"}
            for name in sorted(layout.keys() & naming.columns.keys() & {*NUMBERS, "event_id"}):
                given, column = naming.columns[name], layout[name][0]
                is_named = any(
                    simplified(column) in map(simplified, [g, *g.split("+")]) for g in given
                )
                if not is_named and numbers - {name}:
                    yield (
                        f"The column {quoted(column)} of {source.name} is read as the {name} too, "
                        f"by its name, although {quoted(given[0])} was named for that. If it "
                        f"holds something else, give --ignore {source.name}:{printable(column)}. "
                        f"If it is meant, add {option(name)} {printable(column)}."
                    )


def _may_have_offsets(column: columns.Column) -> bool:
    if isinstance(column, list):
        return any(getattr(v, "tzinfo", None) or (type(v) is str and len(v) > 16) for v in column)
    if column.type in (pa.string(), pa.binary()):
        offsets, _ = columns.text_buffers(column)
        return bool(offsets[-1] - offsets[0] > 10 * len(column))
    is_text = column.type in (pa.large_string(), pa.string_view())
    return is_text or getattr(column.type, "tz", None) is not None


def _of_cells(source: str, tally: Counter[tuple[int, str]]) -> Iterator[str]:
    if marks := {mark: count for (what, mark), count in tally.items() if what == EMPTIED}:
        yield (
            f"{source}: {counted(sum(marks.values()), 'cell')} marked "
            f"{' or '.join(map(quoted, [*marks][:5]))} had no value. If that is as meant, "
            f"say so with --missing {shlex.quote(next(iter(marks)))}."
        )
    for (what, detail), count in tally.items():
        if what == KEPT_MARK:
            yield (
                f"{source}: the contract {quoted(detail)} has {counted(count, 'row')}. If that is "
                "a mark for no value, they belong to many contracts: give --missing "
                f"{shlex.quote(detail)} to "
                "have them refused, and --rejects FILE to go on without them."
            )
    for detail in [detail for what, detail in tally if what == MONTH_OR_YEAR][:1]:
        yield (
            f"{source}, {detail} is read as a month. If it is a policy year, say in which month "
            "years start, as in --year-start 7."
        )
