"""Which events a model admits.

An event is refused if the model's screen refuses its numbers, its group has the wrong depth, the
tariff cannot rate its factors, or its time is of a kind that the model cannot use, or cannot be
meant. A book without history also refuses event ids, and late events where order matters. Each
rule is decided once, and worded in three ways: for a batch, for one event, and for a change of
model.
"""

import json
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.engine.time_span import YEARS_AHEAD, YEARS_BACK, TimeSpan, far_among
from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.batch import Batch
from stream_cred.events.event import Event
from stream_cred.events.groups import has_depth
from stream_cred.events.record import DAY, TARGETS
from stream_cred.events.times import DATES, KINDS, NO_TIME, PERIODS, show_time
from stream_cred.jit.compile import Array, Direct
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.order import flag_late
from stream_cred.ledger.refusals import second_group
from stream_cred.models.base import Model, Recursion

_NO_IDS = (
    "cannot be honoured without history, which is what recognises an event sent twice. "
    "Keep history, or leave the ids out"
)
_LATE = (
    "is earlier than an event that this contract already has, and without history this model "
    "cannot take it late. Keep history, or send each contract's events in order of time"
)
_FAR = (
    f"cannot be meant: it is over {YEARS_AHEAD} years after both today and the book's other "
    f"events, or over {YEARS_BACK} years before them"
)
_MEASURED = f"{_FAR}, and this model measures time. Correct it"


