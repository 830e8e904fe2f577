"""Which partition a key belongs in, by the rule of each family of producers."""

from zlib import crc32

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events.columns import text_buffers
from stream_cred.jit.compile import Array, inline, kernel

PARTITIONERS = ("murmur2", "crc32")  # the first is Java's and kafka-python's; then librdkafka's


def check_partitioner(name: str) -> None:
    if name not in PARTITIONERS:
        raise InputError(f"The partitioner cannot be {quoted(name)}. Use murmur2 or crc32.")


def partitions_of(keys: pa.Array, partitioner: str, partitions: int) -> Array:
    keys = keys.cast(pa.binary()).fill_null(b"")
    if partitioner == "crc32":
        hashes = np.fromiter(map(crc32, keys.to_pylist()), np.int64, len(keys))
    else:
        _murmur2(*text_buffers(keys), hashes := np.empty(len(keys), np.int64))
    return hashes % partitions


@inline
def _scramble(value: int) -> int:
    return value * 0x5BD1E995 & 0xFFFFFFFF


@kernel
def _murmur2(offsets: Array, text: Array, out: Array) -> None:
    """Appleby's MurmurHash2, with Kafka's seed and without the sign bit."""
    for i in range(len(out)):
        key = text[offsets[i] : offsets[i + 1]]
        hashed = 0x9747B28C ^ len(key)
        for start in range(0, len(key), 4):
            word = 0
            for place in range(min(4, len(key) - start)):
                word |= int(np.int64(key[start + place])) << 8 * place
            if start + 4 <= len(key):
                word = _scramble(word)
                hashed = _scramble(hashed) ^ _scramble(word ^ word >> 24)
            else:
                hashed = _scramble(hashed ^ word)
        hashed = _scramble(hashed ^ hashed >> 13)
        out[i] = (hashed ^ hashed >> 15) & 0x7FFFFFFF
