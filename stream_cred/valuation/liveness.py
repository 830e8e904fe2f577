"""Whether a log looks like a live book, whose premiums are too low without a valuation."""

import math
import time
from datetime import date

import numpy as np

from stream_cred.events.days import OPEN, day_of
from stream_cred.events.record import (
    DAY,
    MONTHS,
    Period,
    Periods,
    Target,
    period_number,
    show_period,
)
from stream_cred.jit.compile import Array, Floats, inline, kernel

_SAMPLE = 1024  # contracts whose rows show how long a row's cover lasts
_RECENT = 180  # days: a book is live if nothing was reported longer than this after its last loss
_REMEDY = (
    "Without a valuation all cover counts as earned and all claims as final, which makes premiums "
    "too low. Give --development auto --trend auto, with --until for the last day of cover and "
    "--reported for the day on which a claim became known; or use a model with a valuation."
)
# What is known of the log so far. Claims are rows with a total and no exposure.
_SEEN = np.dtype(
    [
        ("claims", "i8"),
        ("last_claim", "i8"),  # a day, as are the next five
        ("claim_before", "i8"),  # the latest before that
        ("first_cover", "i8"),
        ("end_of_cover", "i8"),
        ("last_loss", "i8"),
        ("last_report", "i8"),
        ("short_gaps", "i8"),  # between a contract's rows of cover: well under a period
        ("long_gaps", "i8"),
    ]
)


@inline
def _note_claim(seen: Array, day: int) -> None:
    seen["claims"] += 1
    if day > seen["last_claim"]:
        seen["last_claim"], seen["claim_before"] = day, seen["last_claim"]
    elif seen["claim_before"] < day < seen["last_claim"]:
        seen["claim_before"] = day


@inline
def _note_cover(seen: Array, changes: Floats, first: int, stop: int, daily: float) -> None:
    changes[first] += daily
    changes[stop] -= daily
    seen["first_cover"] = min(seen["first_cover"], first)
    seen["end_of_cover"] = max(seen["end_of_cover"], stop)


@kernel
def _add(
    events: Array, ended: Array, as_of: float, span: int, sums: tuple[Array, Floats, Array]
) -> None:
    """Cover lasts `span` days. With 0, rows of cover are passed over."""
    seen, changes, starts = sums[0][0], sums[1], sums[2]
    for i in range(len(events)):
        event = events[i]
        has_total = not (math.isnan(event["amount"]) and math.isnan(event["count"]))
        if has_total == (abs(event["exposure"]) > 0) or ended[i] or not event["time"] <= as_of:
            continue
        day, row = day_of(event["time"]), event["contract"]
        if has_total:
            _note_claim(seen, day)
        elif span:
            _note_cover(seen, changes, day, day + span, event["exposure"] / span)
            if row < len(starts):
                if starts[row] and starts[row] != day:
                    seen["short_gaps"] += abs(day - starts[row]) < 0.6 * span
                    seen["long_gaps"] += abs(day - starts[row]) >= 0.6 * span
                starts[row] = day


@kernel
def _add_terms(seen: Array, changes: Floats, terms: tuple[Floats, ...], as_of: float) -> None:
    """Under --as-of, terms are cut after that day."""
    start, end, exposure = terms
    for i in range(len(start)):
        daily = exposure[i] / (end[i] - start[i]) * DAY
        if not math.isnan(daily) and start[i] <= as_of:
            stop = day_of(min(end[i] - 1000, as_of)) + 1
            _note_cover(seen[0], changes, day_of(start[i]), stop, daily)


@kernel
def _add_versions(
    events: Array,
    ended: Array,
    reported: Array,
    as_of: float,
    years: Periods,
    sums: tuple[Array, Floats],
) -> None:
    seen, versions = sums[0][0], sums[1]
    for i in range(len(events)):
        event = events[i]
        if (abs(event["amount"]) > 0 or abs(event["count"]) > 0) and event["time"] <= as_of:
            versions[int(ended[i] != 0), int(period_number(event["time"], True, years))] += 1
            seen["last_loss"] = max(seen["last_loss"], day_of(event["time"]))
            seen["last_report"] = max(seen["last_report"], reported[i])


class Liveness:
    """Takes a dated log piece by piece, and then looks for signs that its book is still open."""

    def __init__(
        self,
        target: Target,
        period: Period,
        as_of: float | None,
        fields: set[str],
        year_start: int | None = None,
    ) -> None:
        self._target, self._span = target, 365 * MONTHS[period] // 12
        self._years = Periods.of("year", year_start)
        self._as_of = math.inf if as_of is None else as_of
        self._seen = np.zeros(1, _SEEN)
        self._seen["first_cover"] = OPEN
        self._changes = np.zeros(OPEN + 367)  # by day, in the exposure that a day earns
        self._starts = np.zeros(_SAMPLE, np.int64)
        self._has_versions = bool(fields & {"revision", "reported"})
        self._versions = np.zeros((2, 10_000))  # by year of loss: live ones, and replaced ones

    def add_terms(self, start: Floats, end: Floats, exposure: Floats) -> None:
        """Policy terms, before they are cut into pieces."""
        _add_terms(self._seen, self._changes, (start.copy(), end, exposure.copy()), self._as_of)
        self._span = 0  # so that the pieces do not count again

    def add(self, events: Array, ended: Array, reported: Array) -> None:
        _add(events, ended, self._as_of, self._span, (self._seen, self._changes, self._starts))
        if self._has_versions:
            sums = self._seen, self._versions
            _add_versions(events, ended, reported, self._as_of, self._years, sums)

    def warnings(self) -> list[str]:
        sign = self._unearned() or self._developing() or self._unreported()
        return [f"The log looks like a live book: {sign}. {_REMEDY}"] if sign else []

    def _unearned(self) -> str | None:
        seen = self._seen[0]
        is_earned = seen["short_gaps"] > seen["long_gaps"]  # as are rows that come month by month
        daily = self._changes[seen["first_cover"] : seen["end_of_cover"]].cumsum()
        if self._target == "severity" or is_earned or daily.sum() <= 0:
            return None

        def share_after(day: int) -> float:
            return daily[max(day + 1 - seen["first_cover"], 0) :].sum() / daily.sum()

        if (share := share_after(day_of(time.time() * 1e6))) >= 0.05:
            return f"{share:.0%} of its exposure is cover for days after today"
        # Claims may be dated by month or by year, so they are given one more such step.
        share = share_after(2 * seen["last_claim"] - seen["claim_before"])
        if share >= 0.01 and seen["claims"] * share >= 10:  # so many claims are not missed by luck
            last = date.fromordinal(seen["last_claim"])
            return f"{share:.0%} of its exposure is cover for days after its latest loss, on {last}"
        return None

    def _developing(self) -> str | None:
        live, replaced = self._versions
        if len(years := np.flatnonzero(live)) < 2:
            return None
        last, earlier = (replaced[y].sum() / live[y].sum() for y in (years[-1:], years[:-1]))
        if last < 0.6 * earlier and (earlier - last) * live[years[-1]] >= 10:
            year = show_period(years[-1], True, self._years)
            return f"the losses of {year} have had fewer revisions than those of earlier years"
        return None

    def _unreported(self) -> str | None:
        loss, report = self._seen[0]["last_loss"], self._seen[0]["last_report"]
        if report and report - loss <= _RECENT:
            return f"its reports end on {date.fromordinal(report)}, soon after its losses"
        return None
