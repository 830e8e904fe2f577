"""The states of a model that is made of others."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import FIGURES, Recursion
from stream_cred.projection.price import Pricing, priced
from stream_cred.projection.states.base import Path, States


class CompoundStates(States):
    """Its own figures are made of its parts' quotes, each with that part's balance and error."""

    def __init__(self, recursion: Recursion, parts: list[States], pricings: list[Pricing]) -> None:
        super().__init__(recursion)
        self._parts = parts
        self._pricings = pricings

    @property
    def parts(self) -> list[States]:
        return self._parts

    def step(self, events: Array) -> float:
        for part in self._parts:
            part.step(events)
        return math.nan  # each part has a gain of its own

    def step_by_step(self, events: Array) -> Iterator[float]:
        steps = [part.step_by_step(events) for part in self._parts]
        for _ in zip(*steps, strict=True):
            yield math.nan

    def amend(self, rows: Array, start: int) -> Array:
        return np.union1d(*(part.amend(rows, start) for part in self._parts))

    def reset(self, rows: Array) -> None:
        for part in self._parts:
            part.reset(rows)

    def read(self, rows: Array, time: float, group: Path | None = None) -> Floats:
        assert self.recursion.combine
        quotes = [
            priced(pricing, part.read(rows, time, group))[:, : len(FIGURES)]
            for part, pricing in zip(self._parts, self._pricings, strict=True)
        ]
        return self.recursion.combine(*quotes)

    def are_ungrouped(self, rows: Array) -> Array:
        return np.any([part.are_ungrouped(rows) for part in self._parts], axis=0)

    def borrow_groups(self, other: Self, rows: Array) -> None:
        for part, other_part in zip(self._parts, other.parts, strict=True):
            part.borrow_groups(other_part, rows)
