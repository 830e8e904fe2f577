"""A ledger, the rules by which events enter it, and its projection under the model in force.

Events are staged, then either discarded or committed. Staging changes no premium.
"""

import math
from collections.abc import Iterable
from datetime import date
from typing import Self

import numpy as np

from stream_cred.checks.claim_counts import negative_claims
from stream_cred.engine.admission import Admission, check_can_forget, check_same_clock, check_suits
from stream_cred.engine.commit import Commit
from stream_cred.engine.cut_terms import CutTerms, stage_in_pieces
from stream_cred.engine.model_changes import ModelChange
from stream_cred.engine.pending_warnings import PendingWarnings
from stream_cred.engine.quote import Quote, quote_of
from stream_cred.engine.single_event import numbers_of
from stream_cred.engine.time_span import TimeSpan
from stream_cred.errors import Finding
from stream_cred.events.batch import REFUSED, Batch, ReadBatch
from stream_cred.events.event import Event
from stream_cred.events.times import NO_TIME
from stream_cred.jit.compile import Array
from stream_cred.ledger import refusals
from stream_cred.ledger.identity import Marks, Rules
from stream_cred.ledger.ledger import Ledger, Revaluation
from stream_cred.models.base import Model
from stream_cred.models.basis import Basis
from stream_cred.models.shared.cautions import Caution
from stream_cred.projection.past import NOW, Past
from stream_cred.projection.projection import OUTDATED, Projection
from stream_cred.projection.source import Source
from stream_cred.projection.states.base import Path
from stream_cred.projection.valued import source_of


