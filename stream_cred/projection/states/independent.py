"""The states of a model whose contracts stand alone."""

import math
from collections.abc import Iterator

import numpy as np

from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array, Direct, Floats
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Recursion
from stream_cred.projection.states.amending import SHORT, WEAR, add_wear, amendments
from stream_cred.projection.states.base import Path, States, room_for_figures
from stream_cred.projection.states.table import StateTable


class KernelStates(States):
    """Keeps a state for each contract, which the model's own kernels fold and read."""

    def __init__(self, recursion: Recursion, ledger: Ledger) -> None:
        super().__init__(recursion)
        self.table = StateTable(recursion.start, ledger.contracts.size)
        self._ledger = ledger
        self._parameters = recursion.parameters
        self._start = np.array([recursion.start])
        self._fold = Direct(recursion.fold)
        self._read = Direct(recursion.read)
        self._wear = GrowingArray(WEAR)

    @property
    def wear(self) -> Array:
        """How much rounding error each contract's sums may hold. See `amending`."""
        self._wear.reserve(self._ledger.contracts.limit)
        return self._wear.array

    def _all_states(self) -> Floats:
        self.table.extend(self._ledger.contracts.size)
        return self.table.rows

    def _states_of(self, rows: Array) -> Floats:
        states = self._all_states().take(rows, 0)
        states[rows < 0] = self._start  # contracts without events
        return states

    def amend(self, rows: Array, start: int) -> Array:
        """Correct the sums of long contracts in place. Short and worn ones are folded again."""
        ledger = self._ledger
        is_long = ledger.entry_counts()[rows] > SHORT
        has_sums = self.recursion.adds_up and start > 0
        if not (has_sums and is_long.any()):
            return rows
        long_rows = rows[is_long]
        room = np.empty(2 * (ledger.linked - start), RECORD)  # each entry may displace another
        size = amendments(ledger.entries, long_rows, start, room)
        events = room[:size]
        self.step(events)
        worn_count = add_wear(self._parameters, self._all_states(), self.wear, events, long_rows)
        worn_rows = long_rows[:worn_count]  # which `add_wear` has moved to the front
        return np.append(rows[~is_long], worn_rows)

    def reset(self, rows: Array) -> None:
        self._all_states()[rows] = self._start


class IndependentStates(KernelStates):
    """The usual states: an event moves its own contract and no other."""

    def __init__(self, recursion: Recursion, ledger: Ledger) -> None:
        super().__init__(recursion, ledger)
        self._one_row = room_for_figures(1)

    def step(self, events: Array) -> float:
        return self._fold.call(self._parameters, self._all_states(), events, self._ledger.dated)

    def step_by_step(self, events: Array) -> Iterator[float]:
        if not self.recursion.trace:
            yield from super().step_by_step(events)
            return
        for state in self.recursion.trace(self._parameters, events, self._ledger.dated):
            self._all_states()[events[0]["contract"]] = state
            yield math.nan

    def read(self, rows: Array, time: float, group: Path | None = None) -> Floats:
        figures = room_for_figures(len(rows))
        self._read.call(self._parameters, self._states_of(rows), time, self._ledger.dated, figures)
        return figures

    def read_one(self, row: int, time: float) -> Floats:
        has_state = 0 <= row < self.table.size
        state = self.table.rows[row : row + 1] if has_state else self._start
        self._read.call(self._parameters, state, time, self._ledger.dated, self._one_row)
        return self._one_row
