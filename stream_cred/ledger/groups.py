"""Each contract's group: the one that its live events give, however few of them give it."""

import numpy as np

from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.ledger.entries import Entries, is_void


@inline
def _carried(entries: Entries, entry: int) -> int:
    """The group that an entry gives while it is live."""
    return 0 if entry < 0 or is_void(entries, entry) else entries.notes[entry]["group"]


@inline
def has_other(entries: Entries, contract: int, held: int, group: int) -> bool:
    """Whether a live entry besides `held` puts the contract in another group."""
    home = entries.groups[contract]
    return home["group"] != group and home["entries"] > int(_carried(entries, held) != 0)


@inline
def swap(entries: Entries, contract: int, old: int, new: int) -> None:
    """Entry `new` takes the place of entry `old`. Either may be -1."""
    leaving, coming = _carried(entries, old), _carried(entries, new)
    if leaving or coming:
        home = entries.groups[contract]
        home["entries"] += int(coming != 0) - int(leaving != 0)
        home["group"] = coming or (home["group"] if home["entries"] else 0)


@kernel
def _find(entries: Entries, known: int, homes: Array) -> int:
    clash = -1
    for entry in range(known):
        note = entries.notes[entry]
        if note["group"] and (note["ended"] == 0 or note["ended"] > known):
            home = homes[entries.records[entry]["contract"]]
            if not home["entries"]:
                home["group"] = note["group"]
            elif home["group"] != note["group"]:
                clash = entry
            home["entries"] += 1
    return clash


def find_memberships(entries: Entries, contracts: int, known: int) -> tuple[Array, int]:
    """The homes once `known` entries had arrived, and an entry that gives a second group, or -1."""
    homes = np.zeros(contracts, entries.groups.dtype)
    return homes, _find(entries, known, homes)
