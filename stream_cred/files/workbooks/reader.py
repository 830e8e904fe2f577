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
from stream_cred.files.workbooks.survey import NO_RESULT
from stream_cred.jit.compile import Array

_UNCALCULATED = (
    "is a formula with no saved result; open the workbook, recalculate it and save it again"
)
_TOO_LARGE = (
    "is a number beyond the limit of 1e15, where a sheet loses digits; keep long ids as text"
)
_MERGED = "is merged with the one above; unmerge them and fill in each"


class Sheet:
    """A sheet as a `Source`. Its CSV form says which rows are events, and `grid` has the values."""

    def __init__(self, grid: Grid, as_csv: Source) -> None:
        self.name = as_csv.name
        self.path = f"{as_csv.path} [{grid.sheet}]" if as_csv.path else None
        self.size = as_csv.size
        self.header = as_csv.header
        self._grid = grid
        self._as_csv = as_csv

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        for block in self._as_csv.blocks(names):
            yield partial(self._rows, block, names)

    def _rows(self, block: Callable[[], Rows], names: Sequence[str]) -> Rows:
        csv_rows = block()
        grid_rows = [line - 1 for line in csv_rows.numbers(np.arange(csv_rows.size))]
        columns: dict[str, Column] = {}
        faults = list(csv_rows.faults)
        for name in names:
            column = self.header.index(name)
            cells = [self._grid.rows[row][column] for row in grid_rows]
            reasons = self._unreadable(column, grid_rows, cells)
            if reasons:
                faults.append(_fault(name, reasons))
            values = [_value(cell) for cell in cells]
            for place in reasons:
                values[place] = None
            columns[name] = plain(values)
        return DerivedRows(
            source=self.name,
            size=csv_rows.size,
            columns=columns,
            unit="row",
            first=0,
            faults=faults,
            progress=csv_rows.progress,
            skipped=csv_rows.skipped,
            origin=csv_rows,
        )

    def _unreadable(self, column: int, grid_rows: list[int], cells: list[Any]) -> dict[int, str]:
        """Why each bad cell of a column is refused, by its place in `cells`."""
        errors = self._grid.errors.get(column, {})
        is_merged = self._merged_with_above(column)
        reasons = {}
        for place, (row, cell) in enumerate(zip(grid_rows, cells, strict=True)):
            if row in errors and errors[row] == NO_RESULT:
                reasons[place] = _UNCALCULATED
            elif row in errors:
                reasons[place] = f"holds the error {quoted(errors[row])}"
            elif type(cell) in (float, int) and abs(cell) > MAX_NUMBER:
                reasons[place] = _TOO_LARGE
            elif cell == "" and is_merged[row]:
                reasons[place] = _MERGED
        return reasons

    def _merged_with_above(self, column: int) -> Array:
        is_merged = np.zeros(len(self._grid.rows), bool)
        for (top, left), (bottom, right) in self._grid.merged:
            if left <= column <= right:
                is_merged[top + 1 : bottom + 1] = True
        return is_merged


def _value(cell: Any) -> Any:
    """A sheet has only floats, but the id 12 must not be read as 12.0."""
    if cell == "":
        return None
    if cell and is_whole(cell):
        return int(cell)
    return cell


def _fault(name: str, reasons: dict[int, str]) -> Fault:
    rows = np.array(sorted(reasons))
    return Fault(rows, None, lambda row: f"the cell under {quoted(name)} {reasons[row]}")
