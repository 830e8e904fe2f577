"""The commonest ways to write a number and a date, read faster than Arrow reads them."""

import math

import numpy as np

from stream_cred.events import times
from stream_cred.events.record import DAY
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.text import load_word, signed, unsigned

ZERO, NINE, MINUS, POINT = b"09-."
_PLUS, _COLON, _SPACE, _T, _Z = b"+: TZ"
# A float holds this many digits exactly, and their power of ten, so one division rounds correctly.
_DIGITS = 15
_POWERS = np.array([float(10**n) for n in range(_DIGITS + 1)])


@inline
def _digit(text: Array, place: int) -> int:
    """The digit at this place, or a number above 9 for any other byte."""
    return (signed(text[unsigned(place)]) - ZERO) & 0xFF


@kernel
def read_decimals(offsets: Array, text: Array, out: Floats) -> bool:
    """Cells like -1234.5, and NaN for an empty one. False at the first that is neither."""
    for row in range(len(out)):
        start, stop = signed(offsets[row]), signed(offsets[row + 1])
        if start == stop:
            out[row] = math.nan
            continue
        negative = text[unsigned(start)] == MINUS
        whole = digits = 0
        point = stop - 1
        for place in range(start + negative, stop):
            digit = _digit(text, place)
            if digit <= 9:
                whole, digits = 10 * whole + digit, digits + 1
            elif digit == (POINT - ZERO) & 0xFF and point == stop - 1:
                point = place
            else:
                return False
        if not 0 < digits <= _DIGITS:
            return False
        out[row] = whole / _POWERS[unsigned(stop - 1 - point)] * (1 - 2 * negative)
    return True


@kernel
def read_dates(offsets: Array, text: Array, out: Floats) -> bool:
    """Cells like 2026-03-01 as instants, and NaN for an empty one. False at any other cell."""
    # The previous cell's bytes and value are kept, since rows in a log mostly repeat a date.
    head, tail, instant = unsigned(0), unsigned(0), math.nan
    for row in range(len(out)):
        start, stop = signed(offsets[row]), signed(offsets[row + 1])
        if start == stop:
            out[row] = math.nan
            continue
        if stop - start != 10:
            return False
        if head != load_word(text, start) or tail != load_word(text, start + 2):
            head, tail = load_word(text, start), load_word(text, start + 2)
            instant = _date(text, start)
        if math.isnan(instant):
            return False
        out[row] = instant
    return True


@inline
def read_instant(text: Array) -> float:
    """A date, or an instant like 2026-03-01T09:30:00.25+01:00, in UTC. NaN for any other text."""
    size = len(text)
    day = _date(text, 0) if size == 10 or size >= 16 else math.nan
    if size == 10 or math.isnan(day):
        return day
    if text[10] not in (_T, _SPACE):
        return math.nan
    micros, place, unit = 0, 16, 10**5
    if size >= 19 and text[16] == _COLON and _pair(text, 17) < 60:
        micros, place = _pair(text, 17) * 10**6, 19
    if place == 19 and size > 20 and text[19] == POINT and _digit(text, 20) <= 9:
        place = 20
        while place < size and _digit(text, place) <= 9:
            micros, place, unit = micros + unit * _digit(text, place), place + 1, unit // 10
    minutes = _minutes(text, 11)
    if size == place + 6 and text[place] in (_PLUS, MINUS):
        minutes -= _minutes(text, place + 1) * (1 if text[place] == _PLUS else -1)
    elif size != place and not (size == place + 1 and text[place] == _Z):
        return math.nan
    instant = day + (minutes * 60e6 + micros)
    return instant if times.EARLIEST <= instant <= times.LATEST else math.nan


@inline
def _minutes(text: Array, start: int) -> float:
    """Of a time of day or an offset like 09:30."""
    hour, minute = _pair(text, start), _pair(text, start + 3)
    is_sound = hour < 24 and minute < 60 and text[start + 2] == _COLON
    return 60 * hour + minute if is_sound else math.nan


@inline
def _date(text: Array, start: int) -> float:
    year = _pair(text, start) * 100 + _pair(text, start + 2)
    month, day = _pair(text, start + 5), _pair(text, start + 8)
    is_sound = text[start + 4] == text[start + 7] == MINUS and 1000 <= year <= 9999
    return (
        times.days(year, month, day) * DAY
        if is_sound and times.is_day(year, month, day)
        else math.nan
    )


@inline
def _pair(text: Array, place: int) -> int:
    """Two digits, or a number too large for any part of a date."""
    tens, units = _digit(text, place), _digit(text, place + 1)
    return 10 * tens + units if max(tens, units) <= 9 else 10_000
