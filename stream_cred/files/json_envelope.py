"""Find the array of events in a JSON object that wraps it, as a web service sends it.

The text may be too large to parse. So only its outline is parsed, in which each outermost array is
replaced by [the place where it starts].
"""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.json_objects import read_object
from stream_cred.events.naming import Naming, has_content, matches, simplified

_STRING = rb'"(?:[^"\\\r\n]++|\\.)*+"'
_UP_TO_BRACKET = re.compile(rb"(?:[^][\"]++|%s)*+" % _STRING)
_STRING_OR_KEY = re.compile(rb"(?P<string>%s)(?P<colon>\s*+:)?" % _STRING)
# Within one JSON value, only a bracket, a comma or a colon comes before an object.
_SECOND_LINE = re.compile(rb"[^\s\[,:][ \t]*+[\r\n]\s*+\{")
_SAMPLE_BYTES = 2**16  # of an array's start, in which its objects' keys are sought
_MAX_LISTED = 8  # arrays named in a message


@dataclass
class _Array:
    """An outermost array of the text."""

    start: int
    stop: int = 0
    has_objects: bool = False
    has_events: bool = False  # whether its first objects have any key that would be read


def find_events(name: str, head: bytes, pieces: Iterable[bytes], naming: Naming) -> range | None:
    """Where the events are in a text that starts with an object. None if it is JSON Lines."""
    if _SECOND_LINE.search(head):
        return None
    outline, arrays = _outline(pieces, set(map(simplified, naming.wanted())))
    candidates = [array for array in arrays if array.has_events]
    if not candidates:
        candidates = [array for array in arrays if array.has_objects]
    if not candidates:
        return None
    try:
        outer_keys = list(read_object(outline))
    except ValueError:
        first_line = head.lstrip().splitlines()[0]
        if _is_object(first_line):
            return None
        raise InputError(
            f"{name} is not valid JSON around its array, or has over 1 MiB there. Check that it "
            "is not cut short and has no stray comma, or save the array of events alone."
        ) from None
    if _is_event(name, outer_keys, naming):
        return None
    if len(candidates) > 1:
        raise _several_arrays(name, outline, candidates)
    [events] = candidates
    return range(events.start, events.stop)


def within(span: range, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """The part of each piece that lies in this span of the whole text."""
    place = 0
    for piece in pieces:
        yield piece[max(span.start - place, 0) : max(span.stop - place, 0)]
        place += len(piece)


def _outline(pieces: Iterable[bytes], wanted: set[str]) -> tuple[bytes, list[_Array]]:
    """The text's outline, which is empty if it cannot be made, and the outermost arrays."""
    outline = bytearray()
    arrays: list[_Array] = []
    sample = bytearray()  # of the array that is open
    depth = 0
    place = 0
    for text, bracket in _between_brackets(pieces):
        place += len(text) + len(bracket)
        if not depth:
            outline += text
        elif len(sample) < _SAMPLE_BYTES:
            sample += text[:_SAMPLE_BYTES]
        if bracket == b"[":
            depth += 1
            if depth == 1:
                arrays.append(_Array(start=place - 1))
                outline += b"[%d" % arrays[-1].start
        elif bracket == b"]":
            depth -= 1
            if depth == 0:
                _close(arrays[-1], place, sample, wanted)
                sample.clear()
                outline += bracket
        if depth < 0 or len(outline) > MAX_LINE_BYTES:
            return b"", arrays
    if depth:
        _close(arrays[-1], place, sample, wanted)
    return bytes(outline), arrays


def _close(array: _Array, stop: int, sample: bytearray, wanted: set[str]) -> None:
    """Note where an array stops, and what the sample of its start holds."""
    keys = {bytes(string) for string, colon in _STRING_OR_KEY.findall(sample) if colon}
    array.stop = stop
    array.has_objects = bool(keys)
    array.has_events = any(simplified(_unquoted(key)) in wanted for key in keys)


def _unquoted(key: bytes) -> str:
    try:
        return json.loads(key)
    except ValueError:
        return ""


def _between_brackets(pieces: Iterable[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Each stretch of text with the square bracket after it, or with none where a piece ends."""
    open_string = b""  # which the next piece may close
    for piece in pieces:
        text = open_string + piece
        start = 0
        while match := _UP_TO_BRACKET.match(text, start):
            end = match.end()
            bracket = text[end : end + 1]
            if bracket not in (b"[", b"]"):
                yield match.group(), b""
                open_string = text[end:]
                break
            yield match.group(), bracket
            start = end + 1
        if len(open_string) > MAX_LINE_BYTES:
            break
    yield open_string, b""


def _is_object(line: bytes) -> bool:
    try:
        read_object(line)
    except ValueError:
        return False
    return True


def _is_event(name: str, keys: list[str], naming: Naming) -> bool:
    """Whether the outer object is an event itself, which may hold arrays as any line may."""
    layout = naming.layout(name, keys)
    has_factors = "factors" in layout or any(matches(factor, keys) for factor in naming.factors)
    has_subject = "contract_id" in layout or (has_factors and not naming.needs_contracts)
    return has_subject and has_content(layout)


def _several_arrays(name: str, outline: bytes, arrays: list[_Array]) -> InputError:
    parsed = json.loads(outline, object_pairs_hook=tuple)  # a dict would drop a repeated key
    paths = dict(_array_paths(parsed, ()))
    names = ", ".join(quoted(paths[array.start]) for array in arrays[:_MAX_LISTED])
    return InputError(
        f"{name} has {len(arrays):,} arrays that could hold the events: {names}. "
        "Give each array its own file."
    )


def _array_paths(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    """The start of each array in a parsed outline, and the keys that lead to it."""
    if isinstance(value, list):
        yield value[0], ".".join(keys)
    elif isinstance(value, tuple):
        for key, inner in value:
            yield from _array_paths(inner, (*keys, key))
