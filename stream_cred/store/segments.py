"""Segments: runs of the ledger's entries as Arrow tables, and as the bytes that are stored.

A segment leaves out the columns that none of its events use. One of a single event is stored as
a JSON object of the same names, which costs far less to write than an Arrow stream.
"""

import json
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import to_json

from stream_cred.events.batch import Batch
from stream_cred.events.columns import in_one_piece
from stream_cred.events.days import EPOCH
from stream_cred.events.revisions import INSTANTS
from stream_cred.events.times import DATES, NO_TIME, PERIODS
from stream_cred.jit.compile import Array
from stream_cred.ledger.entries import Note
from stream_cred.ledger.ledger import Ledger

INSTANT = pa.timestamp("us", "UTC")
SCHEMA = pa.schema(
    {
        "contract_id": pa.string(),
        "accepted_at": INSTANT,
        "date": INSTANT,
        "period": pa.float64(),
        "amount": pa.float64(),
        "count": pa.float64(),
        "exposure": pa.float64(),
        "event_id": pa.string(),
        "revision": pa.int64(),
        "void": pa.bool_(),
        "group": pa.string(),
        "factors": pa.string(),
        "until": pa.date32(),
        "reported": pa.date32(),
    }
)
_DAYS = ("until", "reported")
_NUMBERS = ("amount", "count", "exposure")
_OPTIONS = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)


def version_of(ledger: Ledger, start: int, stop: int) -> int:
    """The least format version that can hold these entries. Writing no later one than is needed
    leaves a book readable by the release before.
    """
    if stop - start == 1:  # as for each durable update, which should not wait for numpy
        has_days = any(ledger.entries.days.item(start))
        revision = Note._make(ledger.entries.notes.item(start)).revision
    else:
        has_days = ledger.has_days(start, stop)
        revision = ledger.revisions(slice(start, stop)).max(initial=0)
    return 2 if has_days or revision >= INSTANTS else 1


def export(ledger: Ledger, start: int, stop: int) -> pa.Table:
    return table_of(ledger, slice(start, stop))


def table_of(ledger: Ledger, which: Array | slice) -> pa.Table:
    """These entries, in the columns that any of them uses."""
    records = ledger.records(which)
    columns = {
        "contract_id": ledger.contracts.names(records["contract"]),
        "accepted_at": pa.array(ledger.accepted_at(np.r_[which])),
        **_number_columns(records, ledger.dated),
    }
    if ledger.event_keys(which).any():
        columns["event_id"] = ledger.event_ids(which)
    for name, values in (("revision", ledger.revisions(which)), ("void", ledger.are_voids(which))):
        if values.any():
            columns[name] = pa.array(np.ascontiguousarray(values))
    labels = {"group": ledger.group_codes(which), "factors": ledger.factor_codes(which)}
    for name, codes in labels.items():
        if codes.any():
            columns[name] = ledger.labels_of(codes)
    days = {"until": ledger.until_days(which), "reported": ledger.reported_days(which)}
    for name, ordinals in days.items():
        if ordinals.any():
            columns[name] = pa.array(ordinals - EPOCH, mask=ordinals == 0)
    typed = {name: column.cast(SCHEMA.field(name).type) for name, column in columns.items()}
    return pa.table(typed)


def _number_columns(records: Array, dated: bool) -> dict[str, pa.Array]:
    names = {"time": "date" if dated else "period"} | {name: name for name in _NUMBERS}
    columns = {}
    for field, name in names.items():
        values = np.ascontiguousarray(records[field])
        absent = np.isnan(values)
        if absent.all():
            continue
        if name == "date":
            values = np.where(absent, 0, values).astype(np.int64)
        columns[name] = pa.array(values, mask=absent if absent.any() else None)
    return columns


def encode(table: pa.Table) -> memoryview:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=_OPTIONS) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue())


