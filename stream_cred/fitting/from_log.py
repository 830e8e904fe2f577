"""From a log to what a fit reads: first a book, and then the experience in it."""

from dataclasses import replace
from functools import partial

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import InputError
from stream_cred.events.record import RECORD
from stream_cred.events.times import KINDS, Time
from stream_cred.fitting.valuing import Valuing
from stream_cred.jit.compile import Array, Floats, read_only
from stream_cred.models.base import Model
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.unfitted import Unfitted
from stream_cred.projection.experience import live_events, quotes_after

# A log of so many entries is sorted only if its fit needs that. The last digits of its sums can
# then depend on the order of its rows.
_LARGE = 2**18


def read_for_fit(plan: Unfitted, intake: Intake, as_of: Time | None) -> tuple[Book, float | None]:
    """The log's events in a new book, and `as_of` in the units of their times."""
    journaled = JournaledBook.in_memory(plan)
    journaled.take(intake, as_of)
    return journaled.book, journaled.cut(as_of)


def experience_of(book: Book, plan: Unfitted, as_of: float | None = None) -> Experience:
    """The book's live events up to `as_of`, with each contract's id and group."""
    if plan.valuation:
        return valuing_of(book, plan, as_of, plan.day).experience(plan.target)
    has_cut_terms = book.cut_terms.has_remembered
    if as_of is None and not has_cut_terms and book.ledger.size >= _LARGE and not plan.tariff:
        unordered = _experience(book, read_only(book.ledger.live_records()), None)
        experience = replace(unordered, arrange=partial(live_events, book.ledger, plan._basis))
    else:
        events = live_events(book.ledger, plan._basis, as_of)
        experience = _experience(book, events, book.cut_terms.are_remembered(events))
    if not len(experience.unordered):
        raise InputError(f"There are no events{'' if as_of is None else ' by then'} to fit to.")
    return experience


def valuing_of(
    book: Book, plan: Unfitted, as_of: float | None, day: int, lenient: bool = False
) -> Valuing:
    return Valuing(book, plan, _experience(book, np.empty(0, RECORD), None), as_of, day, lenient)


def _experience(book: Book, events: Array, are_cut: Array | None) -> Experience:
    ledger = book.ledger
    codes = ledger.contract_groups()
    groups = ledger.labels_of(codes) if codes.any() else None

    def quote(model: Model, seen: Array) -> Floats:
        return quotes_after(ledger, model, seen, np.arange(ledger.contracts.size))

    ids, time_kind = ledger.contracts.names(), KINDS[ledger.time_kind]
    return Experience(events, ids, time_kind, groups, are_cut, quote=quote)
