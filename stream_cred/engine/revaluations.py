"""How a journal keeps revaluations: among its positions, each under its day."""

from collections.abc import Mapping

from stream_cred.engine.arguments import needs_valuation, read_valuation_day
from stream_cred.engine.book import Book
from stream_cred.errors import InputError, quoted
from stream_cred.events.days import day_of, read_day, show_day
from stream_cred.events.times import Time
from stream_cred.ledger.ledger import Revaluation

_PREFIX = "valued "


def position_for(book: Book, date: Time) -> dict[str, str]:
    """The position that says the feed is complete up to this day. An earlier day needs none."""
    day = read_valuation_day("date", date, book.basis.calendar)
    if not book.basis.valuation:
        raise needs_valuation("revalue")
    if day <= book.valuation_day:
        return {}
    now = book.ledger.now()
    if day > day_of(now):
        raise InputError(
            f"date: {quoted(date)} is after today, {show_day(day_of(now))} in UTC, so the feed "
            "cannot be complete up to it. Give today or an earlier day."
        )
    return {_PREFIX + show_day(day): str(now)}


def has_revaluation(positions: Mapping[str, str]) -> bool:
    return any(key.startswith(_PREFIX) for key in positions)


def revalue_by(book: Book, positions: Mapping[str, str]) -> None:
    """Give a book the revaluations among all its positions."""
    revaluations = [
        Revaluation(int(positions[key]), read_day(key.removeprefix(_PREFIX)))
        for key in sorted(key for key in positions if key.startswith(_PREFIX))
    ]
    tomorrow = day_of(book.ledger.now()) + 1  # one for a later day was made by a wrong clock
    book.revalue(each for each in revaluations if each.day <= tomorrow)
