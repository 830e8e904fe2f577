"""Read a column of groups. A group is a contract's path in a hierarchy: one label on each level."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns, event
from stream_cred.events.columns import Column, Refuse, is_plain_id
from stream_cred.jit.compile import Array, kernel

# JSON escapes these two, and the control characters, which come before the space.
_QUOTE = ord('"')
_BACKSLASH = ord("\\")
_SPACE = ord(" ")


def read_groups(levels: Sequence[Column], refuse: Refuse) -> pa.Array:
    """Each row's path as JSON, from one column of paths or from a column for each level."""
    paths = _join_plain_levels(levels)
    if paths is not None:
        return paths
    return columns.read_texts(paths_of(levels), refuse, event.read_group)


def _join_plain_levels(levels: Sequence[Column]) -> pa.Array | None:
    """The paths as JSON, joined by Arrow. None if any of them needs the rule for one value."""
    if len(levels) == 1:
        levels = _split_into_levels(levels[0])
    if len(levels) > event.MAX_LEVELS:
        return None
    labels = []
    for level in levels:
        text = plain_labels(level)
        if text is None:
            return None
        labels.append(text)

    joined = labels[0]
    if len(labels) > 1:
        joined = pc.binary_join_element_wise(*labels, '","')
    if any(level.null_count != joined.null_count for level in labels):
        return None  # a row has some levels and lacks others
    return pc.binary_join_element_wise('["', joined, '"]', "")


def paths_of(levels: Sequence[Column]) -> Column:
    """One column of paths, from a column for each level. A row without any label has no path."""
    if len(levels) == 1:
        return levels[0]
    labels = [columns.values_at(level, np.arange(len(level))) for level in levels]
    paths = []
    for path in zip(*labels, strict=True):
        has_label = any(label is not None for label in path)
        paths.append(path if has_label else None)
    return paths


def _split_into_levels(column: Column) -> Sequence[Column]:
    """A column for each level, if all the paths are lists of one length. Otherwise the column."""
    if isinstance(column, list) or not hasattr(column, "value_lengths"):
        return [column]
    lengths = pc.min_max(column.value_lengths()).as_py()
    depth = lengths["min"]
    if depth != lengths["max"] or not depth or depth > event.MAX_LEVELS:
        return [column]
    if pa.types.is_map(column.type) or column.flatten().null_count:
        return [column]
    return [pc.list_element(column, level) for level in range(depth)]


def plain_labels(column: Column) -> pa.Array | None:
    """The column as text, if each value is a valid id that JSON writes as it is; else None."""
    if isinstance(column, list):
        return None
    is_text = column.type in (pa.string(), pa.large_string())
    if not (is_text or pa.types.is_integer(column.type)):
        return None
    text = column.cast(pa.string())
    shortest = pc.min(pc.binary_length(text)).as_py()
    if shortest == 0 or not _are_plain(*columns.text_buffers(text)):
        return None
    return text


@kernel
def _are_plain(offsets: Array, text: Array) -> bool:
    for row in range(len(offsets) - 1):
        start = offsets[row]
        stop = offsets[row + 1]
        if stop > start and not is_plain_id(text, start, stop):
            return False
    needs_escape = False
    for byte in text[offsets[0] : offsets[-1]]:  # without a branch, so that it is vectorised
        needs_escape |= (byte < _SPACE) | (byte == _QUOTE) | (byte == _BACKSLASH)
    return not needs_escape


def has_depth(paths: pa.Array, levels: int) -> Array:
    """Which paths have this many levels. An absent path passes."""
    is_right = np.empty(len(paths), bool)
    _check_depths(*columns.text_buffers(paths), levels, is_right)
    return is_right | ~columns.is_present(paths)


@kernel
def _check_depths(offsets: Array, text: Array, levels: int, is_right: Array) -> None:
    """In a path's JSON, each label has two quotes that are not escaped."""
    for row in range(len(is_right)):
        quotes = 0
        is_escaped = False
        for byte in text[offsets[row] : offsets[row + 1]]:
            is_quote = (byte == _QUOTE) & (not is_escaped)
            quotes += 1 if is_quote else 0
            is_escaped = (byte == _BACKSLASH) & (not is_escaped)
        is_right[row] = quotes == 2 * levels
