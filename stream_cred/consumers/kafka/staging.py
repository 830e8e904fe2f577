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
    """A book's first event settles its kind of time, and a stray one must not."""
    if book.ledger.time_kind == UNDECIDED:
        book.stage(batch, _first_kinds(book, batch))
    else:
        book.stage(batch)


def _first_kinds(book: Book, batch: Batch) -> set[int]:
    """Dates if the model was fitted to dates, and otherwise what most of the batch can have."""
    kinds = batch.time_kind[(batch.verdict != REFUSED) & ~batch.void]
    count, allowed = np.bincount(kinds, minlength=STAMP + 1), book.admission.time_kinds
    if book.basis.time_kind == "dates":
        return {DATES} & allowed or allowed
    takers = {NO_TIME: count[NO_TIME] + count[STAMP_IF_DATED], PERIODS: count[PERIODS]}
    takers[DATES] = count[STAMP] + count[DATES] + (count[STAMP_IF_DATED] if count[DATES] else 0)
    most = max(takers[kind] for kind in allowed)
    best = {kind for kind in allowed if takers[kind] == most}
    if best == {DATES}:
        batch.time_kind[batch.time_kind == STAMP_IF_DATED] = STAMP
    return best


def _contracts_of(ledger: Ledger, event_ids: list[str]) -> dict[str, str]:
    """The contract that last had each of these ids. It looks through the whole book."""
    ids = ledger.event_ids(slice(0, ledger.size))
    found = pc.indices_nonzero(pc.is_in(ids, pa.array(event_ids, ids.type))).to_numpy()
    contracts = ledger.contracts.names(ledger.records(found)["contract"])
    return dict(zip(ids.take(found).to_pylist(), contracts.to_pylist(), strict=True))
