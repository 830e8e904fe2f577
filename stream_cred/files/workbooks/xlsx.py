"""Survey an xlsx workbook."""

import re
from functools import cache

import numpy as np

from stream_cred.files.workbooks.parts import Attributes, Parts
from stream_cred.files.workbooks.survey import (
    MAX_CELLS,
    MAX_COLUMNS,
    NO_RESULT,
    Cells,
    memory_for,
    padding_styles,
    too_large,
)

_NO_CELL = Attributes()


class XlsxSurvey:
    """A workbook's sheets. Only the one that is chosen is gone through."""

    def __init__(self, name: str, parts: Parts) -> None:
        self._name, self._parts = name, parts
        targets = parts.worksheets("workbook.xml")
        self.sheets = {
            sheet["name"]: targets[link]
            for sheet in parts.elements("xl/workbook.xml", "sheet")
            for key, link in sheet.items()
            if key.endswith(":id") and link in targets
        }
        self._text_sizes = self._shared_texts()

    def _shared_texts(self) -> list[int]:
        """The length of each text in the table that the cells share."""
        sizes = [0]  # the first is for what comes before any text

        def start(tag: str, attributes: Attributes) -> None:
            if tag == "si":
                sizes.append(0)
            if max(len(sizes), int(attributes.get("uniqueCount", 0))) > MAX_CELLS:
                raise too_large(self._name)

        def text(data: str) -> None:
            sizes[-1] += len(data.encode())

        if "xl/sharedstrings.xml" in self._parts:
            self._parts.parse("xl/sharedstrings.xml", start, text)
        return sizes[1:]

    def _padding_styles(self) -> dict[str | None, int]:
        listed = reversed(self._parts.elements("xl/styles.xml", "numFmt"))
        formats = {int(form["numFmtId"]): form.get("formatCode", "") for form in listed}
        styles = self._parts.elements("xl/styles.xml", "xf", "cellXfs")
        padding = padding_styles(formats, [int(style.get("numFmtId", 0)) for style in styles])
        return {str(place): digits for place, digits in padding.items()}

    def _is_calculated(self) -> bool:
        """False if the writer left the formulas for a spreadsheet to calculate.

        XlsxWriter then saves 0 as each result. Excel lists the formulas that it has calculated in a
        part of their own, and LibreOffice asks for no calculation.
        """
        return "xl/calcchain.xml" in self._parts or not any(
            asked.get("fullCalcOnLoad") in ("1", "true")
            or asked.get("calcOnSave") in ("0", "false")
            for asked in self._parts.elements("xl/workbook.xml", "calcPr")
        )

    def has_data(self, sheet: str) -> bool:
        def start(tag: str, _: Attributes) -> None:
            if tag in ("v", "is"):
                raise StopIteration

        try:
            self._parts.parse(self.sheets[sheet], start)
        except StopIteration:
            return True
        return False

    def cells(self, sheet: str) -> Cells:
        cells = Cells(self._name, sheet)
        walk = _Walk(cells, self._text_sizes, self._padding_styles(), self._is_calculated())
        self._parts.parse(self.sheets[sheet], walk.start, walk.text)
        return cells

    def memory(self, cells: Cells) -> int:
        return memory_for(cells) + sum(self._text_sizes) + 64 * len(self._text_sizes)


class _Walk:
    """The XML parser's handlers for one sheet."""

    def __init__(
        self, cells: Cells, text_sizes: list[int], styles: dict[str | None, int], calculated: bool
    ) -> None:
        self._cells, self._errors, self._text_sizes = cells, cells.errors, text_sizes
        self._styles, self._is_calculated = styles, calculated
        self._row = self._column = -1
        self._tag, self._cell, self._is_formula = "", Attributes(), False
        # An array formula is written in its first cell only. This is its last row, by column.
        self._array_ends = np.full(MAX_COLUMNS, -1)

    def start(self, tag: str, attributes: Attributes) -> None:
        # c is a cell, v its value, f its formula, and "is" a text that is kept in the cell.
        self._tag = tag
        if tag == "c":
            self._cell, self._is_formula = attributes, False
            if place := attributes.get("r"):
                self._row, self._column = _address(place)
            else:
                self._column += 1
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
        elif tag in ("v", "is", "f") and self._cell is not _NO_CELL:
            self._cells.add(self._row, self._column)
            if tag == "f":
                self._is_formula = True
                self._errors[self._column][self._row] = NO_RESULT
                if attributes.get("t") == "array" and ":" in attributes.get("ref", ""):
                    bottom, right = _address(attributes["ref"].partition(":")[2])
                    self._array_ends[self._column : right + 1] = bottom
            elif self._is_formula and (tag == "is" or self._cell.get("t") == "str"):
                self._errors[self._column].pop(self._row, None)  # the result may be empty text
        elif tag == "extLst":  # its rules hold formulas that belong to no cell
            self._cell = _NO_CELL

    def text(self, data: str) -> None:
        if self._tag != "v" or data.isspace():
            return
        kind = self._cell.get("t", "n")
        if kind == "e":
            self._errors[self._column][self._row] = data
        elif data == "0" and kind == "n" and not self._is_calculated:
            if self._is_formula or self._row <= self._array_ends[self._column]:
                self._errors[self._column][self._row] = NO_RESULT
        elif self._is_formula:
            self._errors[self._column].pop(self._row, None)
        if kind == "s":
            self._cells.add_text(self._text_sizes[int(data)])
        elif digits := self._styles.get(self._cell.get("s")):
            self._cells.digits[self._column][self._row] = digits


def _address(place: str) -> tuple[int, int]:
    letters = place.rstrip("0123456789")
    return int(place[len(letters) :]) - 1, _column(letters)


@cache
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError("a cell has no valid address")
    return sum((ord(c) - 64) * 26**n for n, c in enumerate(reversed(letters.upper()))) - 1
