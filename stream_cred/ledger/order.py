"""Kernels that chain entries to their contracts and put them in the order of the fold.

That order is time, then event id, then arrival. A book without times goes by first arrival.
Two amounts of one contract with the same time and no id are a tie: arrival alone orders them.
"""

import math

from stream_cred.events.record import Periods, Record, period_number
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger.entries import (
    IDS,
    KIND,
    LINKED,
    SIZE,
    YEAR_START,
    Entries,
    is_late,
    is_void,
    make_final,
    span,
)

_LANES = 32  # chains walked side by side, so that their cache misses overlap


@inline
def _first_arrival(entries: Entries, entry: int) -> int:
    while entries.notes[entry]["replaces"]:
        entry = entries.notes[entry]["replaces"] - 1
    return entry


@inline
def precedes(entries: Entries, a: int, b: int) -> bool:
    a_time, b_time = entries.records[a]["time"], entries.records[b]["time"]
    if math.isnan(a_time):
        return _first_arrival(entries, a) < _first_arrival(entries, b)
    if a_time != b_time:
        return a_time < b_time
    (a_start, a_stop), (b_start, b_stop) = span(entries, a), span(entries, b)
    for i in range(min(a_stop - a_start, b_stop - b_start)):
        if entries.id_text[a_start + i] != entries.id_text[b_start + i]:
            return entries.id_text[a_start + i] < entries.id_text[b_start + i]
    if a_stop - a_start != b_stop - b_start:
        return a_stop - a_start < b_stop - b_start
    return a < b


@inline
def _advance(entries: Entries, entry: int) -> bool:
    """Make the entry its contract's last. Returns whether it is in a tie."""
    event = entries.records[entry]
    contract = entries.contracts[event["contract"]]
    anonymous = not entries.spans[entry] and not math.isnan(event["amount"])
    follows_anonymous = contract["has_anonymous_amount"] and contract["time"] == event["time"]
    contract["last"], contract["time"] = entry + 1, event["time"]
    contract["has_anonymous_amount"] = anonymous or follows_anonymous
    return anonymous and follows_anonymous


@inline
def comes_late(entries: Entries, event: Record, closes_months: int) -> bool:
    """Whether its contract has a later event; with `closes_months`, one of a later period."""
    contract, dated = entries.contracts[event["contract"]], entries.counters[KIND] == DATES
    if not (contract["last"] and event["time"] < contract["time"]):
        return False
    if not closes_months:
        return True
    periods = Periods(closes_months, entries.counters[YEAR_START])
    own = period_number(event["time"], dated, periods)
    return own < period_number(contract["time"], dated, periods)


@kernel
def flag_late(entries: Entries, events: Array, closes_months: int, out: Array) -> None:
    for i in range(len(events)):
        out[i] = comes_late(entries, events[i], closes_months)


@inline
def ended_by(entries: Entries, entry: int) -> int:
    """The live version that this entry revised or voided, or -1."""
    old = -1 if is_late(entries, entry) else entries.notes[entry]["replaces"] - 1
    while old >= 0 and is_late(entries, old):
        old = entries.notes[old]["replaces"] - 1
    return -1 if old >= 0 and is_void(entries, old) else old


@inline
def link(
    entries: Entries, entry: int, order_matters: bool, closes_months: int
) -> tuple[bool, bool]:
    """Chain an entry to its contract. Returns whether it is the first to make that contract need
    a refold, and whether it is in a tie.
    """
    event, note = entries.records[entry], entries.notes[entry]
    contract = entries.contracts[event["contract"]]
    event["previous"], contract["newest"] = contract["newest"], entry + 1
    contract["entries"] += 1
    void, late, tie = is_void(entries, entry), is_late(entries, entry), False
    forces_refold = late or void or note["replaces"] > 0
    contract["live"] += int(not (void or late)) - int(ended_by(entries, entry) >= 0)
    if order_matters and not forces_refold:
        is_level = contract["last"] and event["time"] == contract["time"]
        if is_level and entries.counters[IDS] and not closes_months:
            forces_refold = precedes(entries, entry, contract["last"] - 1)
        else:
            forces_refold = comes_late(entries, event, closes_months)
        tie = _advance(entries, entry)
    if not forces_refold or contract["needs_refold"]:
        return False, tie
    contract["needs_refold"] = True
    return True, tie


