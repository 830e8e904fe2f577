"""Parse JSON objects, refusing those that are too long or too deeply nested."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic_core import from_json

from stream_cred.errors import quoted
from stream_cred.events.batch import Fault
from stream_cred.events.columns import Column
from stream_cred.events.event import MAX_DEPTH, MAX_LINE_BYTES

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[][{}]")


def read_object(
    text: bytes, unique_keys: bool = False, limit: int = MAX_LINE_BYTES
) -> dict[str, Any]:
    """One JSON object. The text of a ValueError, such as "is not valid JSON", lacks its subject."""
    if len(text) > limit:
        raise ValueError(f"is longer than the limit of {limit // 2**20} MiB")
    brackets = text.count(b"{") + text.count(b"[")  # a quick bound on the depth
    if brackets > MAX_DEPTH and _depth(text) > MAX_DEPTH:
        raise ValueError(f"is nested deeper than the limit of {MAX_DEPTH}")
    content = parse_object(text)
    if unique_keys:  # only Python's slower parser can show a key that comes twice
        return json.loads(text, object_pairs_hook=_with_unique_keys)
    return content


def parse_object(text: bytes) -> dict[str, Any]:
    """As `read_object`, for a caller with limits of its own. The parser nests 200 deep at most."""
    try:
        content = from_json(text)
    except ValueError as error:
        detail = str(error).replace("line 1 ", "")  # which would not be the line in the file
        raise ValueError(f"is not valid JSON ({detail})") from None
    if not isinstance(content, dict):
        raise ValueError("is not a JSON object")
    return content


def read_objects(texts: Sequence[bytes]) -> tuple[list[dict[str, Any]], list[Fault]]:
    """An object for each text. It is empty, with a fault, where the text is not one."""
    objects = []
    reasons = {}
    for row, text in enumerate(texts):
        try:
            objects.append(read_object(text))
        except ValueError as error:
            objects.append({})
            reasons[row] = f"the text {error}"
    bad_rows = np.array(list(reasons), np.intp)
    return objects, [Fault(bad_rows, None, lambda row: reasons[row])]


def columns_of(objects: Sequence[dict[str, Any]], names: Sequence[str]) -> dict[str, Column]:
    return {name: [content.get(name) for content in objects] for name in names}


def _depth(text: bytes) -> int:
    depth = 0
    deepest = 0
    for bracket in _BRACKET.findall(_STRING.sub(b"", text)):
        depth += 1 if bracket in b"[{" else -1
        deepest = max(deepest, depth)
    return deepest


def _with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"has the key {quoted(key)} twice")
        content[key] = value
    return content
