"""Recognise the rows below a header that are not events: totals by their labels, rules,
footers, and the header repeated. Totals that only their sums give away are found as they are read.
"""

import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.columns import text_buffers
from stream_cred.events.naming import NUMBERS, simplified
from stream_cred.files.csv.header import NUMBER
from stream_cred.jit.compile import Array, Floats, kernel, read_only

EVENT, SKIPPED, DOUBTFUL = range(3)  # verdicts on a row; a doubtful one is refused
MAY_BE_TOTAL = (
    "the row may be a total or a contract of that name; "
    "remove it if it is a total, and rename the contract if not"
)
_WORD = r"(?:(?:grand|sub)[ -]?)?tota(?:ls?|le|al)|sum|summe|gesamt(?:summe)?"
_PLAIN_LABEL = re.compile(rf"(?:{_WORD})(?: general)?\W*", re.IGNORECASE)
_LABEL = re.compile(rf"(?:{_WORD})(?:[ :](?!loss$).*)?|.* total", re.IGNORECASE)
_RULE = re.compile(r"[-=]{2}[-=+| ]*")
# What a database's shell prints under its rows: their number, or how long it took.
_FOOTER = re.compile(
    r"\(\d[\d,.]*(?: [^\W\d][\w()]*){1,4}\)|\d[\d,.]* (?:row|record)[\w()]*(?: [a-z]+){0,2}\.?"
    r"|(?:completion time|elapsed): [\d:.TZ+-]+",
    re.IGNORECASE,
)
# How a total's label may start (tot, gra, sub, sum, ges) or end, for the kernel's quick test.
_STARTS = np.frombuffer(b"totgrasubsumges", np.uint8).reshape(-1, 3).copy()
_ENDING = np.frombuffer(b" total", np.uint8).copy()
_LOWER = 32  # the bit that makes an ASCII letter small

# Each block's line numbers, with the key column and then the columns of numbers.
Survey = Callable[[Sequence[int]], Iterator[tuple[Array, list[pa.Array]]]]


@kernel
def _suspects(offsets: Array, text: Array, name: Array, found: Array) -> int:
    """The cells that are empty, or could be a label or the column's name. Returns how many."""
    count = 0
    for row in range(len(offsets) - 1):
        start, stop = offsets[row], offsets[row + 1]
        size = stop - start
        suspect = size == 0 or text[start] in (40, 45, 61)  # ( - and =, as in a rule or a count
        if size and (text[start] | _LOWER) in (103, 115, 116) and size > 2:  # g, s or t
            for word in range(len(_STARTS)):
                same = True
                for i in range(3):
                    same &= (text[start + i] | _LOWER) == _STARTS[word, i]
                suspect |= same
        if size and not 48 <= text[stop - 1] <= 57:  # most ids end in a digit
            same = size > 6
            for i in range(6 if same else 0):
                same &= (text[stop - 6 + i] | _LOWER) == _ENDING[i]
            suspect |= same or text[start] == 0xEF  # the byte-order mark of an appended file
        if size and len(name) and (text[stop - 1] | _LOWER) == (name[-1] | _LOWER):
            suspect |= (text[start] | _LOWER) == (name[0] | _LOWER)
        if suspect:
            found[count] = row
            count += 1
    return count


def is_label(text: str) -> bool:
    """Whether it is a usual word for a total, and at most a year or a number beside it."""
    return bool(_PLAIN_LABEL.fullmatch(text.strip(" 0123456789")))


def labelled(ids: pa.Array) -> Array:
    """The places of such ids."""
    found = np.empty(len(ids), np.int32)
    rows = found[: _suspects(*text_buffers(ids), read_only(np.zeros(0, np.uint8)), found)]
    if not len(rows):
        return rows
    distinct = (some := ids.take(rows)).unique().drop_null()
    labels = distinct.filter(pc.match_substring_regex(distinct, "(?i)tota|sum|gesamt"))
    labels = pa.array([*filter(is_label, labels.to_pylist())], pa.string())
    return rows[pc.is_in(some, labels).to_numpy(zero_copy_only=False)]


