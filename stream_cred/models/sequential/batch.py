"""Claims are stepped a wave at a time. A wave holds one claim of each of several contracts.

A step is a long chain of operations that each wait for the one before. Steps of different
contracts do not wait for one another, so the processor takes several with each instruction. Every
contract still meets its claims in the order given, and what shares its wave changes no digit.
"""

from typing import Any, TypeAlias

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.shared.single_claims import is_observed

CLAIMS, TOTAL, MEAN, RISK = range(4)  # a state: n, the sum of the amounts in money, μ and R
WIDTH = 32
_IN_WAVE = -1.0  # stands for the risk in a state whose contract is in the wave

Wave: TypeAlias = Any  # a record of columns, each with a place for every contract


def columns(kind: str, *names: str) -> list[tuple[str, str, int]]:
    return [(name, kind, WIDTH) for name in names]


WAVE = np.dtype(
    # The contract; its claim's place in the events; and the place of the last in its run.
    columns("i8", "row", "event", "last")
    # The claim as the model's scale has it, and n, μ and R.
    + columns("f8", "x", "claims", "mean", "risk")
    # The claim's noise at μ and its score there; the step's gain, and its move in standard units.
    + columns("f8", "z", "score", "gain", "move")
)


@inline
def _enter(wave: Wave, j: int, states: Floats, events: Array, i: int) -> None:
    row, amount = np.uint32(events[i]["contract"]), events[i]["amount"]
    state = states[row]
    state[CLAIMS] += 1
    state[TOTAL] += amount
    wave["row"][j], wave["event"][j], wave["x"][j] = row, i, amount
    wave["claims"][j], wave["mean"][j], wave["risk"][j] = state[CLAIMS], state[MEAN], state[RISK]
    state[RISK] = _IN_WAVE


@inline
def fill(
    wave: Wave, size: int, states: Floats, events: Array, start: int, log_scale: bool
) -> tuple[int, int]:
    """Add claims from `start` on, until the wave is full or one of its contracts comes again.
    Return its size, and where to go on from.
    """
    previous: Any = -1
    for i in range(start, len(events)):
        fetch_ahead(states, events, i)
        if not is_observed(events[i], log_scale):
            continue
        row = np.uint32(events[i]["contract"])
        # A run of one contract's claims takes one place, so a log sorted by contract fills waves.
        if row != previous:
            if size == WIDTH or (states[row, RISK] == _IN_WAVE and size):
                return size, i
            _enter(wave, size, states, events, i)
            size, previous = size + 1, row
        wave["last"][size - 1] = i
    return size, len(events)


@inline
def drain(wave: Wave, size: int, states: Floats, events: Array, log_scale: bool) -> int:
    """Write μ and R back. A contract whose run goes on stays, with its next claim. Return the
    wave's new size.
    """
    kept = 0
    for j in range(size):
        state, i, last = states[wave["row"][j]], wave["event"][j], wave["last"][j]
        state[MEAN], state[RISK] = wave["mean"][j], wave["risk"][j]
        if i != last:
            i += 1
            while not is_observed(events[i], log_scale):
                i += 1
            _enter(wave, kept, states, events, i)
            wave["last"][kept] = last
            kept += 1
    return kept
