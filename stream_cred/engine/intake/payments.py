"""Payment transactions: the rows of one claim add up to one event."""

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.events.batch import REFUSED, SUMMED, ReadBatch
from stream_cred.events.event import MAX_NUMBER
from stream_cred.jit.compile import Array


def stage_payments(book: Book, batch: ReadBatch) -> None:
    """A claim's first row here takes the sum, with what the book already holds, as a revision.
    The claim's time is its earliest, and its revision counts its payments.
    """
    batch.refuse("event_id", ~batch.has_id(), "does not say which claim the payment is for")
    book.ledger.locate(batch)
    held = book.ledger.holders(batch)
    ended = book.ledger.entries.notes["ended"][held]
    batch.refuse("event_id", (held >= 0) & (ended > 0), "is a claim that was voided")
    batch.refuse("time", _is_odd_kind(batch), "is not of the same kind as the other times")
    rows = np.flatnonzero(batch.verdict == 0)
    assert batch.event_id is not None
    ids = batch.event_id.take(rows).dictionary_encode().indices.to_numpy()
    keys = batch.records["contract"][rows].astype(np.int64) << 32 | ids
    claims = pa.array(keys).dictionary_encode().indices.to_numpy()
    firsts = rows[np.unique(claims, return_index=True)[1]]
    _add_up(book, batch, rows, claims, firsts, held[firsts])
    batch.verdict[rows], batch.verdict[firsts] = SUMMED, 0
    too_large = firsts[np.abs(batch.records["amount"][firsts]) > MAX_NUMBER]
    batch.refuse("amount", too_large, "makes its claim's total pass the limit of 1e15")
    book.stage(batch)
    lost = rows[batch.verdict[firsts][claims] == REFUSED]
    batch.refuse("event_id", lost, "is a claim whose first payment here was refused")


def _is_odd_kind(batch: ReadBatch) -> Array:
    kinds = batch.time_kind[(batch.verdict == 0) & (batch.time_kind > 0)]
    return (batch.time_kind > 0) & (batch.time_kind != (kinds[0] if len(kinds) else 0))


def _add_up(
    book: Book, batch: ReadBatch, rows: Array, claims: Array, firsts: Array, held: Array
) -> None:
    records, is_held = batch.records, held >= 0
    before = book.ledger.entries.records[held]
    batch.lone_amounts[np.setdiff1d(rows, firsts)] = False  # a later recovery is not a claim
    for field, gather in (("time", np.fmin), ("count", np.fmax)):
        values = np.where(is_held, before[field], np.nan)
        gather.at(values, claims, records[field][rows])
        records[field][firsts] = values
    kinds = np.zeros(len(firsts), np.uint8)
    np.maximum.at(kinds, claims, batch.time_kind[rows])
    batch.time_kind[firsts] = kinds
    paid = np.bincount(claims, np.nan_to_num(records["amount"][rows]), len(firsts))
    records["amount"][firsts] = paid + np.nan_to_num(before["amount"]) * is_held
    earlier = book.ledger.entries.notes["revision"][held] * is_held
    batch.revision[firsts] = earlier + np.bincount(claims, minlength=len(firsts))
