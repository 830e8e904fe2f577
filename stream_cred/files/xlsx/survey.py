"""Check an xlsx file's size, and find what calamine would lose, before calamine parses it.

Calamine, the library that reads the values, holds a sheet as a dense grid however few cells are
filled. It also gives an error cell as an empty one, and drops the zeros that a format puts before
an id.
"""

import posixpath
import re
import shutil
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import IO
from xml.parsers import expat
from zipfile import ZipFile

from stream_cred.errors import InputError, quoted

MAX_UNPACKED_BYTES = 2**29
MAX_CELLS = 16_000_000  # from A1 to the last row and column that hold a value
MAX_ROWS = 2**20
_Attributes = dict[str, str]


def repack(name: str, packed: IO[bytes], copy: IO[bytes]) -> ZipFile:
    """Copy the XML parts uncompressed, so that none can later unpack to more than it states."""
    with ZipFile(packed) as archive, ZipFile(copy, "w") as plain:
        parts = {p.filename: p for p in archive.infolist() if p.filename.endswith(("xml", "rels"))}
        if "xl/workbook.xml" not in parts:
            raise InputError(f"{name} is an archive but no xlsx workbook. Save it as xlsx or CSV.")
        if sum(part.file_size for part in parts.values()) > MAX_UNPACKED_BYTES:
            raise _too_large(name)
        for path, part in parts.items():
            if part.compress_type not in (0, 8):  # stored or deflated; others have no bound
                raise ValueError("it is packed in an unknown way")
            with archive.open(part) as source, plain.open(path, "w") as target:
                shutil.copyfileobj(source, target)
    return ZipFile(copy)


def _too_large(name: str) -> InputError:
    limit = f"{MAX_UNPACKED_BYTES // 2**20} MiB"
    return InputError(f"{name} unpacks to more than the limit of {limit}. Save the sheet as CSV.")


class Survey:
    """A workbook's sheets, the lengths of its shared texts, and the styles that pad with zeros."""

    def __init__(self, name: str, archive: ZipFile) -> None:
        self._name, self._archive = name, archive
        self._parts = {part.lower(): part for part in archive.namelist()}
        links = self._elements("xl/_rels/workbook.xml.rels", "Relationship")
        targets = {
            link["Id"]: posixpath.join("/xl", link["Target"].removeprefix("xl/"))
            for link in links
            if link["Type"].endswith("/worksheet")
        }
        self.sheets = {
            sheet["name"]: posixpath.normpath(targets[link]).lstrip("/")
            for sheet in self._elements("xl/workbook.xml", "sheet")
            for key, link in sheet.items()
            if key.endswith(":id") and link in targets
        }
        self._text_sizes, self._digits = self._shared_texts(), self._padding_styles()

    def _parse(
        self,
        part: str,
        start: Callable[[str, _Attributes], None],
        text: Callable[[str], None] | None = None,
    ) -> None:
        def refuse(*_: object) -> None:
            raise ValueError("it declares XML entities")

        parser = expat.ParserCreate()
        parser.buffer_text, parser.StartDoctypeDeclHandler = True, refuse
        parser.StartElementHandler, parser.CharacterDataHandler = start, text
        with self._archive.open(self._parts[part.lower()]) as file:
            while chunk := file.read(2**22):
                parser.Parse(chunk)
        parser.Parse(b"", True)

    def _elements(self, part: str, name: str, after: str | None = None) -> list[_Attributes]:
        found: list[_Attributes] = []

        def start(tag: str, attributes: _Attributes) -> None:
            nonlocal after
            if _local(tag) == after:
                after = None
            elif after is None and _local(tag) == name:
                found.append(attributes)
                if len(found) > 2**17:
                    raise ValueError(f"{part} has too many entries")

        if part in self._parts:
            self._parse(part, start)
        return found

    def _shared_texts(self) -> list[int]:
        """The length of each text in the table that the cells share."""
        sizes = [0]  # the first is for what comes before any text

        def start(tag: str, attributes: _Attributes) -> None:
            if _local(tag) == "si":
                sizes.append(0)
            if max(len(sizes), int(attributes.get("uniqueCount", 0))) > MAX_CELLS:
                raise _too_large(self._name)

        def text(data: str) -> None:
            sizes[-1] += len(data)

        if "xl/sharedstrings.xml" in self._parts:
            self._parse("xl/sharedstrings.xml", start, text)
        return sizes[1:]

    def _padding_styles(self) -> dict[str | None, int]:
        """The styles that show 7 as 007, and to how many digits."""
        digits = {
            form["numFmtId"]: len(form["formatCode"])
            for form in reversed(self._elements("xl/styles.xml", "numFmt"))
            if re.fullmatch("0{2,32}", form.get("formatCode", ""))
        }
        styles = (s.get("numFmtId", "") for s in self._elements("xl/styles.xml", "xf", "cellXfs"))
        return {str(place): digits[form] for place, form in enumerate(styles) if form in digits}

    def has_data(self, sheet: str) -> bool:
        def start(tag: str, _: _Attributes) -> None:
            if _local(tag) in ("v", "is"):
                raise StopIteration

        try:
            self._parse(self.sheets[sheet], start)
        except StopIteration:
            return True
        return False

    def cells(self, sheet: str) -> "Cells":
        cells = Cells(f"{self._name}, sheet {quoted(sheet)}", self._text_sizes, self._digits)
        self._parse(self.sheets[sheet], cells.start, cells.text)
        return cells


