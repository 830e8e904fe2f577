"""Survey an ods workbook."""

import re
from dataclasses import dataclass, field
from itertools import product
from typing import TypeVar

from stream_cred.files.archives import no_workbook
from stream_cred.files.workbooks.parts import Attributes, Parts
from stream_cred.files.workbooks.survey import NO_RESULT, Cells, WholeSurvey, locked

_Note = TypeVar("_Note")
_CELLS = ("table-cell", "covered-table-cell")
_VALUES = {f"office:{kind}value" for kind in ("", "string-", "date-", "time-", "boolean-")}
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")  # older writers mark it by its text alone
_NOTE_BYTES = 100  # memory for an entry of `Cells`


def survey_ods(name: str, parts: Parts) -> WholeSurvey:
    if b".spreadsheet" not in parts.read("mimetype"):
        raise no_workbook(name)
    if parts.elements("META-INF/manifest.xml", "encryption-data"):
        raise locked(name)
    walk = _Walk(WholeSurvey(name))
    parts.parse("content.xml", walk.start, walk.text, walk.end)
    return walk.survey


@dataclass
class _Cell:
    attributes: Attributes
    lines: list[list[str]] = field(default_factory=list)
    size: int = 0  # of all its text
    depth: int = 0  # of the tags that are open in it
    is_showing: bool = False  # whether the open tag is a line of its own, and not a comment


class _Walk:
    """The XML parser's handlers. A row or a cell may stand for many that are alike."""

    def __init__(self, survey: WholeSurvey) -> None:
        self.survey, self._cells = survey, Cells("", "")
        self._rows, self._column = range(0), 0
        self._cell: _Cell | None = None

    def start(self, tag: str, attributes: Attributes) -> None:
        if cell := self._cell:
            cell.depth += 1
            if cell.depth == 1:
                cell.is_showing = tag == "p"
                cell.lines += [[]] * cell.is_showing
            if tag == "s":
                cell.size += _count(attributes, "text:c")
                self.text(" ")
        elif tag in _CELLS:
            self._cell = _Cell(attributes)
        elif tag == "table-row":
            top, count = self._rows.stop, _count(attributes, "table:number-rows-repeated")
            self._rows, self._column = range(top, top + count), 0
        elif tag == "table":  # one without a name is the cache of a link, which is never read
            name, self._rows = attributes.get("table:name"), range(0)
            self._cells = Cells("", "") if name is None else self.survey.add_sheet(name)

    def text(self, data: str) -> None:
        if cell := self._cell:
            cell.size += len(data.encode())
            if cell.depth and cell.is_showing:
                cell.lines[-1].append(data)

    def end(self, _: str) -> None:
        if (cell := self._cell) and cell.depth:
            cell.depth -= 1
        elif cell:
            left, self._cell = self._column, None
            self._column += _count(cell.attributes, "table:number-columns-repeated")
            self._note(cell, self._rows, range(left, self._column))

    def _note(self, cell: _Cell, rows: range, columns: range) -> None:
        cells, attributes, shown = self._cells, cell.attributes, "\n".join(map("".join, cell.lines))
        if (height := _count(attributes, "table:number-rows-spanned")) > 1:
            right = columns[0] + _count(attributes, "table:number-columns-spanned") - 1
            cells.merged.append(((rows[0], columns[0]), (rows[-1] + height - 1, right)))
        kind, is_formula = attributes.get("office:value-type"), "table:formula" in attributes
        has_value = kind == "string" or not _VALUES.isdisjoint(attributes)
        if not (has_value or is_formula or shown):
            return
        count = len(rows) * len(columns)
        cells.add(rows[-1], columns[-1], count)
        stated = attributes.get("table:formula", "") + attributes.get("office:string-value", "")
        cells.add_text(count * (cell.size + len(stated.encode())))
        is_error = "error" in (kind, attributes.get("calcext:value-type"))
        if is_error or (is_formula and _ERROR.fullmatch(shown)):
            self._fill(cells.errors, rows, columns, shown or "#ERROR")
        elif not has_value and is_formula:
            if shown or not cell.lines:  # LibreOffice saves a result of "" as one empty line
                self._fill(cells.errors, rows, columns, NO_RESULT)
        elif not has_value:  # text of no stated type, which calamine would give as empty
            self._fill(cells.texts, rows, columns, shown)
        elif kind == "float" and re.fullmatch(r"0\d{1,31}", shown):
            self._fill(cells.digits, rows, columns, len(shown))

    def _fill(
        self, notes: dict[int, dict[int, _Note]], rows: range, columns: range, note: _Note
    ) -> None:
        self._cells.add_text(_NOTE_BYTES * len(rows) * len(columns))
        for column, row in product(columns, rows):
            notes[column][row] = note


def _count(attributes: Attributes, name: str) -> int:
    if (count := int(attributes.get(name, 1))) < 0:
        raise ValueError(f"it has a {name} below zero")
    return count
