"""Know a total by its sums, whatever its label says and in whichever column that stands.

A row is a suspect if it equals the sum of all those above, or its contract is called Total.
Its words, and its empty cells, are each tried as the mark of a total: the rows that bear the mark
must add up the others. Small figures add up by chance, so rows are skipped only on strong evidence,
and on weaker they are refused.
"""

import re
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError, quoted
from stream_cred.events import columns
from stream_cred.events.batch import SUM, ReadBatch
from stream_cred.events.log import Log
from stream_cred.files.csv.totals import is_label, labelled
from stream_cred.jit.compile import Array, Floats, inline, kernel

_TRIES = 8  # suspects of one file
_SMALL = 2**20  # bytes of a file that costs nothing to read again
_UNLIKELY, _SURE = 4, 8  # additions that seldom, and that hardly ever, come out right by chance
_MOST_COLUMNS, _MOST_SEARCHED, _NAMED = 100, 1000, 3
_WORD = re.compile(r"[^\W\d_]+")
_MAY_BE_TOTAL = (
    "the row may be a total, as it or others like it are the sum of the rows above; "
    "remove it if it is one, and move it to the top if not"
)


def _are_near(stated: Any, total: Any, terms: Any) -> Any:
    """To within the rounding of the terms."""
    gap = np.abs(stated - total)
    return (gap <= 1e-3 * np.abs(total)) & (gap <= 0.5 * np.sqrt(terms) + 1e-9 * np.abs(total))


_is_near = inline(_are_near)


@kernel
def _next_sum(records: Array, lone: Array, skip: Array, start: int, sums: Floats) -> int:
    """Add rows to `sums` up to the next that equals them. The last of `sums` counts the rows."""
    amounts, counts, exposures, terms = sums[0], sums[1], sums[2], sums[3]
    row = start
    while row < len(records):
        record = records[row]
        amount = record["amount"] if abs(record["amount"]) > 0 else 0.0
        count = record["count"] if abs(record["count"]) > 0 and not lone[row] else 0.0
        exposure = record["exposure"] if abs(record["exposure"]) > 0 else 0.0
        if (amount != 0 or count != 0 or exposure != 0) and not skip[row]:
            # The first test rules out nearly every row, at a fraction of the cost of the others.
            own, total = (amount, amounts) if amount else (exposure, exposures * (exposure != 0))
            if 2 * abs(own) >= abs(total) and (
                (exposure == 0 or _is_near(exposure, exposures, terms))
                and (amount == 0 or _is_near(amount, amounts, terms))
                and (count == 0 or _is_near(count, counts, terms))
            ):
                break
            amounts, counts, exposures = amounts + amount, counts + count, exposures + exposure
            terms += 1
        row += 1
    sums[0], sums[1], sums[2], sums[3] = amounts, counts, exposures, terms
    return row


def _add_up(stated: Floats, parts: Floats) -> Array:
    """Whether each row's figures are these sums, which are followed by their numbers of terms."""
    is_left_out = (stated == 0) & stated.any(axis=-1, keepdims=True)
    return (_are_near(stated, parts[:, :3], parts[:, 3:]) | is_left_out).all(axis=1)


def _match(stated: Floats, above: Floats) -> tuple[Array, Floats]:
    """Whether each row is the sum since an earlier one, and of how many terms. `above` has the
    sums of the other rows, at the start and at each of these rows.
    """
    parts = np.diff(above, axis=0)
    matched = _add_up(stated, parts)
    if matched.mean() >= 0.4 or len(stated) < 3:  # the rest may be totals of a higher level
        for row in np.flatnonzero(~matched)[:_MOST_SEARCHED]:
            longer = above[row + 1] - above[: row + 1]
            if (fits := _add_up(stated[row], longer)).any():
                matched[row], parts[row] = True, longer[fits.argmax()]
    return matched, parts[:, 3:]


def _figures(batch: ReadBatch) -> Floats:
    records = batch.records
    counts = np.where(batch.lone_amounts, 0, records["count"])
    return np.nan_to_num(np.column_stack([records["amount"], counts, records["exposure"]]))


