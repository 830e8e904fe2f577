"""Which partition a key belongs in, by the rule of each family of producers."""

from zlib import crc32

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events.columns import text_buffers
from stream_cred.jit.compile import Array, inline, kernel

PARTITIONERS = ("murmur2", "crc32")  # the first is Java's and kafka-python's; then librdkafka's
_SEED = 0x9747B28C  # Kafka's
_MULTIPLIER = 0x5BD1E995  # MurmurHash2's, as are the shifts below
_32_BITS = 0xFFFFFFFF
_31_BITS = 0x7FFFFFFF
_WORD_BYTES = 4


def check_partitioner(name: str) -> None:
    if name not in PARTITIONERS:
        raise InputError(f"The partitioner cannot be {quoted(name)}. Use murmur2 or crc32.")


def partitions_of(keys: pa.Array, partitioner: str, partitions: int) -> Array:
    keys = keys.cast(pa.binary()).fill_null(b"")
    if partitioner == "crc32":
        hashes = np.fromiter(map(crc32, keys.to_pylist()), np.int64, len(keys))
    else:
        hashes = np.empty(len(keys), np.int64)
        _murmur2(*text_buffers(keys), hashes)
    return hashes % partitions


@inline
def _scramble(value: int) -> int:
    return (value * _MULTIPLIER) & _32_BITS


@kernel
def _murmur2(offsets: Array, text: Array, out: Array) -> None:
    """Appleby's MurmurHash2, with Kafka's seed and without the sign bit."""
    for i in range(len(out)):
        key = text[offsets[i] : offsets[i + 1]]
        hashed = _SEED ^ len(key)
        for start in range(0, len(key), _WORD_BYTES):
            size = min(_WORD_BYTES, len(key) - start)
            word = 0
            for place in range(size):  # little-endian
                word |= int(np.int64(key[start + place])) << (8 * place)
            if size == _WORD_BYTES:
                word = _scramble(word)
                hashed = _scramble(hashed) ^ _scramble(word ^ (word >> 24))
            else:  # the last few bytes
                hashed = _scramble(hashed ^ word)
        hashed = _scramble(hashed ^ (hashed >> 13))
        out[i] = (hashed ^ (hashed >> 15)) & _31_BITS
