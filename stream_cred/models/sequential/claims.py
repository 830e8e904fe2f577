"""Which events are claims. The recursion takes one observation a claim, and cannot split a row."""

import math

import numpy as np

from stream_cred.errors import counted
from stream_cred.events.record import Record
from stream_cred.jit import Array, Floats, inline, kernel

# What an event is to the model. From SEVERAL up it is 1 + the place of its reason in REFUSALS.
CLAIM, COUNT_ALONE, NO_CLAIM, SEVERAL, NOT_ONE, PERIOD_TOTAL = range(-2, 4)

_REMEDY = "Give each claim its own row, or use the buhlmann-straub model, which takes totals"
REFUSALS = (
    ("count", f"totals several claims, but the sequential model takes one at a time. {_REMEDY}"),
    (
        "count",
        "is not one claim, but the row has an amount. The sequential model needs each claim's "
        "whole amount in one row: send a further payment or a recovery as a revision of the claim",
    ),
    (
        "amount",
        "comes with exposure and no count, so it may total several claims, but the sequential "
        f"model takes one at a time. {_REMEDY}",
    ),
)


@inline
def classify(event: Record) -> int:
    amount, count, exposure = event["amount"], event["count"], event["exposure"]
    if math.isnan(amount):
        return COUNT_ALONE if abs(count) > 0 else NO_CLAIM
    if count == 1:
        return CLAIM
    if count > 1:
        return SEVERAL
    if not math.isnan(count):
        return NO_CLAIM if count == 0 and amount == 0 else NOT_ONE
    # No count is inferred for a claim file that is replayed beside a policy file with counts.
    if math.isnan(exposure):
        return CLAIM
    if amount == 0:
        return NO_CLAIM
    return CLAIM if exposure == 0 else PERIOD_TOTAL


@inline
def is_observed(event: Record, log_scale: bool) -> bool:
    return classify(event) == CLAIM and (event["amount"] > 0 or not log_scale)


@kernel
def screen(parameters: Floats, events: Array, out: Array) -> None:
    for i in range(len(events)):
        out[i] = max(classify(events[i]), 0)


@kernel
def _classify_all(events: Array, out: Array) -> None:
    for i in range(len(events)):
        out[i] = classify(events[i])


def kinds_of(events: Array) -> Array:
    kinds = np.empty(len(events), np.int8)
    _classify_all(events, kinds)
    return kinds


def cautions(events: Array, log_scale: bool) -> list[str]:
    """What the model keeps of these events without observing it."""
    kinds, found = kinds_of(events), []
    if alone := np.count_nonzero(kinds == COUNT_ALONE):
        found.append(
            f"The sequential model did not observe {counted(int(alone), 'row')} with a count and "
            "no amount. Its weight is the number of claims that have an amount of their own."
        )
    if log_scale and (unseen := np.count_nonzero((kinds == CLAIM) & (events["amount"] <= 0))):
        found.append(
            f"The log scale kept but did not observe {counted(int(unseen), 'amount')} of zero or "
            "less, so the premium is the mean cost of a claim that costs something."
        )
    return found
