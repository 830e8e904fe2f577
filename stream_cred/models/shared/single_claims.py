"""Which events are claims, for the models that observe them one by one and cannot split a row."""

import math

import numpy as np

from stream_cred.events.record import Record
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.models.shared.cautions import Caution

# The kinds of event. Those from SEVERAL up are refused, and are the codes that a screen writes.
CLAIM, COUNT_ALONE, NO_CLAIM, SEVERAL, NOT_ONE, PERIOD_TOTAL, NEGATIVE = range(-2, 5)


def refusals(model: str) -> tuple[tuple[str, str], ...]:
    """The reasons for SEVERAL, NOT_ONE and PERIOD_TOTAL."""
    one_by_one = (
        f"but the {model} model takes one at a time. Give each claim its own row, or use the "
        "buhlmann-straub model, which takes totals"
    )
    not_one = (
        f"is not one claim, but the row has an amount. The {model} model needs each claim's "
        "whole amount in one row: send a further payment or a recovery as a revision of the claim"
    )
    return (
        ("count", f"totals several claims, {one_by_one}"),
        ("count", not_one),
        (
            "amount",
            f"comes with exposure and no count, so it may total several claims, {one_by_one}",
        ),
    )


@inline
def classify(event: Record) -> int:
    """The kind of an event. A number that it lacks is NaN."""
    amount = event["amount"]
    count = event["count"]
    exposure = event["exposure"]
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
def is_observed(event: Record, positive: bool) -> bool:
    """Whether it is a claim, and above zero if the model takes `positive` ones alone."""
    return classify(event) == CLAIM and (event["amount"] > 0 or not positive)


@kernel
def screen(parameters: Floats, events: Array, out: Array) -> None:
    """Refuse each event whose amount is not that of one claim."""
    for i in range(len(events)):
        out[i] = max(classify(events[i]), 0)


@kernel
def screen_negative_too(parameters: Floats, events: Array, out: Array) -> None:
    """Refuse what `screen` does, and each claim below zero."""
    for i in range(len(events)):
        kind = classify(events[i])
        if kind == CLAIM and events[i]["amount"] < 0:
            kind = NEGATIVE
        out[i] = max(kind, 0)


@kernel
def _classify_all(events: Array, out: Array) -> None:
    for i in range(len(events)):
        out[i] = classify(events[i])


def kinds_of(events: Array) -> Array:
    kinds = np.empty(len(events), np.int8)
    _classify_all(events, kinds)
    return kinds


def cautions(events: Array, model: str, unobserved: Array | None, words: str) -> list[Caution]:
    """What the model keeps without observing it: counts with no amount, and any claims that
    `unobserved` flags. `words` is the warning for those claims, with {} for their number.
    """
    kinds = kinds_of(events)
    alone = (
        f"The {model} model did not observe {{}} with a count and no amount. "
        "Its weight is the number of claims that have an amount of their own."
    )
    found = [Caution.of(kinds == COUNT_ALONE, alone)]
    if unobserved is not None:
        words += ", so the premium is the mean cost of a claim that costs something."
        found.append(Caution.of((kinds == CLAIM) & unobserved, words, "amount"))
    return found
