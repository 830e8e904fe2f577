"""When a projection's states are folded: as events arrive, or as quotes are read."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from stream_cred.jit.compile import Array
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.questions import Which
from stream_cred.projection.pipeline import Pipeline

_STALE = 0


class Upkeep(ABC):
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline

    @abstractmethod
    def add(self, entries: Which) -> None:
        """These live entries come after the others of their contracts."""

    @abstractmethod
    def restart(self, rows: Array) -> None:
        """These contracts' entries are about to be added again, from the first."""

    @abstractmethod
    def amend(self, rows: Array, start: int) -> Array:
        """The entries from `start` on disturb these contracts. Returns those that must restart."""

    @abstractmethod
    def refresh(self, rows: ArrayLike) -> None:
        """These contracts are about to be read."""


class OnArrival(Upkeep):
    """Every state is always up to date."""

    def add(self, entries: Which) -> None:
        self._pipeline.take(entries)

    def restart(self, rows: Array) -> None:
        self._pipeline.restart(rows)

    def amend(self, rows: Array, start: int) -> Array:
        if self._pipeline.claim_steps.depends_on_order:
            return rows
        return self._pipeline.states.amend(rows, start)

    def refresh(self, rows: ArrayLike) -> None:
        pass


class OnReading(Upkeep):
    """A state is stamped with the day for which it stands, and is folded when it is next read.

    So a move of the valuation date costs nothing by itself, and at most one fold of the book. A
    look at the past folds only the contracts that it reads.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__(pipeline)
        self._source = pipeline.source
        self._ledger = pipeline.source.ledger
        self._stamps = GrowingArray("i4")
        # In a hierarchy a quote needs every contract's state. `_whole_stamp` is the one that they
        # all have, but for the contracts that are `_waiting`.
        self._needs_all = pipeline.states.recursion.levels != 0
        self._whole_stamp = _STALE
        self._waiting: list[Array] = []

    @property
    def stamps(self) -> Array:
        self._stamps.reserve(self._ledger.contracts.limit)
        return self._stamps.array

    @property
    def current_stamp(self) -> int:
        return self._source.day + 1

    def add(self, entries: Which) -> None:
        """Step the contracts that are up to date. The others will be folded when they are read."""
        if isinstance(entries, slice):
            if entries.start <= entries.stop / 2:  # most of the book is new
                self._make_all_stale()
                return
            entries = np.arange(entries.start, entries.stop, dtype=np.int32)
        rows = self._ledger.records(entries)["contract"]
        if self._pipeline.reorders:
            self.restart(rows)
            return
        can_step = (self.stamps[rows] == self.current_stamp) & ~self._source.are_irregular(rows)
        if not can_step.all():
            self.restart(rows[~can_step])
            entries = entries[can_step]
        if len(entries):
            self._pipeline.take(self._source.among(entries))

    def restart(self, rows: Array) -> None:
        self.stamps[rows] = _STALE
        if self._needs_all and self._whole_stamp == self.current_stamp:
            self._waiting.append(rows)

    def amend(self, rows: Array, start: int) -> Array:
        return rows

    def refresh(self, rows: ArrayLike) -> None:
        stamp = self.current_stamp
        rows = np.asarray(rows)
        if self._needs_all and self._whole_stamp == stamp:
            rows = np.concatenate([rows, *self._waiting])
        elif self._needs_all:
            rows = np.arange(self._ledger.contracts.size)
        stale = rows[(rows >= 0) & (self.stamps[rows] != stamp)]
        if len(stale):
            try:
                self._fold(stale)
            except BaseException:  # an interruption must not leave a half-folded state current
                self._make_all_stale()
                raise
        self._whole_stamp = stamp
        self._waiting = []

    def _make_all_stale(self) -> None:
        self.stamps[: self._ledger.contracts.size] = _STALE
        self._whole_stamp = _STALE

    def _fold(self, rows: Array) -> None:
        pipeline = self._pipeline
        contracts = self._ledger.contracts.size
        needs_order = (
            pipeline.states.recursion.order_matters
            or pipeline.claim_steps.depends_on_order
            or pipeline.folds_whole
        )
        if needs_order or len(rows) <= contracts / 2:
            rows = _distinct(rows)
            blocks = self._source.by_contract(rows)
        else:
            rows = np.arange(contracts)
            blocks = self._source.in_any_order()
        pipeline.restart(rows)
        self.stamps[rows] = self.current_stamp
        for versions in blocks:
            pipeline.take(versions)


def _distinct(rows: Array) -> Array:
    """In rising order. This is several times as fast as `np.unique`, which hashes."""
    rows = np.sort(rows).astype(np.int32)
    return rows[np.diff(rows, prepend=-1) > 0]
