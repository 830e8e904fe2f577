"""A book as the fast update's kernels see it.

It is passed by pointer, through which numba cannot store a bool. So its flags are integers.
"""

from typing import Any, NamedTuple

from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger import id_index
from stream_cred.ledger.entries import Entries
from stream_cred.ledger.identity import Rules
from stream_cred.projection.claim_steps import ClassRates
from stream_cred.projection.cursor import Ordering
from stream_cred.projection.price import Pricing


class CompiledModel(NamedTuple):
    """A model's kernels by their addresses, and what they need."""

    parameters: Floats
    start: Floats  # the starting state
    fold: int
    read: int
    screen: int  # or 0
    remove: int  # or 0, if it is no hierarchy
    can_amend: int
    needs_history: int


class Scratch(NamedTuple):
    """Room to work in, since kernels allocate nothing."""

    figures: Floats  # one row, as the model reads them
    quote: Floats  # the same, priced
    code: Array  # what the screen writes
    row: Array  # the contract's, for kernels that take several
    end: Array  # of its entries in `found`
    # These three have room for all of a contract's entries.
    found: Array
    spare: Array
    events: Array


class BookArrays(NamedTuple):
    # The ledger, and what it asks of an event.
    entries: Entries
    contracts: id_index.Tables
    rules: Rules
    history: int
    quiet_from: float  # an event's time from here ...
    quiet_until: float  # ... up to here calls for no check and no warning
    warns_of_ties: int
    # The projection's cursor.
    passed: Array
    places: Array
    ordering: Ordering
    # Its steps.
    class_rates: ClassRates
    model: CompiledModel
    states: Floats
    wear: Array
    tree: tuple[Floats, Array, Array]
    pricing: Pricing
    scratch: Scratch


class SentEvent(NamedTuple):
    """An event as it comes from Python. Ids are bytes, and a number that is absent is None."""

    contract_id: Any
    event_id: Any
    instant: Any  # its time as ISO text, or else empty
    kind_and_time: tuple[int, float]  # if it has no `instant`
    amount: Any
    count: Any
    exposure: Any
    marks: tuple[int, ...]  # revision, void, group, factors, until and reported
