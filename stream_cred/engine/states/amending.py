"""Take a replaced event back out of a contract's sums, in place of folding all its events again.

A subtraction leaves rounding behind, in proportion to what was taken out. So the sizes that have
passed through a contract's sums are added up as its wear, and once that is large beside what is
left, the contract is folded again after all. A void of 1e15 so leaves no trace.
"""

from stream_cred.events.record import observe
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.ledger.entries import Entries
from stream_cred.ledger.order import ended_by

SHORT = 16  # A contract of no more entries is folded again, which is about as quick.
_MOST_WEAR = 256  # A sum with wear of so many times its size has lost 8 of its 53 bits.


@kernel
def amendments(entries: Entries, rows: Array, start: int, out: Array) -> int:
    """Write what the entries from `start` on do to these contracts' sums: each that is live, and
    the negative of each earlier one that they ended. Returns how many events that is.
    """
    size = 0
    for row in rows:
        entry = entries.contracts[row]["newest"] - 1
        while entry >= start:
            if entries.notes[entry]["ended"] == 0:
                out[size] = entries.records[entry]
                size += 1
            old = ended_by(entries, entry)
            if 0 <= old < start:
                out[size] = entries.records[old]
                _negate(out[size])
                size += 1
            entry = entries.records[entry]["previous"] - 1
    return size


@inline
def _negate(event: Array) -> None:
    event["amount"], event["count"] = -event["amount"], -event["count"]
    event["exposure"] = -event["exposure"]


@kernel
def add_wear(parameters: Floats, states: Floats, wear: Floats, events: Array, rows: Array) -> int:
    """Count the wear of these amendments. Then move the rows that must be folded again to the
    front of `rows`, clear their wear, and return their number.
    """
    for event in events:
        total, weight = observe(parameters[0], event)  # the target comes first in every layout
        wear[event["contract"], 0] += abs(weight)
        wear[event["contract"], 1] += abs(total)
    kept = 0
    for row in rows:
        weight, total = abs(states[row, 0]), abs(states[row, 1])
        if wear[row, 0] > _MOST_WEAR * weight or wear[row, 1] > _MOST_WEAR * total:
            wear[row, 0] = wear[row, 1] = 0
            rows[kept] = row
            kept += 1
    return kept
