"""Payment transactions: the rows of one claim add up to one event.

The sum of a claim's payments, with what the book already holds, is staged as a revision. With
`reported`, the claim gets a version for each day on which its total changed. Its time is its
earliest. Its first row in a batch takes the verdict, and the others are SUMMED.
"""

import math
from functools import partial

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.events.batch import APPLIED, KNOWN, REFUSED, SUMMED, Batch, Fault, ReadBatch
from stream_cred.events.columns import is_present
from stream_cred.events.days import EPOCH
from stream_cred.events.event import MAX_NUMBER
from stream_cred.events.record import DAY
from stream_cred.events.times import DATES, NO_TIME
from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.ledger.identity import EARLY_REPORT
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.refusals import WRONG_DAYS

_NUMBERS = ("time", "amount", "count")
_NEVER = np.iinfo(np.int64).max  # as a day
# A step in a claim's history: a payment, or a version of the claim.
_STEP = np.dtype(
    [
        ("claim", "i8"),  # its number within the batch
        ("day", "i8"),  # on which it became known, or 0
        ("is_held", "?"),  # a version that the book holds, whose amount is the total until then
        ("time", "f8"),
        ("amount", "f8"),
        ("count", "f8"),
        ("revision", "i8"),
    ],
    align=True,
)


def stage_payments(book: Book, batch: ReadBatch) -> None:
    marks = batch.marks("event_id")
    if marks is None:
        _stage_claims(book, batch)
        return

    # A row whose id is a mark for no value belongs with no other, so is a claim by itself. The two
    # kinds of row are staged in turn, each while the other is hidden as KNOWN.
    is_good = batch.verdict == APPLIED
    is_whole_claim = is_good & is_present(marks)
    is_payment = is_good & ~is_whole_claim
    batch.verdict[is_payment] = KNOWN
    book.stage(batch)
    verdicts = batch.verdict[is_whole_claim]
    contracts = batch.records["contract"][is_whole_claim]

    batch.verdict[is_whole_claim] = KNOWN
    batch.verdict[is_payment] = APPLIED
    _stage_claims(book, batch)
    batch.verdict[is_whole_claim] = verdicts
    batch.records["contract"][is_whole_claim] = contracts


def _stage_claims(book: Book, batch: ReadBatch) -> None:
    ledger = book.ledger
    ledger.locate(batch)
    holders = ledger.holders(batch)
    _refuse_bad_payments(batch, ledger, holders)
    rows = np.flatnonzero(batch.verdict == APPLIED)
    if not len(rows):
        return

    claims = _number_claims(batch, rows)
    first_rows = rows[np.unique(claims, return_index=True)[1]]  # of each claim
    payments = _payments(batch, rows, claims)
    steps = np.concatenate([*_held_versions(ledger, holders[first_rows], payments), payments])
    steps = steps[np.lexsort((steps["day"], steps["claim"]))]
    version_count = _add_up(steps)
    versions = steps[:version_count]

    origins = first_rows[versions["claim"]]
    time_kind = batch.time_kind[rows].max() or max(ledger.time_kind, NO_TIME)
    staged = _as_batch(batch, versions, origins, time_kind)
    _stage_whole_claims(book, staged, origins)
    _copy_verdicts(staged, origins, batch)

    # Each claim's first row stands for it from here on, with its latest total.
    batch.records["amount"][origins] = versions["amount"]
    is_first = np.zeros(len(batch), bool)
    is_first[first_rows] = True
    batch.lone_amounts[~is_first] = False  # a later recovery is not a claim
    batch.verdict[rows[~is_first[rows]]] = SUMMED
    is_claim_refused = batch.verdict[first_rows] == REFUSED
    batch.refuse(
        "event_id",
        rows[is_claim_refused[claims]],
        "is a claim whose first payment here was refused",
    )


def _refuse_bad_payments(batch: ReadBatch, ledger: Ledger, holders: Array) -> None:
    batch.refuse("event_id", ~batch.has_id(), "does not say which claim the payment is for")

    held = np.flatnonzero(holders >= 0)
    batch.refuse("event_id", held[ledger.are_voids(holders[held])], "is a claim that was voided")

    has_time = batch.time_kind != NO_TIME
    kinds = batch.time_kind[has_time & (batch.verdict == APPLIED)]
    if len(kinds):
        is_other_kind = has_time & (batch.time_kind != kinds[0])
        batch.refuse("time", is_other_kind, "is not of the same kind as the other times")

    if "reported" in batch.layout:
        is_early = (batch.reported > 0) & (batch.reported < _days(batch))
        batch.refuse("reported", is_early, WRONG_DAYS[EARLY_REPORT])


