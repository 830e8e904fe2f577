"""Detect a file's text encoding, and convert its text to UTF-8."""

import codecs
from collections.abc import Callable

from stream_cred.errors import InputError, quoted

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BINARY = (b"PAR1", b"PK\3\4", b"\xd0\xcf\x11\xe0", b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")

# A lone surrogate is not UTF-8, so a cell with undecodable bytes is refused if it is read.
codecs.register_error("stream_cred.spoil", lambda error: ("\udcff", error.end))


def checked(encoding: str) -> str:
    """The standard name of the encoding that the user gave."""
    try:
        "a".encode(encoding)
        b"a".decode(encoding, "stream_cred.spoil")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {quoted(encoding)} is not known. Usual ones are utf-8, utf-16, "
            "cp1252 (Western Europe and the Americas), cp1250 and cp1251."
        ) from None
    return codecs.lookup(encoding).name


def detect(head: bytes, given: str | None) -> tuple[str | None, int]:
    """The encoding, and the length of its mark. Binary formats pass unchanged, as UTF-8 does.

    The encoding is None if the first bytes leave it open between UTF-8 and a code page.
    """
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    head = head[:1024]
    if head.startswith(_BINARY) and b"\0" in head:
        return "utf-8", 0
    if given not in (None, "utf-16"):
        return str(given).removesuffix("-sig"), 0
    even, odd = head[::2].count(0), head[1::2].count(0)
    if given or max(even, odd) > max(len(head) // 8, 8 * min(even, odd), 1):
        return "utf-16-be" if even > odd else "utf-16-le", 0
    return "utf-8" if b"\0" in head else None, 0


def recoder(encoding: str) -> Callable[[bytes], bytes]:
    """A function from successive pieces, of which the last is empty, to UTF-8."""
    if encoding == "utf-8":
        return lambda piece: piece
    decoder = codecs.getincrementaldecoder(encoding)("stream_cred.spoil")
    return lambda piece: decoder.decode(piece, not piece).encode("utf-8", "surrogatepass")


def is_utf8(text: bytes) -> bool:
    try:
        return text.isascii() or bool(text.decode())
    except UnicodeDecodeError:
        return False


def legible(text: bytes) -> str:
    """Decode as UTF-8, or else as cp1252. For headers and labels, which are never stored."""
    return text.decode() if is_utf8(text) else text.decode("cp1252", "replace")