class Cells:
    """A sheet's errors and zero-padded numbers, by column and then row, both from 0.

    `start` and `text` are handlers for the XML parser. They refuse a sheet that is too large.
    """

    def __init__(self, name: str, text_sizes: list[int], styles: dict[str | None, int]) -> None:
        self.errors = defaultdict[int, dict[int, str]](dict)  # "" for a formula without a result
        self.digits = defaultdict[int, dict[int, int]](dict)
        self._name, self._text_sizes, self._styles = name, text_sizes, styles
        self._row = self._column = -1
        self._height = self._width = self._unpacked = 0
        self._tag, self._cell, self._is_formula = "", _Attributes(), False

    def start(self, tag: str, attributes: _Attributes) -> None:
        # c is a cell, v its value, f its formula, and "is" a text that is kept in the cell.
        self._tag = tag = _local(tag)
        if tag == "c":
            self._cell, self._is_formula = attributes, False
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                self._row, self._column = int(place[len(letters) :]) - 1, _column(letters)
            else:
                self._column += 1
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
        elif tag in ("v", "is", "f") and self._cell is not _NO_CELL:
            if self._row >= self._height or self._column >= self._width:
                self._extend()
            if tag == "f":
                self._is_formula = True
                self.errors[self._column][self._row] = ""
            elif self._is_formula and (tag == "is" or self._cell.get("t") == "str"):
                self.errors[self._column].pop(self._row, None)  # the result may be empty text
        elif tag == "extLst":  # its rules hold formulas that belong to no cell
            self._cell = _NO_CELL

    def text(self, data: str) -> None:
        if self._tag != "v" or data.isspace():
            return
        kind = self._cell.get("t")
        if kind == "e":
            self.errors[self._column][self._row] = data
        elif self._is_formula:
            self.errors[self._column].pop(self._row, None)
        if kind == "s":  # each use of a shared text becomes a copy
            self._unpacked += self._text_sizes[int(data)]
            if self._unpacked > MAX_UNPACKED_BYTES:
                raise _too_large(self._name)
        elif digits := self._styles.get(self._cell.get("s")):
            self.digits[self._column][self._row] = digits

    def _extend(self) -> None:
        self._height = max(self._height, self._row + 1)
        self._width = max(self._width, self._column + 1)
        if self._height * self._width > MAX_CELLS or self._height > MAX_ROWS:
            raise InputError(
                f"{self._name} reaches row {self._height:,} and column {self._width:,}, past the "
                f"limit of {MAX_CELLS:,} cells or {MAX_ROWS:,} rows. "
                "Clear any stray cells, or save the sheet as CSV."
            )


_NO_CELL = _Attributes()


def _local(tag: str) -> str:
    """The tag without its namespace."""
    return tag.rpartition(":")[2] if ":" in tag else tag


@cache
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError("a cell has no valid address")
    return sum((ord(c) - 64) * 26**n for n, c in enumerate(reversed(letters.upper()))) - 1
