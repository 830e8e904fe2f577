"""Each contract's group: the one that its live events give, however few of them give it."""

import numpy as np

from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.ledger.entries import MEMBERSHIP, Entries, was_live


@inline
def _group_of(entries: Entries, entry: int) -> int:
    """The group that an entry gives while it is its event's newest. Entry -1 gives none."""
    if entry < 0 or entries.notes[entry]["void"]:
        return 0
    return entries.notes[entry]["group"]


@inline
def has_other(entries: Entries, contract: int, holder: int, group: int) -> bool:
    """Whether a live entry besides `holder` puts the contract in another group."""
    membership = entries.groups[contract]
    others = membership["entries"]
    if _group_of(entries, holder):
        others -= 1
    return membership["group"] != group and others > 0


@inline
def inherited(entries: Entries, contract: int, holder: int, one_group: bool) -> int:
    """The group of a version that names none. While its event was void, the contract may have
    joined another group. If it may have only one, it then stays there.
    """
    group = entries.notes[holder]["group"]
    if group and one_group and has_other(entries, contract, holder, group):
        return entries.groups[contract]["group"]
    return group


@inline
def swap(entries: Entries, contract: int, old: int, new: int) -> None:
    """Entry `new` takes the place of entry `old`. Either may be -1."""
    leaving = _group_of(entries, old)
    coming = _group_of(entries, new)
    membership = entries.groups[contract]
    if leaving:
        membership["entries"] -= 1
        if not membership["entries"]:
            membership["group"] = 0
    if coming:
        membership["entries"] += 1
        membership["group"] = coming


@kernel
def _count_members(entries: Entries, arrived: int, memberships: Array) -> int:
    clash = -1
    for entry in range(arrived):
        group = entries.notes[entry]["group"]
        if group and was_live(entries, entry, arrived):
            membership = memberships[entries.records[entry]["contract"]]
            if not membership["entries"]:
                membership["group"] = group
            elif membership["group"] != group:
                clash = entry
            membership["entries"] += 1
    return clash


def find_memberships(entries: Entries, contracts: int, arrived: int) -> tuple[Array, int]:
    """Each contract's group once `arrived` entries had come. Also returns an entry that gives its
    contract a second group, or -1.
    """
    memberships = np.zeros(contracts, MEMBERSHIP)
    clash = _count_members(entries, arrived, memberships)
    return memberships, clash
