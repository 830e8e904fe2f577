"""Payment transactions: the rows of one claim add up to one event.

With `reported`, the claim has a version for each day on which its total changed.
"""

import math
from functools import partial

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.events.batch import KNOWN, REFUSED, SUMMED, Batch, Fault, ReadBatch
from stream_cred.events.columns import is_present
from stream_cred.events.days import EPOCH
from stream_cred.events.event import MAX_NUMBER
from stream_cred.events.record import DAY
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, kernel
from stream_cred.ledger.identity import EARLY_REPORT
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.queries import earlier_versions
from stream_cred.ledger.refusals import WRONG_DAYS

# A payment, or with `is_total` a version that the book holds. `day` is when it became known, or 0.
_STEP = np.dtype(
    [
        ("claim", "i8"),
        ("day", "i8"),
        ("is_total", "?"),
        ("time", "f8"),
        ("amount", "f8"),
        ("count", "f8"),
        ("revision", "i8"),
    ],
    align=True,
)


def stage_payments(book: Book, batch: ReadBatch) -> None:
    """The sum of a claim's payments, with what the book already holds, is staged as a revision.
    Its first row here takes the verdict. The claim's time is its earliest.
    """
    if (marks := batch.marks("event_id")) is None:
        return _stage_claims(book, batch)
    # A row whose id is a mark for no value belongs with no other, so is a claim by itself.
    is_open = batch.verdict == 0
    is_alone = is_open & is_present(marks)
    batch.verdict[is_open & ~is_alone] = KNOWN
    book.stage(batch)
    verdicts, contracts = batch.verdict[is_alone], batch.records["contract"][is_alone]
    batch.verdict[is_open] = np.where(is_alone[is_open], KNOWN, 0)
    _stage_claims(book, batch)
    batch.verdict[is_alone], batch.records["contract"][is_alone] = verdicts, contracts
    return None


def _stage_claims(book: Book, batch: ReadBatch) -> None:
    book.ledger.locate(batch)
    held = book.ledger.holders(batch)
    is_voided = held >= 0
    is_voided[is_voided] = book.ledger.are_voids(held[is_voided])
    _refuse_rows(batch, is_voided)
    if not len(rows := np.flatnonzero(batch.verdict == 0)):
        return
    assert batch.event_id is not None
    ids = batch.event_id.take(rows).dictionary_encode().indices.to_numpy()
    keys = batch.records["contract"][rows].astype(np.int64) << 32 | ids
    claims = pa.array(keys).dictionary_encode().indices.to_numpy()
    firsts = rows[np.unique(claims, return_index=True)[1]]
    new = _payments(batch, rows, claims)
    steps = np.concatenate([*_held_totals(book.ledger, held[firsts], new), new])
    steps = steps[np.lexsort((steps["day"], steps["claim"]))]
    steps = steps[: _add_up(steps)]
    _stage(book, batch, steps, firsts[steps["claim"]], batch.time_kind[rows].max())
    is_later = np.ones(len(batch), bool)
    is_later[firsts] = False
    batch.lone_amounts[is_later] = False  # a later recovery is not a claim
    batch.verdict[rows[is_later[rows]]] = SUMMED
    batch.records["amount"][firsts[steps["claim"]]] = steps["amount"]
    lost = rows[batch.verdict[firsts][claims] == REFUSED]
    batch.refuse("event_id", lost, "is a claim whose first payment here was refused")


def _refuse_rows(batch: ReadBatch, is_voided: Array) -> None:
    batch.refuse("event_id", ~batch.has_id(), "does not say which claim the payment is for")
    batch.refuse("event_id", is_voided, "is a claim that was voided")
    kinds = batch.time_kind[(batch.verdict == 0) & (batch.time_kind > 0)]
    is_odd = (batch.time_kind > 0) & (batch.time_kind != (kinds[0] if len(kinds) else 0))
    batch.refuse("time", is_odd, "is not of the same kind as the other times")
    if "reported" in batch.layout:
        is_early = (batch.reported > 0) & (batch.reported < _days(batch))
        batch.refuse("reported", is_early, WRONG_DAYS[EARLY_REPORT])


