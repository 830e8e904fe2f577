"""Comparing, hashing and copying UTF-8 text in kernels, many bytes at a time.

A word is eight bytes, as one unsigned integer. No bounds are checked: the caller of `load_word`,
`store_word` or `matches` ensures that the bytes are there.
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
_WORD_BYTES = 8
_SHORT_TEXT = 2 * _WORD_BYTES  # up to this length, two whole words are quicker to copy than bytes
_ALL_ONES = unsigned(2**64 - 1)

# Multipliers that spread a word's bits, from SplitMix64. An odd multiplier loses no bit.
ODD = unsigned(0x9E3779B97F4A7C15)
_SECOND_ODD = unsigned(0xBF58476D1CE4E5B9)

_WORD_TYPE = ir.IntType(64)
_WIDE_TYPE = ir.VectorType(ir.IntType(8), WIDE)


def _compiled_as(definition: Any) -> Callable[[Any], Any]:
    """Replace a function with the intrinsic of this definition.

    The function says in Python what the intrinsic does, and runs when the compiler is off.
    """

    def choose(python_function: Any) -> Any:
        return intrinsic(definition) if COMPILED else python_function

    return choose


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, value_type: Any) -> Any:
    """A pointer to text[start], where those are an intrinsic's first two arguments."""
    view = context.make_array(signature.args[0])(context, builder, arguments[0])
    address = builder.gep(view.data, [arguments[1]])
    return builder.bitcast(address, value_type.as_pointer())


def _load_word(_: Any, text: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, _WORD_TYPE)
        return builder.load(pointer, align=1)

    return types.uint64(text, types.intp), generate


@_compiled_as(_load_word)
def load_word(text: Any, start: int) -> Any:
    return np.frombuffer(text, "<u8", count=1, offset=start)[0]


def _store_word(_: Any, text: Any, start: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments, _WORD_TYPE)
        builder.store(arguments[2], pointer, align=1)

    return types.void(text, types.intp, types.uint64), generate


@_compiled_as(_store_word)
def store_word(text: Array, start: int, word: Any) -> None:
    np.frombuffer(text, "<u8", count=1, offset=start)[0] = word


def _matches(_: Any, text: Any, start: Any, byte: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, _WIDE_TYPE)
        stretch = builder.load(pointer, align=1)
        # The byte goes into the first lane of a vector, and from there into every lane.
        first_lane = builder.insert_element(_WIDE_TYPE(None), arguments[2], cgutils.int32_t(0))
        zeros = ir.VectorType(cgutils.int32_t, WIDE)(None)
        every_lane = builder.shuffle_vector(first_lane, first_lane, zeros)
        is_equal = builder.icmp_unsigned("==", stretch, every_lane)
        return builder.bitcast(is_equal, _WORD_TYPE)

    return types.uint64(text, types.intp, types.uint8), generate


@_compiled_as(_matches)
def matches(text: Array, start: int, byte: int) -> Any:
    """A word whose bit i says whether text[start + i] is this byte."""
    is_equal = text[start : start + WIDE] == byte
    return np.packbits(is_equal, bitorder="little").view("<u8")[0]


def _count_bits(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.intp(types.uint64), generate


@_compiled_as(_count_bits)
def count_bits(word: Any) -> int:
    return int(word).bit_count()


def _lowest_bit(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.intp(types.uint64), generate


@_compiled_as(_lowest_bit)
def lowest_bit(word: Any) -> int:
    """The place of the lowest bit that is set, or 64."""
    for place in range(64):
        if (int(word) >> place) & 1:
            return place
    return 64


@cache
def hash_seed() -> Any:
    """The seed of this process's hashes. It is random, so that no fixed set of ids collides.

    Kernels take it as an argument: as a constant it would be compiled into them, and cached.
    """
    return unsigned(secrets.randbits(64))


@inline
def word(text: Array, start: int, stop: int) -> Any:
    """The first eight bytes of text[start:stop], padded with 0xFF, which UTF-8 never holds."""
    size = stop - start
    if size <= 0:
        return _ALL_ONES
    if start + _WORD_BYTES <= len(text):
        value = load_word(text, start)
    else:  # a whole word would reach past the array's end
        value = unsigned(0)
        for i in range(min(size, _WORD_BYTES)):
            value |= unsigned(text[start + i]) << unsigned(8 * i)
    if size >= _WORD_BYTES:
        return value
    padding = _ALL_ONES << unsigned(8 * size)
    return value | padding


@inline
def mix(value: Any) -> Any:
    """Scramble a word, so that a change to any of its bits changes many."""
    value = (value ^ (value >> unsigned(32))) * ODD
    return (value ^ (value >> unsigned(29))) * _SECOND_ODD


@inline
def digest(seed: Any, text: Array, start: int, stop: int) -> Any:
    """A hash of text[start:stop]."""
    while stop - start > _WORD_BYTES:
        seed = mix(seed ^ load_word(text, start))
        start = start + _WORD_BYTES
    return mix(seed ^ word(text, start, stop))


@inline
def same(a: Array, a_start: int, a_stop: int, b: Array, b_start: int, b_stop: int) -> bool:
    """Whether a[a_start:a_stop] and b[b_start:b_stop] are the same bytes."""
    if a_stop - a_start != b_stop - b_start:
        return False
    while a_stop - a_start > _WORD_BYTES:
        if load_word(a, a_start) != load_word(b, b_start):
            return False
        a_start = a_start + _WORD_BYTES
        b_start = b_start + _WORD_BYTES
    return word(a, a_start, a_stop) == word(b, b_start, b_stop)


@inline
def following(slots: Array, place: Any) -> Any:
    """The next place in a hash table, which wraps round."""
    next_place = place + unsigned(1)
    return next_place if next_place < unsigned(len(slots)) else unsigned(0)


@inline
def copy(source: Array, start: int, stop: int, target: Array, place: int) -> None:
    """Copy source[start:stop] to `place` in the target. Up to 16 bytes past the copy are spoilt."""
    is_short = stop - start <= _SHORT_TEXT
    if is_short and start + _SHORT_TEXT <= len(source) and place + _SHORT_TEXT <= len(target):
        store_word(target, place, load_word(source, start))
        store_word(target, place + _WORD_BYTES, load_word(source, start + _WORD_BYTES))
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
    """A column of the stretches text[starts[i]:stops[i]], in which an empty one is null."""
    lengths = stops - starts
    offsets = np.zeros(len(starts) + 1, np.int64)
    lengths.cumsum(out=offsets[1:])
    gathered = np.empty(offsets[-1], np.uint8)
    _gather(text, starts, stops, offsets, gathered)

    validity = None
    if not lengths.all():
        _, validity = pa.array(lengths > 0).buffers()  # Arrow packs booleans into such a bitmap
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(gathered)]
    return pa.Array.from_buffers(pa.large_string(), len(starts), buffers)
