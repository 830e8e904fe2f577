"""Survey an xlsx workbook.

In a sheet's XML, <c> is a cell, <v> its value, <f> its formula, and <is> a text that is kept in
the cell. A cell's attributes are its address r, its style s, and its type t: n for a number, e for
an error, s for a shared text, and str for the text that a formula gave.
"""

import re
from functools import cache

import numpy as np

from stream_cred.files.workbooks.parts import Attributes, Parts
from stream_cred.files.workbooks.survey import (
    MAX_CELLS,
    MAX_COLUMNS,
    NO_RESULT,
    Cells,
    padding_styles,
    too_large,
)

_SHARED_TEXTS = "xl/sharedstrings.xml"
_SHARED_TEXT_BYTES = 64  # memory for a shared text, beside its letters
_NO_CELL = Attributes()


class XlsxSurvey:
    """A workbook's sheets. Only the one that is chosen is gone through."""

    needs_merged_cells = True

    def __init__(self, name: str, parts: Parts) -> None:
        self._name = name
        self._parts = parts
        self.sheets = self._sheet_parts()
        self._text_sizes = self._shared_text_sizes()

    def _sheet_parts(self) -> dict[str, str]:
        """The part of each worksheet, by the sheet's name."""
        parts_by_link = self._parts.worksheets("workbook.xml")
        sheets = {}
        for sheet in self._parts.elements("xl/workbook.xml", "sheet"):
            for attribute, value in sheet.items():
                if attribute.endswith(":id") and value in parts_by_link:  # under any prefix
                    sheets[sheet["name"]] = parts_by_link[value]
        return sheets

    def _shared_text_sizes(self) -> list[int]:
        """The length of each text in the table that the cells share."""
        sizes = [0]  # the first is for what comes before any text

        def start(tag: str, attributes: Attributes) -> None:
            if tag == "si":
                sizes.append(0)
            stated_count = int(attributes.get("uniqueCount", 0))
            if max(len(sizes), stated_count) > MAX_CELLS:
                raise too_large(self._name)

        def text(data: str) -> None:
            sizes[-1] += len(data.encode())

        if _SHARED_TEXTS in self._parts:
            self._parts.parse(_SHARED_TEXTS, start, text)
        return sizes[1:]

    def _padding_styles(self) -> dict[str, int]:
        """The digits to which each such style pads a number, by the style as a cell names it."""
        formats: dict[int, str] = {}
        for element in self._parts.elements("xl/styles.xml", "numFmt"):
            # Conditional formats come later, and may use an id again.
            formats.setdefault(int(element["numFmtId"]), element.get("formatCode", ""))
        styles = self._parts.elements("xl/styles.xml", "xf", after="cellXfs")
        padding = padding_styles(formats, [int(style.get("numFmtId", 0)) for style in styles])
        return {str(style): digits for style, digits in padding.items()}

    def _is_calculated(self) -> bool:
        """False if the writer left the formulas for a spreadsheet to calculate.

        XlsxWriter then saves 0 as each result. Excel lists the formulas that it has calculated in a
        part of their own, and LibreOffice asks for no calculation.
        """
        if "xl/calcchain.xml" in self._parts:
            return True
        for settings in self._parts.elements("xl/workbook.xml", "calcPr"):
            if settings.get("fullCalcOnLoad") in ("1", "true"):
                return False
            if settings.get("calcOnSave") in ("0", "false"):
                return False
        return True

    def has_data(self, sheet: str) -> bool:
        def stop_at_value(tag: str, _: Attributes) -> None:
            if tag in ("v", "is"):
                raise StopIteration  # the only way to end the parsing early

        try:
            self._parts.parse(self.sheets[sheet], stop_at_value)
        except StopIteration:
            return True
        return False

    def cells(self, sheet: str) -> Cells:
        cells = Cells(self._name, sheet)
        walk = _Walk(cells, self._text_sizes, self._padding_styles(), self._is_calculated())
        self._parts.parse(self.sheets[sheet], walk.start, walk.text)
        return cells

    def memory(self, cells: Cells) -> int:
        shared_bytes = sum(self._text_sizes) + _SHARED_TEXT_BYTES * len(self._text_sizes)
        return cells.memory() + shared_bytes


class _Walk:
    """The XML parser's handlers for one sheet.

    A formula is noted as having no result, and the note is dropped when its result is met.
    """

    def __init__(
        self, cells: Cells, text_sizes: list[int], styles: dict[str, int], is_calculated: bool
    ) -> None:
        self._cells = cells
        self._text_sizes = text_sizes
        self._padding_styles = styles
        self._is_calculated = is_calculated
        self._row = -1
        self._column = -1
        self._tag = ""  # the last that was opened
        self._cell = Attributes()
        self._is_formula = False
        # An array formula is written in its first cell only. This is its last row, by column.
        self._array_ends = np.full(MAX_COLUMNS, -1)

    def start(self, tag: str, attributes: Attributes) -> None:
        self._tag = tag
        if tag == "c":
            self._cell = attributes
            self._is_formula = False
            address = attributes.get("r")
            if address:
                self._row, self._column = _row_and_column(address)
            else:
                self._column += 1
        elif tag == "row":
            self._row = int(attributes["r"]) - 1 if "r" in attributes else self._row + 1
            self._column = -1
        elif tag in ("v", "is", "f") and self._cell is not _NO_CELL:
            self._cells.add(self._row, self._column)
            if tag == "f":
                self._start_formula(attributes)
            elif self._is_formula and (tag == "is" or self._cell.get("t") == "str"):
                self._drop_error()  # here, since a result of empty text never reaches `text`
        elif tag == "extLst":  # its rules hold formulas that belong to no cell
            self._cell = _NO_CELL

    def _start_formula(self, attributes: Attributes) -> None:
        self._is_formula = True
        self._note_error(NO_RESULT)
        _, colon, last_cell = attributes.get("ref", "").partition(":")
        if colon and attributes.get("t") == "array":
            bottom, right = _row_and_column(last_cell)
            self._array_ends[self._column : right + 1] = bottom

    def text(self, data: str) -> None:
        if self._tag != "v" or data.isspace():
            return
        cell_type = self._cell.get("t", "n")
        if cell_type == "e":
            self._note_error(data)
        elif data == "0" and cell_type == "n" and not self._is_calculated:
            if self._is_formula or self._row <= self._array_ends[self._column]:
                self._note_error(NO_RESULT)
        elif self._is_formula:
            self._drop_error()

        if cell_type == "s":
            self._cells.add_text(self._text_sizes[int(data)])
        elif self._cell.get("s") in self._padding_styles:
            self._cells.digits[self._column][self._row] = self._padding_styles[self._cell["s"]]

    def _note_error(self, error: str) -> None:
        self._cells.errors[self._column][self._row] = error

    def _drop_error(self) -> None:
        self._cells.errors[self._column].pop(self._row, None)


def _row_and_column(address: str) -> tuple[int, int]:
    """The place of a cell such as B7, counted from 0."""
    letters = address.rstrip("0123456789")
    digits = address[len(letters) :]
    return int(digits) - 1, _column(letters)


@cache
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError("a cell has no valid address")
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
