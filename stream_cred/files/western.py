"""Tell whether text that is not UTF-8 may be taken for Windows-1252.

That is how a spreadsheet saves CSV in Western Europe and the Americas. Nearly any bytes are valid
in it, so the test is for signs of something else. It looks at runs of bytes beyond ASCII.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from stream_cred.files.encodings import is_utf8

NAME = "Windows-1252"
_BEYOND_ASCII = bytes(range(128, 256))
_RUN = re.compile(rb"[\x80-\xff]+")
# É, ß or é before a closing mark, as in NESTLÉ®, is valid UTF-8 by accident.
_ACCIDENT = re.compile(rb"[\xc9\xdf\xe9][\x85\x91-\x94\x96\x97\x99\xa0\xab\xae\xbb]")
_UNDEFINED = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
_PUNCTUATION = b"\x80\x84\x85\x91\x92\x93\x94\x95\x96\x97\xa0\xab\xb7\xbb"
_KANA = (b"\x82", b"\x83")  # how Shift-JIS starts them; in Windows-1252, two rare signs
_LONG_RUN = 4  # Western words have up to three accented letters in a row
_MAX_FOREIGN_SHARE = 0.25  # a few odd runs may be a Western file's ornaments
_MAX_CARRIED_BYTES = 1024  # of a run that goes on into the next piece, which bounds the memory


def holds_utf8(text: bytes) -> bool:
    """Whether some character beyond ASCII is written in UTF-8."""
    return not _ACCIDENT.sub(b" ", text).decode("utf-8", "ignore").isascii()


def is_western(pieces: Iterable[bytes]) -> bool:
    """Whether a whole file, given in pieces, is not UTF-8 and reads well as Windows-1252."""
    run_bytes = 0
    foreign_bytes = 0
    is_valid_utf8 = True
    for run, count in _runs(pieces):
        if holds_utf8(run) or _UNDEFINED.search(run):
            return False
        is_valid_utf8 = is_valid_utf8 and is_utf8(run)
        run_bytes += count * len(run)
        if _is_foreign(run):
            foreign_bytes += count * len(run)
    return not is_valid_utf8 and foreign_bytes < _MAX_FOREIGN_SHARE * run_bytes


def _is_foreign(run: bytes) -> bool:
    """Whether the run looks like a word of another script."""
    letters = run.translate(None, delete=_PUNCTUATION)
    is_word = len(run) >= _LONG_RUN and len(letters) > 1
    return is_word or run.startswith(_KANA)


def _runs(pieces: Iterable[bytes]) -> Iterator[tuple[bytes, int]]:
    """The runs of bytes beyond ASCII, with how often each comes in a piece."""
    unfinished = b""
    for piece in pieces:
        text = unfinished + piece
        last_run_start = len(text.rstrip(_BEYOND_ASCII))
        end = max(last_run_start, len(text) - _MAX_CARRIED_BYTES)
        unfinished = text[end:]
        if not text.isascii():
            yield from Counter(_RUN.findall(text, 0, end)).items()
    yield unfinished, 1
