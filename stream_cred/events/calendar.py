"""A book's calendar: the month in which its years start, and the zone whose clock it keeps.

Times are kept as that clock shows them. An instant is set to it as it is read, so that nothing
later has to know of zones, and a date is the same day everywhere.
"""

from collections.abc import Mapping
from datetime import UTC, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from stream_cred.errors import InputError, quoted


class Calendar(NamedTuple):
    year_start: int = 1
    zone: str | None = None

    @property
    def clock(self) -> tzinfo:
        return ZoneInfo(self.zone) if self.zone else UTC


GREGORIAN = Calendar()


def check_zone(name: str) -> str:
    try:
        if name == "localtime":  # which would differ from one machine to the next
            raise ValueError
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("it must be a zone's name, such as Europe/Berlin") from None
    return name


def calendar_of(settings: Mapping[str, Any]) -> Calendar:
    """For a log that is to be read before there is a model to check these."""
    month, zone = settings.get("year_start"), settings.get("zone")
    if month is not None and (type(month) is not int or not 1 <= month <= 12):
        raise InputError(f'"year_start" cannot be {quoted(month)}. Give a month from 1 to 12.')
    try:
        return Calendar(month or 1, None if zone is None else check_zone(str(zone)))
    except ValueError:
        remedy = "Give a zone's name, such as Europe/Berlin."
        raise InputError(f'"zone" cannot be {quoted(zone)}. {remedy}') from None
