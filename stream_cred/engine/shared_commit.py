"""Stage several lists of events for one commit. Each is taken whole, or refused by itself."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from stream_cred.engine.book import Book
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import Calendar
from stream_cred.events.event import Event, check_event

Events: TypeAlias = Sequence[Mapping[str, Any]]
_FIELDS = frozenset(Event._fields)


class Staged(NamedTuple):
    contract_id: str
    verdict: int
    row: int  # of the contract


def stage_each(book: Book, lists: Sequence[Events]) -> list[list[Staged] | InputError]:
    """For each list, what became of its events, or the error that refused it."""
    errors: dict[int, InputError] = {}
    staged = _stage_all(book, lists, errors)
    while staged is None:
        book.discard()  # which takes back the good lists too, so they are staged again
        staged = _stage_all(book, lists, errors)
    return [errors[place] if place in errors else staged[place] for place in range(len(lists))]


def _stage_all(
    book: Book, lists: Sequence[Events], errors: dict[int, InputError]
) -> dict[int, list[Staged]] | None:
    """Stage the lists that are not yet in `errors`, and add to those. Returns None as soon as a
    refused list leaves some of its events staged.
    """
    staged = {}
    for place, events in enumerate(lists):
        if place in errors:
            continue
        size = book.ledger.size
        try:
            staged[place] = _stage(book, events)
        except InputError as error:
            errors[place] = error.with_traceback(None)
            if book.ledger.size > size:
                return None
    return staged


def _stage(book: Book, events: Events) -> list[Staged]:
    """All are checked before any is staged, since most faults then leave nothing to take back."""
    checked = []
    staged = []
    place = 0
    try:
        for place, fields in enumerate(events):  # noqa: B007
            checked.append(event_of(fields, book.basis.calendar))
        for place, event in enumerate(checked):  # noqa: B007
            staged.append(Staged(event.contract_id, *book.stage_one(event)))
    except InputError as error:
        error._item = place  # noqa: SLF001
        raise
    return staged


def event_of(fields: Any, calendar: Calendar) -> Event:
    if not isinstance(fields, Mapping):
        raise InputError(f"An event must be an object of fields, and not {quoted(fields)}.")
    if not _FIELDS.issuperset(fields):
        name = quoted(next(name for name in fields if name not in _FIELDS))
        raise InputError(f"{name} is not a field. The fields are {', '.join(Event._fields)}.")
    return check_event(tuple(map(fields.get, Event._fields)), calendar)
