"""Whether a column's 2010-11 is a policy year, or November."""

import threading

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns
from stream_cred.events.calendar import Calendar
from stream_cred.events.log import Source

YEARS, MONTHS, EITHER = range(3)
_LABEL = r"^\s*(?P<year>[0-9]{4})[-/](?P<next>[0-9]{2})\s*$"


class YearLabels:
    """They are years if each is a year and the next, and one of them cannot be a month."""

    def __init__(self, source: Source, column: str, calendar: Calendar) -> None:
        self._source, self._column, self._calendar = source, column, calendar
        self._lock = threading.Lock()
        self._found: int | None = None

    def reading(self) -> int:
        with self._lock:
            if self._found is None:
                self._found = self._search()
        return self._found

    def _search(self) -> int:
        found = EITHER if self._calendar.year_start == 1 else YEARS
        for block in self._source.blocks([self._column]):
            cells = columns.plain(block().columns[self._column])
            if isinstance(cells, list):
                cells = pa.array([c for c in cells if isinstance(c, str) and c.isascii()], "str")
            parts = pc.extract_regex(cells.cast(pa.binary()).unique(), _LABEL).drop_null()
            year, following = (
                p.cast(pa.string()).cast("int32").to_numpy() for p in parts.flatten()
            )
            if np.any((year + 1) % 100 != following):
                return MONTHS
            found = YEARS if np.any((following == 0) | (following > 12)) else found
        return found
