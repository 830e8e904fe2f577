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
from stream_cred.files.spelling.patterns import (
    DASHES,
    Clues,
    Patterns,
    byte_span,
    first,
    from_spans,
    spans,
)
from stream_cred.jit.compile import Array, kernel

MARKS = {".": "a decimal point", ",": "a decimal comma"}
# Each sign, and the codes that it may stand for. Other letters could be a scale, as in 5 MIO.
_SIGNS = {
    "$": "USD CAD AUD NZD SGD HKD TWD MXN ARS CLP COP BRL", "US$": "USD", "C$": "CAD",
    "CA$": "CAD", "A$": "AUD", "AU$": "AUD", "NZ$": "NZD", "S$": "SGD", "HK$": "HKD",
    "NT$": "TWD", "MX$": "MXN", "R$": "BRL", "€": "EUR", "£": "GBP EGP", "¥": "JPY CNY",
    "￥": "JPY CNY", "₹": "INR", "Rs": "INR PKR LKR", "₩": "KRW", "₽": "RUB", "₺": "TRY",
    "₪": "ILS", "₦": "NGN", "₱": "PHP", "₫": "VND", "₴": "UAH", "฿": "THB", "Fr": "CHF",
    "kr": "SEK NOK DKK ISK", "zł": "PLN", "Kč": "CZK", "Ft": "HUF", "lei": "RON", "R": "ZAR",
    "RM": "MYR", "Rp": "IDR",
}  # fmt: skip
_CODES = " ".join([*_SIGNS.values(), "AED SAR QAR KWD BHD OMR JOD TND MAD KES PEN BGN"]).split()
CURRENCIES = {name: set(_SIGNS.get(name, name).split()) for name in [*_SIGNS, *_CODES]}

_GAP = " '\u2019\u00a0\u2009\u202f"  # spaces and apostrophes that separate thousands
_CELL = re.compile(
    rf"(?P<before>.*?)(?P<body>[.,]?[09](?:[09.,{_GAP}]*[09.,])?)(?P<power>[eE][+-]?[09]+)?"
    r"(?P<after>[^09]*)",
    re.DOTALL,
)
_CURRENCY = re.compile(
    "|".join(
        re.escape(name) + r"\.?" * (name in ("Fr", "kr", "Rs"))
        for name in sorted(CURRENCIES, key=len, reverse=True)
    )
)
# For each decimal mark, the ways to group the digits: not at all, in threes, or as in 1,23,456.
_BODIES = {
    mark: re.compile(
        rf"(?:[09]*|9[09]{{0,2}}(?P<a>[{other}{_GAP}])[09]{{3}}(?:(?P=a)[09]{{3}})*"
        rf"|9[09]?(?:{lakh}[09]{{2}})+{lakh}[09]{{3}})(?:[{mark}][09]*)?"
    )
    for mark, other, lakh in ((".", ",", ","), (",", ".", "(?!)"))
}
# What may stand around the digits (#) and one currency, and whether it makes them negative.
_FRAMES = {"#": False, "+#": False, "-#": True, "#-": True, "(#)": True, "#+": False}
# What to do with a cell: leave it as it is, empty it, or write its digits with that sign.
_KEEP, _NONE, _POSITIVE, _NEGATIVE = range(4)


class _Form(NamedTuple):
    """How to rewrite the cells of one pattern."""

    action: int = _KEEP
    marks: str = ""  # the decimal marks that it can be read with
    span: tuple[int, int] = (0, 0)  # of the digits, in bytes
    is_plain: bool = False
    is_whole: bool = False  # so that the mark makes no difference
    currency: str = ""


@lru_cache(4096)
def _form(pattern: str) -> _Form:
    currency = _CURRENCY.search(pattern)
    name = currency[0] if currency else ""
    bare = pattern.replace(name, " " * len(name), 1)
    if pattern.strip() and re.fullmatch(rf"\s*[{DASHES}]{{1,3}}\s*", bare):
        return _Form(_NONE)
    if not (match := _CELL.fullmatch(bare)):
        return _Form()
    body, span = match["body"], (match.start("body"), match.start("after"))
    frame = re.sub(rf"[{DASHES}]", "-", "".join(f"{match['before']}#{match['after']}".split()))
    inside = currency is not None and span[0] <= currency.start() < span[1]
    if frame not in _FRAMES or inside or (body[-1] in ".," and frame == "#-"):
        return _Form()  # 12.- is twelve to some, and minus twelve to others
    return _Form(
        _NEGATIVE if _FRAMES[frame] else _POSITIVE,
        "".join(mark for mark, regex in _BODIES.items() if regex.fullmatch(body)),
        byte_span(pattern, span),
        bool(re.match(PLAIN_NUMBER, pattern.strip())),
        not set(body) & set(MARKS),
        name.removesuffix("."),
    )