@kernel
def link_all(
    entries: Entries, contracts: int, order_matters: bool, closes_months: int, to_refold: Array
) -> tuple[int, bool]:
    """Returns how many contracts it listed in `to_refold`, and whether it met a tie."""
    start, stop, count, tied = entries.counters[LINKED], entries.counters[SIZE], 0, False
    make_final(entries.counters, contracts)
    for entry in range(start, stop):
        if entry + AHEAD < stop:
            prefetch(entries.contracts, entries.records[entry + AHEAD]["contract"])
        forces_refold, tie = link(entries, entry, order_matters, closes_months)
        tied |= tie
        if forces_refold:
            to_refold[count] = entries.records[entry]["contract"]
            count += 1
    return count, tied


@kernel
def gather(entries: Entries, rows: Array, ends: Array, out: Array) -> None:
    """Write each contract's entries, in order of arrival, up to its place in `ends`."""
    for first in range(0, len(rows), _LANES):
        lanes = range(first, min(first + _LANES, len(rows)))
        depth = 0
        for lane in lanes:
            contract = entries.contracts[rows[lane]]
            depth = max(depth, contract["entries"])
            if contract["entries"]:
                out[ends[lane] - 1] = contract["newest"] - 1
        for step in range(1, depth):
            for lane in lanes:
                place = ends[lane] - 1 - step
                if place >= (ends[lane - 1] if lane else 0):
                    out[place] = entries.records[out[place + 1]]["previous"] - 1
                    prefetch(entries.records, out[place])


@kernel
def arrange(
    entries: Entries, ends: Array, known: int, as_of: float, found: Array, spare: Array
) -> int:
    """Keep the entries that were live once `known` had arrived, and not after `as_of`, and sort
    each contract's. Moves `ends` to match. Returns the number kept.
    """
    start, kept = 0, 0
    for contract in range(len(ends)):
        first = kept
        for entry in found[start : ends[contract]]:
            ended = entries.notes[entry]["ended"]
            live = entry < known and (ended == 0 or ended > known)
            if live and not entries.records[entry]["time"] > as_of:
                found[kept] = entry
                kept += 1
        start, ends[contract] = ends[contract], kept
        sort(entries, found[first:kept], spare)
    return kept


@kernel
def is_arranged(entries: Entries, as_of: float) -> bool:
    """Whether `arrange` would keep every entry, and in order of arrival, as in a sorted panel."""
    for entry in range(entries.counters[SIZE]):
        event = entries.records[entry]
        step = event["contract"] - entries.records[entry - 1]["contract"] if entry else 1
        if entries.notes[entry]["ended"] or event["time"] > as_of or step < 0:
            return False
        if step == 0 and precedes(entries, entry, entry - 1):
            return False
    return True


@inline
def sort(entries: Entries, run: Array, spare: Array) -> None:
    """A merge sort that does nothing to stretches already in order."""
    width = 1
    while width < len(run):
        for start in range(0, len(run) - width, 2 * width):
            middle, stop = start + width, min(start + 2 * width, len(run))
            if precedes(entries, run[middle], run[middle - 1]):
                for i in range(width):
                    spare[i] = run[start + i]
                left, right = 0, middle
                while left < width:
                    place = start + left + right - middle
                    if right < stop and precedes(entries, run[right], spare[left]):
                        run[place], right = run[right], right + 1
                    else:
                        run[place], left = spare[left], left + 1
        width *= 2


@kernel
def mark_refolded(entries: Entries, rows: Array, arranged: Array) -> bool:
    """Record that these contracts were folded again. Returns whether there was a tie."""
    for row in rows:
        contract = entries.contracts[row]
        contract["needs_refold"] = contract["has_anonymous_amount"] = False
        contract["last"] = 0
    tied = False
    for entry in arranged:
        tied |= _advance(entries, entry)
    return tied
