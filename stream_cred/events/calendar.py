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
    if not _is_zone(name):
        raise ValueError("it must be a zone's name, such as Europe/Berlin")
    return name


def _is_zone(name: str) -> bool:
    if name == "localtime":  # which would differ from one machine to the next
        return False
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return False
    return True


def calendar_of(settings: Mapping[str, Any]) -> Calendar:
    """The calendar in a model's settings, for a log that is read before the model is made."""
    month = settings.get("year_start")
    if month is None:
        month = 1
    if type(month) is not int or not 1 <= month <= 12:
        raise InputError(f'"year_start" cannot be {quoted(month)}. Give a month from 1 to 12.')

    zone = settings.get("zone")
    if zone is None:
        return Calendar(month)
    if not _is_zone(str(zone)):
        raise InputError(
            f'"zone" cannot be {quoted(zone)}. Give a zone\'s name, such as Europe/Berlin.'
        )
    return Calendar(month, str(zone))
