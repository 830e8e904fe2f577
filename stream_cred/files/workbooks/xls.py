"""Survey an xls workbook. The numbers and layouts of its records are those of [MS-XLS]."""

import os
from collections.abc import Iterator
from struct import Struct, unpack_from
from typing import IO

from olefile import OleFileIO

from stream_cred.files.archives import no_workbook
from stream_cred.files.workbooks.survey import (
    NO_RESULT,
    Cells,
    WholeSurvey,
    error_text,
    locked,
    padding_styles,
)

# Kinds of record, with their names in the specification.
_BEGIN = 0x809  # BOF
_END = 0x0A  # EOF
_CONTINUE = 0x3C
_PASSWORD = 0x2F  # FilePass
_CODE_PAGE = 0x42
_SHEET = 0x85  # BoundSheet8
_FORMAT = 0x41E
_STYLE = 0xE0  # XF
_SHARED_TEXTS = 0xFC  # SST
_CALCULATED_BY = 0x1C1  # RecalcId
_SHARED_FORMULA = 0x4BC  # ShrFmla
_ARRAY_FORMULA = 0x221  # Array
_FORMULA = 0x06
_TRUTH_OR_ERROR = 0x205  # BoolErr
_SHARED_TEXT = 0xFD  # LabelSst
_TEXT = 0x204  # Label
_RICH_TEXT = 0xD6  # RString
_NUMBER = 0x203
_SHORT_NUMBER = 0x27E  # RK
_SHORT_NUMBERS = 0xBD  # MulRk
_CELL_RECORDS = {
    _FORMULA,
    _TRUTH_OR_ERROR,
    _SHARED_TEXT,
    _TEXT,
    _RICH_TEXT,
    _NUMBER,
    _SHORT_NUMBER,
    _SHORT_NUMBERS,
}

_RECORD_HEADER = Struct("<HH")  # its kind, and the size of its data
# A cell's record has its row, its column, its style and its value. `_SHORT_NUMBERS` repeats the
# last two for each cell, and ends with its last column.
_STYLE_AT = 4
_VALUE_AT = 6
_SHORT_NUMBER_BYTES = 6
_SHORT_NUMBERS_OVERHEAD = 6
# A formula's result has eight bytes. One that is no number starts with its kind, and ends so.
_RESULT_BYTES = 8
_NO_NUMBER = b"\xff\xff"
_ERROR_RESULT = 2
_ZERO_RESULT = bytes(_RESULT_BYTES)
_EMPTY_TEXT_RESULT = b"\3\0\0\0\0\0" + _NO_NUMBER

# The flags of a text.
_IS_UTF16 = 1
_HAS_PHONETICS = 4
_HAS_FONTS = 8
_FONT_RUN_BYTES = 4

_EXCEL_95 = 0x500  # whose texts are in a code page
_MAC_ROMAN = 10000
_WORKSHEET = 0  # a kind of sheet, as a chart is another
_SECTOR_SHIFTS = (9, 12)  # the container's sectors have 2**9 or 2**12 bytes
# In the container's header: the shift, and how many sectors the table of sectors takes.
_CONTAINER_HEADER = Struct("<30xH12xI")


def survey_xls(name: str, file: IO[bytes]) -> WholeSurvey:
    stream = _workbook_stream(name, file)
    book = _Globals(name, stream)
    survey = WholeSurvey(name, needs_merged_cells=True)
    for start, sheet in book.sheets.items():
        _survey_sheet(stream, start, survey.add_sheet(sheet), book)
    return survey


def _workbook_stream(name: str, file: IO[bytes]) -> bytes:
    # olefile would follow a table of sectors round a loop for as long as the header says.
    shift, table_sectors = _CONTAINER_HEADER.unpack_from(file.read(_CONTAINER_HEADER.size))
    if shift not in _SECTOR_SHIFTS or table_sectors * 2**shift > file.seek(0, os.SEEK_END):
        raise ValueError("its header is damaged")
    with OleFileIO(file) as container:
        if container.exists("EncryptedPackage"):
            raise locked(name)
        for stream_name in ("Workbook", "Book"):
            if container.exists(stream_name):
                return container.openstream(stream_name).read()
    raise no_workbook(name)


class _Globals:
    """What the records before the first sheet say."""

    def __init__(self, name: str, stream: bytes) -> None:
        self.sheets: dict[int, str] = {}  # by where they start
        self.text_sizes: list[int] = []
        self.is_calculated = False
        version = int.from_bytes(stream[4:6], "little")  # which starts the first record's data
        self._is_unicode = version != _EXCEL_95
        self._code_page = "cp1252"
        self._formats: dict[int, str] = {}

        style_formats = []
        for kind, [data, *continued] in _records(stream, 0):
            if kind == _PASSWORD:
                raise locked(name)
            if kind == _CODE_PAGE:
                [page] = unpack_from("<H", data)
                self._code_page = "mac-roman" if page == _MAC_ROMAN else f"cp{page}"
            elif kind == _SHEET:
                self._add_sheet(data)
            elif kind == _FORMAT:
                self._add_format(data)
            elif kind == _STYLE:
                _font, format_id = unpack_from("<HH", data)
                style_formats.append(format_id)
            elif kind == _SHARED_TEXTS:
                after_counts = data[8:]
                self.text_sizes = list(_text_sizes([after_counts, *continued]))
            elif kind == _CALCULATED_BY:
                self.is_calculated = True
        self.padding_styles = padding_styles(self._formats, style_formats)

    def _add_sheet(self, data: bytes) -> None:
        head = Struct("<IxBB")
        start, sheet_kind, name_length = head.unpack_from(data)
        if sheet_kind == _WORKSHEET:
            self.sheets[start] = self._text(data[head.size :], name_length)

    def _add_format(self, data: bytes) -> None:
        head = Struct("<HH" if self._is_unicode else "<HB")
        format_id, code_length = head.unpack_from(data)
        self._formats[format_id] = self._text(data[head.size :], code_length)

    def _text(self, data: bytes, length: int) -> str:
        if not self._is_unicode:
            return data[:length].decode(self._code_page, "replace")
        flags = data[0]
        letters = data[1:]
        if flags & _IS_UTF16:
            return letters[: 2 * length].decode("utf-16-le", "replace")
        return letters[:length].decode("latin-1")


