"""What a projection asks of any model's states."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import FIGURES, Recursion

Path = tuple[str, ...]  # of a group, top level first


def room_for_figures(count: int) -> Floats:
    return np.empty((count, len(FIGURES)))


class Groups(NamedTuple):
    labels: dict[str, pa.Array]  # a column for each level
    figures: Floats


class States(ABC):
    """What is read here are the model's own FIGURES, which are not yet priced."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion = recursion

    @property
    def parts(self) -> "list[States]":
        """The states of each model that this one is made of."""
        return [self]

    @abstractmethod
    def step(self, events: Array) -> float:
        """Step through these events. Returns the gain of the last."""

    def step_by_step(self, events: Array) -> Iterator[float]:
        """Step through one contract's events, and yield the gain after each."""
        for place in range(len(events)):
            yield self.step(events[place : place + 1])

    @abstractmethod
    def amend(self, rows: Array, start: int) -> Array:
        """Bring in the entries from `start` on, which revise or void some of these contracts'
        events. Returns the contracts for which that takes a fold from the starting state.
        """

    @abstractmethod
    def reset(self, rows: Array) -> None:
        """Return these contracts to the starting state."""

    @abstractmethod
    def read(self, rows: Array, time: float, group: Path | None = None) -> Floats:
        """FIGURES for each row. Row -1 is a contract without events. `group` is for those that
        have none.
        """

    def read_one(self, row: int, time: float) -> Floats:
        """`read` for one row. The result lasts until the next call."""
        return self.read(np.array([row]), time)

    # Only a hierarchy has groups.

    def read_groups(self) -> Groups | None:
        return None

    def are_ungrouped(self, rows: Array) -> Array:
        """Which of these contracts lack a group that the model needs."""
        return np.zeros(len(rows), bool)

    def borrow_groups(self, other: Self, rows: Array) -> None:  # noqa: B027
        """Start from the other's groups, with these contracts in them as they are there."""