def are_plain(column: pa.Array, reading: str | None) -> bool:
    """A quick test that a block has nothing to rewrite, and nothing new to say of its column."""
    offsets, text = spans(column)
    if not len(text):
        return True
    lowest = text.min()
    if lowest < MINUS or text.max() > NINE:
        return False
    if lowest == MINUS and (text.take(offsets[1:] - 1, mode="clip") == MINUS).any():
        return False
    return reading == "." or lowest > POINT or not (text == POINT).any()


@kernel
def _rewrite(
    offsets: Array, text: Array, codes: Array, plans: Array, mark: int, ends: Array, out: Array
) -> None:
    """Write each cell as a plain number. A pattern's plan is its action and its digits' span."""
    size = 0
    for row in range(len(codes)):
        action, start, stop = plans[codes[row], 0], offsets[row], offsets[row + 1]
        if action != _KEEP:
            start, stop = start + plans[codes[row], 1], start + plans[codes[row], 2]
        if action == _NEGATIVE:
            out[size] = MINUS
            size += 1
        for place in range(start, stop):
            byte = text[place]
            if action == _KEEP or ZERO <= byte <= NINE or byte in (69, 101, MINUS):  # E and e
                out[size] = byte
                size += 1
            elif byte == mark:
                out[size] = POINT
                size += 1
        ends[row + 1] = size


class Numbers:
    """One block of a column of numbers, parsed by pattern. See `patterns.ParsedCells`."""

    def __init__(self, column: pa.Array, field: str) -> None:
        self._column, self._field = column, field
        self._cells = cells = Patterns(column, keep_leading_zeros=True)
        self._forms = forms = [_form(pattern) for pattern in cells.patterns]
        votes = {mark: first(cells.rows([f.marks == mark for f in forms])) for mark in MARKS}
        doubtful = [len(f.marks) == 2 and not f.is_whole for f in forms]
        not_plain = [doubt and not f.is_plain for doubt, f in zip(doubtful, forms, strict=True)]
        names = sorted({f.currency for f in forms if f.marks and f.currency})
        found = {n: first(cells.rows([f.currency == n for f in forms])) for n in names}
        self.clues = Clues(
            {mark: row for mark, row in votes.items() if row is not None},
            first(cells.rows(not_plain if any(not_plain) else doubtful)),
            not any(not_plain),
            tuple((name, row) for name, row in found.items() if row is not None),
        )

    def read(self, reading: str | None) -> tuple[pa.Array, list[Fault]]:
        mark, cells, faults = reading or ".", self._cells, []
        if any(against := [bool(f.marks) and mark not in f.marks for f in self._forms]):
            reason = f"is not a number with {MARKS[mark]}"
            faults.append(Fault(np.flatnonzero(cells.rows(against)), self._field, reason))
        plans = np.zeros((len(self._forms), 3), np.int32)
        for plan, form in zip(plans, self._forms, strict=True):
            is_ready = form.is_plain and (mark == "." or form.is_whole)
            if form.action == _NONE or (mark in form.marks and not is_ready):
                plan[:] = form.action, *form.span
        if not plans.any():
            return self._column, faults
        # No cell grows: a minus takes the place of the sign or the bracket that it stands for.
        ends, out = np.zeros(len(cells.offsets), np.int32), np.empty(len(cells.text), np.uint8)
        _rewrite(cells.offsets, cells.text, cells.codes, plans, ord(mark), ends, out)
        if self._column.null_count:
            plain = from_spans(ends, out, self._column.type)
            return pc.if_else(self._column.is_valid(), plain, None), faults
        return from_spans(ends, out, self._column.type), faults
