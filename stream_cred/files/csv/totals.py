"""The labels that a row of totals has, and a quick search for rows that may be no events.

`non_events.py` judges the rows that are found. Totals that only their sums give away are left to
the checks of a log. The two must stay apart: a store knows a file by a hash of its rows, which
leaves out those that are skipped here and includes those that are found there.
"""

import re
from codecs import BOM_UTF8

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.columns import text_buffers
from stream_cred.events.plain_cells import NINE, ZERO
from stream_cred.jit.compile import Array, inline, kernel

EVENT, SKIPPED, DOUBTFUL = range(3)  # verdicts on a row; a doubtful one is refused
MAY_BE_TOTAL = (
    "the row may be a total or a contract of that name; "
    "remove it if it is a total, and rename the contract if not"
)

_WORD = r"(?:(?:grand|sub)[ -]?)?tota(?:ls?|le|al)|sum|summe|gesamt(?:summe)?"
# The word alone, as in "Grand total:".
PLAIN_LABEL = re.compile(rf"(?:{_WORD})(?: general)?\W*", re.IGNORECASE)
# Also "Total 2024" and "North total", which may as well be the names of contracts.
LABEL = re.compile(rf"(?:{_WORD})(?:[ :](?!loss$).*)?|.* total", re.IGNORECASE)

# For the quick search: how a label may start or end, and how a rule or a count of rows may start.
_LABEL_STARTS = np.array([list(start) for start in (b"tot", b"gra", b"sub", b"sum", b"ges")], "u1")
_LABEL_INITIALS = tuple(b"gst")
_LABEL_ENDING = np.array(list(b" total"), np.uint8)
_RULE_OR_COUNT_STARTS = tuple(b"-=(")
_BYTE_ORDER_MARK_START = BOM_UTF8[0]
_LOWER_CASE = 32  # the bit that makes an ASCII letter small


def is_label(text: str) -> bool:
    """Whether it is a usual word for a total, and at most a year or a number beside it."""
    return bool(PLAIN_LABEL.fullmatch(text.strip(" 0123456789")))


def labelled(ids: pa.Array) -> Array:
    """The places of the ids for which `is_label` holds."""
    rows = suspects(ids, column_name="")
    if not len(rows):
        return rows
    suspect_ids = ids.take(rows)
    distinct = suspect_ids.unique().drop_null()
    candidates = distinct.filter(pc.match_substring_regex(distinct, "(?i)tota|sum|gesamt"))
    labels = pa.array([text for text in candidates.to_pylist() if is_label(text)], pa.string())
    return rows[pc.is_in(suspect_ids, labels).to_numpy(zero_copy_only=False)]


def suspects(cells: pa.Array, column_name: str) -> Array:
    """The places of cells that are empty, or could be a label, a rule or the column's name."""
    name = np.frombuffer(column_name.encode(), np.uint8)
    rows = np.empty(len(cells), np.int32)
    count = _find_suspects(*text_buffers(cells), name, rows)
    return rows[:count]


@inline
def _has_at(text: Array, place: int, lower_case: Array) -> bool:
    """Whether the text has these letters at this place, in either case."""
    is_same = True
    for i in range(len(lower_case)):
        is_same &= (text[place + i] | _LOWER_CASE) == lower_case[i]
    return is_same


@inline
def _starts_like_label(text: Array, start: int, stop: int) -> bool:
    initial = text[start] | _LOWER_CASE
    if initial not in _LABEL_INITIALS or stop - start < _LABEL_STARTS.shape[1]:
        return False
    found = False
    for word in range(len(_LABEL_STARTS)):
        found |= _has_at(text, start, _LABEL_STARTS[word])
    return found


@inline
def _ends_like_label(text: Array, start: int, stop: int) -> bool:
    ending = stop - len(_LABEL_ENDING)
    return ending > start and _has_at(text, ending, _LABEL_ENDING)


@inline
def _has_ends_of(name: Array, text: Array, start: int, stop: int) -> bool:
    """Whether a cell's first and last letters are those of the name, in either case."""
    if len(name) == 0 or (text[stop - 1] | _LOWER_CASE) != (name[-1] | _LOWER_CASE):
        return False
    return (text[start] | _LOWER_CASE) == (name[0] | _LOWER_CASE)


@inline
def _is_suspect(text: Array, start: int, stop: int, name: Array) -> bool:
    if start == stop or text[start] in _RULE_OR_COUNT_STARTS:
        return True
    if _starts_like_label(text, start, stop) or _has_ends_of(name, text, start, stop):
        return True
    if ZERO <= text[stop - 1] <= NINE:  # as most ids do
        return False
    # A byte-order mark starts the header of a file that was appended to another.
    return _ends_like_label(text, start, stop) or text[start] == _BYTE_ORDER_MARK_START


@kernel
def _find_suspects(offsets: Array, text: Array, name: Array, rows: Array) -> int:
    """Write the suspect rows into `rows`. Returns how many there are."""
    count = 0
    for row in range(len(offsets) - 1):
        if _is_suspect(text, offsets[row], offsets[row + 1], name):
            rows[count] = row
            count += 1
    return count