class Admission:
    """The rules of one model for the events of one ledger."""

    def __init__(
        self, model: Model, recursion: Recursion, ledger: Ledger, history: bool = True
    ) -> None:
        self._model, self._recursion, self._ledger = model, recursion, ledger
        self._card, self._history = model.tariff, history
        self._screen = recursion.screen and Direct(recursion.screen)
        self.refuses_late = not history and recursion.order_matters
        self._refuses_far = model._measures_time or bool(model.valuation)
        self._wrong_depth = (
            f"must have {counted(recursion.levels, 'level')}, as the model's groups do"
        )

    # The rules.

    @property
    def time_kinds(self) -> set[int]:
        """The kinds of time that the book may have. The ledger enforces this as events enter."""
        kind = self._model.time_kind
        if self._model.valuation:
            return {DATES}
        if not self._recursion.needs_time:
            return {NO_TIME, PERIODS, DATES}
        return {PERIODS, DATES} if kind in (None, "none") else {KINDS.index(kind)}

    def _has_wrong_depth(self, group: str) -> bool:
        """`group` is a path as JSON. `has_depth` is the same rule for a column."""
        return 0 < self._recursion.levels != len(json.loads(group))

    def _needs_rate(self, numbers: Any) -> Any:
        """Whether the tariff must rate an event, or each of many: only if it carries weight."""
        total, weight = TARGETS[self._model.target]
        return np.abs(numbers[total if self._model._takes_single_claims else weight]) > 0

    def _unrated(self, factors: pa.Array, events: Array) -> Array:
        assert self._card
        distinct = factors.dictionary_encode("encode")
        rates = self._card.rates(distinct.dictionary.to_pylist())
        return np.isnan(rates)[distinct.indices.to_numpy()] & self._needs_rate(events)

    def _is_late(self, events: Array) -> Array:
        late = np.empty(len(events), bool)
        flag_late(self._ledger.entries, events, self._recursion.closes_months, late)
        return late

    # For a batch, whose rows are refused one by one. A row keeps its first reason.

    def refuse_rows(self, batch: Batch) -> None:
        if not self._history:
            batch.refuse("event_id", batch.has_id(), _NO_IDS)
        for rows, field, reason in self._recursion.refused(batch.records):
            batch.refuse(field, rows & ~batch.void, partial(_in_contract, batch, reason))
        if (levels := self._recursion.levels) > 0 and batch.group is not None:
            batch.refuse("group", ~has_depth(batch.group, levels) & ~batch.void, self._wrong_depth)
        if card := self._card:
            factors = pa.nulls(len(batch), pa.string()) if batch.factors is None else batch.factors
            unrated = self._unrated(factors, batch.records) & ~batch.void
            batch.refuse(None, unrated, lambda row: f"the event {card.fault(factors[row].as_py())}")

    def far_rows(self, batch: Batch, span: TimeSpan) -> str | None:
        """Refuse the times that cannot be meant, or return a warning of them."""
        kind, times = self._ledger.time_kind, batch.records["time"]
        if kind == UNDECIDED:
            kind = int(batch.time_kind[np.argmax(batch.time_kind > 0)]) if len(batch) else kind
        if (others := (batch.time_kind != kind) | batch.void | (batch.verdict > 0)).any():
            times = np.where(others, np.nan, times)
        if (far := span.outliers(times, kind)) is None:
            return None
        if kind == DATES and self._refuses_far:
            batch.refuse("time", far, _MEASURED)
            return None
        rows, (low, high) = np.flatnonzero(far), span.staged_ends
        row = int(rows[np.argmin(np.maximum(low - times[rows], times[rows] - high))])
        return _far_warning(span, kind, times[row], batch.contract_id[row].as_py())

    def refuse_late_rows(self, batch: Batch) -> None:
        """This needs each event's contract to have its row in the ledger."""
        if self.refuses_late:
            same_kind = batch.time_kind == self._ledger.time_kind
            batch.refuse("time", self._is_late(batch.records) & same_kind, _LATE)

    # For one event, which raises.

    def check_event(self, event: Event, amount: float, count: float, exposure: float) -> None:
        """The rules that come before the ledger's own. A number that is absent is NaN."""
        if event.event_id is not None and not self._history:
            raise InputError(f"event_id: {quoted(event.event_id)} {_NO_IDS}.")
        if event.group and not event.void:
            self.check_group(event.group, shown=quoted(event.group)[1:-1])
        if self._card and not event.void:
            numbers = {"amount": amount, "count": count, "exposure": exposure}
            if self._needs_rate(numbers):
                self.check_factors(event.factors)

    def check_time(self, contract_id: str, kind: int, time: float, span: TimeSpan) -> str | None:
        """Raise for a time that cannot be meant, or return a warning of it."""
        if span.holds(time) or span.outliers(np.array([time]), kind) is None:
            return None
        if kind == DATES and self._refuses_far:
            raise InputError(f"time: {quoted(show_time(time, kind))} {_MEASURED}.")
        return _far_warning(span, kind, time, contract_id)

    def check_group(self, group: str, shown: str) -> None:
        if self._has_wrong_depth(group):
            raise InputError(f"group: {shown} {self._wrong_depth}.")

    def check_factors(self, factors: str | None) -> None:
        card = self._card
        if card and np.isnan(card.rates([factors])[0]):
            raise InputError(f"factors: the set given {card.fault(factors)}.")

    def check_last_entry(self) -> None:
        """The rules that come after the ledger's, so that a repeat is never refused by them."""
        if not (self._screen or self.refuses_late):
            return
        ledger, size = self._ledger, self._ledger.size
        event, code = ledger.entries.records[size - 1 : size], np.zeros(1, np.uint8)
        if self._screen:  # called directly, which is some microseconds quicker than `refused`
            self._screen.call(self._recursion.parameters, event, code)
        if code[0]:
            [(_, field, reason)] = self._recursion.refused(event)
            value = float(event[field][0])
            shown = "None" if np.isnan(value) else quoted(value)
            raise InputError(f"{field}: {shown} {reason} (contract {self._contract_of(event[0])}).")
        if self.refuses_late and self._is_late(event)[0]:
            time = show_time(event["time"][0], ledger.time_kind)
            raise InputError(f"time: {quoted(time)} {_LATE}.")

    # For a change of model, which raises if the ledger holds any event that would be refused.

    def check_ledger(self, events: Array | None = None) -> None:
        """With `events`, the screen is run on those alone."""
        ledger = self._ledger
        if ledger.time_kind not in {UNDECIDED, *self.time_kinds}:
            needed = " or ".join(KINDS[kind] for kind in sorted(self.time_kinds))
            raise InputError(
                f"The model needs {needed} for times, and this book has {KINDS[ledger.time_kind]}."
            )
        if self._model._measures_time and ledger.time_kind == DATES and events is None:
            self._check_ledger_times()
        if self._card:
            self._check_ledger_factors()
        if self._recursion.levels:
            self._check_ledger_groups()
        if self._recursion.screen and ledger.size:
            self._screen_ledger(ledger.live_records() if events is None else events)

    def _check_ledger_times(self) -> None:
        events = self._ledger.live_records()
        if (far := far_among(events["time"], DATES)) is not None:
            first = events[far.argmax()]
            raise InputError(
                f"The model measures time, and cannot take {counted(int(far.sum()), 'event')} of "
                f"this book. In contract {self._contract_of(first)}, the time "
                f"{show_time(first['time'], DATES)} {_FAR}. Revise or void it."
            )

    def _check_ledger_factors(self) -> None:
        ledger, card = self._ledger, self._card
        live = np.flatnonzero(ledger.entries.notes["ended"][: ledger.size] == 0)
        factors = ledger.labels_of(ledger.entries.notes["factors"][live])
        events = ledger.entries.records[live]
        if card and len(unrated := np.flatnonzero(self._unrated(factors, events))):
            contract, first = self._contract_of(events[unrated[0]]), factors[unrated[0]].as_py()
            raise InputError(
                f"The tariff cannot rate {counted(len(unrated), 'event')} of this book. One of "
                f"contract {contract} {card.fault(first)}."
            )

    def _check_ledger_groups(self) -> None:
        ledger, entries = self._ledger, self._ledger.entries
        if (clash := ledger.assign_groups()) >= 0:
            row, code = entries.records[clash]["contract"], entries.notes[clash]["group"]
            raise InputError(f"The group {ledger.label(code)} {second_group(ledger, row)}.")
        codes, rows = np.unique(entries.groups["group"][: ledger.contracts.size], True)
        for code, row in zip(codes.tolist(), rows.tolist(), strict=True):
            if code and self._has_wrong_depth(ledger.labels.name(code - 1)):
                contract = quoted(ledger.contracts.name(row))
                raise InputError(
                    f"The group {ledger.label(code)} of contract {contract} {self._wrong_depth}."
                )

    def _screen_ledger(self, events: Array) -> None:
        if refused := self._recursion.refused(events):
            count = sum(int(each.rows.sum()) for each in refused)
            event, (_, field, reason) = events[refused[0].first], refused[0]
            raise InputError(
                f"The model cannot take {counted(count, 'event')} of this book. In contract "
                f"{self._contract_of(event)}, the {field} {quoted(float(event[field]))} {reason}."
            )

    def _contract_of(self, event: Any) -> str:
        return quoted(self._ledger.contracts.name(event["contract"]))


