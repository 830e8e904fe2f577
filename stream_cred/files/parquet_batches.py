"""Read a Parquet file's columns without writing out more text than is allowed.

A long text that many rows share is stored once, so neither the file's size nor its footer shows
what a batch will take. A column that may have one is read as a dictionary, or else a few rows at
a time, and is measured before it is passed on.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import IO, Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.files.parquet_dictionary import longest_entry
from stream_cred.files.unpacking import ITEM_BYTES, MAX_BLOCK_BYTES, VIEWS, Allowance

_FEW_ROWS = 2048
_DICTIONARIES, _PREFIXES = {"PLAIN_DICTIONARY", "RLE_DICTIONARY"}, "DELTA_BYTE_ARRAY"

# In nanoseconds, which is the default, an INT96 time after 2262 would wrap round.
open_parquet = partial(
    ParquetFile, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
)


def batches(
    raw: IO[bytes], file: ParquetFile, names: list[str], allowance: Allowance
) -> Iterator[pa.RecordBatch]:
    """Blocks of these columns. `file` is the reader that is open on `raw`."""
    groups = [file.metadata.row_group(place) for place in range(file.num_row_groups)]
    # A leaf is a column as stored: a struct has one for each of its fields.
    leaves = [leaf for leaf, path in enumerate(file.reader.column_paths) if path[0] in names]
    _check_footer(file, groups, leaves, allowance)
    texts = [leaf for leaf in leaves if file.schema.column(leaf).physical_type == "BYTE_ARRAY"]
    share = MAX_BLOCK_BYTES // max(len(texts), 1)
    risky = [leaf for leaf in texts if any(_may_exceed(share, raw, g, leaf) for g in groups)]
    if risky:
        yield from _with_care(raw, file, groups, risky, names, allowance)
        return
    for batch in file.iter_batches(BLOCK_ROWS, columns=names):
        allowance.spend(batch)
        yield batch


def _check_footer(
    file: ParquetFile, groups: list[Any], leaves: list[int], allowance: Allowance
) -> None:
    unpacked, columns = 0, {leaf: file.schema.column(leaf) for leaf in leaves}
    for group in groups:
        texts_and_lists = 0
        for leaf, column in columns.items():
            chunk = group.column(leaf)
            items = ITEM_BYTES * chunk.num_values * bool(column.max_repetition_level)
            unpacked += chunk.total_uncompressed_size + items
            texts_and_lists += items
            if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
                texts_and_lists += column.length * chunk.num_values
            elif column.physical_type == "BYTE_ARRAY":
                texts_and_lists += chunk.total_uncompressed_size
        allowance.check_block(texts_and_lists * BLOCK_ROWS // max(group.num_rows, BLOCK_ROWS))
    allowance.check_file(sum(group.num_rows for group in groups), unpacked)


def _may_exceed(share: int, raw: IO[bytes], group: Any, leaf: int) -> bool:
    """Whether the texts that a row group repeats could take more than `share` bytes in a block."""
    chunk = group.column(leaf)
    values = BLOCK_ROWS + max(chunk.num_values - group.num_rows, 0)  # one row may have every item
    if chunk.total_uncompressed_size * values <= share:
        return False
    if _PREFIXES in chunk.encodings:
        return True
    if _DICTIONARIES.isdisjoint(chunk.encodings):
        return False
    length = longest_entry(raw, chunk)
    return length is None or length * values > share


def _with_care(
    raw: IO[bytes],
    file: ParquetFile,
    groups: list[Any],
    risky: list[int],
    names: list[str],
    allowance: Allowance,
) -> Iterator[pa.RecordBatch]:
    stated, paths = file.schema_arrow, file.reader.column_paths
    # Arrow makes no dictionary of texts that are stored by their prefixes, or of an extension type.
    kept = [
        leaf
        for leaf in risky
        if not any(_PREFIXES in group.column(leaf).encodings for group in groups)
        and not any(
            isinstance(k, pa.BaseExtensionType) for k in _types(stated.field(paths[leaf][0]))
        )
    ]
    careful = open_parquet(raw, metadata=file.metadata, read_dictionary=kept)
    rows = BLOCK_ROWS if kept == risky else _FEW_ROWS
    # A nested dictionary cannot span row groups, and no dictionary can be cast to views.
    pieces = (careful.iter_batches(rows, [place], names) for place in range(len(groups)))
    schema = pa.schema(
        careful.schema_arrow.field(field.name) if any(k in VIEWS for k in _types(field)) else field
        for field in map(stated.field, dict.fromkeys(names))
    )
    return _joined(chain.from_iterable(pieces), schema, allowance)


def _types(field: pa.Field) -> Iterator[pa.DataType]:
    """The field's type, and those within it."""
    yield field.type
    for place in range(field.type.num_fields):
        yield from _types(field.type.field(place))


def _joined(
    pieces: Iterator[pa.RecordBatch], schema: pa.Schema, allowance: Allowance
) -> Iterator[pa.RecordBatch]:
    """The pieces in the file's own types, joined into blocks."""
    held, rows, size = list[pa.RecordBatch](), 0, 0
    for piece in pieces:
        if rows + len(piece) > BLOCK_ROWS:
            yield pa.concat_batches(held)
            held, rows, size = [], 0, 0
        rows, size = rows + len(piece), size + allowance.spend(piece)
        allowance.check_block(size)
        held.append(piece if piece.schema == schema else piece.select(schema.names).cast(schema))
    if held:
        yield pa.concat_batches(held)
