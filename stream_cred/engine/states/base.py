"""What a book asks of any model's states."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np
import pyarrow as pa

from stream_cred.engine.states.table import StateTable
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import FIGURES, TARIFF_FIGURES, Recursion

Path = tuple[str, ...]  # of a group, top level first


class States(ABC):
    table: StateTable  # only `KernelStates` has one; the others wrap further states

    def __init__(self, recursion: Recursion, ledger: Ledger) -> None:
        self.recursion, self._ledger = recursion, ledger

    def events(self, entries: Array | slice) -> Array:
        """These entries of the ledger, as the model is to see them."""
        records = self._ledger.entries.records
        own = records[entries] if isinstance(entries, slice) else records.take(entries)
        return self.seen(entries, own)

    def seen(self, entries: Array | slice, events: Array) -> Array:
        """Events that were made of these entries, as the model is to see them."""
        return events

    def note_classes(self, entries: Array) -> None:  # noqa: B027 (only a tariff has any)
        """Record each contract's class as that of the last of these entries that has one."""

    @property
    def parts(self) -> "list[States]":
        """The states of each model that this one is made of."""
        return [self]

    @property
    def core(self) -> "States":
        """The states that the model's own kernels fold, under any tariff or valuation."""
        return self

    def fold(self, entries: Array | slice) -> float:
        """Step through these entries. Returns the gain of the last."""
        return self.step(self.events(entries))

    @abstractmethod
    def step(self, events: Array) -> float:
        """The same, for events that are already as the model is to see them."""

    def steps(self, rows: Array, entries: Array) -> Iterator[float]:
        """Take one contract to its starting state, and then through these entries of it. After
        each of those moves, yield its gain.
        """
        self.reset(rows)
        yield math.nan
        for place, gain in enumerate(self.step_by_step(self.events(entries))):
            self.note_classes(entries[place : place + 1])
            yield gain

    def step_by_step(self, events: Array) -> Iterator[float]:
        return (self.step(events[place : place + 1]) for place in range(len(events)))

    def borrow_groups(self, other: Self, rows: Array) -> None:  # noqa: B027 (only some have any)
        """Start from the other's groups, with these contracts in them as they are there."""

    def amend(self, rows: Array, start: int) -> Array:
        """Bring in the entries from `start` on, which revise or void some of these contracts'
        events. Returns the contracts for which that takes a fold from the starting state.
        """
        return rows

    @abstractmethod
    def reset(self, rows: Array) -> None:
        """Return these contracts to the starting state."""

    @abstractmethod
    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        """FIGURES for each row. Row -1 is a contract without events. `group` is for those that
        have none.
        """

    def figures_of(self, row: int) -> list[float]:
        return self.figures(np.array([row])).tolist()[0]

    def figures_in_class(
        self, row: int, group: Path | None, rate: float, as_of: float = math.nan
    ) -> Floats:
        """Under a tariff, one contract's figures if its class had this rate."""
        raise NotImplementedError

    def event_counts(self, rows: Array) -> Array:
        """How many events count in each contract's premium."""
        return np.where(rows < 0, 0, self._ledger.live[rows])

    def ungrouped(self, rows: Array) -> Array:
        """Which of these contracts lack a group that the model needs."""
        return np.zeros(len(rows), bool)

    def groups(self) -> pa.Table | None:
        """The quotes of the groups, if the model has any."""
        return None


def figure_columns(figures: Floats) -> dict[str, pa.Array]:
    pairs = zip((*FIGURES, *TARIFF_FIGURES), figures.T, strict=False)
    return {name: pa.array(column, mask=np.isnan(column)) for name, column in pairs}
