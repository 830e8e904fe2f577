"""Text for kernels, many bytes at a time. The caller sees that those bytes are there."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from stream_cred.jit import Array

U: Any = np.uint64  # numba makes floats of mixed signed and unsigned integers
signed: Any = np.int64
WIDE = 64  # bytes that `matches` compares at once
_WORD, _BYTES = ir.IntType(64), ir.VectorType(ir.IntType(8), WIDE)


def _instead(compiled: Any) -> Callable[[Any], Any]:
    """The function that follows says what this does, and runs when the compiler is off."""
    return lambda plain: plain if numba.config.DISABLE_JIT else intrinsic(compiled)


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
