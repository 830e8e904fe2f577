"""Stage several lists of events for one commit. Each is taken whole, or refused by itself."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from stream_cred.engine.book import Book
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import Calendar
from stream_cred.events.event import Event, check_event

Events: TypeAlias = Sequence[Mapping[str, Any]]
Staged: TypeAlias = list[tuple[str, int, int]]  # each event's contract, verdict and contract's row
_FIELDS = frozenset(Event._fields)


def stage_each(book: Book, lists: Sequence[Events]) -> list[Staged | InputError]:
    outcomes: dict[int, Staged | InputError] = {}
    while len(outcomes) < len(lists):
        for place, events in enumerate(lists):
            if place in outcomes:
                continue
            size = book.ledger.size
            outcomes[place] = _stage(book, events)
            if isinstance(outcomes[place], InputError) and book.ledger.size > size:
                book.discard()  # which takes back the good lists too, so they are staged again
                outcomes = {at: own for at, own in outcomes.items() if isinstance(own, InputError)}
                break
    return [outcomes[place] for place in range(len(lists))]


def _stage(book: Book, events: Events) -> Staged | InputError:
    checked, staged, calendar = list[Event](), Staged(), book.model._calendar
    try:
        for event in events:  # all first, since most faults then leave nothing to take back
            checked.append(event_of(event, calendar))
        for own in checked:
            staged.append((own.contract_id, *book.stage_one(own)))
    except InputError as error:
        error._item = len(staged if len(checked) == len(events) else checked)  # noqa: SLF001
        return error.with_traceback(None)
    return staged


def event_of(fields: Any, calendar: Calendar) -> Event:
    if not isinstance(fields, Mapping):
        raise InputError(f"An event must be an object of fields, and not {quoted(fields)}.")
    if not _FIELDS.issuperset(fields):
        name = quoted(next(name for name in fields if name not in _FIELDS))
        raise InputError(f"{name} is not a field. The fields are {', '.join(Event._fields)}.")
    return check_event(tuple(map(fields.get, Event._fields)), calendar)
