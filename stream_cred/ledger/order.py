"""Kernels that put a contract's entries in the order of the fold.

That order is time, then event id, then arrival. A book without times goes by first arrival.
"""

import math

from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.ledger.entries import SIZE, Entries, id_span, was_live


@inline
def _first_arrival(entries: Entries, entry: int) -> int:
    while entries.notes[entry]["replaces"]:
        entry = entries.notes[entry]["replaces"] - 1
    return entry


@inline
def precedes(entries: Entries, a: int, b: int) -> bool:
    a_time = entries.records[a]["time"]
    b_time = entries.records[b]["time"]
    if math.isnan(a_time):
        return _first_arrival(entries, a) < _first_arrival(entries, b)
    if a_time != b_time:
        return a_time < b_time
    a_start, a_stop = id_span(entries, a)
    b_start, b_stop = id_span(entries, b)
    a_length = a_stop - a_start
    b_length = b_stop - b_start
    for i in range(min(a_length, b_length)):
        if entries.id_text[a_start + i] != entries.id_text[b_start + i]:
            return entries.id_text[a_start + i] < entries.id_text[b_start + i]
    if a_length != b_length:
        return a_length < b_length
    return a < b


@inline
def _merge(entries: Entries, run: Array, middle: int, spare: Array) -> None:
    """Merge the two sorted parts of a run, which meet at `middle`."""
    for i in range(middle):
        spare[i] = run[i]
    left = 0
    right = middle
    while left < middle:
        place = left + right - middle
        if right < len(run) and precedes(entries, run[right], spare[left]):
            run[place] = run[right]
            right += 1
        else:
            run[place] = spare[left]
            left += 1


@inline
def sort(entries: Entries, run: Array, spare: Array) -> None:
    """A merge sort that does nothing to stretches which are already in order."""
    width = 1
    while width < len(run):
        for start in range(0, len(run) - width, 2 * width):
            middle = start + width
            if precedes(entries, run[middle], run[middle - 1]):
                _merge(entries, run[start : middle + width], width, spare)
        width *= 2


@kernel
def sort_each(entries: Entries, found: Array, spare: Array) -> None:
    """Sort each contract's entries, which lie together."""
    start = 0
    for stop in range(1, len(found) + 1):
        contract = entries.records[found[start]]["contract"]
        if stop == len(found) or entries.records[found[stop]]["contract"] != contract:
            sort(entries, found[start:stop], spare)
            start = stop


@kernel
def arrange(
    entries: Entries, ends: Array, arrived: int, as_of: float, found: Array, spare: Array
) -> int:
    """Keep the entries that were live once `arrived` had come, and are not after `as_of`, and sort
    each contract's. `ends` has where each contract's entries end, and is moved to match. Returns
    the number kept.
    """
    start = 0
    kept = 0
    for contract in range(len(ends)):
        first_kept = kept
        for entry in found[start : ends[contract]]:
            is_after = entries.records[entry]["time"] > as_of  # which no absent time is
            if was_live(entries, entry, arrived) and not is_after:
                found[kept] = entry
                kept += 1
        start = ends[contract]
        ends[contract] = kept
        sort(entries, found[first_kept:kept], spare)
    return kept


@kernel
def is_arranged(entries: Entries, as_of: float) -> bool:
    """Whether `arrange` would keep every entry, and in order of arrival, as in a sorted panel."""
    size = entries.counters[SIZE]
    last_contract = -1
    for entry in range(size):
        event = entries.records[entry]
        if not was_live(entries, entry, size) or event["time"] > as_of:
            return False
        if event["contract"] < last_contract:
            return False
        if event["contract"] == last_contract and precedes(entries, entry, entry - 1):
            return False
        last_contract = event["contract"]
    return True