def _survey_sheet(stream: bytes, start: int, cells: Cells, book: _Globals) -> None:
    formula_count = 0
    longest_shared_formula = 0
    for kind, [data, *_] in _records(stream, start):
        if kind in (_SHARED_FORMULA, _ARRAY_FORMULA):
            longest_shared_formula = max(longest_shared_formula, len(data))
        if kind == _FORMULA:
            formula_count += 1
        if kind in _CELL_RECORDS:
            _note_cells(kind, data, cells, book)
    cells.add_text(formula_count * longest_shared_formula)  # calamine writes it out for each cell


def _note_cells(kind: int, data: bytes, cells: Cells, book: _Globals) -> None:
    """Note the cell of one record, or the several of `_SHORT_NUMBERS`."""
    row, column = unpack_from("<HH", data)
    count = 1
    if kind == _SHORT_NUMBERS:
        count = (len(data) - _SHORT_NUMBERS_OVERHEAD) // _SHORT_NUMBER_BYTES
    cells.add(row, column + count - 1, count)

    if book.padding_styles:
        for place in range(count):
            [style] = unpack_from("<H", data, _STYLE_AT + _SHORT_NUMBER_BYTES * place)
            if style in book.padding_styles:
                cells.digits[column + place][row] = book.padding_styles[style]

    if kind == _SHARED_TEXT:
        [text_index] = unpack_from("<I", data, _VALUE_AT)
        cells.add_text(book.text_sizes[text_index])
    elif kind == _TRUTH_OR_ERROR:
        code, is_error = unpack_from("<BB", data, _VALUE_AT)
        if is_error:
            cells.errors[column][row] = error_text(code)
    elif kind == _FORMULA:
        result = data[_VALUE_AT : _VALUE_AT + _RESULT_BYTES]
        result_kind, code = unpack_from("<BxB", result)
        if result_kind == _ERROR_RESULT and result.endswith(_NO_NUMBER):
            cells.errors[column][row] = error_text(code)
        elif result in (_ZERO_RESULT, _EMPTY_TEXT_RESULT) and not book.is_calculated:
            cells.errors[column][row] = NO_RESULT  # what libraries save in place of one


def _records(stream: bytes, place: int) -> Iterator[tuple[int, list[bytes]]]:
    """The kind and the pieces of each record of the sheet that starts here.

    A long record goes on in further pieces. A chart lies within its sheet, and is left out.
    """
    depth = 0
    while True:
        kind, data, place = _piece_at(stream, place)
        if kind == _BEGIN:
            depth += 1
        elif kind == _END:
            depth -= 1
        if depth <= 0:
            return
        pieces = [data]
        while _kind_at(stream, place) == _CONTINUE:
            _, data, place = _piece_at(stream, place)
            pieces.append(data)
        if depth == 1:
            yield kind, pieces


def _kind_at(stream: bytes, place: int) -> int:
    kind, _size = _RECORD_HEADER.unpack_from(stream, place)
    return kind


def _piece_at(stream: bytes, place: int) -> tuple[int, bytes, int]:
    """The kind and the data of the piece of a record at this place, and the place after it."""
    kind, size = _RECORD_HEADER.unpack_from(stream, place)
    start = place + _RECORD_HEADER.size
    return kind, stream[start : start + size], start + size


def _text_sizes(pieces: list[bytes]) -> Iterator[int]:
    """The most bytes that each shared text can take in UTF-8."""
    place = 0
    remaining_pieces = iter(pieces)
    for data in remaining_pieces:
        while place < len(data):
            letters, flags = unpack_from("<HB", data, place)
            place, trailing_bytes = _skip_counts(data, place + 3, flags)
            letter_bytes = _letter_bytes(flags)
            yield letters * (letter_bytes + 1)
            # Letters that run on into the next piece start it with their flags again.
            while (room := (len(data) - place) // letter_bytes) < letters:
                letters -= room
                data = next(remaining_pieces, b"")
                letter_bytes = _letter_bytes(data[0])
                place = 1
            place += letters * letter_bytes + trailing_bytes
        place -= len(data)  # the trailing bytes may run on too


def _skip_counts(data: bytes, place: int, flags: int) -> tuple[int, int]:
    """Where a text's letters start, and how many bytes of fonts and phonetics follow them."""
    trailing_bytes = 0
    if flags & _HAS_FONTS:
        [font_runs] = unpack_from("<H", data, place)
        trailing_bytes += _FONT_RUN_BYTES * font_runs
        place += 2
    if flags & _HAS_PHONETICS:
        [phonetic_bytes] = unpack_from("<I", data, place)
        trailing_bytes += phonetic_bytes
        place += 4
    return place, trailing_bytes


def _letter_bytes(flags: int) -> int:
    return 2 if flags & _IS_UTF16 else 1