def check_suits(ledger: Ledger, model: Model, events: Array | None = None) -> None:
    """Refuse a model that cannot take the events of this ledger, or these of them."""
    Admission(model, model._recursion(), ledger).check_ledger(events)


def check_same_clock(ledger: Ledger, old: Model, new: Model) -> None:
    """Times are kept on the book's clock, without the zone that each came in."""
    times = ledger.entries.records["time"][: ledger.size]
    if old.zone != new.zone and ledger.time_kind == DATES and np.any(times % DAY > 0):
        raise InputError(
            f"This book keeps its times of day in {old.zone or 'UTC'}, so its zone cannot become "
            f"{new.zone or 'UTC'}. Keep the zone, or replay its logs into a new store."
        )


def _far_warning(span: TimeSpan, kind: int, time: float, contract_id: str) -> str:
    """Period numbers have no today to be judged by, so a gap in them is never refused."""
    if kind == DATES:
        return (
            f"The time {show_time(time, kind)}, in contract {quoted(contract_id)}, {_FAR}. It is "
            "counted, but a model that measures time would refuse it."
        )
    low, high = span.staged_ends
    start, end = (time, low) if time < low else (high, time)
    return (
        f"The period numbers have a gap from {start:g} to {end:g}, as in contract "
        f"{quoted(contract_id)}. If they are years, write them with four digits."
    )


def _in_contract(batch: Batch, reason: str, row: int) -> str:
    return f"{reason} (contract {quoted(batch.contract_id[row].as_py())})"
