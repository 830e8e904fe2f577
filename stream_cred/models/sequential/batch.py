"""Step claims a batch at a time. A batch holds one claim of each of several contracts.

A step is a long chain of operations that each wait for the one before. Steps of different
contracts do not wait for one another, so the processor takes several with each instruction. Every
contract still meets its claims in the order given, and what shares its batch changes no digit.
"""

from typing import Any, TypeAlias

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.shared.single_claims import is_observed

CLAIMS, TOTAL, MEAN, RISK = range(4)  # a state: n, the sum of the amounts in money, μ and R
WIDTH = 32  # the most contracts in a batch
_IN_BATCH = -1.0  # stands for the risk in a state whose contract is in the batch

ClaimBatch: TypeAlias = Any  # a record of BATCH: columns, each with a place for every contract


def columns(kind: str, *names: str) -> list[tuple[str, str, int]]:
    return [(name, kind, WIDTH) for name in names]


BATCH = np.dtype(
    # The contract; its claim's place in the events; and that of the last of its claims in a row.
    columns("i8", "row", "event", "last")
    # The claim as the model's scale has it, and n, μ and R.
    + columns("f8", "x", "claims", "mean", "risk")
    # The claim's noise at μ and its score there; the step's gain, and its move in standard units.
    + columns("f8", "z", "score", "gain", "move")
)


@inline
def _enter(batch: ClaimBatch, j: int, states: Floats, events: Array, i: int) -> None:
    """Count claim i in its contract's state, and put both at place j of the batch."""
    row = np.uint32(events[i]["contract"])
    amount = events[i]["amount"]
    state = states[row]
    state[CLAIMS] += 1
    state[TOTAL] += amount
    batch["row"][j] = row
    batch["event"][j] = i
    batch["x"][j] = amount
    batch["claims"][j] = state[CLAIMS]
    batch["mean"][j] = state[MEAN]
    batch["risk"][j] = state[RISK]
    state[RISK] = _IN_BATCH


@inline
def fill(
    batch: ClaimBatch, size: int, states: Floats, events: Array, start: int, log_scale: bool
) -> tuple[int, int]:
    """Add claims from `start` on, until the batch is full or one of its contracts comes again.
    Return its size, and where to go on from.
    """
    previous: Any = -1
    for i in range(start, len(events)):
        fetch_ahead(states, events, i)
        if not is_observed(events[i], log_scale):
            continue
        row = np.uint32(events[i]["contract"])
        # A run of one contract's claims takes one place, so that a sorted log fills batches too.
        if row != previous:
            if size == WIDTH or (states[row, RISK] == _IN_BATCH and size):
                return size, i
            _enter(batch, size, states, events, i)
            size += 1
            previous = row
        batch["last"][size - 1] = i
    return size, len(events)


@inline
def drain(batch: ClaimBatch, size: int, states: Floats, events: Array, log_scale: bool) -> int:
    """Write μ and R back. A contract whose run goes on stays, with its next claim. Return the
    batch's new size.
    """
    kept = 0
    for j in range(size):
        state = states[batch["row"][j]]
        i = batch["event"][j]
        last = batch["last"][j]
        state[MEAN] = batch["mean"][j]
        state[RISK] = batch["risk"][j]
        if i != last:
            i += 1
            while not is_observed(events[i], log_scale):
                i += 1
            _enter(batch, kept, states, events, i)
            batch["last"][kept] = last
            kept += 1
    return kept
