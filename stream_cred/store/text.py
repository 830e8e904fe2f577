"""Hashing, comparing and copying ids."""

import secrets
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.jit import AHEAD, Array, inline, kernel, prefetch
from stream_cred.words import U, load_word, store_word

ONES, ODD = U(2**64 - 1), U(0x9E3779B97F4A7C15)
SEED = U(secrets.randbits(64))  # so that no fixed set of ids collides; pass it, or it is cached


@inline
def word(text: Array, start: int, stop: int) -> Any:
    """The first eight bytes of text[start:stop], padded with 0xFF, which UTF-8 never holds."""
    size = stop - start
    if size <= 0:
        return ONES
    if start + 8 <= len(text):
        value = load_word(text, start)
    else:
        value = U(0)
        for i in range(min(size, 8)):
            value |= U(text[start + i]) << U(8 * i)
    return value if size >= 8 else value | ONES << U(8 * size)


@inline
def mix(value: Any) -> Any:
    value = (value ^ value >> U(32)) * ODD
    return (value ^ value >> U(29)) * U(0xBF58476D1CE4E5B9)


@inline
def digest(seed: Any, text: Array, start: int, stop: int) -> Any:
    while stop - start > 8:
        seed, start = mix(seed ^ load_word(text, start)), start + 8
    return mix(seed ^ word(text, start, stop))


@inline
def same(a: Array, a_start: int, a_stop: int, b: Array, b_start: int, b_stop: int) -> bool:
    if a_stop - a_start != b_stop - b_start:
        return False
    while a_stop - a_start > 8:
        if load_word(a, a_start) != load_word(b, b_start):
            return False
        a_start, b_start = a_start + 8, b_start + 8
    return word(a, a_start, a_stop) == word(b, b_start, b_stop)


@inline
def following(slots: Array, place: Any) -> Any:
    """The next place in a hash table, which wraps round."""
    return place + U(1) if place + U(1) < U(len(slots)) else U(0)


@inline
def copy(source: Array, start: int, stop: int, target: Array, place: int) -> None:
    """Append to what `target` holds before `place`. Up to 16 bytes past the copy are spoilt."""
    if stop - start <= 16 and start + 16 <= len(source) and place + 16 <= len(target):
        store_word(target, place, load_word(source, start))
        store_word(target, place + 8, load_word(source, start + 8))
        return
    for i in range(stop - start):
        target[U(place + i)] = source[U(start + i)]  # unsigned, to spare the test for negatives


@kernel
def _gather(text: Array, starts: Array, stops: Array, offsets: Array, out: Array) -> None:
    for i in range(len(starts)):
        if i + AHEAD < len(starts):
            prefetch(text, starts[i + AHEAD])
        copy(text, starts[i], stops[i], out, offsets[i])


def strings(text: Array, starts: Array, stops: Array) -> pa.Array:
    """These stretches of the text as a column, in which an empty one is null."""
    lengths, offsets = stops - starts, np.zeros(len(starts) + 1, np.int64)
    lengths.cumsum(out=offsets[1:])
    out = np.empty(offsets[-1], np.uint8)
    _gather(text, starts, stops, offsets, out)
    present = None if lengths.all() else pa.array(lengths > 0).buffers()[1]
    buffers = [present, pa.py_buffer(offsets), pa.py_buffer(out)]
    return pa.Array.from_buffers(pa.large_string(), len(starts), buffers)
