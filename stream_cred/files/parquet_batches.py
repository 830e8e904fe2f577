"""Read a Parquet file's columns without writing out more text than is allowed.

A long text that many rows share is stored once, so neither the file's size nor its footer shows
what a batch will take. A column that may have one is read as a dictionary, or else a few rows at
a time, and is measured before it is passed on.

In Parquet's words, a leaf is a column as stored: a struct has one for each of its fields. A chunk
is one leaf's values in one row group.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import IO, Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.files.array_sizes import ITEM_BYTES, VIEWS
from stream_cred.files.parquet_dictionary import longest_entry
from stream_cred.files.unpacking import MAX_BLOCK_BYTES, Allowance

_FEW_ROWS = 2048  # read at a time, where a text cannot be measured until it is written out
# The encodings in which values share their text: all of it, or its start.
_DICTIONARY_ENCODINGS = {"PLAIN_DICTIONARY", "RLE_DICTIONARY"}
_PREFIX_ENCODING = "DELTA_BYTE_ARRAY"

# In nanoseconds, which is the default, an INT96 time after 2262 would wrap round.
open_parquet = partial(
    ParquetFile, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
)


def batches(
    raw: IO[bytes], file: ParquetFile, names: list[str], allowance: Allowance
) -> Iterator[pa.RecordBatch]:
    """Blocks of these columns. `file` is the reader that is open on `raw`."""
    groups = [file.metadata.row_group(place) for place in range(file.num_row_groups)]
    leaves = [leaf for leaf, path in enumerate(file.reader.column_paths) if path[0] in names]
    _check_footer(file, groups, leaves, allowance)
    risky_leaves = _risky_leaves(raw, file, groups, leaves)
    if risky_leaves:
        yield from _read_with_care(raw, file, groups, risky_leaves, names, allowance)
        return
    for batch in file.iter_batches(BLOCK_ROWS, columns=names):
        allowance.spend(batch)
        yield batch


def _check_footer(
    file: ParquetFile, groups: list[Any], leaves: list[int], allowance: Allowance
) -> None:
    """Check the sizes that the footer states, before any value is read."""
    columns = {leaf: file.schema.column(leaf) for leaf in leaves}
    unpacked_bytes = 0
    for group in groups:
        text_and_list_bytes = 0
        for leaf, column in columns.items():
            chunk = group.column(leaf)
            is_in_list = column.max_repetition_level > 0
            list_bytes = ITEM_BYTES * chunk.num_values if is_in_list else 0
            unpacked_bytes += chunk.total_uncompressed_size + list_bytes
            text_and_list_bytes += _stated_text_bytes(column, chunk) + list_bytes
        # A large group is read in several blocks, each with its share of the bytes.
        allowance.check_block(text_and_list_bytes * BLOCK_ROWS // max(group.num_rows, BLOCK_ROWS))
    allowance.check_file(sum(group.num_rows for group in groups), unpacked_bytes)


def _stated_text_bytes(column: Any, chunk: Any) -> int:
    if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
        return column.length * chunk.num_values
    if column.physical_type == "BYTE_ARRAY":
        return chunk.total_uncompressed_size
    return 0


def _risky_leaves(
    raw: IO[bytes], file: ParquetFile, groups: list[Any], leaves: list[int]
) -> list[int]:
    """The leaves of text that could take more than their share of a block's bytes."""
    texts = [leaf for leaf in leaves if file.schema.column(leaf).physical_type == "BYTE_ARRAY"]
    share = MAX_BLOCK_BYTES // max(len(texts), 1)
    risky = []
    for leaf in texts:
        if any(_may_exceed(share, raw, group, leaf) for group in groups):
            risky.append(leaf)
    return risky


def _may_exceed(share: int, raw: IO[bytes], group: Any, leaf: int) -> bool:
    """Whether the texts that a row group repeats could take more than `share` bytes in a block."""
    chunk = group.column(leaf)
    # One row may have every item of the group's lists.
    most_values = BLOCK_ROWS + max(chunk.num_values - group.num_rows, 0)
    if chunk.total_uncompressed_size * most_values <= share:
        return False
    if _PREFIX_ENCODING in chunk.encodings:
        return True
    if _DICTIONARY_ENCODINGS.isdisjoint(chunk.encodings):
        return False
    longest = longest_entry(raw, chunk)
    return longest is None or longest * most_values > share


def _read_with_care(
    raw: IO[bytes],
    file: ParquetFile,
    groups: list[Any],
    risky_leaves: list[int],
    names: list[str],
    allowance: Allowance,
) -> Iterator[pa.RecordBatch]:
    dictionaries = [leaf for leaf in risky_leaves if _can_be_dictionary(file, groups, leaf)]
    reader = open_parquet(raw, metadata=file.metadata, read_dictionary=dictionaries)
    rows = BLOCK_ROWS if dictionaries == risky_leaves else _FEW_ROWS
    # A nested dictionary cannot span row groups, so each group is read by itself.
    by_group = (reader.iter_batches(rows, [place], names) for place in range(len(groups)))
    schema = _final_schema(file.schema_arrow, reader.schema_arrow, names)
    return _joined(chain.from_iterable(by_group), schema, allowance)


def _can_be_dictionary(file: ParquetFile, groups: list[Any], leaf: int) -> bool:
    """Arrow makes no dictionary of texts that are stored by their prefixes, or of an extension."""
    if any(_PREFIX_ENCODING in group.column(leaf).encodings for group in groups):
        return False
    field = file.schema_arrow.field(file.reader.column_paths[leaf][0])
    return not any(isinstance(kind, pa.BaseExtensionType) for kind in _types(field))


def _final_schema(stated: pa.Schema, as_read: pa.Schema, names: list[str]) -> pa.Schema:
    """The types that the file states, except for views, to which no dictionary can be cast."""
    fields = []
    for name in dict.fromkeys(names):
        has_views = any(kind in VIEWS for kind in _types(stated.field(name)))
        fields.append(as_read.field(name) if has_views else stated.field(name))
    return pa.schema(fields)


def _types(field: pa.Field) -> Iterator[pa.DataType]:
    """The field's type, and those within it."""
    yield field.type
    for place in range(field.type.num_fields):
        yield from _types(field.type.field(place))


def _joined(
    pieces: Iterator[pa.RecordBatch], schema: pa.Schema, allowance: Allowance
) -> Iterator[pa.RecordBatch]:
    """The pieces, each measured and then cast to the schema, joined into blocks."""
    block: list[pa.RecordBatch] = []
    block_rows = 0
    block_bytes = 0
    for piece in pieces:
        if block_rows + len(piece) > BLOCK_ROWS:
            yield pa.concat_batches(block)
            block = []
            block_rows = 0
            block_bytes = 0
        block_rows += len(piece)
        block_bytes += allowance.spend(piece)
        allowance.check_block(block_bytes)
        if piece.schema != schema:
            piece = piece.select(schema.names).cast(schema)
        block.append(piece)
    if block:
        yield pa.concat_batches(block)
