"""A table as an xlsx workbook, in which text stays text."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError

from stream_cred.errors import InputError

MAX_ROWS = 2**20 - 1  # under the header
MAX_CHARACTERS = 32_767
_MAX_DIGITS = 15  # that a sheet keeps of a whole number
_FIRST_SOUND_YEAR = 1901  # Excel has no dates before 1900, and takes that for a leap year
_COLUMN_WIDTH = len("yyyy-mm-dd hh:mm:ss")
_BLOCK_ROWS = 2**13  # held as Python objects at a time


class _Exact(float):
    """XlsxWriter formats a number to 16 digits, and some floats need 17."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self).upper()


@contextmanager
def sheet_writer(
    sink: IO[bytes], path: Path, schema: pa.Schema
) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that adds rows. `path` is only for messages."""
    with tempfile.TemporaryDirectory() as scratch:
        book = Workbook(sink, {"constant_memory": True, "tmpdir": scratch, "use_zip64": True})
        sheet = _Sheet(book, path)
        try:
            sheet.write_header(schema.names)
            yield sheet.write
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None  # the OSError that it wraps
        finally:
            sheet.close_scratch_file()


class _Sheet:
    """The workbook's one sheet, which is filled row by row."""

    def __init__(self, book: Workbook, path: Path) -> None:
        self._sheet = book.add_worksheet()
        self._path = path
        self._row = 0
        self._header_format = book.add_format({"bold": 1})
        self._text_format = book.add_format({"num_format": "@"})
        self._day_format = book.add_format({"num_format": "yyyy-mm-dd"})
        self._instant_format = book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})

    def close_scratch_file(self) -> None:
        """XlsxWriter leaves it open if the workbook is never finished."""
        self._sheet.row_data_fh.close()

    def write_header(self, names: list[str]) -> None:
        self._sheet.freeze_panes(1, 0)
        self._sheet.set_column(0, len(names) - 1, _COLUMN_WIDTH)
        for column, name in enumerate(names):
            self._write_text(column, name, self._header_format)

    def write(self, table: pa.Table) -> None:
        if self._row + len(table) > MAX_ROWS:
            raise self._over_limit(f"a sheet holds {MAX_ROWS:,} rows under its header")
        for block in table.to_batches(_BLOCK_ROWS):
            columns = [column.to_pylist() for column in block.columns]
            for values in zip(*columns, strict=True):
                self._row += 1
                for column, value in enumerate(values):
                    self._write_cell(column, value)

    def _write_cell(self, column: int, value: Any) -> None:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return
        if isinstance(value, bool):
            self._sheet.write_boolean(self._row, column, value)
        elif isinstance(value, float) and math.isfinite(value):
            self._sheet.write_number(self._row, column, _Exact(value))
        elif isinstance(value, int) and abs(value) < 10**_MAX_DIGITS:
            self._sheet.write_number(self._row, column, value)
        elif isinstance(value, date):
            self._write_time(column, value)
        else:
            self._write_text(column, str(value), self._text_format)

    def _write_time(self, column: int, value: date) -> None:
        moment = value if isinstance(value, datetime) else datetime.combine(value, time.min)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
        if moment.year < _FIRST_SOUND_YEAR or moment.microsecond:  # a sheet would not keep it
            self._write_text(column, value.isoformat(), self._text_format)
        elif moment.time() == time.min:
            self._sheet.write_datetime(self._row, column, moment, self._day_format)
        else:
            self._sheet.write_datetime(self._row, column, moment, self._instant_format)

    def _write_text(self, column: int, text: str, cell_format: Any) -> None:
        if len(text) > MAX_CHARACTERS:
            raise self._over_limit(f"a cell holds {MAX_CHARACTERS:,} characters")
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take it for XML. As rich text, which needs three pieces, it is safe.
            pieces = (text[0], text[1], text[2:])
            self._sheet.write_rich_string(self._row, column, *pieces, cell_format)
        else:
            self._sheet.write_string(self._row, column, text, cell_format)

    def _over_limit(self, limit: str) -> InputError:
        return InputError(f"{self._path}: {limit}, and this needs more. Write .csv or .parquet.")
