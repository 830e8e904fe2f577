"""Parse many JSON objects into columns, in groups that have the same keys.

A producer's messages mostly differ in their values alone. So one sample is parsed, and a kernel
finds the values of all the messages that are otherwise the same bytes. It takes only plain ASCII
text and plain numbers. Any other message goes to the ordinary parser, so the result is always what
that parser would give.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.columns import Column
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.json_objects import read_object
from stream_cred.jit.compile import Array, inline, kernel

_FEW = 100  # up to this many texts are quicker to parse one by one
_SAMPLES = 16  # the most that are tried in a batch
_MOST_KEYS = 64  # a text with more is not used as a sample
_TEXT = rb'(?:[^"\\]|\\.)*+'
_MEMBER = re.compile(rb'"%b"\s*:\s*(?:"(%b)"|(-?\d[\d.eE+-]*)|\w+)' % (_TEXT, _TEXT))
_SPACE, _QUOTE, _MINUS, _POINT, _ZERO, _NINE, _BACKSLASH, _TILDE = b' "-.09\\~'


class KeyGroup(NamedTuple):
    """Some rows whose objects have the same keys, in the same order."""

    keys: tuple[str, ...]
    rows: Array
    column: Callable[[str], Column]  # the values of a key in these rows


def read_key_groups(texts: Sequence[bytes]) -> tuple[list[KeyGroup], dict[int, str]]:
    """The texts in groups, and for each row that is not a JSON object, the reason."""
    key_groups, rows = [], np.arange(len(texts))
    joined = pa.array(texts, pa.large_binary()) if len(texts) > _FEW else None
    for turn in range(_SAMPLES):
        if len(rows) <= _FEW:
            break
        if key_group := _group_like(texts[rows[turn * len(rows) // _SAMPLES]], joined, rows):
            key_groups.append(key_group)
            rows = np.setdiff1d(rows, key_group.rows, assume_unique=True)
    parsed, reasons = defaultdict[tuple[str, ...], dict[int, Any]](dict), {}
    for row in rows.tolist():
        try:
            content = read_object(texts[row])
            parsed[tuple(content)][row] = content
        except ValueError as error:
            reasons[row] = f"the text {error}"
    for keys, objects in parsed.items():
        key_groups.append(KeyGroup(keys, np.array(list(objects)), partial(_values, objects)))
    return key_groups, reasons


def _values(objects: dict[int, Any], key: str) -> Column:
    return [content[key] for content in objects.values()]


def _group_like(sample: bytes, texts: pa.Array, rows: Array) -> KeyGroup | None:
    """The group of those `rows` that differ from the sample only in their texts and numbers."""
    try:
        content = read_object(sample)
    except ValueError:
        return None
    if len(content) > _MOST_KEYS or any(isinstance(v, list | dict) for v in content.values()):
        return None
    members = list(_MEMBER.finditer(sample))
    if len(members) != len(content):  # a key comes twice
        return None
    # A gap is where the sample has a text or a number, and so where other messages may differ.
    gaps = {key: m for key, m in zip(content, members, strict=True) if m.lastindex}
    edges = [0, *(edge for m in gaps.values() for edge in m.span(m.lastindex or 0)), len(sample)]
    is_text = np.array([m.lastindex == 1 for m in gaps.values()], bool)
    _, offsets, data = texts.buffers()
    spans, found = np.empty((len(gaps), len(rows), 2), np.int64), np.empty_like(rows)
    pattern = np.frombuffer(sample, np.uint8), np.array(edges), is_text
    text = np.frombuffer(offsets, np.int64), np.frombuffer(data, np.uint8)
    count = _match(*pattern, *text, rows, found, spans)

    def column(key: str) -> Column:
        if key not in gaps:
            return [content[key]] * count
        gap = list(gaps).index(key)
        # Taken as offsets, the spans make a column of the values and of what lies between them.
        buffers = [None, pa.py_buffer(spans[gap, :count]), data]
        both = pa.Array.from_buffers(pa.large_string(), 2 * count - 1, buffers)
        values = both.take(np.arange(0, 2 * count, 2))
        return values if is_text[gap] else _numbers(values)

    return KeyGroup(tuple(content), found[:count], column) if count else None


def _numbers(texts: pa.Array) -> Column:
    """Integers stay integers among floats, so that a refusal quotes what was sent."""
    points = pc.count_substring(texts, ".").to_numpy().sum()
    if 0 < points < len(texts):
        return [float(text) if "." in text else int(text) for text in texts.to_pylist()]
    return texts.cast(pa.float64() if points else pa.int64())


@inline
def _past_digits(text: Array, at: int, stop: int) -> int:
    while at < stop and _ZERO <= text[at] <= _NINE:
        at += 1
    return at


@inline
def _past_number(text: Array, at: int, stop: int) -> int:
    """Where the number at `at` ends. It is -1 if the number is invalid, or would not mean the same
    as an integer and as a float.
    """
    first = at + 1 if at < stop and text[at] == _MINUS else at
    end = _past_digits(text, first, stop)
    if not 0 < end - first <= 15 or (text[first] == _ZERO and end - first > 1):
        return -1
    if end + 1 < stop and text[end] == _POINT and _ZERO <= text[end + 1] <= _NINE:
        return _past_digits(text, end + 1, stop)
    return -1 if first > at and text[first] == _ZERO else end


@inline
def _past_text(text: Array, at: int, stop: int) -> int:
    while at < stop and _SPACE <= text[at] <= _TILDE:
        if text[at] == _QUOTE or text[at] == _BACKSLASH:
            break
        at += 1
    return at


@inline
def _past_same(sample: Array, text: Array, at: int, stop: int) -> int:
    """Where the bytes of `sample` end, if the text has them at `at`, and otherwise -1."""
    if stop - at < len(sample):
        return -1
    differs = False
    for i in range(len(sample)):
        differs |= text[at + i] != sample[i]
    return -1 if differs else at + len(sample)


@kernel
def _match(
    sample: Array,
    edges: Array,
    is_text: Array,
    offsets: Array,
    text: Array,
    rows: Array,
    found: Array,
    spans: Array,
) -> int:
    """Write the rows that match the sample to `found`, and the bounds of their values to `spans`.

    `edges` are the bounds of the sample's pieces between its gaps. Returns how many rows match.
    """
    count = 0
    for row in rows:
        at, stop = offsets[row], offsets[row + 1]
        if stop - at > MAX_LINE_BYTES:
            continue
        at = _past_same(sample[: edges[1]], text, at, stop)
        for gap in range(len(is_text)):
            if at < 0:
                break
            end = _past_text(text, at, stop) if is_text[gap] else _past_number(text, at, stop)
            spans[gap, count, 0], spans[gap, count, 1] = at, end
            piece = sample[edges[2 * gap + 2] : edges[2 * gap + 3]]
            at = -1 if end < 0 else _past_same(piece, text, end, stop)
        if at == stop:
            found[count] = row
            count += 1
    return count
