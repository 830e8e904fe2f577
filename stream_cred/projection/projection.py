"""A projection: one ledger, read through one model.

It changes nothing in the ledger, so any number can read one: the live one, a past one, a
challenger's. One of the present follows the ledger each time that it is told to `advance`.
"""

import math

import numpy as np
import pyarrow as pa

from stream_cred.errors import Finding
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model
from stream_cred.projection.cursor import Cursor, Ordering
from stream_cred.projection.past import NOW, Past
from stream_cred.projection.pipeline import Pipeline, blocks_of
from stream_cred.projection.states.base import Path
from stream_cred.projection.states.independent import KernelStates
from stream_cred.projection.tuning import TUNING
from stream_cred.projection.upkeep import OnArrival, OnReading, Upkeep
from stream_cred.projection.valued import FindPieces, no_pieces, source_of

TIES = Finding(
    "ties",
    "Some claims of one contract have the same time and no event_id, so they were taken in the "
    "order they came. This model's premiums depend on that order: give each claim an event_id "
    "or an exact time to fix it.",
)
OUTDATED = Finding(
    "outdated",
    "The book has moved past the period for which the model forecast its level, so premiums now "
    "rest on an old forecast. Fit the model again.",
)


class Projection:
    """Contracts are given by their rows in the ledger. Row -1 is a contract without events."""

    def __init__(
        self, ledger: Ledger, model: Model, past: Past = NOW, find_pieces: FindPieces = no_pieces
    ) -> None:
        self.ledger = ledger
        self.model = model
        self.basis = model._basis
        self.source = source_of(ledger, self.basis, past, find_pieces)
        self.pipeline = Pipeline(model, self.basis, self.source)
        self.recursion = self.pipeline.states.recursion
        self.cursor = Cursor(ledger, self._ordering())
        self.upkeep: Upkeep = OnArrival(self.pipeline)
        if self.source.ages or past != NOW:
            self.upkeep = OnReading(self.pipeline)
        self.ties_matter = self.recursion.order_matters and not self.recursion.closes_months
        self.is_outdated = False
        self._expiries = {dated: model._expiry(dated) for dated in (False, True)}
        if past != NOW:
            self.source.advance(0)

    def _ordering(self) -> Ordering:
        year_start = self.basis.calendar.year_start
        if self.pipeline.claim_steps.depends_on_order:
            return Ordering(1, 0, year_start)
        return Ordering(int(self.recursion.order_matters), self.recursion.closes_months, year_start)

    # Following the ledger.

    def advance(self) -> list[Finding]:
        """Take in what the ledger has gained. Returns what to warn of.

        Each new event takes one step. A contract that is disturbed is amended, or folded again.
        """
        new, disturbed, met_tie = self.cursor.advance()
        self.source.advance(new.start)
        findings = self.source.findings(new.start)
        if self.recursion.needs_history:
            self.cursor.calm(disturbed)
            met_tie |= self._fold_again(np.unique(self.ledger.records(new)["contract"]))
        elif len(disturbed):
            self._add_undisturbed(new)
            self.cursor.calm(disturbed)
            met_tie |= self._fold_again(self.upkeep.amend(disturbed, new.start))
        else:
            self.upkeep.add(new)
        if self.expiry < math.inf and self.source.latest_time(new.start) >= self.expiry:
            self.is_outdated = True
            findings.append(OUTDATED)
        if met_tie and self.ties_matter:
            findings.append(TIES)
        return findings

    @property
    def expiry(self) -> float:
        """The time from which the model's forecast is outdated."""
        return self._expiries[self.source.dated]

    def _add_undisturbed(self, entries: slice) -> None:
        for block in blocks_of(entries, TUNING.sifted_entries):
            is_disturbed = self.cursor.are_disturbed(self.ledger.records(block)["contract"])
            self.upkeep.add(np.r_[block][~is_disturbed])

    def _fold_again(self, rows: Array) -> bool:
        """Returns whether the order of some claims rested on their arrival alone."""
        met_tie = False
        self.upkeep.restart(rows)
        for histories in self.ledger.histories(rows):
            self.upkeep.add(histories.entries)
            met_tie |= self.cursor.pass_again(histories)
        return met_tie

    # Reading.

    def quotes(
        self, rows: Array, group: Path | None = None, class_rate: float | None = None
    ) -> Floats:
        """`group` is for those that have none. `class_rate` is in place of their latest class's."""
        self.upkeep.refresh(rows)
        return self.pipeline.quotes(rows, group, class_rate)

    def event_counts(self, rows: Array) -> Array:
        """How many events count in each contract's premium."""
        self.upkeep.refresh(rows)
        return np.where(rows < 0, 0, self.source.event_counts[rows])

    def quote(self, row: int) -> tuple[list[float], int]:
        """One contract's row of `quotes`, and its count of events."""
        self.upkeep.refresh([row])
        events = self.source.event_counts.item(row) if row >= 0 else 0
        return self.pipeline.quote(row), events

    def group_quotes(self) -> pa.Table | None:
        """The quotes of the groups, if the model has any."""
        self.upkeep.refresh(np.empty(0, np.int32))
        return self.pipeline.group_quotes()

    def are_ungrouped(self, rows: Array) -> Array:
        """Which of these contracts lack a group that the model needs."""
        return self.pipeline.states.are_ungrouped(rows)

    def copy_state(self, other: "Projection", other_row: int, row: int) -> None:
        """Give a contract the state that one has in another projection of the same model."""
        parts = zip(self.pipeline.states.parts, other.pipeline.states.parts, strict=True)
        for part, other_part in parts:
            assert isinstance(part, KernelStates) and isinstance(other_part, KernelStates)
            part.table.rows[row] = other_part.table.rows[other_row]

    def pipeline_for(self, rows: Array) -> Pipeline:
        """A pipeline in which these contracts are at their starting state, and can be folded
        again without touching this projection. Any others of a hierarchy stand as they do here.
        """
        pipeline = Pipeline(self.model, self.basis, self.source.twin())
        if self.recursion.levels:
            self.upkeep.refresh(rows)
            pipeline.states.borrow_groups(self.pipeline.states, rows)
        pipeline.restart(rows)
        return pipeline
