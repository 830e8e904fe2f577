"""Survey an xlsb workbook. The numbers of its records are those of [MS-XLSB]."""

from collections.abc import Iterator
from struct import unpack_from

from stream_cred.files.workbooks.parts import Parts
from stream_cred.files.workbooks.survey import ERROR_CODES, Cells, WholeSurvey, padding_styles

_ROW, _BLANK, _ERROR, _SHARED_TEXT, _FORMULA_ERROR = 0, 1, 3, 7, 11
_SHORT = 11  # is added to the number of a cell's record that leaves out its column
_TEXT_ITEM, _FORMAT, _STYLE, _SHEET, _MERGE, _CELL_STYLES = 19, 44, 47, 156, 176, 617


def survey_xlsb(name: str, parts: Parts) -> WholeSurvey:
    survey, targets = WholeSurvey(name), parts.worksheets("workbook.bin")
    items = _records(parts.read("xl/sharedStrings.bin"))
    text_sizes = [len(_text(data, 1).encode()) for kind, data in items if kind == _TEXT_ITEM]
    styles = _padding_styles(parts.read("xl/styles.bin"))
    for kind, data in _records(parts.read("xl/workbook.bin")):
        if kind == _SHEET and (link := _text(data, 8)) in targets:
            cells = survey.add_sheet(_text(data, 12 + 2 * len(link)))
            _walk(parts.read(targets.pop(link)), cells, text_sizes, styles)
    return survey


def _walk(sheet: bytes, cells: Cells, text_sizes: list[int], styles: dict[int, int]) -> None:
    row, column = 0, -1
    for kind, data in _records(sheet):
        if kind == _ROW:
            row, column = unpack_from("<I", data)[0], -1
        elif kind == _MERGE:
            top, bottom, left, right = unpack_from("<4I", data)
            cells.merged.append(((top, left), (bottom, right)))
        elif kind <= _SHARED_TEXT + _SHORT:
            if kind > _SHORT:
                kind, column = kind - _SHORT, column + 1
            else:
                column, data = unpack_from("<I", data)[0], data[4:]
            if kind != _BLANK:
                cells.add(row, column)
            if kind in (_ERROR, _FORMULA_ERROR):
                cells.errors[column][row] = ERROR_CODES.get(data[4], "#ERROR")
            elif kind == _SHARED_TEXT:
                cells.add_text(text_sizes[unpack_from("<I", data, 4)[0]])
            elif styles and (digits := styles.get(int.from_bytes(data[:3], "little"))):
                cells.digits[column][row] = digits


def _padding_styles(part: bytes) -> dict[int, int]:
    formats, styles = dict[int, str](), list[int]()
    for kind, data in _records(part):
        if kind == _FORMAT:
            formats[unpack_from("<H", data)[0]] = _text(data, 2)
        elif kind == _CELL_STYLES:  # those before it are named styles, to which no cell refers
            styles.clear()
        elif kind == _STYLE:
            styles.append(unpack_from("<H", data, 2)[0])
    return padding_styles(formats, styles)


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    place = 0
    while place < len(part):
        kind, place = _number(part, place)
        size, place = _number(part, place)
        if place + size > len(part):
            raise ValueError("a record is cut short")
        yield kind, part[place : place + size]
        place += size


def _number(part: bytes, place: int) -> tuple[int, int]:
    """A number written seven bits to a byte, and the place after it."""
    number = 0
    for shift in (0, 7, 14, 21):
        byte, place = part[place], place + 1
        number |= (byte & 127) << shift
        if byte < 128:
            break
    return number, place


def _text(data: bytes, place: int) -> str:
    [length] = unpack_from("<I", data, place)
    return data[place + 4 : place + 4 + 2 * length].decode("utf-16-le", "replace")
