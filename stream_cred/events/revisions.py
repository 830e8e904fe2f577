"""How a revision is kept as one integer.

A whole number is itself, and a date is its YYYYMMDD. An instant must come between its date and the
next, where no whole number is left. So it is kept as a number beyond all others, with its date and
its time of day in fields of bits, and it is compared by those parts.
"""

from datetime import UTC, date, datetime, timedelta

from stream_cred.events.record import DAY
from stream_cred.jit.compile import inline

INSTANTS = 2**60  # a revision from this number on is an instant
# Above INSTANTS come the year, month, day and microsecond. Each of the last three has this many
# values.
_MONTH_VALUES = 16
_DAY_VALUES = 32
_CLOCK_VALUES = 2**37


def from_date(day: date) -> int:
    return day.year * 10_000 + day.month * 100 + day.day


def from_moment(moment: datetime) -> int:
    """The revision of an instant, which is taken in UTC if it has a zone. Midnight is its date."""
    if moment.utcoffset() is not None:
        moment = moment.astimezone(UTC)
    seconds = (moment.hour * 60 + moment.minute) * 60 + moment.second
    clock = seconds * 10**6 + moment.microsecond
    if clock == 0:
        return from_date(moment)
    packed_date = (moment.year * _MONTH_VALUES + moment.month) * _DAY_VALUES + moment.day
    return INSTANTS + packed_date * _CLOCK_VALUES + clock


def parts_of(revision: int) -> tuple[int, int]:
    """A revision's whole number or YYYYMMDD, and its microseconds. Revisions compare by these."""
    if revision < INSTANTS:
        return revision, 0
    packed_date, clock = divmod(revision - INSTANTS, _CLOCK_VALUES)
    year = packed_date // (_MONTH_VALUES * _DAY_VALUES)
    month = packed_date // _DAY_VALUES % _MONTH_VALUES
    day = packed_date % _DAY_VALUES
    return year * 10_000 + month * 100 + day, clock


parts = inline(parts_of)  # the same, for kernels


def moment_of(revision: int) -> datetime | None:
    """The instant that a revision stands for, or None for a whole number or a date."""
    yyyymmdd, clock = parts_of(revision)
    if not 0 < clock < DAY:
        return None
    midnight = datetime(yyyymmdd // 10_000, yyyymmdd // 100 % 100, yyyymmdd % 100, tzinfo=UTC)
    return midnight + timedelta(microseconds=clock)


def as_given(revision: int) -> int | str:
    """A revision as a user would give it, so that it reads back as the same one."""
    moment = moment_of(revision)
    if moment is None:
        return revision
    return moment.isoformat().removesuffix("+00:00")
