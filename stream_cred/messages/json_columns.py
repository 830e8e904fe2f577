"""Parse many JSON objects into columns, in groups of one shape.

A producer's messages mostly differ in their values alone. So one sample is parsed, and a kernel
finds the values of all the messages that are otherwise the same bytes. It takes only the usual
spellings of a value. Any other message goes to the ordinary parser, so the result is always what
that parser would give.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import from_json

from stream_cred.events.columns import Column
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.events.json_objects import read_object
from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.messages.shapes import SCHEMA, Path, Shape, as_list, at, shapes_of
from stream_cred.messages.tuning import TUNING

_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*+"(\s*:)?|[^\s,"\[\]{}]+')  # a key, or a plain value

_SPACE = ord(" ")
_QUOTE = ord('"')
_MINUS = ord("-")
_POINT = ord(".")
_ZERO = ord("0")
_NINE = ord("9")
_BACKSLASH = ord("\\")
_LAST_ASCII = 127
_LAST_BYTE = 255
_ESCAPES = tuple(b'"\\/nrt')  # what may follow a backslash in a plain text
_NULL_WORD = np.frombuffer(b"null", np.uint8)
_TRUE_WORD = np.frombuffer(b"true", np.uint8)
_FALSE_WORD = np.frombuffer(b"false", np.uint8)
_MOST_DIGITS = 30  # before the point. The parser judges a longer number.
_INTEGER_DIGITS = 18  # which always fit an int64

# The kinds of value. Each is a bit, so that those of a column can be gathered in one number.
_NULL = 1
_TEXT = 2  # without escapes
_INTEGER = 4
_DECIMAL = 8
_OTHER = 16  # valid JSON that Arrow cannot convert

# A span is three numbers that say where a value lies in the joined texts, and what it is.
_START = 0
_END = 1
_KIND = 2
_NO_MATCH = -1  # in place of an end


def read_shapes(texts: Sequence[bytes]) -> tuple[list[Shape], dict[int, str]]:
    """The texts in groups, and for each row that is not a JSON object, the reason."""
    shapes, other_rows = _match_samples(texts)
    parsed = {}
    reasons = {}
    for row in other_rows.tolist():
        try:
            parsed[row] = read_object(texts[row])
        except ValueError as error:
            reasons[row] = f"the text {error}"
    return shapes + shapes_of(parsed), reasons


def _match_samples(texts: Sequence[bytes]) -> tuple[list[Shape], Array]:
    """The groups of texts that are like some sample, and the rows that are left over."""
    shapes: list[Shape] = []
    rows = np.arange(len(texts))
    if len(rows) <= TUNING.few_texts:
        return shapes, rows
    joined = _joined(texts)
    for turn in range(TUNING.most_samples):
        # Samples are spread over the rows, lest a run of odd messages use up every turn.
        sample = texts[rows[turn * len(rows) // TUNING.most_samples]]
        shape = _shape_like(sample, joined, rows)
        if shape is not None:
            shapes.append(shape)
            rows = np.setdiff1d(rows, shape.rows, assume_unique=True)
        if len(rows) <= TUNING.few_texts:
            break
    return shapes, rows


def _joined(texts: Sequence[bytes]) -> pa.Array:
    """The texts in one buffer: as strings if all are UTF-8, and otherwise as bytes."""
    joined = pa.array(texts, pa.large_binary())
    try:
        return joined.cast(pa.large_string())
    except pa.ArrowInvalid:
        return joined


def _shape_like(sample: bytes, texts: pa.Array, rows: Array) -> Shape | None:
    """The group of those `rows` that differ from the sample only in their plain values."""
    try:
        content = read_object(sample, limit=TUNING.longest_sample)
    except ValueError:
        return None
    gaps = _gaps_in(sample, content)
    if gaps is None or len(gaps) > TUNING.most_gaps:
        return None

    edges = [0]
    for start, end in gaps.values():
        edges += [start, end]
    edges.append(len(sample))
    _, offsets, data = texts.buffers()
    # Unless all the texts are known to be UTF-8, the kernel takes only those that are ASCII.
    highest = _LAST_BYTE if texts.type == pa.large_string() else _LAST_ASCII
    found = np.empty_like(rows)
    spans = np.empty((len(rows), len(gaps), 3), np.int64)
    count = _match(
        np.frombuffer(sample, np.uint8),
        np.array(edges),
        np.frombuffer(offsets, np.int64),
        np.frombuffer(data, np.uint8),
        highest,
        rows,
        found,
        spans,
    )
    if count == 0:
        return None
    spans_at = {path: spans[:count, gap] for gap, path in enumerate(gaps)}
    return Shape(content, found[:count], partial(_column_at, content, data, spans_at, count))


def _gaps_in(sample: bytes, content: dict[str, Any]) -> dict[Path, tuple[int, int]] | None:
    """The start and end of each gap, by its path. None if the sample has a key twice.

    A gap is where the sample has a value, and so where other messages may differ.
    """
    paths = list(_token_paths(content, ()))
    tokens = list(_TOKEN.finditer(sample))
    if len(paths) != len(tokens):
        return None
    return {path: token.span() for path, token in zip(paths, tokens, strict=True) if path}


def _token_paths(value: Any, path: Path | None) -> Iterator[Path | None]:
    """The path of each token of the text. It is None for a key, and for all of a schema."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield None
            if path is None or (key == SCHEMA and isinstance(inner, dict)):
                yield from _token_paths(inner, None)
            else:
                yield from _token_paths(inner, (*path, key))
    elif isinstance(value, list):
        for place, inner in enumerate(value):
            inner_path = None if path is None else (*path, place)
            yield from _token_paths(inner, inner_path)
    else:
        yield path


