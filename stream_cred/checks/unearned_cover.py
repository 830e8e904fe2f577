"""A sign of a live book: cover for days after today, or after the log's latest loss.

Cover is spread evenly over its days. A policy term says how many those are, and any other row of
cover is taken to last one period.
"""

import math
import time
from collections.abc import Iterator
from datetime import date

import numpy as np

from stream_cred.checks.check import Check, Destination, EntryBatch
from stream_cred.checks.codes import Code
from stream_cred.checks.live_book import live_book
from stream_cred.errors import Finding
from stream_cred.events.batch import ReadBatch
from stream_cred.events.days import OPEN, day_of
from stream_cred.events.record import DAY, MONTHS, Record
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.ledger.known import MILLISECOND

_SHARE_AFTER_TODAY = 0.05  # of the exposure; less does little to the premiums
_SHARE_AFTER_LAST_LOSS = 0.01
_CLAIMS_MISSED = 10  # so many claims do not fail to come by luck
_CONTRACTS_SAMPLED = 1024  # whose rows show how long a row's cover lasts
_SHORT_GAP = 0.6  # of a period, between one row of a contract's cover and the next
_LONGEST_PERIOD = 366  # days

_EXTENT = np.dtype([("first_day", "i8"), ("end_day", "i8")])  # the second is the day after the last
_SEEN = np.dtype(
    [
        ("claims", "i8"),  # rows with an amount or a count, and no exposure
        ("last_loss", "i8"),  # the day of the latest
        ("loss_before", "i8"),  # the latest day with a claim before that
        ("short_gaps", "i8"),
        ("long_gaps", "i8"),
    ]
)


class DailyCover:
    """The exposure that the whole log earns on each day."""

    def __init__(self) -> None:
        # By day, how much more is earned than on the day before. Pages that stay zero cost nothing.
        self.changes = np.zeros(OPEN + _LONGEST_PERIOD + 1)
        self.extent = np.array([(OPEN, 0)], _EXTENT)
        self.has_terms = False

    def share_after(self, day: int) -> float:
        """The share of the exposure that is earned after this day. Without any, it is 0."""
        first_day, end_day = self.extent.item()
        daily = self.changes[first_day:end_day].cumsum()
        if daily.sum() <= 0:
            return 0.0
        return daily[max(day + 1 - first_day, 0) :].sum() / daily.sum()


@inline
def _add_cover(changes: Floats, extent: Record, first_day: int, end_day: int, daily: float) -> None:
    changes[first_day] += daily
    changes[end_day] -= daily
    extent["first_day"] = min(extent["first_day"], first_day)
    extent["end_day"] = max(extent["end_day"], end_day)


@kernel
def _add_terms(changes: Floats, extent: Array, events: Array, ends: Floats, as_of: float) -> None:
    for i in range(len(events)):
        start = events[i]["time"]
        daily = events[i]["exposure"] / (ends[i] - start) * DAY
        if not math.isnan(daily) and start <= as_of:
            last_day = day_of(min(ends[i] - MILLISECOND, as_of))
            _add_cover(changes, extent[0], day_of(start), last_day + 1, daily)


class PolicyTerms(Check[ReadBatch]):
    """Gathers terms for `UnearnedCover` as they are read, since staging cuts them into pieces."""

    def __init__(self, book: Destination, cover: DailyCover) -> None:
        self._as_of = book.as_of
        self._cover = cover

    def add(self, batch: ReadBatch) -> None:
        if batch.term_end is not None:
            cover = self._cover
            cover.has_terms = True
            _add_terms(cover.changes, cover.extent, batch.records, batch.term_end, self._as_of)

    def findings(self) -> Iterator[Finding]:
        return iter(())


@inline
def _note_claim(seen: Record, day: int) -> None:
    seen["claims"] += 1
    if day > seen["last_loss"]:
        seen["loss_before"] = seen["last_loss"]
        seen["last_loss"] = day
    elif seen["loss_before"] < day < seen["last_loss"]:
        seen["loss_before"] = day


@inline
def _note_gap(seen: Record, previous_start: int, start: int, period_days: int) -> None:
    if previous_start and previous_start != start:
        if abs(start - previous_start) < _SHORT_GAP * period_days:
            seen["short_gaps"] += 1
        else:
            seen["long_gaps"] += 1


@kernel
def _add_events(
    changes: Floats,
    extent: Array,
    totals: Array,
    latest_starts: Array,
    events: Array,
    are_live: Array,
    as_of: float,
    period_days: int,
    takes_cover: bool,
) -> None:
    seen = totals[0]
    for i in range(len(events)):
        event = events[i]
        has_total = not (math.isnan(event["amount"]) and math.isnan(event["count"]))
        has_exposure = abs(event["exposure"]) > 0
        # A row with both is a period's finished experience, and one with neither says nothing.
        if has_total == has_exposure or not (are_live[i] and event["time"] <= as_of):
            continue
        day = day_of(event["time"])
        if has_total:
            _note_claim(seen, day)
        elif takes_cover:
            _add_cover(changes, extent[0], day, day + period_days, event["exposure"] / period_days)
            row = event["contract"]
            if row < len(latest_starts):
                _note_gap(seen, latest_starts[row], day, period_days)
                latest_starts[row] = day


class UnearnedCover(Check[EntryBatch]):
    def __init__(self, book: Destination, cover: DailyCover) -> None:
        self._book = book
        self._cover = cover
        self._seen = np.zeros(1, _SEEN)
        self._latest_starts = np.zeros(_CONTRACTS_SAMPLED, np.int64)  # of each contract's cover

    def add(self, batch: EntryBatch) -> None:
        if not self._book.dated:
            return
        period_days = 365 * MONTHS[self._book.basis.period] // 12
        takes_cover = not self._cover.has_terms  # or their pieces would count a second time
        _add_events(
            self._cover.changes,
            self._cover.extent,
            self._seen,
            self._latest_starts,
            batch.events,
            batch.are_live,
            self._book.as_of,
            period_days,
            takes_cover,
        )

    def findings(self) -> Iterator[Finding]:
        seen = self._seen[0]
        # Rows that come more often than once a period, say each month, are what has been earned.
        is_earned = seen["short_gaps"] > seen["long_gaps"]
        if is_earned or self._book.basis.target == "severity":
            return
        sign = self._cover_after_today() or self._cover_after_last_loss()
        if sign:
            yield live_book(Code.UNEARNED_COVER, sign)

    def _cover_after_today(self) -> str | None:
        today = day_of(time.time() * 1e6)
        share = self._cover.share_after(today)
        if share >= _SHARE_AFTER_TODAY:
            return f"{share:.0%} of its exposure is cover for days after today"
        return None

    def _cover_after_last_loss(self) -> str | None:
        seen = self._seen[0]
        # Claims may be dated by month or by year, so they are given one more such step.
        step = seen["last_loss"] - seen["loss_before"]
        share = self._cover.share_after(seen["last_loss"] + step)
        if share >= _SHARE_AFTER_LAST_LOSS and seen["claims"] * share >= _CLAIMS_MISSED:
            last = date.fromordinal(seen["last_loss"])
            return f"{share:.0%} of its exposure is cover for days after its latest loss, on {last}"
        return None
