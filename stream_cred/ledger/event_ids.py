"""The hash table from a contract and an event id to the entry that holds that id: its newest.

A slot is a tag, which is the top half of the id's hash, and then a reference to the entry. An id is
passed as `text[start:stop]`.
"""

from typing import Any, NamedTuple

from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.jit.memory import prefetch
from stream_cred.jit.text import copy, digest, following, mix, same, signed, unsigned
from stream_cred.ledger.entries import ID_BYTES, IDS, SPAN_BITS, Entries, id_span

_HALF = unsigned(32)
_LOW_HALF = unsigned(0xFFFFFFFF)
_SLOTS_IN_CACHE_LINE = unsigned(8)


class Lookup(NamedTuple):
    tag: Any
    place: Any  # the id's slot, or the free one where it belongs
    holder: int  # or -1


@inline
def _tag(entries: Entries, contract: int, text: Array, start: int, stop: int) -> Any:
    return digest(mix(entries.seed ^ unsigned(contract)), text, start, stop) >> _HALF


@inline
def _first_place(slots: Array, tag: Any) -> Any:
    return tag * unsigned(len(slots)) >> _HALF


@inline
def no_lookup() -> Lookup:
    """For an event without an id."""
    return Lookup(unsigned(0), unsigned(0), -1)


@inline
def look_up(entries: Entries, contract: int, text: Array, start: int, stop: int) -> Lookup:
    tag = _tag(entries, contract, text, start, stop)
    place = _first_place(entries.slots, tag)
    while entries.slots[place]:
        slot = entries.slots[place]
        entry = signed(slot & _LOW_HALF) - 1
        if slot >> _HALF == tag and entries.records[entry]["contract"] == contract:
            held_start, held_stop = id_span(entries, entry)
            if same(text, start, stop, entries.id_text, held_start, held_stop):
                return Lookup(tag, place, entry)
        place = following(entries.slots, place)
    return Lookup(tag, place, -1)


@inline
def look_up_entry(entries: Entries, entry: int) -> Lookup:
    """Look up the id of an entry of the ledger."""
    start, stop = id_span(entries, entry)
    return look_up(entries, entries.records[entry]["contract"], entries.id_text, start, stop)


@inline
def prefetch_slot(entries: Entries, contract: int, text: Array, start: int, stop: int) -> None:
    place = _first_place(entries.slots, _tag(entries, contract, text, start, stop))
    prefetch(entries.slots, place)
    prefetch(entries.slots, place + _SLOTS_IN_CACHE_LINE)  # a search often runs that far


@inline
def _hand_to(entries: Entries, lookup: Lookup, entry: int) -> None:
    entries.slots[lookup.place] = lookup.tag << _HALF | unsigned(entry + 1)


@inline
def take(entries: Entries, entry: int, lookup: Lookup, text: Array, start: int, stop: int) -> None:
    """Make an entry the holder of an id. The versions of an event share one copy of its text."""
    _hand_to(entries, lookup, entry)
    if lookup.holder >= 0:
        entries.spans[entry] = entries.spans[lookup.holder]
        return
    used = entries.counters[ID_BYTES]
    length = stop - start
    copy(text, start, stop, entries.id_text, used)
    entries.spans[entry] = used << SPAN_BITS | length
    entries.counters[ID_BYTES] += length
    entries.counters[IDS] += 1


@inline
def give_back(entries: Entries, entry: int, earlier_holder: int) -> None:
    """Undo `take`, for the last entry that took an id."""
    lookup = look_up_entry(entries, entry)
    if earlier_holder >= 0:
        _hand_to(entries, lookup, earlier_holder)
    else:
        _free(entries.slots, lookup.place)
        start, _ = id_span(entries, entry)
        entries.counters[ID_BYTES] = start
        entries.counters[IDS] -= 1


@inline
def _insert(slots: Array, slot: Any) -> None:
    place = _first_place(slots, slot >> _HALF)
    while slots[place]:
        place = following(slots, place)
    slots[place] = slot


@inline
def _free(slots: Array, place: int) -> None:
    """Empty a slot, and insert again those behind it, whose searches may have passed through."""
    slots[place] = 0
    place = following(slots, place)
    while slots[place]:
        slot = slots[place]
        slots[place] = 0
        _insert(slots, slot)
        place = following(slots, place)


@kernel
def rehash(old: Array, new: Array) -> None:
    for slot in old:
        if slot:
            _insert(new, slot)


@kernel
def find_holders(entries: Entries, events: Array, offsets: Array, text: Array, out: Array) -> None:
    for i in range(len(events)):
        out[i] = look_up(entries, events[i]["contract"], text, offsets[i], offsets[i + 1]).holder
