"""Survey an xlsb workbook. The numbers and layouts of its records are those of [MS-XLSB]."""

from collections.abc import Iterator
from struct import unpack_from

from stream_cred.files.varints import read_varint
from stream_cred.files.workbooks.parts import Parts
from stream_cred.files.workbooks.survey import Cells, WholeSurvey, error_text, padding_styles

# Kinds of record, with their names in the specification. Those from 1 to 11 are cells.
_ROW = 0  # BrtRowHdr
_BLANK = 1  # BrtCellBlank
_ERROR = 3  # BrtCellError
_SHARED_TEXT = 7  # BrtCellIsst
_FORMULA_ERROR = 11  # BrtFmlaError
_TEXT_ITEM = 19  # BrtSSTItem
_FORMAT = 44  # BrtFmt
_STYLE = 47  # BrtXF
_SHEET = 156  # BrtBundleSh
_MERGE = 176  # BrtMergeCell
_CELL_STYLES = 617  # BrtBeginCellXFs
# A cell's record may leave out its column, which is then the next. Its kind is so much higher.
_SHORT_FORM = 11
_LAST_CELL_KIND = _SHARED_TEXT + _SHORT_FORM

# A cell's record has its column, and then its style, a byte of flags and its value.
_COLUMN_BYTES = 4
_STYLE_BYTES = 3
_VALUE_AT = 4  # after the column
_SHEET_LINK_AT = 8
_MAX_VARINT_BYTES = 4


def survey_xlsb(name: str, parts: Parts) -> WholeSurvey:
    survey = WholeSurvey(name)
    sheet_parts = parts.worksheets("workbook.bin")
    text_sizes = _text_sizes(parts.read("xl/sharedStrings.bin"))
    styles = _padding_styles(parts.read("xl/styles.bin"))
    for kind, data in _records(parts.read("xl/workbook.bin")):
        if kind != _SHEET:
            continue
        link, name_at = _text(data, _SHEET_LINK_AT)
        if link in sheet_parts:
            sheet, _ = _text(data, name_at)
            cells = survey.add_sheet(sheet)
            _survey_sheet(parts.read(sheet_parts.pop(link)), cells, text_sizes, styles)
    return survey


def _survey_sheet(part: bytes, cells: Cells, text_sizes: list[int], styles: dict[int, int]) -> None:
    row = 0
    column = -1
    for kind, data in _records(part):
        if kind == _ROW:
            [row] = unpack_from("<I", data)
            column = -1
        elif kind == _MERGE:
            top, bottom, left, right = unpack_from("<4I", data)
            cells.merged.append(((top, left), (bottom, right)))
        elif kind <= _LAST_CELL_KIND:
            if kind > _SHORT_FORM:
                kind -= _SHORT_FORM
                column += 1
            else:
                [column] = unpack_from("<I", data)
                data = data[_COLUMN_BYTES:]
            if kind != _BLANK:
                cells.add(row, column)
            if kind in (_ERROR, _FORMULA_ERROR):
                cells.errors[column][row] = error_text(data[_VALUE_AT])
            elif kind == _SHARED_TEXT:
                [text_index] = unpack_from("<I", data, _VALUE_AT)
                cells.add_text(text_sizes[text_index])
            elif styles:
                style = int.from_bytes(data[:_STYLE_BYTES], "little")
                if style in styles:
                    cells.digits[column][row] = styles[style]


def _text_sizes(part: bytes) -> list[int]:
    """The bytes that each shared text takes in UTF-8."""
    sizes = []
    for kind, data in _records(part):
        if kind == _TEXT_ITEM:
            text, _ = _text(data, 1)  # after a byte of flags
            sizes.append(len(text.encode()))
    return sizes


def _padding_styles(part: bytes) -> dict[int, int]:
    formats: dict[int, str] = {}
    style_formats: list[int] = []
    for kind, data in _records(part):
        if kind == _FORMAT:
            [format_id] = unpack_from("<H", data)
            formats[format_id], _ = _text(data, 2)  # after the id
        elif kind == _CELL_STYLES:  # those before it are named styles, to which no cell refers
            style_formats.clear()
        elif kind == _STYLE:
            _parent, format_id = unpack_from("<HH", data)
            style_formats.append(format_id)
    return padding_styles(formats, style_formats)


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """The kind and the data of each record."""
    place = 0
    while place < len(part):
        kind, place = read_varint(part, place, _MAX_VARINT_BYTES)
        size, place = read_varint(part, place, _MAX_VARINT_BYTES)
        if place + size > len(part):
            raise ValueError("a record is cut short")
        yield kind, part[place : place + size]
        place += size


def _text(data: bytes, place: int) -> tuple[str, int]:
    """The text at this place, which starts with its length, and the place after it."""
    [length] = unpack_from("<I", data, place)
    start = place + 4
    stop = start + 2 * length
    return data[start:stop].decode("utf-16-le", "replace"), stop
