"""Survey an ods workbook."""

import re
from dataclasses import dataclass, field
from itertools import product
from typing import TypeVar

from stream_cred.files.archives import no_workbook
from stream_cred.files.workbooks.parts import Attributes, Parts
from stream_cred.files.workbooks.survey import NO_RESULT, UNKNOWN_ERROR, Cells, WholeSurvey, locked

_Note = TypeVar("_Note")
_CELL_TAGS = ("table-cell", "covered-table-cell")
_VALUE_ATTRIBUTES = {
    "office:value",
    "office:string-value",
    "office:date-value",
    "office:time-value",
    "office:boolean-value",
}
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")  # older writers mark it by its text alone
_PADDED_NUMBER = re.compile(r"0\d{1,31}")
_NOTE_BYTES = 100  # memory for an entry of `Cells`


def survey_ods(name: str, parts: Parts) -> WholeSurvey:
    if b".spreadsheet" not in parts.read("mimetype"):
        raise no_workbook(name)
    if parts.elements("META-INF/manifest.xml", "encryption-data"):
        raise locked(name)
    survey = WholeSurvey(name)
    walk = _Walk(survey)
    parts.parse("content.xml", walk.start, walk.text, walk.end)
    return survey


@dataclass
class _Cell:
    """The cell that the parser is in."""

    attributes: Attributes
    lines: list[list[str]] = field(default_factory=list)  # of the text that it shows, in pieces
    text_bytes: int = 0  # of all its text, comments included
    depth: int = 0  # of the tags that are open in it
    is_in_line: bool = False  # whether the outermost of those is a line, and not a comment

    def enter(self, tag: str, attributes: Attributes) -> None:
        self.depth += 1
        if self.depth == 1:
            self.is_in_line = tag == "p"
            if self.is_in_line:
                self.lines.append([])
        if tag == "s":  # which stands for a run of spaces
            self.text_bytes += _count(attributes, "text:c")
            self.add_text(" ")

    def add_text(self, text: str) -> None:
        self.text_bytes += len(text.encode())
        if self.depth and self.is_in_line:
            self.lines[-1].append(text)


class _Walk:
    """The XML parser's handlers. A row or a cell may stand for many that are alike."""

    def __init__(self, survey: WholeSurvey) -> None:
        self._survey = survey
        self._cells = _unread_sheet()
        self._rows = range(0)  # for which the open row stands
        self._next_column = 0
        self._cell: _Cell | None = None

    def start(self, tag: str, attributes: Attributes) -> None:
        if self._cell:
            self._cell.enter(tag, attributes)
        elif tag in _CELL_TAGS:
            self._cell = _Cell(attributes)
        elif tag == "table-row":
            top = self._rows.stop
            self._rows = range(top, top + _count(attributes, "table:number-rows-repeated"))
            self._next_column = 0
        elif tag == "table":
            name = attributes.get("table:name")  # a table without one is the cache of a link
            self._cells = _unread_sheet() if name is None else self._survey.add_sheet(name)
            self._rows = range(0)

    def text(self, data: str) -> None:
        if self._cell:
            self._cell.add_text(data)

    def end(self, _tag: str) -> None:
        cell = self._cell
        if cell is None:
            return
        if cell.depth:
            cell.depth -= 1
            return
        self._cell = None
        left = self._next_column
        self._next_column += _count(cell.attributes, "table:number-columns-repeated")
        columns = range(left, self._next_column)
        self._note_merging(cell.attributes, columns)
        self._note_content(cell, columns)

    def _note_merging(self, attributes: Attributes, columns: range) -> None:
        height = _count(attributes, "table:number-rows-spanned")
        if height > 1:
            width = _count(attributes, "table:number-columns-spanned")
            first_cell = (self._rows[0], columns[0])
            last_cell = (self._rows[-1] + height - 1, columns[0] + width - 1)
            self._cells.merged.append((first_cell, last_cell))

    def _note_content(self, cell: _Cell, columns: range) -> None:
        cells = self._cells
        attributes = cell.attributes
        text = "\n".join(map("".join, cell.lines))
        value_type = attributes.get("office:value-type")
        is_formula = "table:formula" in attributes
        has_value = value_type == "string" or not _VALUE_ATTRIBUTES.isdisjoint(attributes)
        if not (has_value or is_formula or text):
            return

        copies = len(self._rows) * len(columns)
        cells.add(self._rows[-1], columns[-1], copies)
        unseen = attributes.get("table:formula", "") + attributes.get("office:string-value", "")
        cells.add_text(copies * (cell.text_bytes + len(unseen.encode())))

        is_error = "error" in (value_type, attributes.get("calcext:value-type"))
        if is_error or (is_formula and _ERROR.fullmatch(text)):
            self._fill(cells.errors, columns, text or UNKNOWN_ERROR)
        elif not has_value and is_formula:
            if text or not cell.lines:  # LibreOffice saves a result of "" as one empty line
                self._fill(cells.errors, columns, NO_RESULT)
        elif not has_value:  # text of no stated type, which calamine would give as empty
            self._fill(cells.texts, columns, text)
        elif value_type == "float" and _PADDED_NUMBER.fullmatch(text):
            self._fill(cells.digits, columns, len(text))

    def _fill(self, notes: dict[int, dict[int, _Note]], columns: range, note: _Note) -> None:
        """Enter the note for each cell that the one at hand stands for."""
        self._cells.add_text(_NOTE_BYTES * len(self._rows) * len(columns))
        for column, row in product(columns, self._rows):
            notes[column][row] = note


def _unread_sheet() -> Cells:
    """A place for the cells that belong to no sheet."""
    return Cells(book="", sheet="")


def _count(attributes: Attributes, name: str) -> int:
    count = int(attributes.get(name, 1))
    if count < 0:
        raise ValueError(f"it has a {name} below zero")
    return count
