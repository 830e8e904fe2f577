"""A JSON array of objects, turned into JSON Lines with an item on each line."""

from collections.abc import Iterable, Iterator

import numpy as np

from stream_cred.errors import InputError
from stream_cred.events.event import MAX_DEPTH, MAX_LINE_BYTES
from stream_cred.files.lines import CR, LF
from stream_cred.jit.compile import Array, kernel

_QUOTE = ord('"')
_BACKSLASH = ord("\\")
_COMMA = ord(",")
_SPACE = ord(" ")
_TAB = ord("\t")
_OPEN_LIST = ord("[")
_CLOSE_LIST = ord("]")
_OPEN_OBJECT = ord("{")
_CLOSE_OBJECT = ord("}")

# Where the scan stands, which is carried from one piece of the text to the next.
_POSITION = np.dtype(
    [
        ("item", np.int64),  # the number of the item, or 0 before the array opens
        ("item_bytes", np.int64),
        ("depth", np.int64),  # 0 outside the array, 1 between its items
        ("in_string", np.bool_),
        ("after_backslash", np.bool_),
    ],
    align=True,
)

_NO_FAULT, _TOO_DEEP, _TOO_LONG, _PAST_END, _BROKEN_STRING = range(5)
_REASONS = {
    _TOO_DEEP: f"it is nested deeper than the limit of {MAX_DEPTH}",
    _TOO_LONG: "it is longer than the limit of 1 MiB",
    _PAST_END: "more follows the end of the JSON array. Give each array its own file",
    _BROKEN_STRING: "a quote is not closed on its line",
}


def as_lines(name: str, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """The text of a JSON array as JSON Lines, piece by piece."""
    position = np.zeros(1, _POSITION)
    has_objects = False
    for piece in pieces:
        text = np.frombuffer(piece, np.uint8).copy()
        fault = _split_items(text, position)
        if fault != _NO_FAULT:
            raise InputError(f"{name}, item {max(position[0]['item'], 1)}: {_REASONS[fault]}.")
        lines = text.tobytes()
        has_objects = has_objects or b"{" in lines
        yield lines
    if position[0]["depth"]:
        raise InputError(f"{name} is cut short: its JSON array is never closed.")
    if not has_objects:
        raise InputError(f"{name} is a JSON array without objects. Write each event as an object.")


@kernel
def _split_items(text: Array, position: Array) -> int:
    """In place, turn the commas between items into line breaks, and other line breaks into spaces.

    It stops at the first fault, and returns it.
    """
    # The loop works on locals, which the compiler can keep in registers.
    saved = position[0]
    item = saved["item"]
    item_bytes = saved["item_bytes"]
    depth = saved["depth"]
    in_string = saved["in_string"]
    after_backslash = saved["after_backslash"]
    fault = _NO_FAULT
    for place in range(len(text)):
        byte = text[place]
        item_bytes += 1
        if byte in (LF, CR):
            text[place] = _SPACE
            if in_string:
                fault = _BROKEN_STRING
        elif in_string:
            in_string = after_backslash or byte != _QUOTE
            after_backslash = not after_backslash and byte == _BACKSLASH
        elif depth == 0:
            if byte == _OPEN_LIST and item == 0:
                text[place] = _SPACE
                item = 1
                item_bytes = 0
                depth = 1
            elif byte not in (_SPACE, _TAB):
                fault = _PAST_END
        elif byte == _QUOTE:
            in_string = True
        elif byte in (_OPEN_LIST, _OPEN_OBJECT):
            depth += 1
            if depth > MAX_DEPTH + 1:  # the array itself does not count
                fault = _TOO_DEEP
        elif depth == 1 and byte == _COMMA:
            text[place] = LF
            item += 1
            item_bytes = 0
        elif depth == 1 and byte == _CLOSE_LIST:
            text[place] = LF
            item_bytes = 0
            depth = 0
        elif depth > 1 and byte in (_CLOSE_LIST, _CLOSE_OBJECT):
            depth -= 1
        if item_bytes > MAX_LINE_BYTES:
            fault = _TOO_LONG
        if fault != _NO_FAULT:
            break
    saved["item"] = item
    saved["item_bytes"] = item_bytes
    saved["depth"] = depth
    saved["in_string"] = in_string
    saved["after_backslash"] = after_backslash
    return fault
