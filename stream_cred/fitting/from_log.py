"""From a log to what a fit reads: first a book, and then the experience in it."""

from dataclasses import replace
from functools import partial

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import InputError
from stream_cred.events.times import KINDS, Time
from stream_cred.fitting.tuning import TUNING
from stream_cred.jit.compile import Array, Floats, read_only
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model
from stream_cred.models.basis import Basis
from stream_cred.models.estimation.experience import Experience
from stream_cred.projection.experience import live_events, quotes_after


def read_for_fit(basis: Basis, intake: Intake, as_of: Time | None) -> tuple[Book, float | None]:
    """The log's events in a new book, and `as_of` in the units of their times."""
    journaled = JournaledBook.for_fit(basis)
    journaled.take(intake, as_of)
    return journaled.book, journaled.cut(as_of)


def experience_as_booked(book: Book, basis: Basis, as_of: float | None) -> Experience:
    """The book's live events up to `as_of`, under no valuation."""
    ledger = book.ledger
    needs_steps = as_of is not None or basis.tariff or book.cut_terms.has_remembered
    if ledger.size >= TUNING.large_log and not needs_steps:
        unordered = experience_of(ledger, read_only(ledger.live_records()))
        experience = replace(unordered, arrange=partial(live_events, ledger, basis))
    else:
        events = live_events(ledger, basis, as_of)
        experience = experience_of(ledger, events, book.cut_terms.are_remembered(events))
    if not len(experience.unordered):
        when = "" if as_of is None else " by then"
        raise InputError(f"There are no events{when} to fit to.")
    return experience


def experience_of(ledger: Ledger, events: Array, are_partial: Array | None = None) -> Experience:
    """These events of a ledger, with each contract's id and group."""
    group_codes = ledger.contract_groups()
    groups = ledger.labels_of(group_codes) if group_codes.any() else None

    def quote(model: Model, folded: Array) -> Floats:
        return quotes_after(ledger, model, folded, np.arange(ledger.contracts.size))

    ids = ledger.contracts.names()
    return Experience(events, ids, KINDS[ledger.time_kind], groups, are_partial, quote=quote)