def _days(batch: Batch) -> Array:
    days = np.nan_to_num(batch.records["time"] // DAY).astype(np.int64) + EPOCH
    return np.where(batch.time_kind == DATES, days, 0)


def _payments(batch: ReadBatch, rows: Array, claims: Array) -> Array:
    steps = np.zeros(len(rows), _STEP)
    steps["claim"] = claims
    for field in ("time", "amount", "count"):
        steps[field] = batch.records[field][rows]
    if "reported" in batch.layout:
        steps["day"] = np.where(batch.reported, batch.reported, _days(batch))[rows]
    return steps


def _held_totals(ledger: Ledger, held: Array, new: Array) -> list[Array]:
    """For each claim, the version that counted on the day of its first new payment, and those that
    counted later, which must be stated again.
    """
    since, ceiling = np.full((2, len(held)), np.iinfo(np.int64).max)
    np.minimum.at(since, new["claim"], new["day"])
    claims, found = np.flatnonzero(held >= 0), []
    versions = held[claims]
    while len(claims):
        days = ledger.reported_days(versions)
        counted = days < ceiling[claims]  # else a higher version hides it
        is_later = (days > since[claims]) & (since[claims] > 0)
        steps = np.zeros(len(claims), _STEP)
        steps["claim"], steps["day"], steps["is_total"] = claims, days * is_later, True
        steps["revision"] = ledger.revisions(held[claims])
        for field in ("time", "amount", "count"):
            steps[field] = ledger.records(versions)[field]
        found.append(steps[counted])
        ceiling[claims[counted]] = days[counted]
        below = earlier_versions(ledger, versions)
        claims, versions = claims[is_later & (below >= 0)], below[is_later & (below >= 0)]
    return found


@kernel
def _add_up(steps: Array) -> int:
    """Turn steps, in order of claim and day, into the claims' new versions. Returns how many."""
    size, start = 0, 0
    while start < len(steps):
        claim, stop, revision = steps[start]["claim"], start, 0
        while stop < len(steps) and steps[stop]["claim"] == claim:
            revision, stop = max(revision, steps[stop]["revision"]), stop + 1
        before, paid, time, count, is_new = 0.0, 0.0, math.nan, math.nan, False
        for i in range(start, stop):
            step = steps[i]
            amount = 0.0 if math.isnan(step["amount"]) else step["amount"]
            before, paid = (amount, paid) if step["is_total"] else (before, paid + amount)
            time, count = np.fmin(time, step["time"]), np.fmax(count, step["count"])
            is_new |= not step["is_total"]
            revision += is_new
            if is_new and (i + 1 == stop or steps[i + 1]["day"] != step["day"]):
                version, size = steps[size], size + 1
                version["claim"], version["day"], version["revision"] = claim, step["day"], revision
                version["time"], version["amount"], version["count"] = time, paid + before, count
        start = stop
    return size


def _stage(book: Book, batch: ReadBatch, steps: Array, firsts: Array, time_kind: int) -> None:
    """Stage the versions. `firsts` has the row of the batch that stands for each."""
    versions = Batch(batch.contract_id.take(firsts))
    for name in ("event_id", "group", "factors"):
        if (column := getattr(batch, name)) is not None:
            setattr(versions, name, column.take(firsts))
    for field in ("time", "amount", "count"):
        versions.records[field] = steps[field]
    versions.records["exposure"] = np.nan
    versions.time_kind[~np.isnan(steps["time"])] = time_kind or max(book.ledger.time_kind, 0)
    versions.revision[:], versions.reported[:] = steps["revision"], steps["day"]
    too_large = np.abs(steps["amount"]) > MAX_NUMBER
    versions.refuse("amount", too_large, "makes its claim's total pass the limit of 1e15")
    book.admission.refuse_rows(versions)
    versions.skip(np.isin(firsts, firsts[versions.verdict == REFUSED]))  # a claim is all or nothing
    book.stage(versions)
    for fault in versions.faults:
        rows, places = np.unique(firsts[fault.rows], return_index=True)
        batch.refuse(fault.field, rows, partial(_reason, fault, rows, places))
    rows, places = np.unique(firsts, return_index=True)
    is_open = batch.verdict[rows] != REFUSED
    batch.verdict[rows[is_open]] = versions.verdict[places[is_open]]


def _reason(fault: Fault, rows: Array, places: Array, row: int) -> str:
    version = int(fault.rows[places[rows.searchsorted(row)]])
    return fault.reason if isinstance(fault.reason, str) else fault.reason(version)
