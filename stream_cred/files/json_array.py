"""A JSON array of objects, turned into JSON Lines with an item on each line."""

from collections.abc import Iterable, Iterator

import numpy as np

from stream_cred.errors import InputError
from stream_cred.events.event import MAX_DEPTH, MAX_LINE_BYTES
from stream_cred.files.csv.records import QUOTE, SPACE, TAB
from stream_cred.files.stream import CR, LF
from stream_cred.jit.compile import Array, kernel

BACKSLASH, COMMA, OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT = b"\\,[]{}"
_ITEM, _DEPTH = 0, 1  # places in the state of `_split`
_TOO_DEEP, _TOO_LONG, _PAST_END, _BROKEN_TEXT = range(1, 5)
_FAULTS = {
    _TOO_DEEP: f"it is nested deeper than the limit of {MAX_DEPTH}",
    _TOO_LONG: "it is longer than the limit of 1 MiB",
    _PAST_END: "more follows the end of the JSON array. Give each array its own file",
    _BROKEN_TEXT: "a quote is not closed on its line",
}


@kernel
def _split(text: Array, state: Array) -> int:
    """Turn the commas between items into line breaks, and other line breaks into spaces.

    It works in place. `state` carries the position over from the previous chunk. Returns a key of
    `_FAULTS`, or 0.
    """
    item, depth, in_text, escaped, length = state[0], state[1], state[2], state[3], state[4]
    fault = 0
    for place in range(len(text)):
        byte = text[place]
        length += 1
        if byte in (LF, CR):
            text[place] = SPACE
            fault = _BROKEN_TEXT if in_text else 0
        elif in_text:
            in_text = 1 if escaped or byte != QUOTE else 0
            escaped = 1 if not escaped and byte == BACKSLASH else 0
        elif depth == 0:
            if byte == OPEN_LIST and item == 0:
                text[place], item, depth, length = SPACE, 1, 1, 0
            elif byte not in (SPACE, TAB):
                fault = _PAST_END
        elif byte == QUOTE:
            in_text = 1
        elif byte in (OPEN_LIST, OPEN_OBJECT):
            depth += 1
            fault = _TOO_DEEP if depth > MAX_DEPTH + 1 else 0
        elif depth == 1 and byte == COMMA:
            text[place], item, length = LF, item + 1, 0
        elif depth == 1 and byte == CLOSE_LIST:
            text[place], depth, length = LF, 0, 0
        elif depth > 1 and byte in (CLOSE_LIST, CLOSE_OBJECT):
            depth -= 1
        if length > MAX_LINE_BYTES:
            fault = _TOO_LONG
        if fault:
            break
    state[0], state[1], state[2], state[3], state[4] = item, depth, in_text, escaped, length
    return fault


def as_lines(name: str, chunks: Iterable[bytes]) -> Iterator[bytes]:
    state, is_empty = np.zeros(5, np.int64), True
    for chunk in chunks:
        text = np.frombuffer(chunk, np.uint8).copy()
        if fault := _split(text, state):
            raise InputError(f"{name}, item {max(state[_ITEM], 1)}: {_FAULTS[fault]}.")
        lines = text.tobytes()
        is_empty = is_empty and b"{" not in lines
        yield lines
    if state[_DEPTH]:
        raise InputError(f"{name} is cut short: its JSON array is never closed.")
    if is_empty:
        raise InputError(f"{name} is a JSON array without objects. Write each event as an object.")
