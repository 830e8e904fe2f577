"""The states of a model that is made of others."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from stream_cred.engine.states.adjustment import Adjustment
from stream_cred.engine.states.base import Path, States
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Recursion


class CompoundStates(States):
    def __init__(
        self, recursion: Recursion, adjustment: Adjustment, ledger: Ledger, parts: list[States]
    ) -> None:
        super().__init__(recursion, ledger)
        self._parts, self._adjustment = parts, adjustment

    @property
    def parts(self) -> list[States]:
        return self._parts

    def step(self, events: Array) -> float:
        for part in self._parts:
            part.step(events)
        return math.nan  # each part has a gain of its own

    def step_by_step(self, events: Array) -> Iterator[float]:
        together = zip(*(part.step_by_step(events) for part in self._parts), strict=True)
        return (math.nan for _ in together)

    def borrow_groups(self, other: Self, rows: Array) -> None:
        for own, theirs in zip(self._parts, other.parts, strict=True):
            own.borrow_groups(theirs, rows)

    def amend(self, rows: Array, start: int) -> Array:
        return np.union1d(*(part.amend(rows, start) for part in self._parts))

    def reset(self, rows: Array) -> None:
        for part in self._parts:
            part.reset(rows)

    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        assert self.recursion.combine
        parts = (part.figures(rows, as_of, group) for part in self._parts)
        return self._adjustment.of(self.recursion.combine(*parts))

    def ungrouped(self, rows: Array) -> Array:
        return np.any([part.ungrouped(rows) for part in self._parts], axis=0)
