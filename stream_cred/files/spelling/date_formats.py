"""The ways in which people write dates, and where each has its year, month, day and time.

The expressions match patterns, in which every digit is 9.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stream_cred.files.spelling.patterns import DASHES, Span, byte_span
from stream_cred.jit.compile import Array

# The kinds of pattern. Those from DAY_DATE on are dates, and those from MONTH on are periods.
NO_DATE = 0
BLANK = 1  # or a dash
DAY_DATE = 2  # a day that has one reading
DAY_OR_MONTH_FIRST = 3  # "day" is the first number, and "month" the second
YEAR_MAY_BE_FIRST = 4  # the same, but as 24-01-15, which may also start with its year
MONTH = 5
QUARTER = 6  # "month" is the quarter's number
MONTH_OR_POLICY_YEAR = 7  # 2010-11, which the rest of the column must settle
POLICY_YEAR = 8  # "month" is the second year

ALL_DAY, AM, PM = range(3)  # which hours the clock counts

_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTHS = {name: month for month, name in enumerate(_MONTH_NAMES, 1)}
_MONTHS |= {name[:3]: month for name, month in _MONTHS.items()}
_MONTHS["sept"] = 9

_YEAR = "(?P<year>9999)"
_ANY_YEAR = "(?P<year>9999|99)"
_MONTH = "(?P<month>99?)"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAY = "(?P<day>99?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_CLOCK = (
    r"(?:t|:|,?\s+)(?P<hour>99?)(?=:|\s*[ap])"
    r"(?::(?P<minute>99)(?::(?P<second>99)(?:[.,](?P<fraction>9{1,6})9*)?)?)?"
    r"(?:\s*(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:(?P<utc>z|utc|gmt)|(?P<sign>[+-])(?P<zone_hour>99)(?::?(?P<zone_minute>99))?)?"
)
_ONLY_DASHES = re.compile(rf"\s*[{DASHES}]{{0,3}}\s*")


def _day(date: str) -> re.Pattern[str]:
    return re.compile(rf"\s*{_WEEKDAY}{date}(?:{_CLOCK})?\s*", re.IGNORECASE)


def _period(date: str) -> re.Pattern[str]:
    return re.compile(rf"\s*{_WEEKDAY}{date}\s*", re.IGNORECASE)


# The first that matches holds.
_FORMATS = (
    (DAY_DATE, _day(rf"{_YEAR}(?P<gap>[-/.]){_MONTH}(?P=gap){_DAY}")),  # 2024/1/31
    (YEAR_MAY_BE_FIRST, _day(r"(?P<day>99)-(?P<month>99)-(?P<year>99)")),
    (DAY_OR_MONTH_FIRST, _day(rf"{_DAY}(?P<gap>[-/.]) ?{_MONTH}(?P=gap) ?{_ANY_YEAR}")),  # 1/2/24
    (DAY_DATE, _day(rf"{_DAY}[-/.]?\s*{_NAME}[-/,]?\s*{_ANY_YEAR}")),  # 7-Jan-14
    (DAY_DATE, _day(rf"{_NAME}[-/]?\s*{_DAY}(?:[-/,]\s*|\s+){_ANY_YEAR}")),  # March 5, 2024
    (DAY_DATE, _day(rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}")),  # 2024-Mar-05
    (MONTH_OR_POLICY_YEAR, _period(rf"{_YEAR}[-/](?P<month>99)")),
    (POLICY_YEAR, _period(rf"{_YEAR} ?[{DASHES}/] ?(?P<month>9999|99)")),  # 2012/2013
    (MONTH, _period(rf"{_YEAR}(?:[-/]|m){_MONTH}")),  # 2010m7
    (MONTH, _period(rf"{_MONTH}[-/]{_YEAR}")),  # 7/2010
    (MONTH, _period(rf"{_NAME}(?:-|[/, ]*(?=9999)){_ANY_YEAR}")),  # Jul-10, July 2010
    (MONTH, _period(rf"{_YEAR}[-/ ]{_NAME}")),  # 2010 July
    (QUARTER, _period(rf"{_YEAR}[-/ ]?q(?P<month>9)")),  # 2010Q3
    (QUARTER, _period(rf"q(?P<month>9)[-/ ]{_YEAR}")),  # Q3 2010
)


class _Plan(NamedTuple):
    """How to read the cells of one pattern. A part that they lack has an empty span."""

    kind: int
    named_month: int = 0  # if the month is written as a word
    half: int = ALL_DAY
    zone_sign: int = 0  # of the offset from UTC, or 0 without a zone
    year: Span = Span()
    month: Span = Span()
    day: Span = Span()
    hour: Span = Span()
    minute: Span = Span()
    second: Span = Span()
    fraction: Span = Span()
    zone_hour: Span = Span()
    zone_minute: Span = Span()


_PARTS = [name for name, kind in _Plan.__annotations__.items() if kind is Span]
_SPAN_RECORD = np.dtype([(name, np.int32) for name in Span._fields])
_PLAN_RECORD = np.dtype(
    [(name, _SPAN_RECORD if name in _PARTS else np.int32) for name in _Plan._fields]
)


def plans_for(patterns: Sequence[str]) -> Array:
    """The `_Plan` of each pattern, as records that a kernel can take."""
    return np.array([_plan(pattern) for pattern in patterns], _PLAN_RECORD)


@lru_cache(4096)
def _plan(pattern: str) -> _Plan:
    for kind, regex in _FORMATS:
        match = regex.fullmatch(pattern)
        if not match:
            continue
        found = {group: text.lower() for group, text in match.groupdict().items() if text}
        if "name" in found and found["name"] not in _MONTHS:
            continue
        return _Plan(
            kind,
            named_month=_MONTHS[found["name"]] if "name" in found else 0,
            half=_half(found),
            zone_sign=_zone_sign(found),
            **{part: byte_span(pattern, *match.span(part)) for part in _PARTS if part in found},
        )
    return _Plan(BLANK if _ONLY_DASHES.fullmatch(pattern) else NO_DATE)


def _half(found: dict[str, str]) -> int:
    if "half" not in found:
        return ALL_DAY
    return AM if found["half"] == "a" else PM


def _zone_sign(found: dict[str, str]) -> int:
    if found.get("sign") == "-":
        return -1
    return 1 if "sign" in found or "utc" in found else 0
