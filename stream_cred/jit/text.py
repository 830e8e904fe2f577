"""Comparing, hashing and copying UTF-8 text in kernels, many bytes at a time.

No bounds are checked: the caller of `load_word`, `store_word` or `matches` ensures that the bytes
are there.
"""

import secrets
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from stream_cred.jit.compile import COMPILED, Array, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch

unsigned: Any = np.uint64  # numba makes floats of mixed signed and unsigned integers
signed: Any = np.int64
WIDE = 64  # bytes that `matches` compares at once
_WORD, _BYTES = ir.IntType(64), ir.VectorType(ir.IntType(8), WIDE)


def _instead(compiled: Any) -> Callable[[Any], Any]:
    """The function that follows says what this does, and runs when the compiler is off."""
    return lambda plain: intrinsic(compiled) if COMPILED else plain


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    view = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(view.data, [arguments[1]]), kind.as_pointer())


def _load_word(_: Any, text: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments, _WORD), align=1)

    return types.uint64(text, types.intp), generate


@_instead(_load_word)
def load_word(text: Any, start: int) -> Any:
    return np.frombuffer(text, "<u8", 1, start)[0]


def _store_word(_: Any, text: Any, start: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _pointer(context, builder, signature, arguments, _WORD)
        builder.store(arguments[2], place, align=1)

    return types.void(text, types.intp, types.uint64), generate


@_instead(_store_word)
def store_word(text: Array, start: int, word: Any) -> None:
    np.frombuffer(text, "<u8", 1, start)[0] = word


def _matches(_: Any, text: Any, start: Any, byte: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = builder.load(_pointer(context, builder, signature, arguments, _BYTES), align=1)
        one = builder.insert_element(_BYTES(None), arguments[2], cgutils.int32_t(0))
        every = builder.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, WIDE)(None))
        return builder.bitcast(builder.icmp_unsigned("==", found, every), _WORD)

    return types.uint64(text, types.intp, types.uint8), generate


@_instead(_matches)
def matches(text: Array, start: int, byte: int) -> Any:
    """A word whose bit i says whether text[start + i] is this byte."""
    return np.packbits(text[start : start + WIDE] == byte, bitorder="little").view("<u8")[0]


def _count_bits(_: Any, word: Any) -> Any:
    return types.intp(types.uint64), lambda _, builder, __, given: builder.ctpop(given[0])


@_instead(_count_bits)
def count_bits(word: Any) -> int:
    return int(word).bit_count()


def _lowest_bit(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.intp(types.uint64), generate


@_instead(_lowest_bit)
def lowest_bit(word: Any) -> int:
    """The place of the lowest bit that is set, or 64."""
    return next((place for place in range(64) if int(word) >> place & 1), 64)


ONES, ODD = unsigned(2**64 - 1), unsigned(0x9E3779B97F4A7C15)


@cache
def hash_seed() -> Any:
    """Drawn anew in each process, so that no fixed set of ids collides. Kernels take it as an
    argument: as a constant it would be compiled into them, and cached.
    """
    return unsigned(secrets.randbits(64))


@inline
def word(text: Array, start: int, stop: int) -> Any:
    """The first eight bytes of text[start:stop], padded with 0xFF, which UTF-8 never holds."""
    size = stop - start
    if size <= 0:
        return ONES
    if start + 8 <= len(text):
        value = load_word(text, start)
    else:
        value = unsigned(0)
        for i in range(min(size, 8)):
            value |= unsigned(text[start + i]) << unsigned(8 * i)
    return value if size >= 8 else value | ONES << unsigned(8 * size)


@inline
def mix(value: Any) -> Any:
    value = (value ^ value >> unsigned(32)) * ODD
    return (value ^ value >> unsigned(29)) * unsigned(0xBF58476D1CE4E5B9)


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
    return place + unsigned(1) if place + unsigned(1) < unsigned(len(slots)) else unsigned(0)


@inline
def copy(source: Array, start: int, stop: int, target: Array, place: int) -> None:
    """Append to what `target` holds before `place`. Up to 16 bytes past the copy are spoilt."""
    if stop - start <= 16 and start + 16 <= len(source) and place + 16 <= len(target):
        store_word(target, place, load_word(source, start))
        store_word(target, place + 8, load_word(source, start + 8))
        return
    for i in range(stop - start):  # an unsigned index spares the test for a negative one
        target[unsigned(place + i)] = source[unsigned(start + i)]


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
