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
from stream_cred.errors import Finding, InputError, counted, quoted
from stream_cred.events.batch import Batch
from stream_cred.events.event import Event
from stream_cred.events.groups import has_depth
from stream_cred.events.record import DAY, TARGETS, Record
from stream_cred.events.times import DATES, KINDS, NO_TIME, PERIODS, show_time
from stream_cred.jit.compile import Array, Direct
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.ledger.identity import Numbers, Rules
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.refusals import second_group
from stream_cred.models.base import Model
from stream_cred.models.basis import Basis
from stream_cred.projection.cursor import Cursor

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
_FAR_AND_MEASURED = f"{_FAR}, and this model measures time. Correct it"


class Admission:
    """The rules of one basis for the events of one ledger. `cursor` is its projection's."""

    def __init__(
        self, basis: Basis, ledger: Ledger, history: bool = True, cursor: Cursor | None = None
    ) -> None:
        self._basis = basis
        self._ledger = ledger
        self._history = history
        self._cursor = cursor
        self._screen_one = Direct(basis.screen.kernel) if basis.screen else None
        self._refuses_far = basis.measures_time or bool(basis.valuation)
        self._wrong_depth = f"must have {counted(basis.levels, 'level')}, as the model's groups do"
        self.refuses_late = not history and bool(cursor and cursor.ordering.matters)
        self.rules = self._rules(self.time_kinds)

    # The rules.

    @property
    def time_kinds(self) -> set[int]:
        """The kinds of time that the book may have."""
        basis = self._basis
        if basis.valuation:
            return {DATES}
        if not basis.needs_time:
            return {NO_TIME, PERIODS, DATES}
        if basis.time_kind in (None, "none"):
            return {PERIODS, DATES}
        return {KINDS.index(basis.time_kind)}

    def rules_for(self, time_kinds: set[int] | None) -> Rules:
        """Those that the ledger enforces as events enter, with these kinds of time or the usual."""
        return self.rules if time_kinds is None else self._rules(time_kinds)

    def _rules(self, time_kinds: set[int]) -> Rules:
        barred = sum(1 << kind for kind in range(len(KINDS)) if kind not in time_kinds)
        return Rules(barred_kinds=barred, one_group=int(self._basis.levels != 0))

    def _has_wrong_depth(self, group: str) -> bool:
        """`group` is a path as JSON. `has_depth` is the same rule for a column."""
        levels = self._basis.levels
        return levels > 0 and len(json.loads(group)) != levels

    def _needs_rate(self, numbers: Any) -> Any:
        """Whether the tariff must rate an event, or each of many: only if it carries weight."""
        total, weight = TARGETS[self._basis.target]
        return np.abs(numbers[total if self._basis.single_claims else weight]) > 0

    def _are_unrated(self, factors: pa.Array, events: Array) -> Array:
        assert self._basis.tariff
        distinct = factors.dictionary_encode("encode")
        rates = self._basis.tariff.rates(distinct.dictionary.to_pylist())
        return np.isnan(rates)[distinct.indices.to_numpy()] & self._needs_rate(events)

    def _are_late(self, events: Array) -> Array:
        assert self._cursor
        return self._cursor.are_late(events)

    # For a batch, whose rows are refused one by one. A row keeps its first reason.

    def refuse_rows(self, batch: Batch) -> None:
        basis = self._basis
        if not self._history:
            batch.refuse("event_id", batch.has_id(), _NO_IDS)
        if basis.screen:
            for rows, field, reason in basis.screen.refused(batch.records):
                batch.refuse(field, rows & ~batch.void, partial(_in_contract, batch, reason))
        if basis.levels > 0 and batch.group is not None:
            is_wrong = ~has_depth(batch.group, basis.levels) & ~batch.void
            batch.refuse("group", is_wrong, self._wrong_depth)
        if basis.tariff:
            fault = basis.tariff.fault
            factors = pa.nulls(len(batch), pa.string()) if batch.factors is None else batch.factors
            is_unrated = self._are_unrated(factors, batch.records) & ~batch.void
            batch.refuse(None, is_unrated, lambda row: f"the event {fault(factors[row].as_py())}")

    def check_times(self, batch: Batch, span: TimeSpan) -> Finding | None:
        """Refuse the times that cannot be meant, or return a warning of them."""
        kind = self._ledger.time_kind
        if kind == UNDECIDED and len(batch):
            first_timed = np.argmax(batch.time_kind != NO_TIME)
            kind = int(batch.time_kind[first_timed])
        times = batch.records["time"]
        is_left_out = (batch.time_kind != kind) | batch.void | (batch.verdict > 0)
        if is_left_out.any():
            times = np.where(is_left_out, np.nan, times)
        is_far = span.outliers(times, kind)
        if is_far is None:
            return None
        if kind == DATES and self._refuses_far:
            batch.refuse("time", is_far, _FAR_AND_MEASURED)
            return None
        rows = np.flatnonzero(is_far)
        first, last = span.staged_ends
        distances = np.maximum(first - times[rows], times[rows] - last)
        nearest = int(rows[np.argmin(distances)])
        return _far_time(span, kind, times[nearest], batch.contract_id[nearest].as_py())

    def refuse_late_rows(self, batch: Batch) -> None:
        """This needs each event's contract to have its row in the ledger."""
        if self.refuses_late:
            is_same_kind = batch.time_kind == self._ledger.time_kind
            batch.refuse("time", self._are_late(batch.records) & is_same_kind, _LATE)

    # For one event, which raises.

    def check_event(self, event: Event, numbers: Numbers) -> None:
        """The rules that come before the ledger's own."""
        if event.event_id is not None and not self._history:
            raise InputError(f"event_id: {quoted(event.event_id)} {_NO_IDS}.")
        if event.void:
            return
        if event.group:
            self.check_group(event.group, shown=quoted(event.group)[1:-1])
        if self._basis.tariff and self._needs_rate(numbers._asdict()):
            self.rate_of(event.factors)

    def check_time(
        self, contract_id: str, kind: int, time: float, span: TimeSpan
    ) -> Finding | None:
        """Raise for a time that cannot be meant, or return a warning of it."""
        if span.holds(time) or span.outliers(np.array([time]), kind) is None:
            return None
        if kind == DATES and self._refuses_far:
            raise InputError(f"time: {quoted(show_time(time, kind))} {_FAR_AND_MEASURED}.")
        return _far_time(span, kind, time, contract_id)

    def check_group(self, group: str, shown: str) -> None:
        if self._has_wrong_depth(group):
            raise InputError(f"group: {shown} {self._wrong_depth}.")

    def rate_of(self, factors: str | None) -> float | None:
        """The class rate of these factors, or None without a tariff. Raises if they have none."""
        tariff = self._basis.tariff
        if not tariff:
            return None
        [rate] = tariff.rates([factors])
        if np.isnan(rate):
            raise InputError(f"factors: the set given {tariff.fault(factors)}.")
        return rate

    def check_last_entry(self) -> None:
        """The rules that come after the ledger's, so that a repeat is never refused by them."""
        if not (self._basis.screen or self.refuses_late):
            return
        event = self._ledger.records(slice(-1, None))
        self._screen_event(event)
        if self.refuses_late and self._are_late(event)[0]:
            time = show_time(event["time"][0], self._ledger.time_kind)
            raise InputError(f"time: {quoted(time)} {_LATE}.")

    def _screen_event(self, event: Array) -> None:
        screen = self._basis.screen
        if not (screen and self._screen_one):
            return
        code = np.zeros(1, np.uint8)
        self._screen_one.call(screen.parameters, event, code)  # microseconds quicker than `refused`
        if code[0]:
            [(_, field, reason)] = screen.refused(event)
            value = float(event[field][0])
            shown = "None" if np.isnan(value) else quoted(value)
            raise InputError(f"{field}: {shown} {reason} (contract {self._contract_of(event[0])}).")

    # For a change of model, which raises if the ledger holds any event that would be refused.

    def check_ledger(self, events: Array | None = None) -> None:
        """With `events`, the screen is run on those alone."""
        basis = self._basis
        ledger = self._ledger
        if ledger.time_kind not in {UNDECIDED, *self.time_kinds}:
            needed = " or ".join(KINDS[kind] for kind in sorted(self.time_kinds))
            raise InputError(
                f"The model needs {needed} for times, and this book has {KINDS[ledger.time_kind]}."
            )
        if basis.measures_time and ledger.dated and events is None:
            self._check_ledger_times()
        if basis.tariff:
            self._check_ledger_factors()
        if basis.levels:
            self._check_ledger_groups()
        if basis.screen and ledger.size:
            self._screen_ledger(ledger.live_records() if events is None else events)

    def _check_ledger_times(self) -> None:
        events = self._ledger.live_records()
        is_far = far_among(events["time"], DATES)
        if is_far is not None:
            first = events[is_far.argmax()]
            raise InputError(
                f"The model measures time, and cannot take {counted(int(is_far.sum()), 'event')} "
                f"of this book. In contract {self._contract_of(first)}, the time "
                f"{show_time(first['time'], DATES)} {_FAR}. Revise or void it."
            )

    def _check_ledger_factors(self) -> None:
        assert self._basis.tariff
        ledger = self._ledger
        live = np.flatnonzero(ledger.are_live())
        factors = ledger.labels_of(ledger.factor_codes(live))
        events = ledger.records(live)
        unrated = np.flatnonzero(self._are_unrated(factors, events))
        if len(unrated):
            first = unrated[0]
            fault = self._basis.tariff.fault(factors[first].as_py())
            raise InputError(
                f"The tariff cannot rate {counted(len(unrated), 'event')} of this book. One of "
                f"contract {self._contract_of(events[first])} {fault}."
            )

    def _check_ledger_groups(self) -> None:
        ledger = self._ledger
        clash = ledger.recount_groups()
        if clash >= 0:
            row = ledger.records()[clash]["contract"]
            group = ledger.label(ledger.group_codes()[clash])
            raise InputError(f"The group {group} {second_group(ledger, row)}.")
        codes, first_rows = np.unique(ledger.contract_groups(), return_index=True)
        for code, row in zip(codes.tolist(), first_rows.tolist(), strict=True):
            if code and self._has_wrong_depth(ledger.label_text(code)):
                contract = quoted(ledger.contracts.name(row))
                raise InputError(
                    f"The group {ledger.label(code)} of contract {contract} {self._wrong_depth}."
                )

    def _screen_ledger(self, events: Array) -> None:
        assert self._basis.screen
        refusals = self._basis.screen.refused(events)
        if refusals:
            count = sum(int(refused.rows.sum()) for refused in refusals)
            refused = refusals[0]
            event = events[refused.first]
            value = quoted(float(event[refused.field]))
            raise InputError(
                f"The model cannot take {counted(count, 'event')} of this book. In contract "
                f"{self._contract_of(event)}, the {refused.field} {value} {refused.reason}."
            )

    def _contract_of(self, event: Record) -> str:
        return quoted(self._ledger.contracts.name(event["contract"]))


