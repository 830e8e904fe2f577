"""Fetching a contract's state costs more than most steps do, so a fold asks for it early."""

import numpy as np

from stream_cred.jit import AHEAD, Array, Floats, inline, prefetch


@inline
def fetch_ahead(states: Floats, events: Array, i: int) -> None:
    """Start loading the state that a later event needs. It may straddle two cache lines."""
    if i + AHEAD < len(events):
        state = states[np.uint32(events[i + AHEAD]["contract"])]
        prefetch(state, 0)
        prefetch(state, len(state) - 1)
