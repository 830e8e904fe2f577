"""A sheet of a workbook as a source of rows.

The sheet is laid out as CSV, a row on a line, so that titles and totals are found as in any
other file. The values come from the cells themselves: a number is never read back from text.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from stream_cred.errors import quoted
from stream_cred.events.batch import DerivedRows, Fault, Rows
from stream_cred.events.columns import Column, plain
from stream_cred.events.event import MAX_NUMBER
from stream_cred.events.log import Source
from stream_cred.files.workbooks.grid import Grid, is_whole


class Sheet:
    """A sheet as a `Source`. `text`, its CSV form, says which rows are events; `grid` has the
    values.
    """

    def __init__(self, grid: Grid, text: Source) -> None:
        self.name, self.size, self.header = text.name, text.size, text.header
        self.path = text.path and f"{text.path} [{grid.sheet}]"
        self._grid, self._text = grid, text

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        for block in self._text.blocks(names):
            yield partial(self._rows, block, names)

    def _rows(self, block: Callable[[], Rows], names: Sequence[str]) -> Rows:
        text = block()
        rows = [number - 1 for number in text.numbers(np.arange(text.size))]
        columns: dict[str, Column] = {}
        faults = list(text.faults)
        for name in names:
            column = self.header.index(name)
            cells = [self._grid.rows[row][column] for row in rows]
            if reasons := self._unreadable(column, rows, cells):
                words = {n: f"the cell under {quoted(name)} {why}" for n, why in reasons.items()}
                faults.append(Fault(np.array(sorted(words)), None, words.__getitem__))
            values = (None if c == "" or n in reasons else c for n, c in enumerate(cells))
            columns[name] = plain([int(v) if v and is_whole(v) else v for v in values])
        return DerivedRows(
            self.name, text.size, columns, "row", 0, faults, text.progress, text.skipped,
            origin=text,
        )  # fmt: skip

    def _unreadable(self, column: int, rows: list[int], cells: list[Any]) -> dict[int, str]:
        """Why each bad cell of a column is refused, by its place in `cells`."""
        errors, reasons = self._grid.errors.get(column, {}), {}
        covered = np.zeros(len(self._grid.rows), bool)
        for (top, left), (bottom, right) in self._grid.merged:
            if left <= column <= right:
                covered[top + 1 : bottom + 1] = True
        for place, (row, cell) in enumerate(zip(rows, cells, strict=True)):
            if row in errors:
                reasons[place] = (
                    f"holds the error {quoted(errors[row])}"
                    if errors[row]
                    else "is a formula with no saved result; open the workbook, recalculate it "
                    "and save it again"
                )
            elif type(cell) in (float, int) and abs(cell) > MAX_NUMBER:
                reasons[place] = (
                    "is a number beyond the limit of 1e15, where a sheet loses digits; "
                    "keep long ids as text"
                )
            elif cell == "" and covered[row]:
                reasons[place] = "is merged with the one above; unmerge them and fill in each"
        return reasons