class NonEventRows:
    """Tells totals and repeated headers from events.

    Only the key column, which is the contract's, is scanned in every row. The few rows that it
    makes `suspects` are then judged in full, so that the others cost next to nothing.
    """

    def __init__(self, header: list[str], layout: dict[str, list[str]], survey: Survey) -> None:
        places = {name: header.index(columns[0]) for name, columns in layout.items()}
        self.key = places.get("contract_id", 0)
        self._has_contracts = "contract_id" in places
        self._time, self._id = places.get("time"), places.get("event_id")
        self._numbers = [places[name] for name in NUMBERS if name in places] or [
            place for place, name in enumerate(header) if re.match(r"(?i)ratio|weight", name)
        ]
        self._names = _names(header)
        self._name = np.frombuffer(header[self.key].encode(), np.uint8)
        self._survey, self._lock = survey, threading.Lock()
        self._by_sum: dict[int, int] | None = None

    def suspects(self, keys: pa.Array) -> Array:
        found = np.empty(len(keys), np.int32)
        return found[: _suspects(*text_buffers(keys), self._name, found)]

    def is_header(self, cells: list[str]) -> bool:
        return _names(cells) == self._names

    def judge(self, cells: list[str], line: int, fits: bool) -> int:
        """Whether a suspect row is an EVENT, a total to be SKIPPED, or DOUBTFUL."""

        def at(place: int | None) -> str:
            return cells[place] if place is not None and place < len(cells) else ""

        key, filled = at(self.key), [cell for cell in cells if cell]
        if filled and (all(map(_RULE.fullmatch, filled)) or _FOOTER.fullmatch(",".join(filled))):
            return SKIPPED
        if not filled or not (_LABEL.fullmatch(key) or _LABEL.fullmatch(filled[0])):
            return EVENT
        label = key if _LABEL.fullmatch(key) else filled[0]
        if any(at(place) not in ("", "-", label) for place in (self.key, self._time, self._id)):
            return EVENT
        if not fits or not key:  # it could not be an event
            bare = all(c in (label, "-") or NUMBER.fullmatch(c) for c in filled)
            if self._has_contracts or not fits:
                return SKIPPED if bare and (fits or _PLAIN_LABEL.fullmatch(label)) else EVENT
        with self._lock:
            if self._by_sum is None:
                self._by_sum = self._compare_sums()
        return self._by_sum.get(line, EVENT)

    def _compare_sums(self) -> dict[int, int]:
        """Verdicts by line: a total is the sum of all rows above, or of those since the last."""
        verdicts: dict[int, int] = {}
        # For each decimal mark and column: the sum, and the number of unreadable cells.
        # `whole` and `rows` cover all rows so far; `part` and `since`, those after the last total.
        whole, part = np.zeros((2, 2, 2, len(self._numbers)))
        rows = since = 0
        strays: dict[int, int] = {}  # the lines of labels like Total that are no sum, by row
        totals, contracts = defaultdict[str, list[tuple[int, int]]](list), set[str]()
        for lines, (keys, *columns) in (
            self._survey([self.key, *self._numbers]) if self._numbers else ()
        ):
            values = np.stack([_figures(column) for column in columns], axis=1)
            terms = np.array([np.where(np.isfinite(values), values, 0), np.isinf(values)])
            start, suspects = 0, self.suspects(keys)
            labels = zip(suspects.tolist(), keys.take(suspects).to_pylist(), strict=True)
            for row, key in [*labels, (len(keys), None)]:
                label = "" if key is None else key.decode(errors="replace")
                repeated = label and self._names[self.key : self.key + 1] == [simplified(label)]
                if key is not None and not repeated and not _LABEL.fullmatch(label):
                    continue
                added = terms[..., start:row].sum(axis=-1)
                whole, part = whole + added, part + added
                rows, since, start = rows + row - start, since + row - start, row + 1
                if key is None or repeated:
                    continue
                stated = values[..., row]
                wholly, matched = max(
                    _matched(stated, whole[0], rows), _matched(stated, part[0], since)
                )
                plain = bool(_PLAIN_LABEL.fullmatch(label))
                subtotal = label.lower().endswith(" total")
                if matched > 1 or (matched and subtotal):
                    verdicts[int(lines[row])] = (
                        SKIPPED if wholly and (plain or subtotal) else DOUBTFUL
                    )
                    totals[label].append((int(lines[row]), rows))
                    part, since = np.zeros_like(part), 0
                    continue
                if plain and (matched or whole[1].any(axis=-1).all()):
                    verdicts[int(lines[row])] = DOUBTFUL
                if plain and label not in contracts:
                    strays[rows + 1] = int(lines[row])
                start = row  # it is a contract, so later sums include it
                contracts.add(label)
        if rows in strays:  # the last row, which may be the total of a sheet that was filtered
            verdicts[strays[rows]] = DOUBTFUL
        for label, found in totals.items():
            # A sum may match by chance: where the name is a contract too, or once in mid-file.
            if label in contracts or (len(verdicts) == 1 and found[0][1] < rows):
                verdicts |= {line: DOUBTFUL for line, _ in found}
        return verdicts


