"""Find the longest text in the dictionary of a Parquet column chunk.

Arrow would hash each text to give the dictionary, which slows the reading of an ordinary file.
"""

from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.files.varints import read_varint
from stream_cred.jit.compile import Array, kernel, read_only

_CODECS = {"SNAPPY": "snappy", "ZSTD": "zstd", "GZIP": "gzip", "BROTLI": "brotli", "LZ4": "lz4_raw"}
_DICTIONARY_PAGE = 2
_MAX_HEADER_BYTES = 64  # a dictionary page's header is six numbers at most
_MAX_PAGE_TO_CHUNK = 2  # a page that claims to be this many times its chunk's size is damaged
_LENGTH_BYTES = 4  # before each text of the page

# A header is in Thrift's compact protocol, where the low bits of a field's first byte are its type.
_TYPE_BITS = 0x0F
_END_OF_STRUCT = 0
_NUMBER = 5
_STRUCT = 12


class _PageHeader(NamedTuple):
    kind: int
    unpacked_bytes: int
    packed_bytes: int
    length: int  # of the header itself


def longest_entry(file: IO[bytes], chunk: Any) -> int | None:
    """The length of the longest text. None if it cannot be found out in this way."""
    start = chunk.dictionary_page_offset or chunk.data_page_offset
    file.seek(start)
    try:
        header = _page_header(file.read(_MAX_HEADER_BYTES))
        if header.kind != _DICTIONARY_PAGE:
            return None
        page_bytes = max(header.unpacked_bytes, header.packed_bytes)
        if page_bytes > _MAX_PAGE_TO_CHUNK * chunk.total_uncompressed_size:
            return None
        file.seek(start + header.length)
        page = file.read(header.packed_bytes)
        if chunk.compression != "UNCOMPRESSED":
            page = pa.decompress(page, header.unpacked_bytes, _CODECS[chunk.compression])
    except (LookupError, ValueError, OSError, pa.ArrowException):
        return None
    return _longest_text(read_only(np.frombuffer(page, np.uint8)))


def _page_header(data: bytes) -> _PageHeader:
    numbers = []
    place = 0
    open_structs = 1
    while open_structs:
        field_type = data[place] & _TYPE_BITS
        place += 1
        if field_type == _STRUCT:
            open_structs += 1
        elif field_type == _END_OF_STRUCT:
            open_structs -= 1
        elif field_type == _NUMBER:
            number, place = read_varint(data, place, _MAX_HEADER_BYTES)
            numbers.append(number >> 1)  # the lowest bit is the sign
    kind, unpacked_bytes, packed_bytes, *_ = numbers
    return _PageHeader(kind, unpacked_bytes, packed_bytes, length=place)


@kernel
def _longest_text(page: Array) -> int:
    place = 0
    longest = 0
    while place + _LENGTH_BYTES <= len(page):
        length = 0
        for byte in range(_LENGTH_BYTES):  # the lowest comes first
            length |= int(page[place + byte]) << (8 * byte)
        longest = max(longest, length)
        place += _LENGTH_BYTES + length
    return longest
