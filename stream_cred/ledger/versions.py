"""Kernels that walk the versions of one event.

An event's versions form a chain through `replaces`, from the highest revision down. A resend that
tells something new of its version's days stands just below that version, and is called a repeat.
`known` is how many entries had arrived: those that came later are passed over.
"""

from typing import TypeAlias

from stream_cred.events import revisions
from stream_cred.jit.compile import inline
from stream_cred.ledger.entries import LATE_VOID, Entries, is_void

Rank: TypeAlias = tuple[int, int]
EVERY = 2**31  # as `known`, every entry


@inline
def voids(entries: Entries, entry: int) -> bool:
    """Whether it is a void, be it a late one."""
    return is_void(entries, entry) or entries.notes[entry]["ended"] == LATE_VOID


@inline
def rank_of(revision: int, void: bool) -> Rank:
    """A void outranks the version of its own revision."""
    whole, clock = revisions.parts(revision)
    return whole, 2 * clock + void


@inline
def rank(entries: Entries, entry: int) -> Rank:
    return rank_of(entries.notes[entry]["revision"], voids(entries, entry))


@inline
def below(entries: Entries, entry: int, known: int) -> int:
    """The next entry down the chain, or -1."""
    entry = entries.notes[entry]["replaces"] - 1
    while entry >= known:
        entry = entries.notes[entry]["replaces"] - 1
    return entry


@inline
def until_of(entries: Entries, entry: int, known: int) -> int:
    """A version that gives no last day keeps that of the version below it."""
    while entry >= 0:
        if entries.days[entry]["until"]:
            return entries.days[entry]["until"]
        entry = below(entries, entry, known)
    return 0


@inline
def reported_of(entries: Entries, entry: int, known: int) -> tuple[int, int, int]:
    """The earliest day that a version or a repeat of it was reported, or 0. Also returns the last
    of those entries, and the version below them or -1.
    """
    day, last, following = entries.days[entry]["reported"], entry, below(entries, entry, known)
    while following >= 0 and rank(entries, following) == rank(entries, entry):
        other = entries.days[following]["reported"]
        if other and (other < day or not day):
            day = other
        last, following = following, below(entries, following, known)
    return day, last, following


@inline
def place_of_late(entries: Entries, held: int, own_rank: Rank, until: int, reported: int) -> int:
    """The entry below which a stale or duplicate event belongs, or -1 if it tells nothing new."""
    above, entry = held, held
    while entry >= 0 and rank(entries, entry) > own_rank:
        above, entry = entry, below(entries, entry, EVERY)
    if entry < 0 or rank(entries, entry) < own_rank:
        return above
    day, last, _ = reported_of(entries, entry, EVERY)
    is_earlier = reported > 0 and (reported < day or day == 0)
    return last if is_earlier or (until > 0 and until_of(entries, entry, EVERY) == 0) else -1
