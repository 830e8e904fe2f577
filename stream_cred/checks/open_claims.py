"""Two signs of a live book: its latest claims are still being revised, or still being reported."""

from collections.abc import Iterator
from datetime import date

import numpy as np

from stream_cred.checks.check import Check, Destination, EntryBatch
from stream_cred.checks.codes import Code
from stream_cred.checks.live_book import live_book
from stream_cred.errors import Finding
from stream_cred.events.days import day_of
from stream_cred.events.record import Periods, period_number, show_period
from stream_cred.jit.compile import Array, kernel

_FEWER_REVISIONS = 0.6  # for each claim of the last year, as a share of those of earlier years
_REVISIONS_MISSED = 10  # so many do not fail to come by luck
_REPORTING_DAYS = 180  # a closed book has reports that came longer than this after its last loss
_YEARS = 10_000
_VERSIONS = np.dtype([("live", "i8"), ("replaced", "i8")])  # of the claims of one year of loss
_LATEST = np.dtype([("loss", "i8"), ("report", "i8")])  # days


@kernel
def _add(
    versions: Array,
    latest_days: Array,
    events: Array,
    are_live: Array,
    reported: Array,
    as_of: float,
    years: Periods,
) -> None:
    latest = latest_days[0]
    for i in range(len(events)):
        event = events[i]
        is_claim = abs(event["amount"]) > 0 or abs(event["count"]) > 0
        if not (is_claim and event["time"] <= as_of):
            continue
        year = int(period_number(event["time"], True, years))
        if are_live[i]:
            versions[year]["live"] += 1
        else:
            versions[year]["replaced"] += 1
        latest["loss"] = max(latest["loss"], day_of(event["time"]))
        latest["report"] = max(latest["report"], reported[i])


class OpenClaims(Check[EntryBatch]):
    def __init__(self, book: Destination) -> None:
        self._book = book
        self._years = Periods.of("year", book.basis.calendar.year_start)
        self._versions = np.zeros(_YEARS, _VERSIONS)
        self._latest = np.zeros(1, _LATEST)

    def add(self, batch: EntryBatch) -> None:
        if self._book.dated:
            _add(
                self._versions,
                self._latest,
                batch.events,
                batch.are_live,
                batch.reported_days,
                self._book.as_of,
                self._years,
            )

    def findings(self) -> Iterator[Finding]:
        yield from self._still_developing()
        yield from self._still_being_reported()

    def _still_developing(self) -> Iterator[Finding]:
        years = np.flatnonzero(self._versions["live"])
        if len(years) < 2:
            return
        last = self._versions[years[-1]]
        earlier = self._versions[years[:-1]]
        last_rate = last["replaced"] / last["live"]  # revisions for each claim
        earlier_rate = earlier["replaced"].sum() / earlier["live"].sum()
        missed = (earlier_rate - last_rate) * last["live"]
        if last_rate < _FEWER_REVISIONS * earlier_rate and missed >= _REVISIONS_MISSED:
            year = show_period(years[-1], True, self._years)
            sign = f"the losses of {year} have had fewer revisions than those of earlier years"
            yield live_book(Code.DEVELOPING_CLAIMS, sign)

    def _still_being_reported(self) -> Iterator[Finding]:
        latest = self._latest[0]
        if latest["report"] and latest["report"] - latest["loss"] <= _REPORTING_DAYS:
            sign = f"its reports end on {date.fromordinal(latest['report'])}, soon after its losses"
            yield live_book(Code.UNREPORTED_CLAIMS, sign)
