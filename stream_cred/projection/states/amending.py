"""Take a replaced event back out of a contract's sums, in place of folding all its events again.

Subtracting a huge amount leaves rounding error behind. So the sizes of all that is added and
subtracted in this way are summed, as the contract's *wear*. When that is large beside its present
sums, the contract is folded afresh after all. A void of 1e15 so leaves no trace.
"""

import numpy as np

from stream_cred.events.record import observe
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.ledger.entries import Entries, was_live
from stream_cred.ledger.versions import EVERY, displaced_by

WEAR = np.dtype([("weight", "f8"), ("total", "f8")])
SHORT = 16  # A contract of no more entries is folded again, which is about as quick.
_MOST_WEAR = 256  # A sum with wear of so many times its size has lost 8 of its 53 bits.
_WEIGHT, _TOTAL = range(2)  # how the state of a model that adds up begins
_TARGET = 0  # its place among any model's parameters


@kernel
def amendments(entries: Entries, rows: Array, start: int, out: Array) -> int:
    """Write what the entries from `start` on do to these contracts' sums: each that is live, and
    the negative of each earlier one that they displaced. Returns how many events that is.
    """
    size = 0
    for row in rows:
        entry = entries.contracts[row]["newest"] - 1
        while entry >= start:
            if was_live(entries, entry, EVERY):
                out[size] = entries.records[entry]
                size += 1
            old = displaced_by(entries, entry)
            if 0 <= old < start:
                out[size] = entries.records[old]
                _negate(out[size])
                size += 1
            entry = entries.records[entry]["previous"] - 1
    return size


@inline
def _negate(event: Array) -> None:
    event["amount"] = -event["amount"]
    event["count"] = -event["count"]
    event["exposure"] = -event["exposure"]


@inline
def _is_worn(wear: Array, state: Floats) -> bool:
    if wear["weight"] > _MOST_WEAR * abs(state[_WEIGHT]):
        return True
    return wear["total"] > _MOST_WEAR * abs(state[_TOTAL])


@kernel
def add_wear(parameters: Floats, states: Floats, wear: Array, events: Array, rows: Array) -> int:
    """Count the wear of these amendments. Then move the rows that must be folded again to the
    front of `rows`, clear their wear, and return their number.
    """
    for event in events:
        total, weight = observe(parameters[_TARGET], event)
        wear[event["contract"]]["weight"] += abs(weight)
        wear[event["contract"]]["total"] += abs(total)
    worn = 0
    for row in rows:
        if _is_worn(wear[row], states[row]):
            wear[row]["weight"] = 0
            wear[row]["total"] = 0
            rows[worn] = row
            worn += 1
    return worn