class Book:
    """`models` is the record of those that have been in force. Without `history`, the events are
    dropped once they are folded.
    """

    def __init__(self, models: list[ModelChange], history: bool = True) -> None:
        if not history:
            check_can_forget(models[-1].model)
        self.ledger = Ledger()
        self.history = history
        self.span = TimeSpan(self.ledger)
        self.cut_terms = CutTerms(self.ledger)
        self.warnings = PendingWarnings()
        self.models: list[ModelChange] = []
        self._projection: Projection | None = None
        if models:
            self.take_models(models)

    @classmethod
    def for_fit(cls, basis: Basis) -> Self:
        """A book that takes a log for a model which is still to be fitted. It has no premiums."""
        book = cls([])
        book._take_basis(basis, source_of(book.ledger, basis))
        return book

    # Its model.

    @property
    def is_fitted(self) -> bool:
        return self._projection is not None

    @property
    def projection(self) -> Projection:
        assert self._projection, "a book has no premiums until its model is fitted"
        return self._projection

    @property
    def model(self) -> Model:
        return self.projection.model

    def model_at(self, known_at: float | None) -> Model:
        """The model that was in force at that moment, or now. Before any was, it is the first."""
        for change in reversed(self.models):
            if known_at is None or change.accepted_at <= known_at:
                return change.model
        return self.models[0].model

    def check_change(self, model: Model) -> None:
        """Refuse a model that cannot take the place of the present one."""
        check_suits(self.ledger, model)
        check_same_clock(self.ledger, self.basis.calendar.zone, model.zone)

    def take_models(self, models: list[ModelChange]) -> None:
        """Take the book's whole record of models, and fold the ledger under the last."""
        self.models = models
        self.cut_terms.take_models(models)
        self._projection = projection = self.project(models[-1].model)
        self._take_basis(projection.basis, projection.source)
        self.warnings.allow_again(OUTDATED)
        self.ledger.now(at_least=models[-1].accepted_at)
        self._recount_groups()
        self._follow_ledger(0)

    def _take_basis(self, basis: Basis, source: Source) -> None:
        self.basis = basis
        self.source = source
        cursor = self._projection.cursor if self._projection else None
        self.admission = Admission(basis, self.ledger, self.history, cursor)

    def cautions(self, events: Array) -> list[Caution]:
        """What the model would warn of in these events."""
        return self.model._cautions(events) if self._projection else []

    # Other ways to read its ledger.

    def project(self, model: Model, past: Past = NOW) -> Projection:
        """A new projection, under a model that suits the ledger."""
        return Projection(self.ledger, model, past, self.cut_terms.find_pieces)

    def source_for(self, basis: Basis, past: Past = NOW) -> Source:
        """The events as a fit on this basis is to read them."""
        source = source_of(self.ledger, basis, past, self.cut_terms.find_pieces)
        source.advance(0)
        return source

    # Where it stands.

    @property
    def dated(self) -> bool:
        return self.ledger.dated

    @property
    def valuation_day(self) -> int:
        """`valued_at` as an ordinal, or 0."""
        return self.source.day

    @property
    def valued_at(self) -> date | None:
        return self.source.valued_at

    @property
    def reads_counts(self) -> bool:
        return "count" in self.basis.fields

    def revalue(self, revaluations: Iterable[tuple[int, int]]) -> None:
        """Take the book's whole record of revaluations, in order of day."""
        ledger = self.ledger
        ledger.revaluations = [Revaluation._make(each) for each in revaluations]
        if ledger.revaluations:
            ledger.now(at_least=ledger.revaluations[-1].accepted_at)
        self._follow_ledger(ledger.linked)

    # Staging.

    def stage(self, batch: Batch, first_kinds: set[int] | None = None) -> None:
        """Give each row of the batch its verdict, and enter those that are accepted.

        `first_kinds` narrows the kinds of time that the book's first event may have.
        """
        ledger = self.ledger
        rules = self.admission.rules_for(first_kinds)
        self.admission.refuse_rows(batch)
        self._warn_of_far_time(self.admission.check_times(batch, self.span))
        ledger.locate(batch)
        self.admission.refuse_late_rows(batch)
        start = ledger.size
        refusals.refuse_rows(ledger, rules, batch, ledger.enter(batch, rules))
        self._void_pieces(start, rules)

    def stage_terms(self, batch: ReadBatch, as_of: float | None) -> None:
        """Stage a batch whose policy terms are to be cut by period, and at `as_of`."""
        for pieces in stage_in_pieces(self.stage, batch, self.basis.periods, as_of):
            if not self.is_fitted:
                self.cut_terms.remember(pieces)

    def stage_one(self, event: Event) -> tuple[int, int]:
        """Stage an event, or raise. Returns its verdict and its contract's row."""
        ledger = self.ledger
        rules = self.admission.rules
        numbers = numbers_of(event)
        self.admission.check_event(event, numbers)
        marks = Marks(
            event.time[0] if event.time else NO_TIME,
            event.revision or 0,
            event.void or False,
            ledger.code(event.group),
            ledger.code(event.factors),
            event.until or 0,
            event.reported or 0,
        )
        entered = ledger.enter_one(event.contract_id, event.event_id, numbers, marks, rules)
        if entered.verdict > REFUSED:
            refused = refusals.RefusedEvent(entered, numbers, marks, rules)
            raise refusals.error(ledger, refused, event.event_id)
        if ledger.size > ledger.linked and not event.void:
            self._check_staged(event, rules)
        is_counted_as_claim = event.count is None and not math.isnan(numbers.count)
        if is_counted_as_claim and numbers.amount < 0 and self.reads_counts:
            self.warnings.add(negative_claims(1))
        return entered.verdict, entered.row

    def _check_staged(self, event: Event, rules: Rules) -> None:
        self.admission.check_last_entry()
        if event.time:
            kind, time = event.time
            self._warn_of_far_time(
                self.admission.check_time(event.contract_id, kind, time, self.span)
            )
        if event.until:
            self._void_pieces(self.ledger.size - 1, rules)

    def _void_pieces(self, start: int, rules: Rules) -> None:
        """A whole term replaces the pieces that it was once cut into."""
        voids = self.cut_terms.voids_for(start)
        if voids:
            self.ledger.locate(voids)
            self.ledger.enter(voids, rules)

    def _warn_of_far_time(self, finding: Finding | None) -> None:
        """Once a commit, since a long log may have such a time in each of its batches."""
        if finding:
            self.warnings.add_first_of_kind(finding)

    def staged(self) -> Array:
        """The records of the staged events."""
        return self.ledger.records(self.ledger.staged)

    def discard(self) -> None:
        self.ledger.withdraw()
        self.span.discard()
        self.warnings.drop()

    # Committing.

    def commit(self) -> Commit:
        """Make the staged events final, and bring the projection up to them."""
        ledger = self.ledger
        start = ledger.linked
        if self.admission.refuses_late:
            self._sort_staged()
        ledger.link()
        if not start:
            self._recount_groups()
        self._follow_ledger(start)
        if not self.history:
            ledger.clear(keep_labels=bool(self.basis.levels))  # a hierarchy keeps its groups
        self.span.settle()
        return self.commits_since(start)

    def commits_since(self, count: int) -> Commit:
        """All that was committed after the first `count` entries, as one commit."""
        return Commit(self.ledger, slice(count, self.ledger.linked), bool(self.basis.levels))

    def _sort_staged(self) -> None:
        """Without history a contract cannot be folded again, so its events must come in order."""
        events = self.staged()
        if len(events) > 1:
            events[:] = events[np.argsort(events["time"], kind="stable")]

    def _recount_groups(self) -> None:
        """An earlier model may have allowed one contract two groups."""
        if self.basis.levels and self.history:
            self.ledger.recount_groups()

    def _follow_ledger(self, start: int) -> None:
        if self._projection:
            findings = self._projection.advance()
        else:
            self.source.advance(start)
            findings = self.source.findings(start)
        for finding in findings:
            self.warnings.add(finding)

    def drop_warnings(self) -> None:
        """For events that are read again. They were warned of when they first came."""
        self.warnings.drop()
        self.source.warn_again()

    # Quoting.

    def quote(self, contract_id: str, row: int, status: str | None = None) -> Quote:
        figures, events = self.projection.quote(row)
        return quote_of(contract_id, figures, events, status, self.source.valued_at)

    def quote_as(self, contract_id: str, group: Path | None, factors: str | None) -> Quote:
        """The quote if the contract had these factors, and this group where it has none."""
        rows = np.array([self.ledger.contracts.find(contract_id)])
        class_rate = self.admission.rate_of(factors) if factors else None
        [figures] = self.projection.quotes(rows, group, class_rate).tolist()
        events = self.projection.event_counts(rows).item()
        return quote_of(contract_id, figures, events, None, self.source.valued_at)