def _days(batch: Batch) -> Array:
    """The day of each row's time, or 0 if that is no date."""
    days = np.nan_to_num(batch.records["time"] // DAY).astype(np.int64) + EPOCH
    return np.where(batch.time_kind == DATES, days, 0)


def _number_claims(batch: ReadBatch, rows: Array) -> Array:
    """For each of these rows, a number from 0 for its contract and event id."""
    assert batch.event_id is not None
    ids = batch.event_id.take(rows).dictionary_encode().indices.to_numpy()
    contracts = batch.records["contract"][rows].astype(np.int64)
    return pa.array((contracts << 32) | ids).dictionary_encode().indices.to_numpy()


def _payments(batch: ReadBatch, rows: Array, claims: Array) -> Array:
    steps = np.zeros(len(rows), _STEP)
    steps["claim"] = claims
    for field in _NUMBERS:
        steps[field] = batch.records[field][rows]
    if "reported" in batch.layout:
        steps["day"] = np.where(batch.reported, batch.reported, _days(batch))[rows]
    return steps


def _held_versions(ledger: Ledger, holders: Array, payments: Array) -> list[Array]:
    """The book's versions that the payments add to, as steps. `holders` has each claim's highest.

    They are the version that counted on the day of the claim's first new payment, and those that
    counted later, which must be stated again. All claims go down their versions together.
    """
    first_paid = np.full(len(holders), _NEVER)
    np.minimum.at(first_paid, payments["claim"], payments["day"])
    hidden_from = np.full(len(holders), _NEVER)  # the first day on which a higher version counted

    found = []
    claims = np.flatnonzero(holders >= 0)
    entries = holders[claims]
    while len(claims):
        days = ledger.reported_days(entries)
        has_counted = days < hidden_from[claims]
        hidden_from[claims[has_counted]] = days[has_counted]
        is_later = (days > first_paid[claims]) & (first_paid[claims] > 0)

        steps = np.zeros(len(claims), _STEP)
        steps["claim"] = claims
        steps["day"] = np.where(is_later, days, 0)  # 0 puts it before every payment
        steps["is_held"] = True
        steps["revision"] = ledger.revisions(holders[claims])
        events = ledger.records(entries)
        for field in _NUMBERS:
            steps[field] = events[field]
        found.append(steps[has_counted])

        earlier = ledger.earlier_versions(entries)
        goes_on = is_later & (earlier >= 0)
        claims = claims[goes_on]
        entries = earlier[goes_on]
    return found


@inline
def _add_up_claim(steps: Array, start: int, stop: int, written: int) -> int:
    """Write the new versions of one claim after the `written`. Returns how many there then are."""
    revision = 0
    for i in range(start, stop):
        revision = max(revision, steps[i]["revision"])

    held_total = 0.0
    paid = 0.0
    time = math.nan
    count = math.nan
    has_changed = False  # versions from before the first payment stay as they are
    for i in range(start, stop):
        step = steps[i]
        amount = 0.0 if math.isnan(step["amount"]) else step["amount"]
        if step["is_held"]:
            held_total = amount
        else:
            paid += amount
            has_changed = True
        time = np.fmin(time, step["time"])
        count = np.fmax(count, step["count"])
        if not has_changed:
            continue
        revision += 1
        is_last_of_day = i + 1 == stop or steps[i + 1]["day"] != step["day"]
        if is_last_of_day:
            version = steps[written]
            version["claim"] = step["claim"]
            version["day"] = step["day"]
            version["revision"] = revision
            version["time"] = time
            version["amount"] = paid + held_total
            version["count"] = count
            written += 1
    return written


@kernel
def _add_up(steps: Array) -> int:
    """Turn steps, in order of claim and day, into the claims' new versions. Returns how many.

    The versions are written over the first steps, each of which has been read by then.
    """
    written = 0
    start = 0
    while start < len(steps):
        stop = start + 1
        while stop < len(steps) and steps[stop]["claim"] == steps[start]["claim"]:
            stop += 1
        written = _add_up_claim(steps, start, stop, written)
        start = stop
    return written


def _as_batch(payments: ReadBatch, versions: Array, origins: Array, time_kind: int) -> Batch:
    """The versions as events. `origins` has, for each, its claim's first row among the payments."""
    batch = Batch(payments.contract_id.take(origins))
    for field in ("event_id", "group", "factors"):
        column = getattr(payments, field)
        if column is not None:
            setattr(batch, field, column.take(origins))
    for field in _NUMBERS:
        batch.records[field] = versions[field]
    batch.records["exposure"] = np.nan
    batch.time_kind[~np.isnan(versions["time"])] = time_kind
    batch.revision[:] = versions["revision"]
    batch.reported[:] = versions["day"]
    return batch


def _stage_whole_claims(book: Book, versions: Batch, origins: Array) -> None:
    """Stage the versions, but none of a claim that has one which the book would refuse."""
    too_large = np.abs(versions.records["amount"]) > MAX_NUMBER
    versions.refuse("amount", too_large, "makes its claim's total pass the limit of 1e15")
    book.admission.refuse_rows(versions)
    refused_claims = origins[versions.verdict == REFUSED]
    versions.skip(np.isin(origins, refused_claims))
    book.stage(versions)


def _copy_verdicts(versions: Batch, origins: Array, payments: ReadBatch) -> None:
    """Give each claim's first row the refusal of any of its versions, or the first's verdict."""
    for fault in versions.faults:
        rows, places = np.unique(origins[fault.rows], return_index=True)
        payments.refuse(fault.field, rows, partial(_reason, fault, rows, fault.rows[places]))
    rows, first_versions = np.unique(origins, return_index=True)
    is_good = payments.verdict[rows] != REFUSED
    payments.verdict[rows[is_good]] = versions.verdict[first_versions[is_good]]


def _reason(fault: Fault, rows: Array, versions: Array, row: int) -> str:
    """Why a row is refused. `versions` has the version at fault for each of the sorted `rows`."""
    if isinstance(fault.reason, str):
        return fault.reason
    return fault.reason(int(versions[rows.searchsorted(row)]))
