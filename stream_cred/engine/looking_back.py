"""Read the arguments by which a caller looks at a book's past."""

from functools import partial

import numpy as np

from stream_cred.engine.arguments import read_argument, read_valuation_day
from stream_cred.engine.book import Book
from stream_cred.errors import InputError, counted, quoted, warn
from stream_cred.events.days import day_of, end_of, read_day, show_day
from stream_cred.events.record import DAY
from stream_cred.events.times import DATES, NO_TIME, PERIODS, Time, read_time
from stream_cred.hints import Hint, Option
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.projection.past import Past

_NEEDS = {
    NO_TIME: "its events have no times",
    PERIODS: "it needs a period number",
    DATES: "it needs a date",
}


def read_past(
    book: Book, as_of: Time | None, known_at: Time | None, valued_at: Time | None
) -> Past:
    day = 0
    if valued_at is not None:
        need_history(book, "valued_at")
        day = read_valuation_day("valued_at", valued_at, book.basis.calendar)
    return Past(read_cut(book, as_of), read_known_at(book, known_at), day)


def need_history(book: Book, name: str) -> None:
    if not book.history:
        raise InputError(f"{name} needs the events, and this engine keeps no history.")


def read_as_of(book: Book, as_of: Time) -> tuple[int, float]:
    """The kind and the number of this time, by the book's calendar."""
    return read_argument("as_of", as_of, partial(read_time, calendar=book.basis.calendar))


def read_cut(book: Book, as_of: Time | None) -> float | None:
    """`as_of` in the units of this book's event times."""
    if as_of is None:
        return None
    need_history(book, "as_of")
    kind, time = read_as_of(book, as_of)
    book_kind = book.ledger.time_kind
    if book_kind not in (kind, UNDECIDED):
        cause = _NEEDS[book_kind]
        raise InputError(f"as_of: {quoted(as_of)} cannot cut this book, because {cause}.")
    if book_kind == DATES:
        _warn_of_cut_span(book, as_of, time)
    return time


def _warn_of_cut_span(book: Book, as_of: Time, start: float) -> None:
    """A day or a year stands for its first instant, which is seldom what is meant by it."""
    names_time_of_day = start % DAY or (isinstance(as_of, str) and ":" in as_of)
    if names_time_of_day:
        return
    last_day = read_day(as_of, None, book.basis.calendar)
    times = book.ledger.records()["time"]
    inside = np.flatnonzero((times > start) & (times < end_of(last_day)))
    count = int(np.count_nonzero(book.ledger.are_live(inside)))
    if count:
        span = "day" if last_day == day_of(start) else "span"
        valued_at = Option("valued_at", show_day(last_day))
        hint = Hint(" For the book as it was known at its end, give {}.", valued_at)
        warn(
            f"The cut at {quoted(as_of)} is its first instant, which leaves out "
            f"{counted(count, 'later event')} of that {span}.{hint}"
        )


def read_known_at(book: Book, known_at: Time | None) -> float | None:
    """`known_at` in microseconds since 1970, as times of acceptance are kept."""
    if known_at is None:
        return None
    need_history(book, "known_at")
    kind, time = read_argument("known_at", known_at, read_time)
    if kind != DATES:
        raise InputError(f"known_at: {quoted(known_at)} is not a date or an instant.")
    return time
