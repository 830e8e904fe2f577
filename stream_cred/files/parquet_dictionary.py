"""Find the longest text in the dictionary of a Parquet column chunk.

Arrow would hash each text to give the dictionary, which slows the reading of an ordinary file.
"""

from typing import IO, Any

import numpy as np
import pyarrow as pa

from stream_cred.jit.compile import Array, kernel, read_only

_CODECS = {"SNAPPY": "snappy", "ZSTD": "zstd", "GZIP": "gzip", "BROTLI": "brotli", "LZ4": "lz4_raw"}
_DICTIONARY_PAGE = 2
_STOP, _NUMBER, _STRUCT = 0, 5, 12  # types in Thrift's compact protocol


def longest_entry(file: IO[bytes], chunk: Any) -> int | None:
    """The length of the longest text. None if it cannot be found out in this way."""
    file.seek(start := chunk.dictionary_page_offset or chunk.data_page_offset)
    try:
        (kind, unpacked, packed, *_), length = _page_header(file.read(64))
        if kind != _DICTIONARY_PAGE or max(unpacked, packed) > 2 * chunk.total_uncompressed_size:
            return None
        file.seek(start + length)
        page = file.read(packed)
        if chunk.compression != "UNCOMPRESSED":
            page = pa.decompress(page, unpacked, _CODECS[chunk.compression])
    except (LookupError, ValueError, OSError, pa.ArrowException):
        return None
    return _longest(read_only(np.frombuffer(page, np.uint8)))


def _page_header(data: bytes) -> tuple[list[int], int]:
    """The numbers in the header of a dictionary page, and the header's length."""
    numbers, place, depth = [], 0, 1
    while depth:
        kind, place = data[place] & 15, place + 1
        depth += (kind == _STRUCT) - (kind == _STOP)
        if kind == _NUMBER:
            number = shift = 0
            while shift == 0 or data[place - 1] & 128:
                number, shift, place = number | (data[place] & 127) << shift, shift + 7, place + 1
            numbers.append(number >> 1)  # the lowest bit is the sign
    return numbers, place


@kernel
def _longest(page: Array) -> int:
    """Each text follows its length, which takes four bytes."""
    place = longest = 0
    while place + 4 <= len(page):
        length = 0
        for byte in range(4):
            length |= int(page[place + byte]) << 8 * byte
        place, longest = place + 4 + length, max(longest, length)
    return longest
