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


class _Exact(float):
    """XlsxWriter formats a number to 16 digits, and some floats need 17."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self).upper()


@contextmanager
def sheet_writer(
    sink: IO[bytes], path: Path, schema: pa.Schema
) -> Iterator[Callable[[pa.Table], None]]:
    with tempfile.TemporaryDirectory() as scratch:
        book = Workbook(sink, {"constant_memory": True, "tmpdir": scratch, "use_zip64": True})
        sheet = _Sheet(book, path)
        try:
            sheet.begin(schema.names)
            yield sheet.write
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None  # the OSError that it wraps
        finally:
            sheet.cells.row_data_fh.close()


class _Sheet:
    def __init__(self, book: Workbook, path: Path) -> None:
        self.cells, self._path, self._row = book.add_worksheet(), path, 0
        self._bold, self._text = book.add_format({"bold": 1}), book.add_format({"num_format": "@"})
        self._day = book.add_format({"num_format": "yyyy-mm-dd"})
        self._instant = book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})

    def begin(self, names: list[str]) -> None:
        self.cells.freeze_panes(1, 0)
        self.cells.set_column(0, len(names) - 1, 19)
        for column, name in enumerate(names):
            self._write_text(column, name, self._bold)

    def write(self, table: pa.Table) -> None:
        if self._row + len(table) > MAX_ROWS:
            raise self._over_limit(f"a sheet holds {MAX_ROWS:,} rows under its header")
        for block in table.to_batches(2**13):
            for values in zip(*(column.to_pylist() for column in block.columns), strict=True):
                self._row += 1
                for column, value in enumerate(values):
                    if value is not None and value == value:
                        self._write_cell(column, value)

    def _write_cell(self, column: int, value: Any) -> None:
        if isinstance(value, bool):
            self.cells.write_boolean(self._row, column, value)
        elif isinstance(value, float) and math.isfinite(value):
            self.cells.write_number(self._row, column, _Exact(value))
        elif isinstance(value, int) and abs(value) < 10**15:
            self.cells.write_number(self._row, column, value)
        elif isinstance(value, date):
            self._write_time(column, value)
        else:
            self._write_text(column, str(value), self._text)

    def _write_time(self, column: int, value: date) -> None:
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        if moment.year <= 1900 or moment.microsecond:  # a sheet's dates would not keep it
            self._write_text(column, value.isoformat(), self._text)
        else:
            form = self._day if moment.time() == time() else self._instant
            self.cells.write_datetime(self._row, column, moment, form)

    def _write_text(self, column: int, text: str, form: Any) -> None:
        if len(text) > MAX_CHARACTERS:
            raise self._over_limit(f"a cell holds {MAX_CHARACTERS:,} characters")
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for XML
            self.cells.write_rich_string(self._row, column, text[0], text[1], text[2:], form)
        else:
            self.cells.write_string(self._row, column, text, form)

    def _over_limit(self, limit: str) -> InputError:
        return InputError(f"{self._path}: {limit}, and this needs more. Write .csv or .parquet.")
