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
from stream_cred.files.tuning import TUNING

MAX_CELLS = 16_000_000  # from A1 to the last row and column that hold a value
MAX_ROWS = 2**20  # Excel's limit, as is the next
MAX_COLUMNS = 2**14
NO_RESULT = ""  # stands for the error of a formula that was not calculated
UNKNOWN_ERROR = "#ERROR"
_ERRORS = {
    0x00: "#NULL!",
    0x07: "#DIV/0!",
    0x0F: "#VALUE!",
    0x17: "#REF!",
    0x1D: "#NAME?",
    0x24: "#NUM!",
    0x2A: "#N/A",
}
_PADDING_FORMAT = re.compile("0{2,32}")
# The memory that reading takes: for a place in the grid, for a value in it, and for its text.
_PLACE_BYTES = 64
_VALUE_BYTES = 128
_TEXT_COPIES = 3


class Cells:
    """A sheet's size, and what calamine would lose of it. Rows and columns count from 0.

    `errors`, `digits` and `texts` are by column and then row. `earlier` is the sheet before, where
    the limits are on all sheets together.
    """

    def __init__(self, book: str, sheet: str, earlier: "Cells | None" = None) -> None:
        self.errors: dict[int, dict[int, str]] = defaultdict(dict)
        self.digits: dict[int, dict[int, int]] = defaultdict(dict)  # to which zeros pad a number
        self.texts: dict[int, dict[int, str]] = defaultdict(dict)
        # Each range of merged cells, as the (row, column) of its first cell and of its last.
        self.merged: list[tuple[tuple[int, int], tuple[int, int]]] = []
        self.height = 0
        self.width = 0
        self._name = f"{book}, sheet {quoted(sheet)}"
        # These include the earlier sheets.
        self.value_count: int = earlier.value_count if earlier else 0
        self.text_bytes: int = earlier.text_bytes if earlier else 0
        self._earlier_places: int = earlier.places() if earlier else 0

    def places(self) -> int:
        """The size of the grid, with those of the earlier sheets."""
        return self._earlier_places + self.height * self.width

    def memory(self) -> int:
        """About how many bytes it takes to read this sheet and the earlier ones."""
        grid_bytes = _PLACE_BYTES * self.places() + _VALUE_BYTES * self.value_count
        return grid_bytes + _TEXT_COPIES * self.text_bytes

    def add(self, row: int, column: int, count: int = 1) -> None:
        """Count values, of which the last is in this row and column."""
        self.value_count += count
        if row < self.height and column < self.width:
            return
        self.height = max(self.height, row + 1)
        self.width = max(self.width, column + 1)
        if self.places() > MAX_CELLS or self.height > MAX_ROWS or self.width > MAX_COLUMNS:
            others = ", with the sheets before it," if self._earlier_places else ""
            raise InputError(
                f"{self._name} reaches row {self.height:,} and column {self.width:,}. "
                f"That{others} is past the limit of {MAX_CELLS:,} cells, {MAX_ROWS:,} rows or "
                f"{MAX_COLUMNS:,} columns. Clear any stray cells, or save the sheet as CSV."
            )

    def add_text(self, size: int) -> None:
        """Count text that is stored once and that calamine copies to each cell that has it."""
        self.text_bytes += size
        if self.text_bytes > TUNING.max_workbook_bytes:
            raise too_large(self._name)


class Survey(Protocol):
    """What is known of a workbook's sheets, whatever its format."""

    needs_merged_cells: bool  # from calamine, because the survey does not note them

    @property
    def sheets(self) -> Collection[str]: ...

    def has_data(self, sheet: str) -> bool: ...

    def cells(self, sheet: str) -> Cells: ...

    def memory(self, cells: Cells) -> int:
        """About how many bytes it takes to read the sheet of these cells."""


class WholeSurvey:
    """A survey of all sheets at once, as calamine holds all those of an xls or ods file."""

    def __init__(self, name: str, needs_merged_cells: bool = False) -> None:
        self.needs_merged_cells = needs_merged_cells
        self.sheets: dict[str, Cells] = {}
        self._name = name
        self._last: Cells | None = None

    def add_sheet(self, sheet: str) -> Cells:
        if sheet in self.sheets:
            raise ValueError(f"it has two sheets named {quoted(sheet)}")
        cells = Cells(self._name, sheet, earlier=self._last)
        self.sheets[sheet] = cells
        self._last = cells
        return cells

    def has_data(self, sheet: str) -> bool:
        return self.sheets[sheet].height > 0

    def cells(self, sheet: str) -> Cells:
        return self.sheets[sheet]

    def memory(self, cells: Cells) -> int:
        return (self._last or cells).memory()  # the last sheet's counts include all the others


def padding_styles(formats: dict[int, str], style_formats: list[int]) -> dict[int, int]:
    """The styles that show 7 as 007, and to how many digits.

    `formats` has the code of each number format by its id, and `style_formats` each style's id.
    """
    digits_by_style = {}
    for style, format_id in enumerate(style_formats):
        code = formats.get(format_id, "")
        if _PADDING_FORMAT.fullmatch(code):
            digits_by_style[style] = len(code)
    return digits_by_style


def error_text(code: int) -> str:
    """An error as Excel shows it, from its number in an xls or xlsb file."""
    return _ERRORS.get(code, UNKNOWN_ERROR)


def too_large(name: str) -> InputError:
    limit = f"{TUNING.max_workbook_bytes // 2**20} MiB"
    return InputError(f"{name} unpacks to more than the limit of {limit}. Save the sheet as CSV.")


def locked(name: str) -> InputError:
    return InputError(f"{name} is a workbook with a password. Save a copy without one.")
