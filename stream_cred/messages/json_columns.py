"""Parse many JSON objects into columns, in groups of one shape.

A producer's messages mostly differ in their values alone. So one sample is parsed, and a kernel
finds the values of all the messages that are otherwise the same bytes. It takes only the usual
spellings of a value. Any other message goes to the ordinary parser, so the result is always what
that parser would give.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import from_json

from stream_cred.events.columns import Column
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.json_objects import read_object
from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.messages.shapes import SCHEMA, Path, Shape, as_list, at, shapes_of

_FEW = 100  # up to this many texts are quicker to parse one by one
_SAMPLES = 16  # the most that are tried in a batch
_MOST_GAPS = 512  # a text with more values is not used as a sample
_LONGEST_SAMPLE = 2**16
_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*+"(\s*:)?|[^\s,"\[\]{}]+')  # a key, or a plain value
_SPACE, _QUOTE, _MINUS, _POINT, _ZERO, _NINE, _BACKSLASH = b' "-.09\\'
_ESCAPES = tuple(b'"\\/nrt')
_WORDS = np.frombuffer(b"nulltruefalse", np.uint8)
_NULL, _TEXT, _INTEGER, _DECIMAL, _OTHER = 1, 2, 4, 8, 16  # the kinds of value


def read_shapes(texts: Sequence[bytes]) -> tuple[list[Shape], dict[int, str]]:
    """The texts in groups, and for each row that is not a JSON object, the reason."""
    shapes, rows = [], np.arange(len(texts))
    joined = _joined(texts) if len(texts) > _FEW else None
    for turn in range(_SAMPLES):
        if len(rows) <= _FEW:
            break
        if shape := _shape_like(texts[rows[turn * len(rows) // _SAMPLES]], joined, rows):
            shapes.append(shape)
            rows = np.setdiff1d(rows, shape.rows, assume_unique=True)
    parsed, reasons = {}, {}
    for row in rows.tolist():
        try:
            parsed[row] = read_object(texts[row])
        except ValueError as error:
            reasons[row] = f"the text {error}"
    return shapes + shapes_of(parsed), reasons


def _joined(texts: Sequence[bytes]) -> pa.Array:
    """As text if all are UTF-8. If not, the kernel will take only those that are ASCII."""
    joined = pa.array(texts, pa.large_binary())
    try:
        return joined.cast(pa.large_string())
    except pa.ArrowInvalid:
        return joined


def _tokens_of(value: Any, path: Path | None) -> Iterator[Path | None]:
    """The path of each token of the text. It is None for a key, and for all of a schema."""
    if isinstance(value, dict):
        for key, inner in value.items():
            is_fixed = path is None or (key == SCHEMA and isinstance(inner, dict))
            yield None
            yield from _tokens_of(inner, None if is_fixed else (*(path or ()), key))
    elif isinstance(value, list):
        for place, inner in enumerate(value):
            yield from _tokens_of(inner, None if path is None else (*path, place))
    else:
        yield path


def _shape_like(sample: bytes, texts: pa.Array, rows: Array) -> Shape | None:
    """The group of those `rows` that differ from the sample only in their plain values."""
    try:
        content = read_object(sample, limit=_LONGEST_SAMPLE)
    except ValueError:
        return None
    paths, tokens = [*_tokens_of(content, ())], [*_TOKEN.finditer(sample)]
    if len(paths) != len(tokens):  # a key comes twice
        return None
    # A gap is where the sample has a value, and so where other messages may differ.
    gaps = {path: token.span() for path, token in zip(paths, tokens, strict=True) if path}
    if len(gaps) > _MOST_GAPS:
        return None
    edges = np.array([0, *(edge for span in gaps.values() for edge in span), len(sample)])
    _, offsets, data = texts.buffers()
    highest = 255 if texts.type == pa.large_string() else 127
    spans, found = np.empty((len(rows), len(gaps), 3), np.int64), np.empty_like(rows)
    text = np.frombuffer(offsets, np.int64), np.frombuffer(data, np.uint8), highest
    count = _match(np.frombuffer(sample, np.uint8), edges, *text, rows, found, spans)
    places = {path: gap for gap, path in enumerate(gaps)}

    def column(path: Path) -> Column:
        if path in places:
            return _column(data, spans[:count, places[path]])
        whole = at(content, path)
        if not whole or not isinstance(whole, dict | list):
            return [whole] * count
        keys = list(whole) if isinstance(whole, dict) else range(len(whole))
        parts = zip(*(as_list(column((*path, key))) for key in keys), strict=True)
        if isinstance(whole, list):
            return [list(each) for each in parts]
        return [dict(zip(keys, each, strict=True)) for each in parts]

    return Shape(content, found[:count], column) if count else None


def _column(data: pa.Buffer, spans: Array) -> Column:
    """`spans` has each value's start, end and kind."""
    kinds = np.ascontiguousarray(spans[:, 2])
    kind = np.bitwise_or.reduce(kinds) & ~_NULL
    quotes = np.array([1, -1]) * (kind == _TEXT)
    # Taken as offsets, the spans make a column of the values and of what lies between them.
    buffers = [None, pa.py_buffer(np.ascontiguousarray(spans[:, :2] + quotes)), data]
    both = pa.Array.from_buffers(pa.large_string(), 2 * len(spans) - 1, buffers)
    places = np.arange(0, 2 * len(spans), 2)
    if kind not in (_TEXT, _INTEGER, _DECIMAL):  # integers stay so, and a refusal quotes them
        return from_json(f"[{','.join(both.take(places).to_pylist())}]")
    values = both.take(pa.array(places, mask=kinds == _NULL))
    return (
        values if kind == _TEXT else values.cast(pa.int64() if kind == _INTEGER else pa.float64())
    )


