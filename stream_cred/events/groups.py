"""Read a column of groups. A group is a contract's path in a hierarchy, with a label a level."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns, event
from stream_cred.events.columns import Column, Refuse
from stream_cred.jit.compile import Array, kernel

_QUOTE, _BACKSLASH = b'"\\'


def read_groups(levels: Sequence[Column], refuse: Refuse) -> pa.Array:
    """Each row's path as JSON, from one column of paths or from a column for each level."""
    labels = [plain_labels(level) for level in (_split(levels[0]) if len(levels) == 1 else levels)]
    plain = (label is not None for label in labels)
    if len(labels) <= event.MAX_LEVELS and all(plain):
        inner = pc.binary_join_element_wise(*labels, '","') if labels[1:] else labels[0]
        if all(label.null_count == inner.null_count for label in labels):
            return pc.binary_join_element_wise('["', inner, '"]', "")
    return columns.read_texts(paths_of(levels), refuse, event.read_group)


def paths_of(levels: Sequence[Column]) -> Column:
    """One column of paths, from a column for each level."""
    if len(levels) == 1:
        return levels[0]
    values = (columns.values_at(level, np.arange(len(level))) for level in levels)
    paths = zip(*values, strict=True)
    return [path if any(label is not None for label in path) else None for path in paths]


def _split(column: Column) -> Sequence[Column]:
    """A column of paths that are all of one length, as a column for each level."""
    if isinstance(column, list) or not hasattr(column, "value_lengths"):
        return [column]
    shortest, longest = pc.min_max(column.value_lengths()).as_py().values()
    if shortest != longest or not shortest or shortest > event.MAX_LEVELS:
        return [column]
    if pa.types.is_map(column.type) or column.flatten().null_count:
        return [column]
    return [pc.list_element(column, level) for level in range(shortest)]


def plain_labels(column: Column) -> pa.Array:
    """The column as text, if each value is a valid id that JSON writes as it is; else None."""
    if isinstance(column, list):
        return None
    is_text = column.type in (pa.string(), pa.large_string()) or pa.types.is_integer(column.type)
    if not is_text or pc.min(pc.binary_length(text := column.cast(pa.string()))).as_py() == 0:
        return None
    return text if _is_plain(*columns.text_buffers(text)) else None


@kernel
def _is_plain(offsets: Array, text: Array) -> bool:
    for i in range(len(offsets) - 1):
        start, stop = offsets[i], offsets[i + 1]
        if stop - start > event.MAX_ID_BYTES or (stop > start and not 32 < text[start] < 127):
            return False
    special = False
    for byte in text[offsets[0] : offsets[-1]]:
        special |= (byte < 32) | (byte == _QUOTE) | (byte == _BACKSLASH)
    return not special


def has_depth(paths: pa.Array, levels: int) -> Array:
    """Which paths have this many levels. An absent path passes."""
    _has_depth(*columns.text_buffers(paths), levels, out := np.empty(len(paths), bool))
    return out | ~columns.is_present(paths)


@kernel
def _has_depth(offsets: Array, text: Array, levels: int, out: Array) -> None:
    for i in range(len(out)):
        quotes, escaped = 0, False
        for byte in text[offsets[i] : offsets[i + 1]]:
            quotes += (byte == _QUOTE) & (not escaped)
            escaped = (byte == _BACKSLASH) & (not escaped)
        out[i] = quotes == 2 * levels
