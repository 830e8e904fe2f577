"""The states of a model whose contracts stand alone."""

import math

import numpy as np
import pyarrow as pa

from stream_cred.events.times import DATES
from stream_cred.jit import Array, Direct, Floats
from stream_cred.models.base import FIGURES, TARIFF_FIGURES, Recursion
from stream_cred.store.entries import KIND
from stream_cred.store.ledger import Ledger
from stream_cred.store.states import StateTable

Path = tuple[str, ...]  # of a group, top level first


class Rating:
    def __init__(self, recursion: Recursion, ledger: Ledger) -> None:
        self.recursion, self._ledger = recursion, ledger
        self._parameters, self._tally = self.recursion.parameters, ledger.tally
        self._fold, self._read = Direct(self.recursion.fold), Direct(self.recursion.read)
        self.states = StateTable(self.recursion.start, ledger.contracts.size)
        self._start, self._one = np.array([self.recursion.start]), np.empty((1, len(FIGURES)))

    def events(self, entries: Array | slice) -> Array:
        """These entries of the ledger, as the model is to see them."""
        records = self._ledger.entries.records
        return records[entries] if isinstance(entries, slice) else records.take(entries)

    def fold(self, entries: Array | slice) -> float:
        """Step through these entries. Returns the gain of the last."""
        return self.step(self.events(entries))

    def step(self, events: Array) -> float:
        self.states.extend(self._ledger.contracts.size)
        return self._fold.call(
            self._parameters, self.states.rows, events, self._tally[KIND] == DATES
        )

    def reset(self, rows: Array) -> None:
        """Return these contracts to the starting state."""
        self.states.extend(self._ledger.contracts.size)
        self.states.rows[rows] = self._start

    def _states_of(self, rows: Array) -> Floats:
        self.states.extend(self._ledger.contracts.size)
        states = self.states.rows.take(rows, 0)
        states[rows < 0] = self._start
        return states

    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        """FIGURES for each row. Row -1 is a contract without events. `group` is for those that
        have none.
        """
        out, dated = np.empty((len(rows), len(FIGURES))), self._tally[KIND] == DATES
        self._read.call(self._parameters, self._states_of(rows), as_of, dated, out)
        return out

    def figures_of(self, row: int) -> list[float]:
        states = self.states
        state = states.rows[row : row + 1] if 0 <= row < states.size else self._start
        self._read.call(self._parameters, state, math.nan, self._tally[KIND] == DATES, self._one)
        return self._one.tolist()[0]

    def affected(self, rows: Array) -> Array:
        """The contracts whose premiums move with an event of one of these."""
        return rows

    def homeless(self, rows: Array) -> Array:
        """Which of these contracts lack a group that the model needs."""
        return np.zeros(len(rows), bool)

    def groups(self) -> pa.Table | None:
        """The quotes of the groups, if the model has any."""
        return None


def figure_columns(figures: Floats) -> dict[str, pa.Array]:
    pairs = zip((*FIGURES, *TARIFF_FIGURES), figures.T, strict=False)
    return {name: pa.array(column, mask=np.isnan(column)) for name, column in pairs}