class _Mark:
    """A word in a column, or an empty cell there, and the rows that bear it so far.

    It `is_telling` if it is a usual word for a total, or the lack of a contract or a time. It
    `stands_out` then too, or if it has another shape than its column's other cells.
    """

    def __init__(self, column: str, word: str, is_telling: bool, stands_out: bool = False) -> None:
        self.column, self.word, self.is_telling = column, word, is_telling
        self.stands_out, self.is_read = stands_out or is_telling, False
        self.rows, self._stated = np.zeros(0, np.int64), np.zeros((0, 3))
        self._above, self._sums = np.zeros((1, 6)), np.zeros(6)
        self._matched, self._terms = np.zeros(0, bool), np.zeros((0, 3))

    def add(self, batch: ReadBatch, first: int, figures: Floats, skip: Array) -> bool:
        """Returns whether it may still be a total's mark."""
        pattern = rf"(^|\PL){self.word}($|\PL)" if self.word else r"^\s*$"
        cells = columns.as_text(batch.rows.columns[self.column]).fill_null("")
        bears = pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False) & ~skip
        others = figures * ~(bears | skip)[:, None]
        sums = self._sums + np.hstack([others, others != 0]).cumsum(axis=0)
        self._sums = sums[-1]
        self.rows = np.append(self.rows, first + np.flatnonzero(bears))
        self._stated = np.vstack([self._stated, figures[bears]])
        self._above = np.vstack([self._above, sums[bears]])
        self.is_read = any(self.column in held for held in batch.layout.values())
        if bears.any():
            self._matched, self._terms = _match(self._stated, self._above)
        if self.is_telling and self.word:  # its rows may come anywhere, so only the end can tell
            return True
        return bool(self._matched.all() or (self.stands_out and self._matched.mean() > 0.6))

    def are_sure(self, rows: int) -> Array | None:
        """Which of its rows are surely totals, in a file of so many. None if they are events."""
        if not len(self.rows):
            return None
        is_sum = (self._stated != 0) & (self._terms > 1) & self._matched[:, None]
        sums = dict(zip(self._stated[is_sum].tolist(), self._terms[is_sum].tolist(), strict=True))
        additions, is_single = sum(sums.values()) - len(sums), len(self.rows) == 1
        left = rows - 1 - self.rows[-1]  # a grand total may follow, under another mark
        if self.is_telling and additions and self._matched.mean() > 0.6:
            return self._matched & (not (is_single and left))
        if self.is_telling and self.word:
            return self._as_a_whole()
        if left and (is_single or (left > 1 and not self.stands_out)):
            return None
        if self.stands_out and additions >= (
            (_UNLIKELY if is_single else 2) if self.is_read else _SURE
        ):
            return self._matched
        least = _UNLIKELY if not self.stands_out else 1 if self.is_read else 2 + 2 * is_single
        return np.zeros(len(self.rows), bool) if additions >= least else None

    def _as_a_whole(self) -> Array | None:
        """Totals of each year may stand together at the foot or the head, with a grand one."""
        stated, others, terms = self._stated.sum(axis=0), self._sums[:3], self._sums[3:]
        for levels in (1, 2):
            is_near = _are_near(stated, levels * others, terms) & (stated != 0)
            if (is_near & (terms > len(self.rows))).any():
                return np.full(len(self.rows), (is_near == (stated != 0)).all())
        return None


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]", "a", re.sub(r"\d+", "9", cell.strip()))


def _marks_of(batch: ReadBatch, row: int, skip: Array) -> Iterator[_Mark]:
    keys = {c for name in ("contract_id", "time") for c in batch.layout.get(name, ())}
    read = keys | {*batch.layout.get("event_id", ())}
    stop = max(min(row + 100, len(batch) - 1), row + 1)  # the last row may be a grand total
    near = np.flatnonzero(~skip[:stop])[-200:]
    for name, column in batch.rows.columns.items():
        cells = columns.as_text(columns.take(column, near)).fill_null("").to_pylist()
        own = cells[near.searchsorted(row)]
        if not own.strip() and name in read:
            yield _Mark(name, "", name in keys)
        for word in _WORD.findall(own[:100])[:4]:
            shapes = {_shape(cell) for cell in cells if word not in _WORD.findall(cell)}
            shapes -= {""} if name in read else set()
            are_alike = len(shapes) == 1 or all("9" in shape for shape in shapes)
            is_word = re.search(rf"\b{word}\b", own) and (len(word) > 2 or not word.isascii())
            is_apart = bool(is_word) and _shape(own) not in shapes
            stands_out = bool(shapes) and "" not in shapes and are_alike and is_apart
            yield _Mark(name, word, is_label(word), stands_out)


