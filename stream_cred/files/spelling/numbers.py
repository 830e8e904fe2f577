"""Numbers as people write them: $1,234.50, 1.234,50 EUR, (12), 12- and a dash for none."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.batch import Fault
from stream_cred.events.plain_cells import MINUS, NINE, POINT, ZERO
from stream_cred.events.times import PLAIN_NUMBER
from stream_cred.files.spelling.currencies import CURRENCY
from stream_cred.files.spelling.patterns import (
    DASHES,
    Clues,
    Patterns,
    Span,
    byte_span,
    from_spans,
    spans,
)
from stream_cred.jit.compile import Array, kernel

DECIMAL_MARKS = {".": "a decimal point", ",": "a decimal comma"}

# These expressions match patterns, in which a leading zero is 0 and any other digit is 9.
_GAPS = " '\u2019\u00a0\u2009\u202f"  # spaces and apostrophes that separate thousands
_CELL = re.compile(
    r"(?P<before>.*?)"
    rf"(?P<digits>[.,]?[09](?:[09.,{_GAPS}]*[09.,])?)"
    r"(?P<power>[eE][+-]?[09]+)?"
    r"(?P<after>[^09]*)",
    re.DOTALL,
)
_DASH = re.compile(rf"[{DASHES}]")
_ONLY_DASHES = re.compile(rf"\s*[{DASHES}]{{1,3}}\s*")
_UNGROUPED = r"[09]*"
_IN_LAKHS = r"9[09]?(?:,[09]{2})+,[09]{3}"  # 1,23,456


def _in_threes(separator: str) -> str:
    """Digits in groups of three, all parted by the same: this separator, or one of the gaps."""
    return rf"9[09]{{0,2}}(?P<gap>[{separator}{_GAPS}])[09]{{3}}(?:(?P=gap)[09]{{3}})*"


_DIGITS_BY_MARK = {
    ".": re.compile(rf"(?:{_UNGROUPED}|{_in_threes(',')}|{_IN_LAKHS})(?:\.[09]*)?"),
    ",": re.compile(rf"(?:{_UNGROUPED}|{_in_threes('.')})(?:,[09]*)?"),
}
_EXPONENT_LETTERS = tuple(b"eE")

# What to do with a cell: leave it as it is, empty it, or write its digits with that sign.
_KEEP, _EMPTY, _POSITIVE, _NEGATIVE = range(4)
# What may stand around the digits (#), beside one currency.
_ACTION_BY_SIGNS = {
    "#": _POSITIVE,
    "+#": _POSITIVE,
    "#+": _POSITIVE,
    "-#": _NEGATIVE,
    "#-": _NEGATIVE,
    "(#)": _NEGATIVE,
}
# For the kernel: a pattern's action, and the span of the bytes that are to be rewritten.
_PLAN = np.dtype([("action", np.int32), ("start", np.int32), ("stop", np.int32)])


class _Form(NamedTuple):
    """How the cells of one pattern are written."""

    action: int = _KEEP
    marks: str = ""  # the decimal marks that it can be read with
    span: Span = Span()  # of the digits, with any exponent
    is_plain: bool = False  # as the event's rules take it, if the mark is a point
    is_whole: bool = False  # so that the mark makes no difference
    currency: str = ""

    @property
    def is_ambiguous(self) -> bool:
        return len(self.marks) == len(DECIMAL_MARKS) and not self.is_whole

    def needs_rewriting(self, mark: str) -> bool:
        is_ready = self.is_plain and (mark == "." or self.is_whole)
        return self.action == _EMPTY or (mark in self.marks and not is_ready)


@lru_cache(4096)
def _form(pattern: str) -> _Form:
    found_currency = CURRENCY.search(pattern)
    currency = found_currency.group() if found_currency else ""
    without_currency = pattern.replace(currency, " " * len(currency), 1)
    if _ONLY_DASHES.fullmatch(without_currency):
        return _Form(_EMPTY)
    cell = _CELL.fullmatch(without_currency)
    if not cell:
        return _Form()
    start = cell.start("digits")
    stop = cell.start("after")
    if found_currency and start <= found_currency.start() < stop:  # as in 1€234
        return _Form()

    digits = cell["digits"]
    signs = "".join(f"{cell['before']}#{cell['after']}".split())
    signs = _DASH.sub("-", signs)
    if signs not in _ACTION_BY_SIGNS:
        return _Form()
    if signs == "#-" and digits[-1] in DECIMAL_MARKS:
        return _Form()  # 12.- is twelve to some, and minus twelve to others
    return _Form(
        action=_ACTION_BY_SIGNS[signs],
        marks="".join(mark for mark, regex in _DIGITS_BY_MARK.items() if regex.fullmatch(digits)),
        span=byte_span(pattern, start, stop),
        is_plain=bool(re.match(PLAIN_NUMBER, pattern.strip())),
        is_whole=not any(mark in digits for mark in DECIMAL_MARKS),
        currency=currency.removesuffix("."),
    )


def are_plain(column: pa.Array, reading: str | None) -> bool:
    """A quick test that a block has nothing to rewrite, and nothing new to say of its column."""
    offsets, text = spans(column)
    if not len(text):
        return True
    lowest = text.min()
    if lowest < MINUS or text.max() > NINE:  # in ASCII, the minus and the point precede the digits
        return False
    if lowest == MINUS:
        last_bytes = text.take(offsets[1:] - 1, mode="clip")
        if (last_bytes == MINUS).any():
            return False
    if reading == ".":
        return True
    has_point = lowest <= POINT and (text == POINT).any()
    return not has_point


class Numbers:
    """One block of a column of numbers, parsed by pattern. See `patterns.ParsedCells`."""

    def __init__(self, column: pa.Array, field: str) -> None:
        self._column = column
        self._field = field
        self._cells = Patterns(column, keep_leading_zeros=True)
        self._forms = [_form(pattern) for pattern in self._cells.patterns]

        doubts = [form.is_ambiguous and not form.is_plain for form in self._forms]
        doubt_is_plain = not any(doubts)
        if doubt_is_plain:
            doubts = [form.is_ambiguous for form in self._forms]
        doubt = self._cells.first_row(doubts)
        self.clues = Clues(self._votes(), doubt, doubt_is_plain, self._currencies())

    def _votes(self) -> dict[str, int]:
        votes = {}
        for mark in DECIMAL_MARKS:
            row = self._cells.first_row([form.marks == mark for form in self._forms])
            if row is not None:
                votes[mark] = row
        return votes

    def _currencies(self) -> tuple[tuple[str, int], ...]:
        currencies = {form.currency for form in self._forms if form.marks and form.currency}
        first_rows = []
        for currency in sorted(currencies):
            row = self._cells.first_row([form.currency == currency for form in self._forms])
            if row is not None:
                first_rows.append((currency, row))
        return tuple(first_rows)

    def read(self, reading: str | None) -> tuple[pa.Array, list[Fault]]:
        mark = reading or "."
        return self._rewritten(mark), self._faults(mark)

    def _faults(self, mark: str) -> list[Fault]:
        """The rows that are numbers only with the other decimal mark."""
        needs_other = [bool(form.marks) and mark not in form.marks for form in self._forms]
        if not any(needs_other):
            return []
        rows = np.flatnonzero(self._cells.rows(needs_other))
        return [Fault(rows, self._field, f"is not a number with {DECIMAL_MARKS[mark]}")]

    def _rewritten(self, mark: str) -> pa.Array:
        plans = np.zeros(len(self._forms), _PLAN)
        for code, form in enumerate(self._forms):
            if form.needs_rewriting(mark):
                plans[code] = (form.action, form.span.start, form.span.stop)
        if (plans["action"] == _KEEP).all():
            return self._column

        cells = self._cells
        new_offsets = np.zeros(len(cells.offsets), np.int32)
        # No cell grows: a minus takes the place of the sign or the bracket that it stands for.
        new_text = np.empty(len(cells.text), np.uint8)
        _rewrite(cells.offsets, cells.text, cells.codes, plans, ord(mark), new_offsets, new_text)
        rewritten = from_spans(new_offsets, new_text, self._column.type)
        if self._column.null_count:
            return pc.if_else(self._column.is_valid(), rewritten, None)
        return rewritten


@kernel
def _rewrite(
    offsets: Array,
    text: Array,
    codes: Array,
    plans: Array,
    mark: int,
    new_offsets: Array,
    new_text: Array,
) -> None:
    """Write each cell as a plain number, by the plan of its pattern."""
    size = 0
    for row in range(len(codes)):
        plan = plans[codes[row]]
        action = plan["action"]
        start = offsets[row]
        stop = offsets[row + 1]
        if action != _KEEP:
            stop = start + plan["stop"]
            start += plan["start"]
        if action == _NEGATIVE:
            new_text[size] = MINUS
            size += 1
        for place in range(start, stop):
            byte = text[place]
            is_of_exponent = byte in _EXPONENT_LETTERS or byte == MINUS
            if action == _KEEP or ZERO <= byte <= NINE or is_of_exponent:
                new_text[size] = byte
                size += 1
            elif byte == mark:
                new_text[size] = POINT
                size += 1
        new_offsets[row + 1] = size
