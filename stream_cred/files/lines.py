"""Find and count line breaks, which may be LF, CRLF or CR."""

from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.jit.compile import Array, kernel
from stream_cred.jit.text import WIDE, count_bits, matches

LF = ord("\n")
CR = ord("\r")


def whole_lines(text: bytes) -> int:
    """The length of the lines at the start of the text that are known to be complete."""
    after_lf = text.rfind(b"\n") + 1
    # A carriage return at the very end may be half of a line break.
    after_cr = text.rfind(b"\r", after_lf, -1) + 1
    return max(after_lf, after_cr)


def find_long_line(text: bytes) -> int | None:
    """Where the first line that is longer than the limit starts, if there is one."""
    start = 0
    while len(text) - start > MAX_LINE_BYTES:
        # Jump to the last line break within the limit, and so over all shorter lines.
        stop = start + MAX_LINE_BYTES + 1
        last_lf = text.rfind(b"\n", start, stop)
        last_cr = text.rfind(b"\r", max(start, last_lf), stop)
        last_break = max(last_lf, last_cr)
        if last_break < 0:
            return start
        start = last_break + 1
    return None


@kernel
def count_lines(text: Array) -> int:
    """Count the line breaks: each LF, and each CR that no LF follows."""
    count = 0
    # WIDE bytes are compared at once, as long as one more byte follows them.
    wide_end = max(len(text) - 1, 0) // WIDE * WIDE
    for start in range(0, wide_end, WIDE):
        lone_crs = matches(text, start, CR) & ~matches(text, start + 1, LF)
        count += count_bits(matches(text, start, LF) | lone_crs)
    for place in range(wide_end, len(text)):
        is_lone_cr = text[place] == CR and (place + 1 == len(text) or text[place + 1] != LF)
        if text[place] == LF or is_lone_cr:
            count += 1
    return count
