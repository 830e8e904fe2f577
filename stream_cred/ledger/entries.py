"""The ledger's arrays. An entry is an accepted event; entries are numbered by arrival."""

from typing import Any, NamedTuple

import numpy as np

from stream_cred.jit.compile import Array, inline, kernel

# A reference to an entry or a label is its number plus one, so that zero means none and a
# note that says nothing is never written.
NOTE = np.dtype(
    [
        ("revision", "i8"),
        ("replaces", "i4"),
        ("ended", "i4"),  # the entry that replaced this one; a void ends itself; see also LATE
        ("group", "i4"),
        ("factors", "i4"),
    ],
    align=True,
)
# As `ended`: the entry came after a version that outranks it, and so was never live. Such an entry
# is kept only for its days. It stands among the event's versions where its revision puts it.
LATE, LATE_VOID = -1, -2
DAYS = np.dtype([("until", "i4"), ("reported", "i4")])  # ordinals, or 0 for none
CONTRACT = np.dtype(
    [
        ("time", "f8"),  # of `last`
        ("last", "i4"),  # the live entry that is folded last
        ("newest", "i4"),  # starts the chain of its entries, through RECORD's `previous`
        ("entries", "i4"),
        ("live", "i4"),
        ("needs_refold", "?"),  # its state must be folded again from the start
        ("has_anonymous_amount", "?"),  # it has an amount without an event id at `time`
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
BARRED = 4  # a bit for each kind of time that the model cannot use
LATEST = 5  # the latest time of acceptance
ROOM = 6  # single events that will fit before the arrays must grow
LINKED, LINKED_KIND, LINKED_CONTRACTS = 7, 8, 9  # SIZE, KIND and contracts when last made final
ONE_GROUP = 10  # set if a contract may be in one group only
RUNS = 11  # in use in `runs` and `accepted`
YEAR_START = 12  # the month in which the book's years start
COUNTERS = 13

UNDECIDED = -1  # the kind of time of a book without events
SPAN_BITS = 16
_LONGEST_STEP = 60_000_000  # microseconds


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
def span(entries: Entries, entry: int) -> tuple[int, int]:
    packed = entries.spans[entry]
    start = packed >> SPAN_BITS
    return start, start + (packed & (1 << SPAN_BITS) - 1)


@inline
def is_void(entries: Entries, entry: int) -> bool:
    return entries.notes[entry]["ended"] == entry + 1


@inline
def is_late(entries: Entries, entry: int) -> bool:
    return entries.notes[entry]["ended"] < 0


def next_time(latest: int, clock: int) -> int:
    """The time at which to accept something. A clock that steps back a little is waited for. After
    a long step one of the two is wrong, and to keep the later would spoil all that follows.
    """
    return latest if 0 <= latest - clock <= _LONGEST_STEP else clock


_next_time = inline(next_time)


@inline
def tick(counters: Array, clock: int) -> int:
    counters[LATEST] = _next_time(counters[LATEST], clock)
    return counters[LATEST]


@inline
def accept(entries: Entries, first: int, time: int) -> None:
    """The entries from `first` on were accepted at this time."""
    count = entries.counters[RUNS]
    while count and entries.runs[count - 1] >= first:  # whose entries have since been dropped
        count -= 1
    if not count or entries.accepted[count - 1] != time:
        entries.runs[count], entries.accepted[count], count = first, time, count + 1
    entries.counters[RUNS] = count


@kernel
def accept_all(entries: Entries, first: int, times: Array) -> None:
    for i in range(len(times)):
        if not i or times[i] != times[i - 1]:
            accept(entries, first + i, times[i])


@inline
def make_final(counters: Array, contracts: int) -> None:
    counters[LINKED], counters[LINKED_KIND] = counters[SIZE], counters[KIND]
    counters[LINKED_CONTRACTS] = contracts
