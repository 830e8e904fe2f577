"""Decode one book's messages, and stage their events."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.book import Book
from stream_cred.events.batch import REFUSED, Batch
from stream_cred.events.times import DATES, NO_TIME, PERIODS, STAMP, STAMP_IF_DATED
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.ledger.ledger import Ledger
from stream_cred.messages.decoder import Decoder, MessageBatch
from stream_cred.messages.raw import Messages


def decode(decoder: Decoder, book: Book, messages: Messages) -> MessageBatch:
    expect_dates = book.basis.time_kind == "dates" or NO_TIME not in book.admission.time_kinds
    key_field = "group" if book.basis.levels else "contract_id"
    return decoder.batch(messages, key_field, expect_dates, partial(_contracts_of, book.ledger))


def stage(book: Book, batch: MessageBatch) -> None:
    """Stage the batch. A book's first event settles its kind of time, and a stray one must not."""
    if book.ledger.time_kind != UNDECIDED:
        book.stage(batch)
        return
    allowed = book.admission.time_kinds
    if book.basis.time_kind == "dates":  # the model was fitted to dates
        first_kinds = {DATES} if DATES in allowed else allowed
    else:
        first_kinds = _most_usual_kinds(batch, allowed)
        if first_kinds == {DATES}:
            batch.time_kind[batch.time_kind == STAMP_IF_DATED] = STAMP
    book.stage(batch, first_kinds)


def _most_usual_kinds(batch: Batch, allowed: set[int]) -> set[int]:
    """The allowed kinds of time under which most of the batch's events would be accepted.

    An event without a time has its message's timestamp: as a STAMP if the model expects dates, and
    otherwise as a STAMP_IF_DATED, which suits a book without times too.
    """
    kinds = batch.time_kind[(batch.verdict != REFUSED) & ~batch.void]
    counts = np.bincount(kinds, minlength=STAMP + 1)
    accepted = {
        NO_TIME: counts[NO_TIME] + counts[STAMP_IF_DATED],
        PERIODS: counts[PERIODS],
        DATES: counts[DATES] + counts[STAMP],
    }
    if counts[DATES]:
        accepted[DATES] += counts[STAMP_IF_DATED]
    most = max(accepted[kind] for kind in allowed)
    return {kind for kind in allowed if accepted[kind] == most}


def _contracts_of(ledger: Ledger, event_ids: list[str]) -> dict[str, str]:
    """The contract that last had each of these ids. It looks through the whole book."""
    all_ids = ledger.event_ids(slice(0, ledger.size))
    is_wanted = pc.is_in(all_ids, pa.array(event_ids, all_ids.type))
    entries = pc.indices_nonzero(is_wanted).to_numpy()
    contracts = ledger.contracts.names(ledger.records(entries)["contract"])
    return dict(zip(all_ids.take(entries).to_pylist(), contracts.to_pylist(), strict=True))
