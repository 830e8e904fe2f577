"""Refuse ids and revisions that would be misread, as only a file or a whole log can show."""

import re

import numpy as np

from stream_cred.events import columns, revisions
from stream_cred.events.batch import ReadBatch
from stream_cred.events.naming import IDS
from stream_cred.jit.compile import Array, kernel

_PLUS = ord("+")
# A spreadsheet shows a number of twelve digits or more like this, and saves what it shows.
_ROUNDED = re.compile(r"(?:.*\+)?\d(?:[.,](\d*))?E\\?\+(\d\d)")
_LOST = (
    "is a long id that a spreadsheet has rounded, so its last digits are lost; export it again, "
    "with the column as text"
)
_MIXED = (
    "is a {} among revisions that are {}s, and a year would lose to every date; write all as "
    "dates, such as 2008-12-31"
)


@kernel
def _ending_in_power(offsets: Array, text: Array, found: Array) -> int:
    count = 0
    for row in range(len(offsets) - 1):
        stop = offsets[row + 1]
        if stop - offsets[row] > 4 and text[stop - 3] == _PLUS:
            found[count], count = row, count + 1
    return count


def refuse_rounded_ids(batch: ReadBatch) -> None:
    for name in IDS:
        if name in batch.layout:
            ids, found = getattr(batch, name), np.empty(len(batch), np.int32)
            rows = found[: _ending_in_power(*columns.text_buffers(ids), found)]
            if len(rows):
                forms = (_ROUNDED.fullmatch(id_ or "") for id_ in ids.take(rows).to_pylist())
                lost = [bool(m and int(m[2]) > max(len(m[1] or ""), 10)) for m in forms]
                batch.refuse(name, rows[lost], _LOST)


class RevisionKinds:
    """A log's revisions may be years or dates, and the first of either says which."""

    def __init__(self) -> None:
        self._kind: str | None = None

    def refuse_others(self, batch: ReadBatch) -> None:
        if "revision" not in batch.layout:
            return
        numbers, is_good = batch.revision, batch.verdict == 0
        is_date = ((numbers >= 19_000_101) & (numbers < 22_000_000)) | (
            numbers >= revisions.INSTANTS
        )
        kinds = {"year": (numbers >= 1900) & (numbers < 2200) & is_good, "date": is_date & is_good}
        firsts = {kind: rows.argmax() for kind, rows in kinds.items() if rows.any()}
        self._kind = self._kind or min(firsts, key=firsts.__getitem__, default=None)
        for kind in firsts.keys() - {self._kind}:
            batch.refuse("revision", kinds[kind], _MIXED.format(kind, self._kind))
