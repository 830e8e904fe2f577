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
    sample: dict[str, Any]  # one of the messages
    rows: Array
    column: Callable[[Path], Column]  # the values at a path, in these rows
    types: Any = None  # a tree of `logical_types`, if a registry gave the schema


def shapes_of(objects: Mapping[int, dict[str, Any]], types: Any = None) -> list[Shape]:
    """Group parsed messages, given by row."""
    alike = defaultdict[Any, list[int]](list)
    for row, content in objects.items():
        alike[_outline(content)].append(row)
    return [
        Shape(objects[rows[0]], np.array(rows), partial(_values, [objects[r] for r in rows]), types)
        for rows in alike.values()
    ]


def _outline(content: dict[str, Any]) -> tuple[Any, ...]:
    if dict not in map(type, content.values()):
        return tuple(content)
    return tuple(
        (key, repr(value) if key == SCHEMA else _outline(value)) if type(value) is dict else key
        for key, value in content.items()
    )


def _values(objects: list[Any], path: Path) -> Column:
    for key in path:
        objects = [content[key] for content in objects]
    return objects


def at(content: Any, path: Path) -> Any:
    for key in path:
        content = content[key]
    return content


def as_list(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()
