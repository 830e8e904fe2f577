"""Detect a file's text encoding, and convert its text to UTF-8."""

import codecs
from collections.abc import Callable
from typing import NamedTuple

from stream_cred.errors import InputError, quoted
from stream_cred.files import signatures
from stream_cred.hints import Option

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BINARY = (
    signatures.PARQUET,
    signatures.ZIP,
    signatures.OLD_OFFICE,
    signatures.ARROW_STREAM,
    b"ARROW1",
    b"FEA1",  # Feather of version 1
)
# In UTF-16 each ASCII character has a zero byte, always on the same side. So text is taken for it
# if more than one byte in so many is a zero, and one side has so many times the other's zeros.
_BYTES_PER_ZERO = 8
_ONE_SIDEDNESS = 8

# A lone surrogate is not UTF-8, so a cell with undecodable bytes is refused if it is read.
_SPOIL = "stream_cred.spoil"
codecs.register_error(_SPOIL, lambda error: ("\udcff", error.end))


class Detected(NamedTuple):
    encoding: str | None  # None if the first bytes leave it open between UTF-8 and a code page
    mark_bytes: int = 0  # the length of the byte-order mark


def standard_name(encoding: str) -> str:
    """The standard name of the text encoding that the user stated. Raises if there is none."""
    try:
        "a".encode(encoding)
        b"a".decode(encoding, _SPOIL)
    except (LookupError, ValueError):
        raise InputError(
            f"{Option('encoding')} {quoted(encoding)} is not known. Usual ones are utf-8, utf-16, "
            "cp1252 (Western Europe and the Americas), cp1250 and cp1251."
        ) from None
    return codecs.lookup(encoding).name


def detect(head: bytes, stated: str | None) -> Detected:
    """The encoding of a file that starts so. Binary formats pass unchanged, as UTF-8 does."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return Detected(encoding, len(mark))
    head = head[: signatures.HEAD_BYTES]
    if head.startswith(_BINARY) and b"\0" in head:
        return Detected("utf-8")
    if stated is not None and stated != "utf-16":
        return Detected(stated.removesuffix("-sig"))

    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    looks_like_utf16 = more > max(len(head) // _BYTES_PER_ZERO, _ONE_SIDEDNESS * fewer, 1)
    if stated == "utf-16" or looks_like_utf16:
        return Detected("utf-16-be" if even_zeros > odd_zeros else "utf-16-le")
    if b"\0" in head:  # no text, so no code page need be tried
        return Detected("utf-8")
    return Detected(None)


def recoder(encoding: str) -> Callable[[bytes], bytes]:
    """A function from successive pieces, of which the last is empty, to UTF-8."""
    if encoding == "utf-8":
        return lambda piece: piece
    decoder = codecs.getincrementaldecoder(encoding)(_SPOIL)
    return lambda piece: decoder.decode(piece, final=not piece).encode("utf-8", "surrogatepass")


def is_utf8(text: bytes) -> bool:
    if text.isascii():
        return True
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def legible(text: bytes) -> str:
    """Decode as UTF-8, or else as cp1252. For headers and labels, which are never stored."""
    if is_utf8(text):
        return text.decode()
    return text.decode("cp1252", "replace")
