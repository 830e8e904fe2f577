"""A ledger and the states that one model folds from it.

Events are staged, then either discarded or folded. Staging changes no premium.
"""

import math
from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np

from stream_cred.engine.admission import Admission, check_same_clock, check_suits
from stream_cred.engine.commit import Commit
from stream_cred.engine.doubts import Doubts
from stream_cred.engine.model_changes import ModelChange
from stream_cred.engine.quote import Quote
from stream_cred.engine.states import states_of, unvalued_states_of
from stream_cred.engine.states.base import Path
from stream_cred.engine.stored_pieces import Pieces, find_pieces, voids_for
from stream_cred.engine.time_span import TimeSpan
from stream_cred.engine.view import View
from stream_cred.errors import InputError, counted, quoted, warn_after_change
from stream_cred.events.batch import REFUSED, Batch
from stream_cred.events.days import show_day, start_of
from stream_cred.events.event import NEEDS_EXPOSURE, NEEDS_ID, Event, is_one_claim
from stream_cred.events.record import DAY, RECORD
from stream_cred.events.terms import years_of_cover
from stream_cred.events.times import DATES, NO_TIME
from stream_cred.jit.compile import Array, read_only
from stream_cred.ledger import order, refusals
from stream_cred.ledger.entries import KIND, ONE_GROUP, YEAR_START
from stream_cred.ledger.identity import Marks
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model
from stream_cred.models.shared.cautions import Caution
from stream_cred.models.unfitted import Unfitted

_NAN = math.nan
_BLOCK = 2**16
_TIES = (
    "Some claims of one contract have the same time and no event_id, so they were taken in the "
    "order they came. This model's premiums depend on that order: give each claim an event_id "
    "or an exact time to fix it."
)
OUTDATED = (
    "The book has moved past the period for which the model forecast its level, so premiums now "
    "rest on an old forecast. Fit the model again."
)


def negative_claims(count: int) -> str:
    return (
        f"Negative amounts were counted as claims ({counted(count, 'event')}). If they are "
        "recoveries, give them a count of 0, or send them as revisions of their claims."
    )


def _years_of_cover(start: float, until: int) -> float:
    if math.isnan(start):
        raise InputError(f"until: {quoted(show_day(until))} {NEEDS_EXPOSURE}.")
    return years_of_cover(np.array([start]), np.array([until])).item()


