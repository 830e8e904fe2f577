"""Survey an xls workbook. The numbers of its records are those of [MS-XLS]."""

from collections.abc import Iterator
from struct import unpack_from
from typing import IO

from olefile import OleFileIO

from stream_cred.files.archives import no_workbook
from stream_cred.files.workbooks.survey import (
    ERROR_CODES,
    NO_RESULT,
    Cells,
    WholeSurvey,
    locked,
    padding_styles,
)

_BEGIN, _END, _CONTINUE, _PASSWORD, _CODE_PAGE, _SHEET = 0x809, 0x0A, 0x3C, 0x2F, 0x42, 0x85
_FORMAT, _STYLE, _TEXTS, _CALCULATED_BY, _SHARED_FORMULA = 0x41E, 0xE0, 0xFC, 0x1C1, 0x4BC
_FORMULA, _FLAG_OR_ERROR, _SHARED_TEXT, _NUMBERS, _ARRAY_FORMULA = 0x06, 0x205, 0xFD, 0xBD, 0x221
_VALUES = {_FORMULA, _FLAG_OR_ERROR, _SHARED_TEXT, _NUMBERS, 0x203, 0x204, 0x27E, 0xD6}
_ZERO, _EMPTY_TEXT = bytes(8), b"\3\0\0\0\0\0\xff\xff"  # as results of formulas


def survey_xls(name: str, file: IO[bytes]) -> WholeSurvey:
    stream, survey = _workbook_stream(name, file), WholeSurvey(name)
    book = _Globals(name, stream)
    for place, sheet in book.sheets.items():
        _walk(_records(stream, place), survey.add_sheet(sheet), book)
    return survey


def _workbook_stream(name: str, file: IO[bytes]) -> bytes:
    # olefile would follow a table of sectors round a loop for as long as the header says.
    shift, tables = unpack_from("<H12xI", file.read(48), 30)
    if shift not in (9, 12) or tables << shift > file.seek(0, 2):
        raise ValueError("its header is damaged")
    with OleFileIO(file) as container:
        if container.exists("EncryptedPackage"):
            raise locked(name)
        for stream in filter(container.exists, ("Workbook", "Book")):
            return container.openstream(stream).read()
    raise no_workbook(name)


class _Globals:
    """What the records before the first sheet say."""

    def __init__(self, name: str, stream: bytes) -> None:
        self.sheets: dict[int, str] = {}  # by where they start
        self.text_sizes: list[int] = []
        self.is_calculated = False
        self._is_unicode, self._code_page = stream[4:6] != b"\0\5", "cp1252"  # not in Excel 95
        formats, styles = dict[int, str](), list[int]()
        for kind, [data, *more] in _records(stream, 0):
            if kind == _PASSWORD:
                raise locked(name)
            if kind == _CODE_PAGE:
                [page] = unpack_from("<H", data)
                self._code_page = "mac-roman" if page == 10000 else f"cp{page}"
            elif kind == _SHEET and data[5] == 0:  # a worksheet, and not a chart
                self.sheets[unpack_from("<I", data)[0]] = self._text(data[7:], data[6])
            elif kind == _FORMAT:
                key, length = unpack_from("<HH" if self._is_unicode else "<HB", data)
                formats[key] = self._text(data[3 + self._is_unicode :], length)
            elif kind == _STYLE:
                styles.append(unpack_from("<H", data, 2)[0])
            elif kind == _TEXTS:
                self.text_sizes = list(_text_sizes([data[8:], *more]))
            self.is_calculated |= kind == _CALCULATED_BY
        self.styles = padding_styles(formats, styles)

    def _text(self, data: bytes, length: int) -> str:
        if not self._is_unicode:
            return data[:length].decode(self._code_page, "replace")
        if data[0] & 1:
            return data[1 : 1 + 2 * length].decode("utf-16-le", "replace")
        return data[1 : 1 + length].decode("latin-1")


def _walk(records: Iterator[tuple[int, list[bytes]]], cells: Cells, book: _Globals) -> None:
    longest_formula = formulas = 0
    for kind, [data, *_] in records:
        if kind in (_SHARED_FORMULA, _ARRAY_FORMULA):
            longest_formula = max(longest_formula, len(data))
        if kind not in _VALUES:
            continue
        row, first = unpack_from("<HH", data)
        count = len(data) // 6 - 1 if kind == _NUMBERS else 1
        cells.add(row, first + count - 1, count)
        for place in range(count) if book.styles else ():
            if digits := book.styles.get(unpack_from("<H", data, 4 + 6 * place)[0]):
                cells.digits[first + place][row] = digits
        if kind == _SHARED_TEXT:
            cells.add_text(book.text_sizes[unpack_from("<I", data, 6)[0]])
        elif kind == _FLAG_OR_ERROR and data[7]:
            cells.errors[first][row] = ERROR_CODES.get(data[6], "#ERROR")
        elif kind == _FORMULA:
            result, formulas = data[6:14], formulas + 1
            if result[0] == 2 and result.endswith(b"\xff\xff"):
                cells.errors[first][row] = ERROR_CODES.get(result[2], "#ERROR")
            elif result in (_ZERO, _EMPTY_TEXT) and not book.is_calculated:
                cells.errors[first][row] = NO_RESULT  # what libraries save in place of one
    cells.add_text(formulas * longest_formula)  # calamine writes it out for each cell


def _records(stream: bytes, place: int) -> Iterator[tuple[int, list[bytes]]]:
    """The records of the sheet that starts here, each in its pieces, without its charts'."""
    depth = 0
    while True:
        kind, size = unpack_from("<HH", stream, place)
        pieces, place = [stream[place + 4 : place + 4 + size]], place + 4 + size
        depth += (kind == _BEGIN) - (kind == _END)
        if depth <= 0:
            return
        while (following := unpack_from("<HH", stream, place))[0] == _CONTINUE:
            pieces.append(stream[place + 4 : place + 4 + following[1]])
            place += 4 + following[1]
        if depth == 1:
            yield kind, pieces


def _text_sizes(pieces: list[bytes]) -> Iterator[int]:
    """The most bytes that each shared text can take in UTF-8."""
    place, rest = 0, iter(pieces)
    for data in rest:
        while place < len(data):
            length, flags = unpack_from("<HB", data, place)
            place, extras = place + 3, 0  # its fonts and phonetics, which follow its letters
            if flags & 8:
                place, extras = place + 2, 4 * unpack_from("<H", data, place)[0]
            if flags & 4:
                place, extras = place + 4, extras + unpack_from("<I", data, place)[0]
            width = 1 + (flags & 1)
            yield length * (width + 1)
            # Letters that run on into the next piece say anew how wide they are.
            while (room := (len(data) - place) // width) < length:
                data = next(rest, b"")
                length, place, width = length - room, 1, 1 + (data[0] & 1)
            place += length * width + extras
        place -= len(data)
