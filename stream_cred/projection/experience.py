"""A projection's steps taken apart, for a fit: it reads the events, and tries models on them."""

import math

import numpy as np

from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array, Floats, read_only
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model
from stream_cred.models.basis import Basis
from stream_cred.projection.claim_steps import ClaimSteps
from stream_cred.projection.price import Pricing, priced
from stream_cred.projection.states import states_of


def live_events(ledger: Ledger, basis: Basis, as_of: float | None = None) -> Array:
    """Every live event after the claim steps, a contract's together and in the fold's order."""
    claim_steps = ClaimSteps(ledger, basis)
    as_of = math.inf if as_of is None else as_of
    if ledger.is_arranged(as_of):
        return read_only(claim_steps.apply(slice(None), ledger.records()))
    events = np.empty(ledger.size, RECORD)
    size = 0
    for histories in ledger.histories(as_of=as_of):
        run = claim_steps.apply(histories.entries, ledger.records(histories.entries))
        room = events[size : size + len(run)]
        room.view("u1")[:] = run.view("u1")  # bytes copy far faster than records
        size += len(run)
    return read_only(events[:size])


def quotes_after(
    ledger: Ledger,
    model: Model,
    events: Array,
    rows: Array,
    read_time: float = math.nan,
    are_relative: bool = False,
) -> Floats:
    """These contracts' quotes, once a model has folded events that are past the claim steps.

    They are at the prices of the model's parameters. If the events `are_relative` to a tariff, so
    are the premiums.
    """
    states = states_of(model, ledger)
    states.step(events)
    pricing = Pricing.of(model)
    if are_relative:
        pricing = pricing.as_relativities()
    return priced(pricing, states.read(rows, read_time))
