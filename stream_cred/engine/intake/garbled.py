"""Refuse ids and revisions that would be misread, as only a file or a whole log can show."""

import re

import numpy as np

from stream_cred.events import columns, revisions
from stream_cred.events.batch import APPLIED, ReadBatch
from stream_cred.events.naming import IDS
from stream_cred.jit.compile import Array, kernel

# A spreadsheet shows a number of twelve digits or more as 1.23457E+11, and saves what it shows.
# In an id that is joined from several columns, it follows a plus, and its own plus is escaped.
_SCIENTIFIC = re.compile(r"(?:.*\+)?\d(?:[.,](?P<decimals>\d*))?E\\?\+(?P<exponent>\d\d)")
_LEAST_EXPONENT = 11  # of such a number
_SHORTEST = len("1E+11")
_PLUS = ord("+")
_ROUNDED = (
    "is a long id that a spreadsheet has rounded, so its last digits are lost; export it again, "
    "with the column as text"
)

# A revision is taken for a year, or for a date as YYYYMMDD, if it falls within these years.
_FIRST_YEAR = 1900
_END_YEAR = 2200
_FIRST_DATE = _FIRST_YEAR * 10_000 + 101
_END_DATE = _END_YEAR * 10_000


def refuse_rounded_ids(batch: ReadBatch) -> None:
    for field in IDS:
        if field not in batch.layout:
            continue
        ids = getattr(batch, field)
        rows = np.empty(len(batch), np.int32)
        found = _find_exponents(*columns.text_buffers(ids), rows)
        rows = rows[:found]
        if len(rows):
            are_rounded = [_is_rounded(text) for text in ids.take(rows).to_pylist()]
            batch.refuse(field, rows[are_rounded], _ROUNDED)


@kernel
def _find_exponents(offsets: Array, text: Array, found: Array) -> int:
    """Put the rows that end in a plus and two more bytes in `found`. Returns how many there are."""
    count = 0
    for row in range(len(offsets) - 1):
        stop = offsets[row + 1]
        if stop - offsets[row] >= _SHORTEST and text[stop - 3] == _PLUS:
            found[count] = row
            count += 1
    return count


def _is_rounded(text: str | None) -> bool:
    number = _SCIENTIFIC.fullmatch(text or "")
    if not number:
        return False
    exponent = int(number["exponent"])
    return exponent >= _LEAST_EXPONENT and exponent > len(number["decimals"] or "")


class RevisionKinds:
    """A log's revisions may be years or dates, and the first of either says which."""

    def __init__(self) -> None:
        self._kind: str | None = None

    def refuse_others(self, batch: ReadBatch) -> None:
        if "revision" not in batch.layout:
            return
        rows_by_kind = _rows_by_kind(batch)
        if self._kind is None and rows_by_kind:
            self._kind = min(rows_by_kind, key=lambda kind: rows_by_kind[kind][0])
        for kind, rows in rows_by_kind.items():
            if kind != self._kind:
                reason = (
                    f"is a {kind} among revisions that are {self._kind}s, and a year would lose "
                    "to every date; write all as dates, such as 2008-12-31"
                )
                batch.refuse("revision", rows, reason)


def _rows_by_kind(batch: ReadBatch) -> dict[str, Array]:
    """The good rows whose revision is a year, and a date. A kind that has none is left out."""
    revision = batch.revision
    is_good = batch.verdict == APPLIED
    is_year = (revision >= _FIRST_YEAR) & (revision < _END_YEAR)
    is_day = (revision >= _FIRST_DATE) & (revision < _END_DATE)
    is_instant = revision >= revisions.INSTANTS
    found = {
        "year": np.flatnonzero(is_good & is_year),
        "date": np.flatnonzero(is_good & (is_day | is_instant)),
    }
    return {kind: rows for kind, rows in found.items() if len(rows)}
