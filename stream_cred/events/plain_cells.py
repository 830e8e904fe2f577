"""The commonest ways to write a number and a date, read faster than Arrow reads them.

A column of text comes as Arrow holds it: cell i is text[offsets[i]:offsets[i + 1]].
"""

import math

import numpy as np

from stream_cred.events import times
from stream_cred.events.record import DAY
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.text import load_word, signed, unsigned

ZERO = ord("0")
NINE = ord("9")
MINUS = ord("-")
POINT = ord(".")
_PLUS = ord("+")
_COLON = ord(":")
_SPACE = ord(" ")
_T = ord("T")
_Z = ord("Z")

_POINT_AS_DIGIT = (POINT - ZERO) & 0xFF  # what `_digit` gives for a point
_NOT_A_PAIR = 10_000  # too large for any part of a date, even the year

# A float holds this many digits exactly, and their power of ten, so one division rounds correctly.
_MOST_DIGITS = 15
_POWERS_OF_TEN = np.array([float(10**n) for n in range(_MOST_DIGITS + 1)])

# Where the parts of an instant end.
_DATE_END = len("2026-03-01")
_MINUTES_END = len("2026-03-01T09:30")
_SECONDS_END = len("2026-03-01T09:30:00")
_OFFSET_LENGTH = len("+01:00")

_SECOND = 10**6  # in microseconds
_MINUTE = 60e6


@kernel
def read_decimals(offsets: Array, text: Array, out: Floats) -> bool:
    """Read cells like -1234.5, with NaN for an empty one. Returns False at any other cell."""
    for row in range(len(out)):
        start = signed(offsets[row])
        stop = signed(offsets[row + 1])
        if start == stop:
            out[row] = math.nan
            continue
        is_negative = text[unsigned(start)] == MINUS
        first = start + 1 if is_negative else start
        last = stop - 1
        whole = 0  # the digits as one integer
        digits = 0
        point = last  # until one is found. A point in the last place also leaves no decimals.
        for place in range(first, stop):
            digit = _digit(text, place)
            if digit <= 9:
                whole = 10 * whole + digit
                digits += 1
            elif digit == _POINT_AS_DIGIT and point == last:
                point = place
            else:
                return False
        if not 0 < digits <= _MOST_DIGITS:
            return False
        magnitude = whole / _POWERS_OF_TEN[unsigned(last - point)]
        out[row] = -magnitude if is_negative else magnitude
    return True


@kernel
def read_dates(offsets: Array, text: Array, out: Floats) -> bool:
    """Read cells like 2026-03-01, with NaN for an empty one. Returns False at any other cell."""
    # Rows in a log mostly repeat a date, so the previous cell is kept: its instant, and its ten
    # bytes as two words that overlap.
    instant = math.nan
    previous_head = unsigned(0)
    previous_tail = unsigned(0)
    for row in range(len(out)):
        start = signed(offsets[row])
        stop = signed(offsets[row + 1])
        if start == stop:
            out[row] = math.nan
            continue
        if stop - start != _DATE_END:
            return False
        head = load_word(text, start)
        tail = load_word(text, start + 2)
        if head != previous_head or tail != previous_tail:
            previous_head = head
            previous_tail = tail
            instant = _date(text, start)
        if math.isnan(instant):
            return False
        out[row] = instant
    return True


@inline
def read_instant(text: Array) -> float:
    """A date, or an instant like 2026-03-01T09:30:00.25+01:00, in UTC. NaN for any other text."""
    if len(text) != _DATE_END and len(text) < _MINUTES_END:
        return math.nan
    midnight = _date(text, 0)
    if len(text) == _DATE_END:
        return midnight
    if text[_DATE_END] not in (_T, _SPACE):
        return math.nan
    # A part that cannot be read is NaN, which carries through to the sum.
    microseconds, zone_start = _seconds(text)
    minutes = _minutes(text, _DATE_END + 1) - _zone_offset(text, zone_start)
    instant = midnight + (minutes * _MINUTE + microseconds)
    return instant if times.EARLIEST <= instant <= times.LATEST else math.nan


@inline
def _seconds(text: Array) -> tuple[int, int]:
    """An instant's seconds in microseconds, and where they end. It may have none."""
    if len(text) < _SECONDS_END or text[_MINUTES_END] != _COLON:
        return 0, _MINUTES_END
    seconds = _pair(text, _MINUTES_END + 1)
    if seconds >= 60:
        return 0, _MINUTES_END
    microseconds = seconds * _SECOND

    place = _SECONDS_END + 1  # of the first decimal
    if len(text) <= place or text[_SECONDS_END] != POINT or _digit(text, place) > 9:
        return microseconds, _SECONDS_END
    unit = _SECOND // 10
    while place < len(text) and _digit(text, place) <= 9:
        microseconds += unit * _digit(text, place)
        unit //= 10
        place += 1
    return microseconds, place


@inline
def _zone_offset(text: Array, start: int) -> float:
    """The minutes ahead of UTC that the rest of the text gives: nothing, Z, or such as +01:00."""
    length = len(text) - start
    if length == 0 or (length == 1 and text[start] == _Z):
        return 0.0
    if length != _OFFSET_LENGTH or text[start] not in (_PLUS, MINUS):
        return math.nan
    minutes = _minutes(text, start + 1)
    return minutes if text[start] == _PLUS else -minutes


@inline
def _minutes(text: Array, start: int) -> float:
    """The minutes in a time of day or an offset like 09:30, or NaN."""
    hour = _pair(text, start)
    minute = _pair(text, start + 3)
    if hour < 24 and minute < 60 and text[start + 2] == _COLON:
        return 60 * hour + minute
    return math.nan


@inline
def _date(text: Array, start: int) -> float:
    """The first instant of a date like 2026-03-01, or NaN."""
    year = _pair(text, start) * 100 + _pair(text, start + 2)
    month = _pair(text, start + 5)
    day = _pair(text, start + 8)
    has_dashes = text[start + 4] == MINUS and text[start + 7] == MINUS
    if has_dashes and 1000 <= year <= 9999 and times.is_day(year, month, day):
        return times.days(year, month, day) * DAY
    return math.nan


@inline
def _pair(text: Array, place: int) -> int:
    """The number that two digits make."""
    tens = _digit(text, place)
    units = _digit(text, place + 1)
    return 10 * tens + units if max(tens, units) <= 9 else _NOT_A_PAIR


@inline
def _digit(text: Array, place: int) -> int:
    """The digit at this place, or a number above 9 for any other byte."""
    return (signed(text[unsigned(place)]) - ZERO) & 0xFF
