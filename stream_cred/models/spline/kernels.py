"""The state of a contract: its number of claims, and their sum on each of three scales."""

import math

from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.shared.single_claims import is_observed, refusals

START = (0.0, 0.0, 0.0, 0.0)
REFUSALS = (
    *refusals("spline"),
    (
        "amount",
        "is negative, but the spline model's claims are above zero. Send a recovery as a "
        "revision of its claim, or use the buhlmann-straub model",
    ),
)
SMALLEST = 1e-100  # keeps the sum of reciprocals finite


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    """The gain that it returns is the last claim's share in the statistic."""
    gain = math.nan
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        event, gain = events[i], math.nan
        if is_observed(event, positive=True):
            state, amount = states[event["contract"]], max(event["amount"], SMALLEST)
            state[0] += 1
            state[1] += amount
            state[2] += math.log(amount)
            state[3] += 1 / amount
            gain = 1 / state[0]
    return gain