def _starts(events: Array) -> Array:
    """Each event's contract and day, as one number."""
    days = np.nan_to_num(events["time"] // DAY).astype(np.int64)
    return (events["contract"].astype(np.int64) << 32) + days


class Book:
    def __init__(self, models: list[ModelChange], history: bool = True) -> None:
        self.ledger, self.history = Ledger(), history
        self.span = TimeSpan(self.ledger)
        self._warned: set[str] = set()
        self.pending_warnings: list[str] = []
        if not history and models[-1].model._recursion().needs_history:
            raise InputError("This model reads a contract's past events, so it needs history.")
        if not history and models[-1].model.valuation:
            raise InputError(
                "A valuation reads past events again as time passes, so it needs history."
            )
        self._cut_terms: list[Array] = []
        self.revaluations: list[tuple[int, int]] = []  # when each was accepted, and its day
        self.refold_under(models)

    @property
    def dated(self) -> bool:
        return self.ledger.counters[KIND] == DATES

    @property
    def valued_at(self) -> date | None:
        return self.view.valued_at

    @property
    def valuation_day(self) -> int:
        """`valued_at` as an ordinal, or 0."""
        return self.view.day

    @property
    def is_fitted(self) -> bool:
        """Whether it has a model. A book that is read for a fit has only a basis."""
        return not isinstance(self.model, Unfitted)

    def cautions(self, events: Array) -> list[Caution]:
        """What the model would warn of in these events."""
        return self.model._cautions(events)

    def check_change(self, model: Model) -> None:
        """Refuse a model that cannot take the place of the present one."""
        check_suits(self.ledger, model)
        check_same_clock(self.ledger, self.model, model)

    def commits_since(self, count: int) -> Commit:
        """All that was committed after the first `count` entries, as one commit."""
        return Commit(self.ledger, slice(count, self.ledger.linked), bool(self.basis.levels))

    @property
    def reads_counts(self) -> bool:
        return "count" in self.model._fields

    def model_at(self, known_at: float | None) -> Model:
        """The model that was in force at that moment, or now."""
        past = [
            change for change in self.models if known_at is None or change.accepted_at <= known_at
        ]
        return (past or self.models[:1])[-1].model

    def _revalued_by(self, known_at: float | None) -> int:
        if known_at is None:
            return self.revaluations[-1][1] if self.revaluations else 0
        return max((day for at, day in self.revaluations if at <= known_at), default=0)

    def revalue(self, revaluations: list[tuple[int, int]]) -> None:
        """Take the book's whole record of revaluations, in order of day."""
        self.revaluations = revaluations
        if revaluations:
            self.ledger.now(at_least=revaluations[-1][0])
        if self.model.valuation:
            self.view.follow(self.ledger, self.model, self.ledger.linked, self._revalued_by(None))
            self._check_expiry(self.ledger.linked)

    def view_of(
        self, model: Model, as_of: float | None, known_at: float | None = None, day: int = 0
    ) -> View:
        """A look at the past. Without a `day`, it has the valuation day that the book had then."""
        known = None if known_at is None else self.ledger.accepted_by(known_at)
        view = View(known, math.inf if as_of is None else as_of)
        if model.valuation:
            view.pieces = (
                self.view.pieces if self.model.valuation else self._find_pieces(self.ledger.linked)
            )
            view.follow(self.ledger, model, 0, self._revalued_by(known_at))
            view.day = day or view.day
        return view

    def day_with_staged(self) -> int:
        """The valuation day that the book would have if its staged events were folded."""
        ledger, view = self.ledger, replace(self.view, known=self.ledger.size)
        if self.model.valuation:
            ledger.accept()
            view.follow(ledger, self.model, ledger.linked, self._revalued_by(None))
        return view.day

    def _unvalued_entries(self) -> int:
        """How many entries had arrived when the book last gained a valuation."""
        pairs = pairwise(self.models)
        times = [new.accepted_at for old, new in pairs if not old.model.valuation]
        return self.ledger.accepted_by(times[-1]) if times else 0

    def _find_pieces(self, count: int) -> Pieces:
        """A term was cut by the years of the model that was in force when it came."""
        year_starts = np.empty(count, np.int8)
        for place, change in enumerate(self.models):
            first = self.ledger.accepted_by(change.accepted_at) if place else 0
            year_starts[first:] = change.model._calendar.year_start
        return find_pieces(self.ledger, self.model.period, year_starts)

    def _void_pieces(self, start: int) -> None:
        """A whole term replaces the pieces that it was once cut into."""
        if len(self.view.pieces.later) and (
            voids := voids_for(self.ledger, self.view.pieces, start)
        ):
            self.ledger.locate(voids)
            self.ledger.enter(voids)

    def refold_under(self, models: list[ModelChange]) -> None:
        """Fold the whole ledger under the last of these models."""
        self.models, self.model = models, models[-1].model
        self.basis = self.model._basis
        self.view, self.doubts = View(), Doubts(self.ledger)
        self.states = states_of(self.model, self.ledger, self.view)
        self.recursion = self.states.recursion
        # Under a tariff the states always keep order, but ties matter only if the model does.
        own = self.model._recursion()
        self._ties_matter = own.order_matters and not own.closes_months
        self._expiries = self.model._expiry(False), self.model._expiry(True)
        self.is_outdated = False
        self._warned.discard(OUTDATED)
        self.admission = Admission(self.model, self.recursion, self.ledger, self.history)
        self.ledger.now(at_least=models[-1].accepted_at)
        self.ledger.allow_times(self.admission.time_kinds)
        self.ledger.counters[ONE_GROUP] = bool(self.recursion.levels)
        self.ledger.counters[YEAR_START] = self.model._calendar.year_start
        self.ledger.unlink()
        self.fold()

    def stage(self, batch: Batch, first_kinds: set[int] | None = None) -> None:
        """Give each row of the batch its verdict, and enter those that are accepted.

        `first_kinds` narrows the kinds of time that the book's first event may have.
        """
        if first_kinds is not None:
            self.ledger.allow_times(first_kinds)
            try:
                self.stage(batch)
                for place, fault in enumerate(batch.faults):
                    if not isinstance(fault.reason, str):
                        reasons = {row: fault.reason(row) for row in fault.rows.tolist()}
                        batch.faults[place] = fault._replace(reason=reasons.__getitem__)
            finally:
                self.ledger.allow_times(self.admission.time_kinds)
            return
        self.admission.refuse_rows(batch)
        self._warn_of_far(self.admission.far_rows(batch, self.span))
        self.ledger.locate(batch)
        self.admission.refuse_late_rows(batch)
        start = self.ledger.size
        refusals.refuse_rows(self.ledger, batch, self.ledger.enter(batch))
        self._void_pieces(start)

    def stage_one(self, event: Event) -> tuple[int, int]:
        """Stage an event, or raise. Returns its verdict and its contract's row."""
        contract_id, time, amount, count, exposure, event_id, revision, void = event[:8]
        group, factors, until, reported = event[8:]
        if event_id is None and (revision or void):
            raise InputError(f"A {'void' if void else 'revision'} {NEEDS_ID}.")
        kind, instant = time or (NO_TIME, _NAN)
        if until and amount is count is exposure is None and not void:
            exposure = _years_of_cover(instant, until)
        amount = _NAN if amount is None else amount
        exposure = _NAN if exposure is None else exposure
        inferred = count is None and not void and is_one_claim(amount, exposure)
        count = 1.0 if inferred else _NAN if count is None else count
        self.admission.check_event(event, amount, count, exposure)
        ledger = self.ledger
        labels = (ledger.code(group), ledger.code(factors)) if group or factors else (0, 0)
        marks = Marks(kind, revision or 0, void or False, *labels, until or 0, reported or 0)
        numbers = (instant, amount, count, exposure)
        verdict, held, row = ledger.enter_one(contract_id, event_id, numbers, marks)
        if verdict > REFUSED:
            raise refusals.error(ledger, verdict, row, held, numbers, marks, event_id)
        if ledger.size > ledger.linked and not void:
            self.admission.check_last_entry()
            if time:
                self._warn_of_far(self.admission.check_time(contract_id, *time, self.span))
            if until:
                self._void_pieces(ledger.size - 1)
        if inferred and amount < 0 and self.reads_counts:
            self._warn_once(negative_claims(1))
        return verdict, row

    def discard(self) -> None:
        self.ledger.withdraw()
        self.span.discard()
        self.pending_warnings.clear()

    def staged(self) -> Array:
        return self.ledger.entries.records[self.ledger.linked : self.ledger.size]

    def commit(self) -> Commit:
        start = self.ledger.linked
        self.fold()
        return self.commits_since(start)

    def fold(self) -> None:
        """Make the staged events final. Each takes one step, except that a contract with a
        revision, a void or an event out of order is amended, or folded again from its start.
        """
        ledger = self.ledger
        start = ledger.linked
        if self.admission.refuses_late and len(events := self.staged()) > 1:
            events[:] = events[np.argsort(events["time"], kind="stable")]
        if self.recursion.levels and self.history and not start:
            ledger.assign_groups()  # An earlier model may have allowed one contract two groups.
        refold, tied = ledger.link(self.recursion.order_matters, self.recursion.closes_months)
        if self.model.valuation:
            if len(self.models) > 1 and start < (count := self._unvalued_entries()):
                self.view.pieces = self._find_pieces(count)
            self.view.follow(ledger, self.model, start, self._revalued_by(None))
            sight = self.view.sight(ledger, self.model)
            for message in self.doubts.warnings(start, sight, self.model.period):
                self._warn_once(message)
        if self.recursion.needs_history:
            rows = np.unique(ledger.entries.records["contract"][start : ledger.linked])
            tied |= self._fold_again(rows)
        elif refold is None:
            self.states.fold(slice(start, ledger.linked))
        else:
            self._fold_in_order(start)
            ledger.entries.contracts["needs_refold"][refold] = False
            tied |= self._fold_again(self.states.amend(refold, start))
        if self._expiries[0] < math.inf:
            self._check_expiry(start)
        if not self.history:
            ledger.clear()
        self.span.settle()
        if tied and self._ties_matter:
            self._warn_once(_TIES)

    def _check_expiry(self, start: int) -> None:
        """Under a valuation the date says where the book stands, and otherwise its new events."""
        if self.model.valuation:
            latest = start_of(self.view.day)
        else:
            times = self.ledger.entries.records["time"][start : self.ledger.linked]
            latest = np.fmax.reduce(times, initial=-math.inf)  # a void may have no time
        if latest >= self._expiries[int(self.dated or bool(self.model.valuation))]:
            self.is_outdated = True
            self._warn_once(OUTDATED)

    @property
    def plain_times(self) -> tuple[float, float]:
        """From and up to which an event's time calls for no check and no warning."""
        low, high = self.span.limits
        is_silent = OUTDATED in self._warned or self.model.valuation
        return low, high if is_silent else min(high, self._expiries[int(self.dated)])

    @property
    def warns_of_ties(self) -> bool:
        return self._ties_matter and _TIES not in self._warned

    def _fold_in_order(self, start: int) -> None:
        """Step through the new entries of the contracts that need no refold."""
        entries, stop = self.ledger.entries, self.ledger.linked
        for first in range(start, stop, _BLOCK):
            rows = entries.records["contract"][first : min(first + _BLOCK, stop)]
            self.states.fold(first + np.flatnonzero(~entries.contracts["needs_refold"][rows]))

    def _fold_again(self, rows: Array) -> bool:
        """Returns whether the order of some claims rested on their arrival alone."""
        tied = False
        self.states.reset(rows)
        for some in self.ledger.histories(rows):
            self.states.fold(some.entries)
            tied |= order.mark_refolded(self.ledger.entries, some.rows, some.entries)
        return tied and self.recursion.order_matters

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self.pending_warnings.append(message)

    def _warn_of_far(self, message: str | None) -> None:
        """Once a commit, since a long log may have such a time in each of its batches."""
        if message and not any(each[:9] == message[:9] for each in self.pending_warnings):
            self._warn_once(message)

    def drop_warnings(self) -> None:
        """For events that are read again. They were warned of when they first came."""
        self.pending_warnings.clear()
        self.doubts.look_for_all()

    def emit_warnings(self) -> None:
        """Warn of what the last fold met. Each warning is given once."""
        while self.pending_warnings:
            self._warned.add(message := self.pending_warnings.pop())
            warn_after_change(message)

    def quote(self, contract_id: str, row: int, status: str | None = None) -> Quote:
        return self._quote(contract_id, row, self.states.figures_of(row), status)

    def quote_as(self, contract_id: str, group: Path | None, factors: str | None) -> Quote:
        """The quote if the contract had these factors, and this group where it has none."""
        row, card = self.ledger.contracts.find(contract_id), self.model.tariff
        if factors and card:
            self.admission.check_factors(factors)
            figures = self.states.figures_in_class(row, group, card.rates([factors])[0])
        else:
            figures = self.states.figures(np.array([row]), group=group)
        return self._quote(contract_id, row, figures.tolist()[0], None)

    def _quote(self, contract_id: str, row: int, figures: list[float], status: str | None) -> Quote:
        shown: list[Any] = [figure if figure == figure else None for figure in figures]
        events = self.ledger.live.item(row) if row >= 0 else 0
        quote = Quote(contract_id, *shown[:5], events, status, *shown[5:])  # type: ignore[call-arg]
        if self.model.valuation:
            quote.events = self.states.event_counts(np.array([row])).item()
            quote.valued_at = self.valued_at
        return quote

    def note_cut(self, pieces: Array) -> None:
        """Remember, for a fit that is to follow, that these events are pieces of policy terms."""
        if isinstance(self.model, Unfitted):
            self._cut_terms.append(_starts(pieces))

    @property
    def has_cut_terms(self) -> bool:
        return bool(self._cut_terms)

    def are_cut(self, events: Array) -> Array | None:
        if not self.has_cut_terms:
            return None
        return np.isin(_starts(events), np.concatenate(self._cut_terms))

    def live_events(self, model: Model, as_of: float | None = None) -> Array:
        """Every live event as that model sees it, a contract's together and in fold order."""
        ledger, cut = self.ledger, math.inf if as_of is None else as_of
        states = unvalued_states_of(model, ledger)
        if order.is_arranged(ledger.entries, cut):
            return read_only(states.events(slice(0, ledger.size)))
        events, size = np.empty(ledger.size, RECORD), 0
        for some in ledger.histories(as_of=cut):
            run = states.events(some.entries).view("u1")  # bytes copy far faster than records
            events[size:].view("u1")[: len(run)] = run
            size += len(some.entries)
        return read_only(events[:size])
