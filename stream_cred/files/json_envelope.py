"""Find the array of events in a JSON object that wraps it, as a web service sends it."""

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
_TO_BRACKET = re.compile(rb"(?:[^][\"]++|%s)*+" % _STRING)
_KEY = re.compile(rb"(%s)(\s*+:)?" % _STRING)
# Within one JSON value, only a bracket, a comma or a colon comes before an object.
_NEXT_LINE = re.compile(rb"[^\s\[,:][ \t]*+[\r\n]\s*+\{")
_SAMPLE_BYTES = 2**16


@dataclass
class _Array:
    start: int
    stop: int = 0
    has_objects: bool = False
    has_events: bool = False


def find_events(name: str, head: bytes, pieces: Iterable[bytes], naming: Naming) -> range | None:
    """Where the events are in a text that starts with an object. None if it is JSON Lines."""
    if _NEXT_LINE.search(head):
        return None
    outline, arrays = _outline(pieces, set(map(simplified, naming.wanted())))
    found = [a for a in arrays if a.has_events] or [a for a in arrays if a.has_objects]
    if not found:
        return None
    try:
        keys = list(read_object(outline))
    except ValueError:
        if _is_object(head.lstrip().splitlines()[0]):
            return None
        raise InputError(
            f"{name} is not valid JSON around its array, or has over 1 MiB there. Check that it "
            "is not cut short and has no stray comma, or save the array of events alone."
        ) from None
    if _is_event(name, keys, naming):
        return None
    if len(found) > 1:
        paths = dict(_paths(json.loads(outline, object_pairs_hook=tuple), ()))
        names = ", ".join(quoted(paths[array.start]) for array in found[:8])
        raise InputError(
            f"{name} has {len(found):,} arrays that could hold the events: {names}. "
            "Give each array its own file."
        )
    return range(found[0].start, found[0].stop)


def within(span: range, pieces: Iterable[bytes]) -> Iterator[bytes]:
    place = 0
    for piece in pieces:
        yield piece[max(span.start - place, 0) : max(span.stop - place, 0)]
        place += len(piece)


def _outline(pieces: Iterable[bytes], wanted: set[str]) -> tuple[bytes, list[_Array]]:
    """The text with each outermost array replaced by [its place], and those arrays."""
    outline, sample, arrays, depth, place = bytearray(), bytearray(), list[_Array](), 0, 0
    for text, bracket in _between_brackets(pieces):
        place += len(text) + len(bracket)
        if not depth:
            outline += text
        elif len(sample) < _SAMPLE_BYTES:
            sample += text[:_SAMPLE_BYTES]
        if bracket == b"[":
            if (depth := depth + 1) == 1:
                arrays.append(_Array(place - 1))
                outline += b"[%d" % (place - 1)
        elif bracket and (depth := depth - 1) == 0:
            _close(arrays[-1], place, sample, wanted)
            outline += bracket
        if depth < 0 or len(outline) > MAX_LINE_BYTES:
            return b"", arrays
    if depth:
        _close(arrays[-1], place, sample, wanted)
    return bytes(outline), arrays


def _close(array: _Array, stop: int, sample: bytearray, wanted: set[str]) -> None:
    """Note whether the first objects of an array have any key that would be read."""
    keys = {bytes(key) for key, colon in _KEY.findall(sample) if colon}
    array.stop, array.has_objects = stop, bool(keys)
    array.has_events = any(simplified(_unquoted(key)) in wanted for key in keys)
    sample.clear()


def _unquoted(key: bytes) -> str:
    try:
        return json.loads(key)
    except ValueError:
        return ""


def _between_brackets(pieces: Iterable[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Each stretch of text with the square bracket after it, or none where a piece ends."""
    rest = b""
    for piece in pieces:
        text, start = rest + piece, 0
        while match := _TO_BRACKET.match(text, start):
            start = match.end() + 1
            if (mark := text[match.end() : start]) not in (b"[", b"]"):
                yield match[0], b""
                rest = text[match.end() :]  # a string that the next piece may close
                break
            yield match[0], mark
        if len(rest) > MAX_LINE_BYTES:
            break
    yield rest, b""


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


def _paths(value: Any, path: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    """The place of each array in an outline, whose objects are tuples of pairs, and its keys."""
    if isinstance(value, list):
        yield value[0], ".".join(path)
    elif isinstance(value, tuple):
        for key, inner in value:
            yield from _paths(inner, (*path, key))
