"""The cells of a workbook's chosen sheet, whatever its format."""

import csv
import io
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile, ZipFile

from python_calamine import CalamineError, CalamineWorkbook

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import MAX_NUMBER
from stream_cred.files import archives
from stream_cred.files.stream import Stream, empty
from stream_cred.files.workbooks.ods import survey_ods
from stream_cred.files.workbooks.parts import Parts, repack
from stream_cred.files.workbooks.survey import NO_RESULT, Cells, Survey
from stream_cred.files.workbooks.xls import survey_xls
from stream_cred.files.workbooks.xlsb import survey_xlsb
from stream_cred.files.workbooks.xlsx import XlsxSurvey
from stream_cred.system.memory import reserve

_DAMAGE = (BadZipFile, CalamineError, ExpatError, zlib.error, struct.error, EOFError, OSError)
_ONE_LINE = str.maketrans("\r\n\0", "   ")


class Grid:
    """The cells of the sheet that was chosen, from A1."""

    def __init__(self, stream: Stream, choice: str | None) -> None:
        with _reading(stream.name), ExitStack() as stack:
            survey, file = _surveyed(stream, stack)
            self.sheet = _choose(stream.name, survey, choice)
            cells = survey.cells(self.sheet)
            reserve(survey.memory(cells))
            file.seek(0)
            with CalamineWorkbook.from_filelike(file) as book:
                sheet = book.get_sheet_by_name(self.sheet)
                self.rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
                self.merged = sheet.merged_cell_ranges or cells.merged
            self.errors = cells.errors
            self._restore(cells, left=(sheet.start or (0, 0))[1])

    def _restore(self, cells: Cells, left: int) -> None:
        """Put back what calamine has lost. `left` is the first column with a value."""
        for column, texts in (*cells.texts.items(), *cells.errors.items()):
            for row, text in texts.items():
                if text != NO_RESULT:
                    self._put(row, column, text)
        for row in cells.errors.get(left, ()):
            # A row of formulas without results must not be skipped as empty.
            if row >= len(self.rows) or all(cell == "" for cell in self.rows[row]):
                self._put(row, left, "=")
        width = max(map(len, self.rows), default=0)
        for values in self.rows:
            values += [""] * (width - len(values))
        for column, digits in cells.digits.items():
            for row, count in digits.items():
                is_held = 0 <= row < len(self.rows) and 0 <= column < width
                if is_held and is_whole(cell := self.rows[row][column]):
                    self.rows[row][column] = _shown(cell).zfill(count)

    def _put(self, row: int, column: int, text: str) -> None:
        self.rows += ([] for _ in range(len(self.rows), row + 1))
        self.rows[row] += [""] * (column + 1 - len(self.rows[row]))
        self.rows[row][column] = text

    def as_csv(self) -> Iterator[bytes]:
        for start in range(0, len(self.rows), 1024):
            text = io.StringIO()
            rows = (
                map(_shown, row) if row.count("") < len(row) else ()
                for row in self.rows[start : start + 1024]
            )
            csv.writer(text, lineterminator="\n").writerows(rows)
            yield text.getvalue().encode()


def _surveyed(stream: Stream, stack: ExitStack) -> tuple[Survey, IO[bytes]]:
    """The workbook's survey, and the file for calamine to read."""
    if not stream.first_bytes().startswith(archives.MARKS):
        return survey_xls(stream.name, stream.file), stream.file
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with ZipFile(stream.file) as archive:
        kind = str(archives.workbook_kind(archive))
        parts = Parts(stack.enter_context(repack(stream.name, archive, kind, copy)))
    if kind == "xlsx":
        return XlsxSurvey(stream.name, parts), copy
    return (survey_xlsb if kind == "xlsb" else survey_ods)(stream.name, parts), copy


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"There is not enough memory to hold {name}. Clear any stray cells, or save the sheet "
            "as CSV, which is read a piece at a time."
        ) from None
    except BaseException as error:
        known = isinstance(error, (*_DAMAGE, RuntimeError, ValueError, LookupError, OverflowError))
        # A panic in calamine's Rust code raises a class that cannot be imported.
        if not known and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{name} is not a whole workbook: {error}. Save it again.") from None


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


def is_whole(cell: Any) -> bool:
    return type(cell) in (float, int) and abs(cell) <= MAX_NUMBER and cell == int(cell)


def _shown(cell: Any) -> str:
    if type(cell) is str:
        return cell if cell.isprintable() else cell.translate(_ONE_LINE)
    return str(int(cell) if is_whole(cell) else cell)
