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
from stream_cred.events.times import DATES, PERIODS
from stream_cred.jit.compile import Array
from stream_cred.jit.text import strings
from stream_cred.ledger.entries import LATE_VOID, ONE_GROUP, SPAN_BITS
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
EVENTS = 2**16  # in a full segment
_DAYS = ("until", "reported")
_NUMBERS = ("amount", "count", "exposure")
_OPTIONS = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)


def version_of(ledger: Ledger, start: int, stop: int) -> int:
    """The least format version that can hold these entries. Writing no later one than is needed
    leaves a book readable by the release before.
    """
    days, notes = ledger.entries.days, ledger.entries.notes
    if stop - start == 1:
        return 2 if any(days.item(start)) or notes.item(start)[0] >= INSTANTS else 1
    has_instants = notes["revision"][start:stop].max(initial=0) >= INSTANTS
    return 2 if has_instants or ledger.has_days(start, stop) else 1


def export(ledger: Ledger, start: int, stop: int) -> pa.Table:
    return table_of(ledger, slice(start, stop))


def table_of(ledger: Ledger, which: Array | slice) -> pa.Table:
    entries = np.r_[which]
    records, notes = ledger.entries.records[which], ledger.entries.notes[which]
    columns = {
        "contract_id": ledger.contracts.names(records["contract"]),
        "accepted_at": pa.array(ledger.accepted_at(entries)),
    }
    for field in ("time", *_NUMBERS):
        values = np.ascontiguousarray(records[field])
        if not (absent := np.isnan(values)).all():
            if field == "time" and ledger.time_kind == DATES:
                field, values = "date", np.where(absent, 0, values).astype(np.int64)
            name = "period" if field == "time" else field
            columns[name] = pa.array(values, mask=absent if absent.any() else None)
    if (spans := ledger.entries.spans[which]).any():
        starts, lengths = spans >> SPAN_BITS, spans & (1 << SPAN_BITS) - 1
        columns["event_id"] = strings(ledger.entries.id_text, starts, starts + lengths)
    void = (notes["ended"] == entries + 1) | (notes["ended"] == LATE_VOID)
    for name, values in (("revision", notes["revision"]), ("void", void)):
        if values.any():
            columns[name] = pa.array(values)
    for name in ("group", "factors"):
        if (codes := notes[name]).any():
            columns[name] = ledger.labels_of(codes)
    for name in _DAYS:
        if (days := ledger.entries.days[name][which]).any():
            columns[name] = pa.array(days - EPOCH, mask=days == 0)
    return pa.table({name: c.cast(SCHEMA.field(name).type) for name, c in columns.items()})


def encode(table: pa.Table) -> memoryview:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=_OPTIONS) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue())


def encode_one(ledger: Ledger, entry: int) -> bytes:
    time, amount, count, exposure, contract, _ = ledger.entries.records.item(entry)
    revision, _, ended, group, factors = ledger.entries.notes.item(entry)
    event: dict[str, Any] = {
        "contract_id": ledger.contracts.name(contract),
        "accepted_at": int(ledger.accepted_at(entry)),
    }
    if not math.isnan(time):
        event |= {"date": int(time)} if ledger.time_kind == DATES else {"period": time}
    for name, number in (("amount", amount), ("count", count), ("exposure", exposure)):
        if not math.isnan(number):
            event[name] = number
    for name, value in (
        ("event_id", ledger.event_id(entry)),
        ("revision", revision),
        ("void", ended in (entry + 1, LATE_VOID)),
        ("group", group and ledger.labels.name(group - 1)),
        ("factors", factors and ledger.labels.name(factors - 1)),
    ):
        if value:
            event[name] = value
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
    needed = set(SCHEMA.names[:2])
    if not set(schema) <= set(SCHEMA) or not needed <= set(schema.names):
        raise ValueError("a segment has columns that this release does not know")
    return table


class StoredBatch(Batch):
    """A segment's events, ready to enter a ledger again."""

    def __init__(self, table: pa.Table) -> None:
        held: dict[str, Any] = {
            name: in_one_piece(column)
            for name, column in zip(table.column_names, table.columns, strict=True)
            if column.null_count < len(column)
        }
        super().__init__(held["contract_id"])
        self.accepted_at = held["accepted_at"].view(pa.int64()).to_numpy()
        self.event_id = held.get("event_id")
        if "date" in held:
            held["period"] = held["date"].view(pa.int64())
        for field, name in zip(("time", *_NUMBERS), ("period", *_NUMBERS), strict=True):
            values = held[name].to_numpy(zero_copy_only=False) if name in held else np.nan
            self.records[field] = values
        kind = np.uint8(DATES if "date" in held else PERIODS)
        self.time_kind = ~np.isnan(self.records["time"]) * kind
        for name, marks, blank in (("revision", self.revision, 0), ("void", self.void, False)):
            if name in held:
                marks[:] = held[name].fill_null(blank).to_numpy(zero_copy_only=False)
        for name, days in zip(_DAYS, (self.until, self.reported), strict=True):
            if name in held:
                days[:] = held[name].view(pa.int32()).fill_null(-EPOCH).to_numpy() + EPOCH
        self.group, self.factors = held.get("group"), held.get("factors")

    def enter(self, ledger: Ledger) -> None:
        """Raises ValueError unless the ledger accepts each event, as it did the first time."""
        ledger.locate(self)
        # A model that came before this one may have let a contract have two groups.
        one_group, ledger.counters[ONE_GROUP] = ledger.counters[ONE_GROUP], False
        expected = ledger.size + len(self)
        ledger.enter(self)
        ledger.counters[ONE_GROUP] = one_group
        if ledger.size != expected:
            raise ValueError("its events contradict each other")
        ledger.restore_acceptance(self.accepted_at)
