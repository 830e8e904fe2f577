"""Revisions. One is a whole number; a date is its YYYYMMDD.

An instant must come between its own date and the next, where no whole number is left. So it is kept
as a number beyond all others, which holds its date and its time of day, and is compared by those.
"""

from datetime import UTC, datetime, timedelta

from stream_cred.events.record import DAY
from stream_cred.jit.compile import inline

INSTANTS = 2**60  # and above: the date as (year · 16 + month) · 32 + day, then the microseconds
_CLOCK_BITS = 37


def from_moment(moment: datetime) -> int:
    """In UTC, unless it has no zone."""
    moment = moment.astimezone(UTC) if moment.utcoffset() is not None else moment
    clock = ((moment.hour * 60 + moment.minute) * 60 + moment.second) * 10**6 + moment.microsecond
    if not clock:
        return moment.year * 10_000 + moment.month * 100 + moment.day
    return INSTANTS + (((moment.year * 16 + moment.month) * 32 + moment.day) << _CLOCK_BITS) + clock


def parts_of(revision: int) -> tuple[int, int]:
    """Its whole number and its microseconds, which compare as revisions do."""
    if revision < INSTANTS:
        return revision, 0
    date, clock = divmod(revision - INSTANTS, 1 << _CLOCK_BITS)
    return date // 512 * 10_000 + date // 32 % 16 * 100 + date % 32, clock


parts = inline(parts_of)  # the same, for kernels


def moment_of(revision: int) -> datetime | None:
    """If it is an instant."""
    day, clock = parts_of(revision)
    if not 0 < clock < DAY:
        return None
    midnight = datetime(day // 10_000, day // 100 % 100, day % 100, tzinfo=UTC)
    return midnight + timedelta(microseconds=clock)


def as_given(revision: int) -> int | str:
    """In a form that reads back as the same revision."""
    moment = moment_of(revision)
    return moment.isoformat().removesuffix("+00:00") if moment else revision
