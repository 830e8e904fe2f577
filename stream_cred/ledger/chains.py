"""Kernels that chain entries to their contracts, which makes them final, and walk those chains."""

from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger.entries import (
    KIND,
    LAST_REWRITE,
    LINKED,
    LINKED_CONTRACTS,
    LINKED_KIND,
    SIZE,
    Entries,
    is_rewrite,
)
from stream_cred.ledger.versions import displaced_by

_LANES = 32  # chains walked side by side, so that their cache misses overlap


@inline
def link(entries: Entries, entry: int) -> None:
    """Chain an entry to its contract."""
    event = entries.records[entry]
    contract = entries.contracts[event["contract"]]
    event["previous"] = contract["newest"]
    contract["newest"] = entry + 1
    contract["entries"] += 1
    note = entries.notes[entry]
    if not (note["void"] or note["late"]):
        contract["live"] += 1
    if is_rewrite(entries, entry):
        entries.counters[LAST_REWRITE] = entry + 1
        if displaced_by(entries, entry) >= 0:
            contract["live"] -= 1


@inline
def make_final(counters: Array, contracts: int) -> None:
    """Record the point that a withdrawal goes back to."""
    counters[LINKED] = counters[SIZE]
    counters[LINKED_KIND] = counters[KIND]
    counters[LINKED_CONTRACTS] = contracts


@kernel
def link_staged(entries: Entries, contracts: int) -> None:
    stop = entries.counters[SIZE]
    for entry in range(entries.counters[LINKED], stop):
        if entry + AHEAD < stop:
            prefetch(entries.contracts, entries.records[entry + AHEAD]["contract"])
        link(entries, entry)
    make_final(entries.counters, contracts)


@inline
def gather_one(entries: Entries, row: int, out: Array) -> int:
    """Write one contract's entries in order of arrival. Returns their number."""
    size = entries.contracts[row]["entries"]
    entry = entries.contracts[row]["newest"] - 1
    for place in range(size - 1, -1, -1):
        prefetch(entries.notes, entry)
        prefetch(entries.days, entry)
        out[place] = entry
        entry = entries.records[entry]["previous"] - 1
    return size


@kernel
def gather(entries: Entries, rows: Array, ends: Array, out: Array) -> None:
    """Write each contract's entries, in order of arrival, up to its place in `ends`."""
    for first_lane in range(0, len(rows), _LANES):
        lanes = range(first_lane, min(first_lane + _LANES, len(rows)))
        longest = 0
        for lane in lanes:
            contract = entries.contracts[rows[lane]]
            longest = max(longest, contract["entries"])
            if contract["entries"]:
                out[ends[lane] - 1] = contract["newest"] - 1
        for steps_back in range(1, longest):
            for lane in lanes:
                start = ends[lane - 1] if lane else 0
                place = ends[lane] - 1 - steps_back
                if place >= start:
                    out[place] = entries.records[out[place + 1]]["previous"] - 1
                    prefetch(entries.records, out[place])