def check_suits(ledger: Ledger, model: Model, events: Array | None = None) -> None:
    """Refuse a model that cannot take the events of this ledger, or these of them."""
    Admission(model._basis, ledger).check_ledger(events)


def check_same_clock(ledger: Ledger, old_zone: str | None, new_zone: str | None) -> None:
    """Times are kept on the book's clock, without the zone that each came in."""
    if old_zone != new_zone and ledger.dated and np.any(ledger.records()["time"] % DAY > 0):
        raise InputError(
            f"This book keeps its times of day in {old_zone or 'UTC'}, so its zone cannot become "
            f"{new_zone or 'UTC'}. Keep the zone, or replay its logs into a new store."
        )


def check_can_forget(model: Model) -> None:
    """Refuse a model that cannot work in a book without history."""
    if model._recursion().needs_history:
        raise InputError("This model reads a contract's past events, so it needs history.")
    if model.valuation:
        raise InputError("A valuation reads past events again as time passes, so it needs history.")


def _far_time(span: TimeSpan, kind: int, time: float, contract_id: str) -> Finding:
    """Period numbers have no today to be judged by, so a gap in them is never refused."""
    if kind == DATES:
        return Finding(
            "far-time",
            f"The time {show_time(time, kind)}, in contract {quoted(contract_id)}, {_FAR}. It is "
            "counted, but a model that measures time would refuse it.",
        )
    first, last = span.staged_ends
    gap = f"{time:g} to {first:g}" if time < first else f"{last:g} to {time:g}"
    return Finding(
        "gap-in-periods",
        f"The period numbers have a gap from {gap}, as in contract {quoted(contract_id)}. If they "
        "are years, write them with four digits.",
    )


def _in_contract(batch: Batch, reason: str, row: int) -> str:
    return f"{reason} (contract {quoted(batch.contract_id[row].as_py())})"
