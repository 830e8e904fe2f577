"""Know a file's total rows by their sums, whatever their label says and wherever it stands.

1. A row is a suspect if it equals the sum of all those above, or its contract is called Total.
2. Each of its words and empty cells may be the mark that the file's totals share.
3. The file is read again, to see if the rows that bear a mark add up the others.

Small figures add up by chance, so rows are skipped only on strong evidence. On weaker evidence they
are refused. `total_marks.py` weighs it.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain

import numpy as np

from stream_cred.engine.intake.total_marks import Mark, mark_of_label, marks_of
from stream_cred.engine.intake.total_sums import FIGURES, RUNNING_SUMS, add_until_sum, figures_of
from stream_cred.errors import InputError
from stream_cred.events.batch import SUM, ReadBatch
from stream_cred.events.log import Log
from stream_cred.files.csv.totals import labelled
from stream_cred.jit.compile import Array

_MOST_SUSPECTS = 8  # of one file, since each may cost a reading of it
_SMALL_FILE = 2**20  # bytes that cost nothing to read again
_MOST_COLUMNS = 100  # in which a mark is sought
_TOTALS_NAMED = 3  # of a batch, for the summary
_MAY_BE_TOTAL = (
    "the row may be a total, as it or others like it are the sum of the rows above; "
    "remove it if it is one, and move it to the top if not"
)


class TotalRows:
    """Sets aside the totals of one file, whose batches it must be given in order."""

    def __init__(self, log: Log, place: int) -> None:
        self._log = log
        self._place = place
        self._rows_read = 0  # in the batches before the present one
        self._sums = np.zeros(1, RUNNING_SUMS)  # of the rows so far that are no totals
        self._suspects_left = _MOST_SUSPECTS
        self._has_tried_label = False
        # The rows that bear a total's mark, counted from the file's first, and which are certain.
        self._marked_rows = np.zeros(0, np.int64)
        self._are_certain = np.zeros(0, bool)

    def set_aside(self, batch: ReadBatch) -> None:
        """Give the batch's totals their verdict, and refuse the rows that may be totals."""
        if not self._has_tried_label and "contract_id" in batch.layout:
            self._try_label(batch)
        self._try_sums(batch)
        if len(self._marked_rows):
            self._give_verdicts(batch)
        self._rows_read += len(batch)

    def _try_label(self, batch: ReadBatch) -> None:
        """Follow up the file's first contract that is called Total."""
        rows = labelled(batch.contract_id)
        if len(rows):
            self._has_tried_label = True
            label = batch.contract_id[rows[0]].as_py()
            with self._reading_again() as batches:
                self._test_marks([mark_of_label(batch.layout["contract_id"][0], label)], batches)

    def _try_sums(self, batch: ReadBatch) -> None:
        """Follow up each row that equals the sum of those above."""
        row = 0
        is_marked = self._are_marked(batch, self._rows_read)
        while self._suspects_left:
            row = add_until_sum(self._sums, batch.records, batch.lone_amounts, is_marked, row)
            if row == len(batch):
                return
            self._suspects_left -= 1
            self._follow_up(batch, row, is_marked)
            is_marked = self._are_marked(batch, self._rows_read)
            if not is_marked[row]:  # it is an event after all
                for field, figure in zip(FIGURES, figures_of(batch)[row], strict=True):
                    self._sums[field] += figure
                self._sums["rows"] += 1
                row += 1

    def _follow_up(self, batch: ReadBatch, row: int, is_marked: Array) -> None:
        source = self._log.sources[self._place]
        marks = marks_of(batch, row, is_marked)

        # Many files start with two equal rows, and must not be read again for that.
        is_second_row = self._sums[0]["rows"] < 2
        if is_second_row and source.size > _SMALL_FILE and not any(m.stands_out for m in marks):
            return

        # In the first batch it is cheap to seek marks in the columns that are not read, too.
        if not self._rows_read:
            every_column = [name for name in source.header[:_MOST_COLUMNS] if name]
            with self._reading_again(every_column) as batches:
                first = next(batches)
                wider_marks = marks_of(first, row, self._are_marked(first, 0))
                self._test_marks(wider_marks, chain([first], batches))
                return
        with self._reading_again() as batches:
            self._test_marks(marks, batches)

    @contextmanager
    def _reading_again(self, more_columns: Sequence[str] = ()) -> Iterator[Iterator[ReadBatch]]:
        """The file's batches. A fault in it only ends the block: a column that is not read need not
        be readable, and the main reading will report any other.
        """
        with suppress(InputError), closing(self._log.batches(self._place, more_columns)) as batches:
            yield filter(len, batches)

    def _test_marks(self, marks: list[Mark], batches: Iterable[ReadBatch]) -> None:
        """Go through the file, and note the rows of the best mark that proves to be a total's."""
        first_row = 0
        for batch in batches:
            if first_row > self._rows_read:
                # A mark that has not come again by the end of its batch is likely chance.
                marks = [mark for mark in marks if mark.stands_out or len(mark.rows) > 1]
            figures = figures_of(batch)
            is_marked = self._are_marked(batch, first_row)
            for mark in marks:
                mark.add(batch, first_row, figures, is_marked)
            marks = [mark for mark in marks if mark.is_plausible]
            if not marks:
                return
            first_row += len(batch)

        for mark in sorted(marks, key=lambda mark: mark.strength, reverse=True):
            are_certain = mark.judge(rows_in_file=first_row)
            if are_certain is not None:
                self._marked_rows = np.append(self._marked_rows, mark.rows)
                self._are_certain = np.append(self._are_certain, are_certain)
                return

    def _are_marked(self, batch: ReadBatch, first_row: int) -> Array:
        """For each row of a batch that starts at this row of the file, whether it is marked."""
        rows = self._marked_rows - first_row
        is_marked = np.zeros(len(batch), bool)
        is_marked[rows[(rows >= 0) & (rows < len(batch))]] = True
        return is_marked

    def _give_verdicts(self, batch: ReadBatch) -> None:
        rows = self._marked_rows - self._rows_read
        is_here = (rows >= 0) & (rows < len(batch))
        if not is_here.any():
            return
        totals = np.sort(rows[is_here & self._are_certain])
        batch.drop_totals(totals)
        for number in batch.rows.numbers(totals[:_TOTALS_NAMED]):
            batch.rows.tally[SUM, f"{batch.rows.unit} {number}"] = 1
        batch.refuse(None, np.sort(rows[is_here & ~self._are_certain]), _MAY_BE_TOTAL)
