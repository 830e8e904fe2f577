"""Kernels that walk the versions of one event.

An event's versions form a chain through `replaces`, from the highest revision down. A resend that
tells something new of its version's days stands just below that version, and is called a repeat.
`arrived` is how many entries had come: those that came later are passed over.
"""

from typing import NamedTuple, TypeAlias

from stream_cred.events import revisions
from stream_cred.jit.compile import inline
from stream_cred.ledger.entries import Entries, was_replaced

Rank: TypeAlias = tuple[int, int]
EVERY = 2**31  # as `arrived`, every entry


class Repeats(NamedTuple):
    """A version and its repeats, taken together."""

    reported: int  # the earliest day that any of them was reported, or 0
    last: int  # the lowest of those entries
    older: int  # the version below them, or -1


@inline
def rank_of(revision: int, void: bool) -> Rank:
    """A void outranks the version of its own revision."""
    whole, clock = revisions.parts(revision)
    return whole, 2 * clock + int(void)


@inline
def rank(entries: Entries, entry: int) -> Rank:
    note = entries.notes[entry]
    return rank_of(note["revision"], note["void"])


@inline
def below(entries: Entries, entry: int, arrived: int) -> int:
    """The next entry down the chain, or -1."""
    entry = entries.notes[entry]["replaces"] - 1
    while entry >= arrived:
        entry = entries.notes[entry]["replaces"] - 1
    return entry


@inline
def is_newest(entries: Entries, entry: int, arrived: int) -> bool:
    """Whether an entry had arrived, and none that had outranks it."""
    if entry >= arrived or entries.notes[entry]["late"]:
        return False
    return not was_replaced(entries, entry, arrived)


@inline
def displaced_by(entries: Entries, entry: int) -> int:
    """The version that was live until this entry revised or voided it, or -1."""
    if entries.notes[entry]["late"]:
        return -1
    old = below(entries, entry, EVERY)
    while old >= 0 and entries.notes[old]["late"]:
        old = below(entries, old, EVERY)
    if old >= 0 and entries.notes[old]["void"]:
        return -1
    return old


@inline
def until_of(entries: Entries, entry: int, arrived: int) -> int:
    """A version that gives no last day keeps that of the version below it."""
    while entry >= 0:
        if entries.days[entry]["until"]:
            return entries.days[entry]["until"]
        entry = below(entries, entry, arrived)
    return 0


@inline
def _is_earlier(day: int, other: int) -> bool:
    """Any day is earlier than none, which is 0."""
    return day > 0 and (other == 0 or day < other)


@inline
def repeats_of(entries: Entries, entry: int, arrived: int) -> Repeats:
    reported = entries.days[entry]["reported"]
    last = entry
    older = below(entries, entry, arrived)
    while older >= 0 and rank(entries, older) == rank(entries, entry):
        if _is_earlier(entries.days[older]["reported"], reported):
            reported = entries.days[older]["reported"]
        last = older
        older = below(entries, older, arrived)
    return Repeats(reported, last, older)


@inline
def place_of_late(entries: Entries, holder: int, late_rank: Rank, until: int, reported: int) -> int:
    """The entry below which a stale or duplicate event belongs, or -1 if it tells nothing new."""
    above = holder
    entry = holder
    while entry >= 0 and rank(entries, entry) > late_rank:
        above = entry
        entry = below(entries, entry, EVERY)
    if entry < 0 or rank(entries, entry) < late_rank:  # a version that the ledger lacks
        return above
    repeats = repeats_of(entries, entry, EVERY)
    gives_until = until > 0 and until_of(entries, entry, EVERY) == 0
    if gives_until or _is_earlier(reported, repeats.reported):
        return repeats.last
    return -1