def _names(cells: list[str]) -> list[str]:
    names = [simplified(cell) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _matched(stated: Floats, sums: Floats, rows: int) -> tuple[bool, int]:
    """Whether every stated figure is the sum, to within rounding; and `rows` if any is."""
    given = np.isfinite(stated) & (stated != 0)
    slack = np.minimum(0.5 * np.sqrt(rows), 1e-3 * np.abs(sums)) + 1e-9 * np.abs(sums)
    equal = (given & (np.abs(stated - sums) <= slack)).any(axis=0)
    if not equal.any():
        return False, 0
    return bool((equal == given.any(axis=0)).all()), rows


def _figures(cells: pa.Array) -> Floats:
    """The column's figures with a decimal point, and with a decimal comma."""
    try:
        plain = pc.if_else(pc.equal(cells, b""), None, cells).cast(pa.string()).cast(pa.float64())
    except pa.ArrowInvalid:
        distinct = cells.dictionary_encode()
        figures = np.array([_values(distinct.dictionary, mark) for mark in ".,"])
        return figures[:, distinct.indices.to_numpy()]
    point = plain.to_numpy(zero_copy_only=False)
    # 1.234 may be 1234, which keeps its three digits after the point.
    after = pc.binary_length(cells).to_numpy() - (dot := pc.find_substring(cells, ".").to_numpy())
    with np.errstate(over="ignore"):
        return np.array([point, np.where((dot >= 0) & (after == 4), point * 1000, point)])


def _values(cells: pa.Array, mark: str) -> Floats:
    """Figures under one decimal mark, for comparing sums: NaN if absent, infinite if unreadable."""
    negative = pc.match_substring_regex(cells, r"^[^0-9]*[-(]|-$").to_numpy(zero_copy_only=False)
    present = pc.match_substring_regex(cells, "[0-9]").to_numpy(zero_copy_only=False)
    digits = pc.replace_substring_regex(cells, f"^[^0-9{mark}]+|[^0-9]+$|[^0-9eE+{mark}-]", "")
    digits = pc.replace_substring(digits, ",", ".")
    sound = pc.match_substring_regex(digits, r"^[0-9]*\.?[0-9]+([eE][-+]?[0-9]{1,2})?$")
    sizes = pc.if_else(sound, digits, b"inf").cast(pa.string()).cast(pa.float64()).to_numpy()
    return np.where(present, np.where(negative, -sizes, sizes), np.nan)
