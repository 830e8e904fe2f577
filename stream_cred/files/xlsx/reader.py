"""A sheet of an xlsx workbook as a source of rows.

The sheet is laid out as CSV, a row on a line, so that titles and totals are found as in any
other file. The values come from the cells themselves: a number is never read back from text.
"""

import csv
import io
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import DerivedRows, Fault, Rows
from stream_cred.events.columns import Column, plain
from stream_cred.events.event import MAX_NUMBER
from stream_cred.events.log import Source
from stream_cred.files.stream import Stream, empty
from stream_cred.files.xlsx.survey import Survey, repack

_DAMAGE = (BadZipFile, CalamineError, ExpatError, zlib.error, EOFError, OSError, RuntimeError)
_ONE_LINE = str.maketrans("\r\n\0", "   ")


class Grid:
    """The cells of the sheet that was chosen, from A1."""

    def __init__(self, stream: Stream, choice: str | None) -> None:
        with tempfile.TemporaryFile() as copy, _reading(stream.name):
            with repack(stream.name, stream.file, copy) as archive:
                survey = Survey(stream.name, archive)
                self.sheet = _choose(stream.name, survey, choice)
                cells = survey.cells(self.sheet)
            copy.seek(0)
            with CalamineWorkbook.from_filelike(copy) as book:
                sheet = book.get_sheet_by_name(self.sheet)
                self.rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
                self.merged = sheet.merged_cell_ranges or []
        self.errors = cells.errors
        for column, errors in cells.errors.items():
            for row, error in errors.items():
                if self._holds(row, column):
                    self.rows[row][column] = error
        for column, digits in cells.digits.items():
            for row, count in digits.items():
                if self._holds(row, column) and _is_whole(cell := self.rows[row][column]):
                    self.rows[row][column] = _shown(cell).zfill(count)

    def _holds(self, row: int, column: int) -> bool:
        return 0 <= row < len(self.rows) and 0 <= column < len(self.rows[row])

    def as_csv(self) -> Iterator[bytes]:
        for start in range(0, len(self.rows), 1024):
            text = io.StringIO()
            rows = (map(_shown, row) for row in self.rows[start : start + 1024])
            csv.writer(text, lineterminator="\n").writerows(rows)
            yield text.getvalue().encode()


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        known = isinstance(error, (*_DAMAGE, ValueError, LookupError, OverflowError))
        # A panic in calamine's Rust code raises a class that cannot be imported.
        if not known and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{name} is not a whole xlsx workbook: {error}.") from None


def _choose(name: str, survey: Survey, choice: str | None) -> str:
    if choice is None:
        sheets = list(filter(survey.has_data, survey.sheets))
        if len(sheets) > 1:
            raise InputError(
                f"{name} has data on the sheets {', '.join(map(quoted, sheets))}. "
                "Pick one with --sheet NAME."
            )
    else:
        sheets = [s for s in survey.sheets if s == choice] or [
            s for s in survey.sheets if s.strip().casefold() == choice.strip().casefold()
        ]
        if len(sheets) != 1:
            raise InputError(
                f"--sheet {choice}: {name} has no such sheet. "
                f"Its sheets are {', '.join(map(quoted, survey.sheets))}."
            )
    if not sheets or not survey.has_data(sheets[0]):
        raise empty(name if choice is None else f"The sheet {quoted(choice)} of {name}")
    return sheets[0]


def _is_whole(cell: Any) -> bool:
    return type(cell) in (float, int) and abs(cell) <= MAX_NUMBER and cell == int(cell)


def _shown(cell: Any) -> str:
    if type(cell) is str:
        return cell if cell.isprintable() else cell.translate(_ONE_LINE)
    return str(int(cell) if _is_whole(cell) else cell)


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
            columns[name] = plain([int(v) if v and _is_whole(v) else v for v in values])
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
                    else "is a formula with no saved result; open the workbook and save it again"
                )
            elif type(cell) in (float, int) and abs(cell) > MAX_NUMBER:
                reasons[place] = (
                    "is a number beyond the limit of 1e15, where a sheet loses digits; "
                    "keep long ids as text"
                )
            elif cell == "" and covered[row]:
                reasons[place] = "is merged with the one above; unmerge them and fill in each"
        return reasons