def encode_one(ledger: Ledger, entry: int) -> bytes:
    time, amount, count, exposure, contract, _ = ledger.entries.records.item(entry)
    note = Note._make(ledger.entries.notes.item(entry))
    event: dict[str, Any] = {
        "contract_id": ledger.contracts.name(contract),
        "accepted_at": int(ledger.accepted_at(entry)),
    }
    if not math.isnan(time):
        event |= {"date": int(time)} if ledger.dated else {"period": time}
    for name, number in (("amount", amount), ("count", count), ("exposure", exposure)):
        if not math.isnan(number):
            event[name] = number
    event_id = ledger.event_id(entry)
    for name, mark in (("event_id", event_id), ("revision", note.revision), ("void", note.void)):
        if mark:
            event[name] = mark
    for name, code in (("group", note.group), ("factors", note.factors)):
        if code:
            event[name] = ledger.label_text(code)
    for name, day in zip(_DAYS, ledger.entries.days.item(entry), strict=True):
        if day:
            event[name] = day - EPOCH
    return to_json(event)


def is_single(body: bytes) -> bool:
    return body.startswith(b"{")


def decode(bodies: Sequence[bytes], names: Collection[str] = ()) -> pa.Table:
    """The events of one Arrow segment, or of a run of single ones. Raises ValueError.

    With `names`, the other columns may be left out, which saves unpacking them.
    """
    try:
        if is_single(bodies[0]):
            return pa.Table.from_pylist(list(map(json.loads, bodies)), SCHEMA)
        [body] = bodies
        schema = pa.ipc.open_stream(body).schema
        wanted = [place for place, name in enumerate(schema.names) if name in names]
        options = pa.ipc.IpcReadOptions(included_fields=wanted, use_threads=False)
        table = pa.ipc.open_stream(body, options=options).read_all()
        table.validate(full=True)  # kernels trust the offsets of text
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"a segment cannot be decoded ({error})") from None
    needed = {"contract_id", "accepted_at"}
    if not set(schema) <= set(SCHEMA) or not needed <= set(schema.names):
        raise ValueError("a segment has columns that this release does not know")
    return table


class StoredBatch(Batch):
    """A segment's events, ready to enter a ledger again."""

    def __init__(self, table: pa.Table) -> None:
        columns: dict[str, Any] = {
            name: in_one_piece(column)
            for name, column in zip(table.column_names, table.columns, strict=True)
            if column.null_count < len(column)
        }
        super().__init__(columns["contract_id"])
        self.accepted_at = columns["accepted_at"].view(pa.int64()).to_numpy()
        self.event_id = columns.get("event_id")
        self.group = columns.get("group")
        self.factors = columns.get("factors")
        if "date" in columns:
            self._set_times(columns["date"].view(pa.int64()), DATES)
        else:
            self._set_times(columns.get("period"), PERIODS)
        for name in _NUMBERS:
            self.records[name] = _floats(columns.get(name))
        if "revision" in columns:
            self.revision[:] = columns["revision"].fill_null(0).to_numpy()
        if "void" in columns:
            self.void[:] = columns["void"].fill_null(False).to_numpy(zero_copy_only=False)
        for name, days in zip(_DAYS, (self.until, self.reported), strict=True):
            if name in columns:
                days[:] = columns[name].view(pa.int32()).fill_null(-EPOCH).to_numpy() + EPOCH

    def _set_times(self, times: pa.Array | None, kind: int) -> None:
        self.records["time"] = _floats(times)
        is_absent = np.isnan(self.records["time"])
        self.time_kind = np.where(is_absent, np.uint8(NO_TIME), np.uint8(kind))

    def enter(self, ledger: Ledger) -> None:
        """Raises ValueError unless the ledger accepts each event, as it did the first time."""
        ledger.restore(self, self.accepted_at)


def _floats(column: pa.Array | None) -> Array | float:
    """With NaN for a null, and for all of a column that was left out."""
    return np.nan if column is None else column.to_numpy(zero_copy_only=False)
