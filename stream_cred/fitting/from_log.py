"""Read a log for a fit."""

from stream_cred.engine.book import Book
from stream_cred.errors import InputError
from stream_cred.events.times import KINDS
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.unfitted import Unfitted


def experience_of(book: Book, plan: Unfitted, as_of: float | None = None) -> Experience:
    events, ledger = book.live_events(plan, as_of), book.ledger
    if not len(events):
        raise InputError(f"There are no events{'' if as_of is None else ' by then'} to fit to.")
    codes = ledger.entries.groups["group"][: ledger.contracts.size]
    groups = ledger.labels_of(codes) if codes.any() else None
    return Experience(events, ledger.contracts.names(), KINDS[ledger.time_kind], groups)
