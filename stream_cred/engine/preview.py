"""The quote that an event would give, from a small copy of the book that then is thrown away."""

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.erase import copy_of
from stream_cred.engine.quote import Quote
from stream_cred.errors import InputError
from stream_cred.events.batch import STATUSES
from stream_cred.events.event import Event


def preview(book: Book, event: Event) -> Quote:
    row = book.ledger.contracts.find(event.contract_id)
    try:
        book.stage_one(event)  # the book itself says whether it is refused, and why
        day = book.source.day_with_staged()
    finally:
        book.discard()
    if book.history:
        return _quote_after(event, _copy_of_events(book, row, event.group, day), book)
    quote = _quote_after(event, _copy_of_state(book, row), book)
    if row >= 0:
        quote.events += int(book.ledger.live_counts()[row])
    return quote


def _quote_after(event: Event, copy: Book, original: Book) -> Quote:
    copy.span.take_over(original.span)
    verdict, row = copy.stage_one(event)
    if copy.ledger.size > copy.ledger.linked:
        copy.ledger.accept()
        copy.commit()
    return copy.quote(event.contract_id, row, STATUSES[verdict])


def _copy_of_events(book: Book, row: int, group: str | None, valuation_day: int) -> Book:
    """A book of the events that the contract's quote rests on."""
    rows = np.array([row] if row >= 0 else [], np.int32)
    if book.basis.levels:
        rows = book.ledger.with_relatives(rows, group)
    copy = copy_of(book, np.sort(book.ledger.entries_of(rows)), book.models)
    copy.revalue([(0, valuation_day)])
    return copy


def _copy_of_state(book: Book, row: int) -> Book:
    """Without history a contract is all in its state. It will be the copy's first."""
    if book.basis.levels or book.basis.tariff:
        raise InputError("Under a hierarchy or a tariff, preview needs an engine with history.")
    copy = Book(book.models, history=False)
    if row >= 0:
        copy.projection.copy_state(book.projection, row, 0)
    return copy