@inline
def _past_digits(text: Array, at: int, stop: int) -> int:
    while at < stop and _ZERO <= text[at] <= _NINE:
        at += 1
    return at


@inline
def _past_number(text: Array, at: int, stop: int) -> tuple[int, int]:
    first = at + 1 if text[at] == _MINUS else at
    end = _past_digits(text, first, stop)
    if not 0 < end - first <= 30 or (text[first] == _ZERO and end - first > 1):
        return -1, _OTHER
    if end + 1 < stop and text[end] == _POINT and _ZERO <= text[end + 1] <= _NINE:
        return _past_digits(text, end + 1, stop), _DECIMAL
    return end, _INTEGER if end - first <= 18 else _OTHER


@inline
def _past_text(text: Array, at: int, stop: int, highest: int) -> tuple[int, int]:
    at, kind = at + 1, _TEXT
    while at < stop and _SPACE <= text[at] <= highest:
        if text[at] == _QUOTE:
            return at + 1, kind
        if text[at] == _BACKSLASH:
            at, kind = at + 1, _OTHER
            if at == stop or text[at] not in _ESCAPES:
                break
        at += 1
    return -1, kind


@inline
def _past_same(sample: Array, text: Array, at: int, stop: int) -> int:
    """Where the bytes of `sample` end, if the text has them at `at`, and otherwise -1."""
    if stop - at < len(sample):
        return -1
    own, differs = text[at : at + len(sample)], False
    for i in range(len(sample)):
        differs |= own[i] != sample[i]
    return -1 if differs else at + len(sample)


@inline
def _past_value(text: Array, at: int, stop: int, highest: int) -> tuple[int, int]:
    """Where the value at `at` ends, or -1 if it is not a plain one; and its kind."""
    if text[at] == _QUOTE:
        return _past_text(text, at, stop, highest)
    if text[at] <= _NINE:
        return _past_number(text, at, stop)
    if text[at] == _WORDS[0]:
        return _past_same(_WORDS[:4], text, at, stop), _NULL
    return _past_same(_WORDS[4:8] if text[at] == _WORDS[4] else _WORDS[8:], text, at, stop), _OTHER


@kernel
def _match(
    sample: Array,
    edges: Array,
    offsets: Array,
    text: Array,
    highest: int,
    rows: Array,
    found: Array,
    spans: Array,
) -> int:
    """Write the rows that match the sample to `found`, and their values to `spans`.

    `edges` are the bounds of the sample's pieces between its gaps. Returns how many rows match.
    """
    count = 0
    for row in rows:
        at, stop = offsets[row], offsets[row + 1]
        if stop - at > MAX_LINE_BYTES:
            continue
        at = _past_same(sample[: edges[1]], text, at, stop)
        for gap in range(spans.shape[1]):
            if not 0 <= at < stop:
                at = -1
                break
            end, kind = _past_value(text, at, stop, highest)
            spans[count, gap, 0], spans[count, gap, 1], spans[count, gap, 2] = at, end, kind
            piece = sample[edges[2 * gap + 2] : edges[2 * gap + 3]]
            at = -1 if end < 0 else _past_same(piece, text, end, stop)
        if at == stop:
            found[count] = row
            count += 1
    return count
