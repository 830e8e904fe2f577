"""The states of a model whose contracts stand alone."""

import math
from collections.abc import Iterator

import numpy as np

from stream_cred.engine.states.adjustment import Adjustment
from stream_cred.engine.states.amending import SHORT, add_wear, amendments
from stream_cred.engine.states.base import Path, States
from stream_cred.engine.states.table import StateTable
from stream_cred.events.record import RECORD
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, Direct, Floats
from stream_cred.ledger.entries import KIND
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import FIGURES, Recursion


class KernelStates(States):
    """Keeps a state for each contract, which the model's own kernels fold and read."""

    def __init__(self, recursion: Recursion, adjustment: Adjustment, ledger: Ledger) -> None:
        super().__init__(recursion, ledger)
        self._parameters, self._start = recursion.parameters, np.array([recursion.start])
        self._fold, self._read = Direct(recursion.fold), Direct(recursion.read)
        self._adjustment = adjustment
        self.table = StateTable(recursion.start, ledger.contracts.size)
        self._wear = GrowingArray(("f8", (2,)))

    @property
    def wear(self) -> Floats:
        self._wear.reserve(self._ledger.contracts.limit)
        return self._wear.array

    def amend(self, rows: Array, start: int) -> Array:
        ledger = self._ledger
        is_long = ledger.entries.contracts["entries"][rows] > SHORT
        if not (self.recursion.adds_up and start and is_long.any()):
            return rows
        long, events = rows[is_long], np.empty(2 * (ledger.linked - start), RECORD)
        self.step(events := events[: amendments(ledger.entries, long, start, events)])
        worn = add_wear(self._parameters, self._all_states(), self.wear, events, long)
        return np.append(rows[~is_long], long[:worn])

    def _all_states(self) -> Floats:
        self.table.extend(self._ledger.contracts.size)
        return self.table.rows

    def _states_of(self, rows: Array) -> Floats:
        states = self._all_states().take(rows, 0)
        states[rows < 0] = self._start
        return states

    def reset(self, rows: Array) -> None:
        self._all_states()[rows] = self._start


class IndependentStates(KernelStates):
    def __init__(self, recursion: Recursion, adjustment: Adjustment, ledger: Ledger) -> None:
        super().__init__(recursion, adjustment, ledger)
        self._counters, self._one = ledger.counters, np.empty((1, len(FIGURES)))

    def step(self, events: Array) -> float:
        dated = self._counters[KIND] == DATES
        return self._fold.call(self._parameters, self._all_states(), events, dated)

    def step_by_step(self, events: Array) -> Iterator[float]:
        if not self.recursion.trace:
            yield from super().step_by_step(events)
            return
        for state in self.recursion.trace(self._parameters, events, self._counters[KIND] == DATES):
            self._all_states()[events[0]["contract"]] = state
            yield math.nan

    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        out, dated = np.empty((len(rows), len(FIGURES))), self._counters[KIND] == DATES
        self._read.call(self._parameters, self._states_of(rows), as_of, dated, out)
        return self._adjustment.of(out)

    def figures_of(self, row: int) -> list[float]:
        """Without a copy of the state, since each single update comes here."""
        states = self.table
        state = states.rows[row : row + 1] if 0 <= row < states.size else self._start
        self._read.call(self._parameters, state, math.nan, self._counters[KIND] == DATES, self._one)
        return self._adjustment.of(self._one).tolist()[0]
