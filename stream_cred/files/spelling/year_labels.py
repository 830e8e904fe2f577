"""Whether a column's 2010-11 is a policy year, or November."""

import threading

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns
from stream_cred.events.calendar import Calendar
from stream_cred.events.columns import Column
from stream_cred.events.log import Source
from stream_cred.jit.compile import Array

YEARS, MONTHS, EITHER = range(3)
_LABEL = r"^\s*(?P<year>[0-9]{4})[-/](?P<ending>[0-9]{2})\s*$"


class YearLabels:
    """Decides what a column's labels such as 2010-11 mean, by reading the column when first asked.

    They are months unless each is a year and the next. They are then years if one of them cannot
    be a month, or if the book's year does not start in January.
    """

    def __init__(self, source: Source, column: str, calendar: Calendar) -> None:
        self._source = source
        self._column = column
        self._calendar = calendar
        self._lock = threading.Lock()
        self._reading: int | None = None

    def reading(self) -> int:
        """YEARS, MONTHS or EITHER."""
        with self._lock:
            if self._reading is None:
                self._reading = self._search()
        return self._reading

    def _search(self) -> int:
        reading = EITHER if self._calendar.year_start == 1 else YEARS
        for block in self._source.blocks([self._column]):
            years, endings = _labels_in(block().columns[self._column])
            if np.any(endings != (years + 1) % 100):
                return MONTHS
            if np.any((endings < 1) | (endings > 12)):
                reading = YEARS
        return reading


def _labels_in(column: Column) -> tuple[Array, Array]:
    """The two numbers of each distinct label."""
    cells = columns.plain(column)
    if isinstance(cells, list):
        texts = [cell for cell in cells if isinstance(cell, str) and cell.isascii()]
        cells = pa.array(texts, pa.string())
    labels = pc.extract_regex(cells.cast(pa.binary()).unique(), _LABEL).drop_null()
    years, endings = labels.flatten()
    return _integers(years), _integers(endings)


def _integers(digits: pa.Array) -> Array:
    return digits.cast(pa.string()).cast(pa.int32()).to_numpy()
