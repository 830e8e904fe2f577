"""Each contract's group: the one that its live events give, however few of them give it."""

import numpy as np

from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.ledger.entries import ONE_GROUP, Entries, is_void


@inline
def _group_of(entries: Entries, entry: int) -> int:
    """The group that an entry gives while it is live."""
    return 0 if entry < 0 or is_void(entries, entry) else entries.notes[entry]["group"]


@inline
def has_other(entries: Entries, contract: int, held: int, group: int) -> bool:
    """Whether a live entry besides `held` puts the contract in another group."""
    membership = entries.groups[contract]
    return membership["group"] != group and membership["entries"] > int(
        _group_of(entries, held) != 0
    )


@inline
def inherited(entries: Entries, contract: int, held: int) -> int:
    """The group of a version that names none. While its event was void, the contract may have
    joined another, and in a hierarchy it then stays there.
    """
    group = entries.notes[held]["group"]
    if group and entries.counters[ONE_GROUP] and has_other(entries, contract, held, group):
        return entries.groups[contract]["group"]
    return group


@inline
def swap(entries: Entries, contract: int, old: int, new: int) -> None:
    """Entry `new` takes the place of entry `old`. Either may be -1."""
    leaving, coming = _group_of(entries, old), _group_of(entries, new)
    if leaving or coming:
        membership = entries.groups[contract]
        membership["entries"] += int(coming != 0) - int(leaving != 0)
        membership["group"] = coming or (membership["group"] if membership["entries"] else 0)


@kernel
def _find(entries: Entries, known: int, memberships: Array) -> int:
    clash = -1
    for entry in range(known):
        note = entries.notes[entry]
        if note["group"] and (note["ended"] == 0 or note["ended"] > known):
            membership = memberships[entries.records[entry]["contract"]]
            if not membership["entries"]:
                membership["group"] = note["group"]
            elif membership["group"] != note["group"]:
                clash = entry
            membership["entries"] += 1
    return clash


def find_memberships(entries: Entries, contracts: int, known: int) -> tuple[Array, int]:
    """Each contract's group once `known` entries had arrived. Also returns an entry that gives
    its contract a second group, or -1.
    """
    memberships = np.zeros(contracts, entries.groups.dtype)
    return memberships, _find(entries, known, memberships)
