"""Messages in groups that have the same keys at every level, so that each is read as columns."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stream_cred.events.columns import Column
from stream_cred.jit.compile import Array

Path: TypeAlias = tuple[Any, ...]  # the keys that lead to a value
SCHEMA = "schema"  # an object under this key says how to read the rest, so it is part of the shape


class Shape(NamedTuple):
    """The messages of a batch that have the same keys."""

    sample: dict[str, Any]  # one of the messages
    rows: Array
    column: Callable[[Path], Column]  # the values at a path, in these rows
    types: Any = None  # a tree of `logical_types`, if a registry gave the schema


def shapes_of(objects: Mapping[int, dict[str, Any]], types: Any = None) -> list[Shape]:
    """Group parsed messages, given by row."""
    rows_by_outline: dict[Any, list[int]] = defaultdict(list)
    for row, content in objects.items():
        rows_by_outline[_outline(content)].append(row)
    shapes = []
    for rows in rows_by_outline.values():
        alike = [objects[row] for row in rows]
        shapes.append(Shape(alike[0], np.array(rows), partial(_values, alike), types))
    return shapes


def _outline(content: dict[str, Any]) -> tuple[Any, ...]:
    """A message's keys at every level. It is equal for messages of one shape."""
    if dict not in map(type, content.values()):  # most messages are flat, and this is quicker
        return tuple(content)
    outline: list[Any] = []
    for key, value in content.items():
        if type(value) is not dict:
            outline.append(key)
        elif key == SCHEMA:
            outline.append((key, repr(value)))
        else:
            outline.append((key, _outline(value)))
    return tuple(outline)


def _values(objects: list[Any], path: Path) -> Column:
    for key in path:
        objects = [content[key] for content in objects]
    return objects


def at(content: Any, path: Path) -> Any:
    """The value that a path leads to."""
    for key in path:
        content = content[key]
    return content


def as_list(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()
