"""The quote that an event would give, from a small copy of the book that then is thrown away."""

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.changes import with_relatives
from stream_cred.engine.erase import copy_of
from stream_cred.engine.quote import Quote
from stream_cred.errors import InputError
from stream_cred.events.batch import STATUSES
from stream_cred.events.event import Event
from stream_cred.jit.compile import Array


def preview(book: Book, event: Event) -> Quote:
    ledger, row = book.ledger, book.ledger.contracts.find(event.contract_id)
    try:
        book.stage_one(event)  # the book itself says whether it is refused, and why
        day = book.day_with_staged()
    finally:
        book.discard()
    rows = np.array([row] if row >= 0 else [], np.int32)
    if book.history:
        entries = ledger.entries_of(with_relatives(book, rows, event.group))
        copy = copy_of(book, np.sort(entries), book.models)
        copy.revalue([(0, day)])
    else:
        copy = _copy_of_states(book, rows)
    copy.span.take_over(book.span)
    verdict, row = copy.stage_one(event)
    if copy.ledger.size > copy.ledger.linked:
        copy.ledger.accept()
        copy.fold()
    return copy.quote(event.contract_id, row, STATUSES[verdict])


def _copy_of_states(book: Book, rows: Array) -> Book:
    """Without history a contract is all in its state. It will be the copy's row 0."""
    if book.recursion.levels or book.model.tariff:
        raise InputError("Under a hierarchy or a tariff, preview needs an engine with history.")
    copy = Book(book.models, history=False)
    for row in rows.tolist():
        copy.ledger.entries.contracts[0]["live"] = book.ledger.live[row]
        for own, theirs in zip(copy.states.parts, book.states.parts, strict=True):
            own.table.rows[0] = theirs.table.rows[row]
    return copy
