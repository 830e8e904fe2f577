"""A book's calendar: the month in which its years start, and the zone whose clock it keeps.

Times are kept as that clock shows them. An instant is set to it as it is read, so that nothing
later has to know of zones, and a date is the same day everywhere.
"""

from datetime import UTC, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError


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