class Totals:
    """Sets aside the totals of one file, whose batches it must be given in order."""

    def __init__(self, log: Log, place: int) -> None:
        self._log, self._place = log, place
        self._sums, self._first, self._tries = np.zeros(4), 0, _TRIES
        self._seeks_labels = True
        self._rows, self._are_sure = np.zeros(0, np.int64), np.zeros(0, bool)

    def set_aside(self, batch: ReadBatch) -> None:
        if self._seeks_labels and "contract_id" in batch.layout:
            self._try_labels(batch)
        row, skip = 0, self._found_in(batch, self._first)
        while self._tries:
            row = _next_sum(batch.records, batch.lone_amounts, skip, row, self._sums)
            if row == len(batch):
                break
            self._tries -= 1
            self._search(batch, row, skip)
            if not (skip := self._found_in(batch, self._first))[row]:
                self._sums += [*_figures(batch)[row], 1]
                row += 1
        if skip.any():
            rows = self._rows - self._first
            is_here = (rows >= 0) & (rows < len(batch))
            batch.drop_totals(sure := np.sort(rows[is_here & self._are_sure]))
            for number in batch.rows.numbers(sure[:_NAMED]):
                batch.rows.tally[SUM, f"{batch.rows.unit} {number}"] = 1
            batch.refuse(None, np.sort(rows[is_here & ~self._are_sure]), _MAY_BE_TOTAL)
        self._first += len(batch)

    def _try_labels(self, batch: ReadBatch) -> None:
        for row in labelled(batch.contract_id)[:1].tolist():
            self._seeks_labels = False
            word = next(filter(is_label, _WORD.findall(batch.contract_id[row].as_py())), "Total")
            with suppress(InputError):
                self._try([_Mark(batch.layout["contract_id"][0], word, True)], row, [])

    def _found_in(self, batch: ReadBatch, first: int) -> Array:
        found, rows = np.zeros(len(batch), bool), self._rows - first
        found[rows[(rows >= 0) & (rows < len(batch))]] = True
        return found

    def _search(self, batch: ReadBatch, row: int, skip: Array) -> None:
        source, marks = self._log.sources[self._place], [*_marks_of(batch, row, skip)]
        # Many files start with two equal rows, and must not be read again for that.
        if self._sums[3] < 2 and source.size > _SMALL and not any(m.stands_out for m in marks):
            return
        unread = [] if self._first else [name for name in source.header[:_MOST_COLUMNS] if name]
        for more in (unread, []):
            with suppress(InputError):  # a column that is not read need not be readable
                self._try(marks, row, more)
                break

    def _try(self, marks: list[_Mark], row: int, more: list[str]) -> None:
        first = 0
        with closing(self._log.batches(self._place, more)) as batches:
            for batch in filter(len, batches):
                skip = self._found_in(batch, first)
                if more and not first:
                    marks = [*_marks_of(batch, row, skip)]
                if first > self._first:  # a mark that has not come again by now is likely chance
                    marks = [mark for mark in marks if mark.stands_out or len(mark.rows) > 1]
                figures = _figures(batch)
                if not (marks := [mark for mark in marks if mark.add(batch, first, figures, skip)]):
                    return
                first += len(batch)
        for mark in sorted(
            marks, key=lambda mark: (not mark.is_telling, not mark.stands_out, -len(mark.rows))
        ):
            if (are_sure := mark.are_sure(first)) is not None:
                self._rows = np.append(self._rows, mark.rows)
                self._are_sure = np.append(self._are_sure, are_sure)
                return


def unskipped(ids: pa.Array) -> Iterator[str]:
    """A warning, if a book has a contract that is called Total."""
    for row in labelled(ids.cast(pa.string()))[:1]:
        yield (
            f"The contract {quoted(ids[row].as_py())} counts as experience. If its rows are "
            "totals, "
            "they do not add up, or a store took them earlier: remove them, or erase it."
        )
