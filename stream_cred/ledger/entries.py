"""The ledger's arrays. An entry is an accepted event; entries are numbered by arrival.

A reference to an entry or a label is its number plus one. So zero means none, and a note that says
nothing is never written and takes no memory.
"""

from typing import Any, NamedTuple

import numpy as np

from stream_cred.jit.compile import Array, inline


class Note(NamedTuple):
    """An entry's place among the versions of its event, and its labels."""

    revision: int
    replaces: int  # a reference to the next version down
    replaced_by: int  # a reference to the entry that took its place
    group: int
    factors: int
    void: bool
    # It came after a version that outranks it, and so was never live. It is kept only for its days,
    # and stands among the versions where its revision puts it.
    late: bool


NOTE = np.dtype({"names": Note._fields, "formats": ("i8", "i4", "i4", "i4", "i4", "?", "?")})
DAYS = np.dtype([("until", "i4"), ("reported", "i4")])  # ordinals, or 0 for none
CONTRACT = np.dtype(
    [
        ("newest", "i4"),  # starts the chain of its entries, through RECORD's `previous`
        ("entries", "i4"),
        ("live", "i4"),
    ],
    align=True,
)
MEMBERSHIP = np.dtype([("group", "i4"), ("entries", "i4")])  # and how many live entries give it
MAX_ENTRIES = 2**31 - 2

# Places in `Entries.counters`.
SIZE = 0  # entries, final or not
ID_BYTES = 1  # in use in `id_text`
IDS = 2  # distinct event ids
KIND = 3  # the book's kind of time
LATEST = 4  # the latest time of acceptance
ROOM = 5  # single events that will fit before the arrays must grow
RUNS = 6  # in use in `runs` and `accepted`
LINKED = 7  # SIZE, when entries were last made final
LINKED_KIND = 8  # KIND then
LINKED_CONTRACTS = 9  # the number of contracts then
LAST_REWRITE = 10  # a reference to the last final entry that is a revision, a void or late
COUNTERS = 11

UNDECIDED = -1  # the kind of time of a book without events
SPAN_BITS = 16
LENGTH_MASK = (1 << SPAN_BITS) - 1


class Entries(NamedTuple):
    records: Array
    notes: Array
    days: Array
    spans: Array  # of each entry's event id in `id_text`: start << SPAN_BITS | length
    runs: Array  # the first entry of each run that was accepted at one time
    accepted: Array  # that time, in microseconds since 1970; it falls only after a wrong clock
    id_text: Array
    slots: Array  # the hash table from contract and event id to the newest entry
    contracts: Array
    groups: Array  # a MEMBERSHIP for each contract
    counters: Array
    seed: Any  # of the hashes in `slots`


@inline
def id_span(entries: Entries, entry: int) -> tuple[int, int]:
    """Where an entry's event id starts and stops in `id_text`."""
    packed = entries.spans[entry]
    start = packed >> SPAN_BITS
    return start, start + (packed & LENGTH_MASK)


@inline
def was_replaced(entries: Entries, entry: int, arrived: int) -> bool:
    """Whether one of the first `arrived` entries took this one's place."""
    return 0 < entries.notes[entry]["replaced_by"] <= arrived


@inline
def was_live(entries: Entries, entry: int, arrived: int) -> bool:
    """Whether an entry counted once `arrived` entries had come."""
    note = entries.notes[entry]
    if entry >= arrived or note["void"] or note["late"]:
        return False
    return not was_replaced(entries, entry, arrived)


@inline
def is_rewrite(entries: Entries, entry: int) -> bool:
    """Whether an entry is anything but the first version of a new event."""
    note = entries.notes[entry]
    return note["replaces"] > 0 or note["void"] or note["late"]
