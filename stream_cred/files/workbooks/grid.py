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
from stream_cred.files.stream import Stream, empty_log
from stream_cred.files.workbooks.ods import survey_ods
from stream_cred.files.workbooks.parts import Parts, repack
from stream_cred.files.workbooks.survey import NO_RESULT, Cells, Survey
from stream_cred.files.workbooks.xls import survey_xls
from stream_cred.files.workbooks.xlsb import survey_xlsb
from stream_cred.files.workbooks.xlsx import XlsxSurvey
from stream_cred.hints import NAME, Hint, Option
from stream_cred.system.memory import reserve

# What the libraries and the surveys raise for a file that is damaged.
_DAMAGE = (
    BadZipFile,
    CalamineError,
    ExpatError,
    zlib.error,
    struct.error,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    LookupError,
    OverflowError,
)
_ONE_LINE = str.maketrans("\r\n\0", "   ")
_CSV_ROWS = 1024  # turned into text at a time


class Grid:
    """The cells of the sheet that was chosen, from A1. An empty cell is ""."""

    def __init__(self, stream: Stream, choice: str | None) -> None:
        with _reading(stream.name), ExitStack() as stack:
            survey, file = _surveyed(stream, stack)
            self.sheet = _choose_sheet(stream.name, survey, choice)
            cells = survey.cells(self.sheet)
            reserve(survey.memory(cells))
            file.seek(0)
            with CalamineWorkbook.from_filelike(file) as book:
                with_merged = survey.needs_merged_cells
                sheet = book.get_sheet_by_name(self.sheet, load_merged_cells=with_merged)
                self.rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
                self.merged = cells.merged
                if survey.needs_merged_cells:
                    self.merged = sheet.merged_cell_ranges or []
            self.errors = cells.errors

            # Put back what calamine has lost.
            _, first_column = sheet.start or (0, 0)
            self._restore_texts(cells)
            self._keep_uncalculated_rows(cells, first_column)
            self._make_rectangular()
            self._restore_leading_zeros(cells)

    def _restore_texts(self, cells: Cells) -> None:
        for column, texts in (*cells.texts.items(), *cells.errors.items()):
            for row, text in texts.items():
                if text != NO_RESULT:
                    self._put(row, column, text)

    def _keep_uncalculated_rows(self, cells: Cells, first_column: int) -> None:
        """Put a sign in each row of formulas without results, or it would be skipped as empty."""
        for row in cells.errors.get(first_column, ()):
            if row >= len(self.rows) or _is_empty(self.rows[row]):
                self._put(row, first_column, "=")

    def _put(self, row: int, column: int, text: str) -> None:
        while len(self.rows) <= row:
            self.rows.append([])
        _widen(self.rows[row], column + 1)
        self.rows[row][column] = text

    def _make_rectangular(self) -> None:
        width = max(map(len, self.rows), default=0)
        for values in self.rows:
            _widen(values, width)

    def _restore_leading_zeros(self, cells: Cells) -> None:
        for column, digits_by_row in cells.digits.items():
            for row, digits in digits_by_row.items():
                is_in_grid = 0 <= row < len(self.rows) and 0 <= column < len(self.rows[row])
                if is_in_grid and is_whole(self.rows[row][column]):
                    self.rows[row][column] = _as_text(self.rows[row][column]).zfill(digits)

    def as_csv(self) -> Iterator[bytes]:
        """The sheet as CSV in UTF-8, with each row on one line."""
        for start in range(0, len(self.rows), _CSV_ROWS):
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            for values in self.rows[start : start + _CSV_ROWS]:
                writer.writerow([] if _is_empty(values) else map(_as_text, values))
            yield text.getvalue().encode()


def _surveyed(stream: Stream, stack: ExitStack) -> tuple[Survey, IO[bytes]]:
    """The workbook's survey, and the file for calamine to read."""
    if not stream.first_bytes().startswith(archives.SIGNATURES):
        return survey_xls(stream.name, stream.file), stream.file
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with ZipFile(stream.file) as archive:
        kind = str(archives.workbook_kind(archive))
        parts = Parts(stack.enter_context(repack(stream.name, archive, kind, copy)))
    if kind == "xlsx":
        return XlsxSurvey(stream.name, parts), copy
    if kind == "xlsb":
        return survey_xlsb(stream.name, parts), copy
    return survey_ods(stream.name, parts), copy


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turn the failures of reading a workbook into errors that name the file."""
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
        # A panic in calamine's Rust code raises a class that cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if not is_panic and not isinstance(error, _DAMAGE):
            raise
        raise InputError(f"{name} is not a whole workbook: {error}. Save it again.") from None


def _choose_sheet(name: str, survey: Survey, choice: str | None) -> str:
    if choice is None:
        return _only_sheet_with_data(name, survey)
    sheet = _named_sheet(name, survey, choice)
    if not survey.has_data(sheet):
        raise empty_log(f"The sheet {quoted(choice)} of {name}")
    return sheet


def _only_sheet_with_data(name: str, survey: Survey) -> str:
    sheets = [sheet for sheet in survey.sheets if survey.has_data(sheet)]
    if not sheets:
        raise empty_log(name)
    if len(sheets) > 1:
        advice = Hint(
            "Pick one with {}.", Option("sheet", NAME), otherwise="Save one as a file of its own."
        )
        names = ", ".join(map(quoted, sheets))
        raise InputError(f"{name} has data on the sheets {names}. {advice}")
    return sheets[0]


def _named_sheet(name: str, survey: Survey, choice: str) -> str:
    """The sheet with just that name, or else the only one that differs by case and padding."""
    if choice in survey.sheets:
        return choice
    wanted = choice.strip().casefold()
    sheets = [sheet for sheet in survey.sheets if sheet.strip().casefold() == wanted]
    if len(sheets) != 1:
        raise InputError(
            f"{Option('sheet')} {choice}: {name} has no such sheet. "
            f"Its sheets are {', '.join(map(quoted, survey.sheets))}."
        )
    return sheets[0]


def _is_empty(values: list[Any]) -> bool:
    return values.count("") == len(values)


def _widen(values: list[Any], width: int) -> None:
    values += [""] * (width - len(values))


def is_whole(cell: Any) -> bool:
    """Whether a cell is a whole number that a sheet holds exactly. A truth value is not."""
    return type(cell) in (float, int) and abs(cell) <= MAX_NUMBER and cell == int(cell)


def _as_text(cell: Any) -> str:
    if type(cell) is str:
        return cell if cell.isprintable() else cell.translate(_ONE_LINE)
    if is_whole(cell):
        return str(int(cell))
    return str(cell)
