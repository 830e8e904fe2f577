"""Tell whether text that is not UTF-8 may be taken for Windows-1252.

That is how a spreadsheet saves CSV in Western Europe and the Americas. Nearly any bytes are valid
in it, so the test is for signs of something else.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from stream_cred.files.encodings import is_utf8

NAME = "Windows-1252"
_HIGH = bytes(range(128, 256))
_RUN = re.compile(rb"[\x80-\xff]+")
# É, ß or é before a closing mark, as in NESTLÉ®, is valid UTF-8 by accident.
_ACCIDENT = re.compile(rb"[\xc9\xdf\xe9][\x85\x91-\x94\x96\x97\x99\xa0\xab\xae\xbb]")
_UNDEFINED = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
_PUNCTUATION = b"\x80\x84\x85\x91\x92\x93\x94\x95\x96\x97\xa0\xab\xb7\xbb"
_KANA = (b"\x82", b"\x83")  # how Shift-JIS starts them; in Windows-1252, two rare signs
_LONG_RUN = 4  # Western words have up to three accented letters in a row


def holds_utf8(text: bytes) -> bool:
    """Whether some character beyond ASCII is written in UTF-8."""
    return not _ACCIDENT.sub(b" ", text).decode("utf-8", "ignore").isascii()


def is_western(pieces: Iterable[bytes]) -> bool:
    """Whether a whole file, given in pieces, is not UTF-8 and reads well as Windows-1252."""
    high, foreign, is_valid = 0, 0, True
    for run, count in _runs(pieces):
        if holds_utf8(run) or _UNDEFINED.search(run):
            return False
        is_valid = is_valid and is_utf8(run)
        high += count * len(run)
        foreign += count * len(run) * _is_foreign(run)
    return not is_valid and 4 * foreign < high


def _is_foreign(run: bytes) -> bool:
    is_long = len(run) >= _LONG_RUN and len(run.translate(None, _PUNCTUATION)) > 1
    return is_long or run.startswith(_KANA)


def _runs(pieces: Iterable[bytes]) -> Iterator[tuple[bytes, int]]:
    """The runs of bytes beyond ASCII, with how often each comes in a piece."""
    rest = b""
    for piece in pieces:
        text = rest + piece
        end = max(len(text.rstrip(_HIGH)), len(text) - 1024)  # the last run may go on
        rest = text[end:]
        if not text.isascii():
            yield from Counter(_RUN.findall(text, 0, end)).items()
    yield rest, 1