def _column_at(
    sample: dict[str, Any], data: pa.Buffer, spans_at: dict[Path, Array], size: int, path: Path
) -> Column:
    """The values at a path in a shape's messages. Objects and lists are built from their parts."""
    if path in spans_at:
        return _column_of_spans(data, spans_at[path])
    example = at(sample, path)
    if not example or not isinstance(example, dict | list):  # it is the same in every message
        return [example] * size

    keys = list(example) if isinstance(example, dict) else range(len(example))
    parts = [as_list(_column_at(sample, data, spans_at, size, (*path, key))) for key in keys]
    rows = zip(*parts, strict=True)
    if isinstance(example, list):
        return [list(row) for row in rows]
    return [dict(zip(keys, row, strict=True)) for row in rows]


def _column_of_spans(data: pa.Buffer, spans: Array) -> Column:
    kinds = np.ascontiguousarray(spans[:, _KIND])
    kind = np.bitwise_or.reduce(kinds) & ~_NULL
    bounds = spans[:, _START : _END + 1].copy()
    if kind == _TEXT:  # leave out the quotes
        bounds[:, _START] += 1
        bounds[:, _END] -= 1
    # Taken as offsets, the bounds make a column of the values and of what lies between them.
    buffers = [None, pa.py_buffer(bounds), data]
    stretches = pa.Array.from_buffers(pa.large_string(), 2 * len(spans) - 1, buffers)
    places = np.arange(0, 2 * len(spans), 2)

    # Even integers among decimals go to the parser, so that a refusal quotes them as they came.
    if kind not in (_TEXT, _INTEGER, _DECIMAL):
        tokens = stretches.take(places).to_pylist()
        return from_json(f"[{','.join(tokens)}]")
    values = stretches.take(pa.array(places, mask=kinds == _NULL))
    if kind == _INTEGER:
        return values.cast(pa.int64())
    if kind == _DECIMAL:
        return values.cast(pa.float64())
    return values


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

    `edges` are the bounds of the sample's pieces between its gaps, and `highest` is the highest
    byte that a text may hold. Returns how many rows match.
    """
    count = 0
    for row in rows:
        place = offsets[row]
        stop = offsets[row + 1]
        if stop - place > MAX_LINE_BYTES:
            continue
        place = _past_same(sample[: edges[1]], text, place, stop)
        for gap in range(spans.shape[1]):
            if place == _NO_MATCH or place >= stop:
                place = _NO_MATCH
                break
            end, kind = _past_value(text, place, stop, highest)
            spans[count, gap, _START] = place
            spans[count, gap, _END] = end
            spans[count, gap, _KIND] = kind
            next_piece = sample[edges[2 * gap + 2] : edges[2 * gap + 3]]
            place = _NO_MATCH if end == _NO_MATCH else _past_same(next_piece, text, end, stop)
        if place == stop:
            found[count] = row
            count += 1
    return count


@inline
def _past_same(expected: Array, text: Array, start: int, stop: int) -> int:
    """Where the expected bytes end, if the text has them at `start`."""
    if stop - start < len(expected):
        return _NO_MATCH
    stretch = text[start : start + len(expected)]
    differs = False
    for i in range(len(expected)):  # without a branch, so that it is vectorised
        differs |= stretch[i] != expected[i]
    return _NO_MATCH if differs else start + len(expected)


@inline
def _past_value(text: Array, start: int, stop: int, highest: int) -> tuple[int, int]:
    """Where the value at `start` ends, if it is a plain one, and its kind."""
    first = text[start]
    if first == _QUOTE:
        return _past_text(text, start, stop, highest)
    if first <= _NINE:
        return _past_number(text, start, stop)
    if first == _NULL_WORD[0]:
        return _past_same(_NULL_WORD, text, start, stop), _NULL
    if first == _TRUE_WORD[0]:
        return _past_same(_TRUE_WORD, text, start, stop), _OTHER
    return _past_same(_FALSE_WORD, text, start, stop), _OTHER


@inline
def _past_text(text: Array, start: int, stop: int, highest: int) -> tuple[int, int]:
    place = start + 1
    kind = _TEXT
    while place < stop and _SPACE <= text[place] <= highest:
        if text[place] == _QUOTE:
            return place + 1, kind
        if text[place] == _BACKSLASH:
            kind = _OTHER
            place += 1
            if place == stop or text[place] not in _ESCAPES:
                break
        place += 1
    return _NO_MATCH, kind


@inline
def _past_number(text: Array, start: int, stop: int) -> tuple[int, int]:
    first = start + 1 if text[start] == _MINUS else start
    end = _past_digits(text, first, stop)
    digits = end - first
    if not 0 < digits <= _MOST_DIGITS:
        return _NO_MATCH, _OTHER
    if text[first] == _ZERO and digits > 1:  # JSON allows no leading zero
        return _NO_MATCH, _OTHER
    if end + 1 < stop and text[end] == _POINT and _ZERO <= text[end + 1] <= _NINE:
        return _past_digits(text, end + 1, stop), _DECIMAL
    if digits > _INTEGER_DIGITS:
        return end, _OTHER
    return end, _INTEGER


@inline
def _past_digits(text: Array, place: int, stop: int) -> int:
    while place < stop and _ZERO <= text[place] <= _NINE:
        place += 1
    return place
