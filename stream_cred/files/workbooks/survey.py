"""What is found out about a workbook before calamine parses it, and the limits on a sheet.

Calamine, the library that reads the values, holds a sheet as a dense grid however few cells are
filled. It also gives an error cell as an empty one, and drops the zeros that a format puts before
an id. So each format has a module that goes through the cells first.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Protocol

from stream_cred.errors import InputError, quoted

MAX_UNPACKED_BYTES = 2**29
MAX_CELLS = 16_000_000  # from A1 to the last row and column that hold a value
MAX_ROWS, MAX_COLUMNS = 2**20, 2**14
NO_RESULT = ""  # stands for the error of a formula that was not calculated
ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
ERROR_CODES |= {42: "#N/A"}
_SLOT_BYTES, _VALUE_BYTES = 64, 128  # memory for a place in the grid, and for a value in it


class Cells:
    """A sheet's size, and what calamine would lose of it. Rows and columns count from 0.

    `errors`, `digits` and `texts` are by column and then row. `earlier` is the sheet before, where
    the limits are on all sheets together.
    """

    def __init__(self, book: str, sheet: str, earlier: "Cells | None" = None) -> None:
        self.errors = defaultdict[int, dict[int, str]](dict)
        self.digits = defaultdict[int, dict[int, int]](dict)  # to which zeros pad a number
        self.texts = defaultdict[int, dict[int, str]](dict)
        self.merged: list[tuple[tuple[int, int], tuple[int, int]]] = []
        self.height = self.width = 0
        self._name = f"{book}, sheet {quoted(sheet)}"
        self._area_before, self._values, self._unpacked = earlier.totals() if earlier else (0, 0, 0)

    def totals(self) -> tuple[int, int, int]:
        """The places in the grid, the values and the bytes of text, with earlier sheets'."""
        return self._area_before + self.height * self.width, self._values, self._unpacked

    def add(self, row: int, column: int, count: int = 1) -> None:
        """Count values, of which the last is in this row and column."""
        self._values += count
        if row < self.height and column < self.width:
            return
        self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)
        if self.totals()[0] > MAX_CELLS or self.height > MAX_ROWS or self.width > MAX_COLUMNS:
            others = ", with the sheets before it," * bool(self._area_before)
            raise InputError(
                f"{self._name} reaches row {self.height:,} and column {self.width:,}. "
                f"That{others} is past the limit of {MAX_CELLS:,} cells, {MAX_ROWS:,} rows or "
                f"{MAX_COLUMNS:,} columns. Clear any stray cells, or save the sheet as CSV."
            )

    def add_text(self, size: int) -> None:
        """Count text that is stored once and that calamine copies to each cell that has it."""
        self._unpacked += size
        if self._unpacked > MAX_UNPACKED_BYTES:
            raise too_large(self._name)


class Survey(Protocol):
    @property
    def sheets(self) -> Collection[str]: ...

    def has_data(self, sheet: str) -> bool: ...

    def cells(self, sheet: str) -> Cells: ...

    def memory(self, cells: Cells) -> int:
        """About how many bytes it takes to read the sheet of these cells."""


class WholeSurvey:
    """A survey of all sheets at once, as calamine holds all those of an xls or ods file."""

    def __init__(self, name: str) -> None:
        self.sheets: dict[str, Cells] = {}
        self._name = name
        self._last: Cells | None = None

    def add_sheet(self, sheet: str) -> Cells:
        if sheet in self.sheets:
            raise ValueError(f"it has two sheets named {quoted(sheet)}")
        self._last = self.sheets[sheet] = Cells(self._name, sheet, self._last)
        return self._last

    def has_data(self, sheet: str) -> bool:
        return self.sheets[sheet].height > 0

    def cells(self, sheet: str) -> Cells:
        return self.sheets[sheet]

    def memory(self, cells: Cells) -> int:
        return memory_for(self._last or cells)


def memory_for(cells: Cells) -> int:
    area, values, text = cells.totals()
    return _SLOT_BYTES * area + _VALUE_BYTES * values + 3 * text


def padding_styles(formats: dict[int, str], styles: list[int]) -> dict[int, int]:
    """The styles that show 7 as 007, and to how many digits. A style is the id of its format."""
    digits = {key: len(code) for key, code in formats.items() if re.fullmatch("0{2,32}", code)}
    return {place: digits[key] for place, key in enumerate(styles) if key in digits}


def too_large(name: str) -> InputError:
    limit = f"{MAX_UNPACKED_BYTES // 2**20} MiB"
    return InputError(f"{name} unpacks to more than the limit of {limit}. Save the sheet as CSV.")


def locked(name: str) -> InputError:
    return InputError(f"{name} is a workbook with a password. Save a copy without one.")
