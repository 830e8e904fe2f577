"""Read Debezium's changes to a table's rows as the versions of events."""

import re
from collections import defaultdict
from collections.abc import Callable
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events import columns
from stream_cred.events.columns import Column
from stream_cred.events.event import read_id
from stream_cred.events.naming import TIMES, TOTALS, Naming
from stream_cred.jit.compile import Array
from stream_cred.messages.logical_types import Clock
from stream_cred.messages.raw import Messages, Place
from stream_cred.messages.records import DELETED, Records
from stream_cred.messages.shapes import as_list

Fields = dict[str, Column]
FULL_ROWS = "Run ALTER TABLE ... REPLICA IDENTITY FULL, or your database's equivalent"
_PAST_DATES = 10**8  # is added to a place in the log, or 22180101 would be read as a date
_FLAT = {"op": "__op", "lsn": "__lsn", "ts_ms": "__source_ts_ms", "table": "__table"}
_NO_ID = "a change needs its row's id: name the table's primary key with --event-id"
_NO_ORDER = (
    "the change has no place in the source's order. Name a version column with --revision, or for "
    "flattened changes set add.fields=op,lsn,source.ts_ms,table"
)


class Changes(NamedTuple):
    """The events of one shape's messages."""

    fields: Fields
    committed: Array  # the source's time in ms, or NaN for a snapshot's rows
    is_update: Array  # whether the row was there before
    moved: Array  # the places of those whose row was another event before, which must be voided
    former: Fields  # of those voids


class Debezium:
    def __init__(self, naming: Naming, warn_once: Callable[[str], None]) -> None:
        self._naming, self._warn_once = naming, warn_once
        # For each partition, the places in the log of its snapshots, and where each began.
        self._snapshots = defaultdict[Place, dict[int, int]](dict)

    def row_of(self, change: Records) -> Records:
        """The row as it is after the change, or as it was before its deletion."""
        if DELETED in change.sample:
            return change
        if not {"op", "source"} <= change.sample.keys():
            raise ValueError(
                "the message is not a change of Debezium's. If it is flattened, set "
                "delete.tombstone.handling.mode=rewrite, without which deletes are lost"
            )
        if not (change.sample.get("after") or change.sample.get("before")):
            raise ValueError(f"the change has no row, so it cannot be followed. {FULL_ROWS}")
        return change.inside("after" if change.sample.get("after") else "before")

    def changes(
        self, change: Records, fields: Fields, read: Callable[[Records], Fields], messages: Messages
    ) -> Changes:
        """`fields` are those of the row, and `read` gives another row's ids."""
        if "event_id" not in fields:
            raise ValueError(_NO_ID)
        source, size = _source_of(change), len(change.shape.rows)
        operations = _objects(source("op"))
        self._check_times(change, fields)
        fields = self._with_open_cover(fields)
        if DELETED in change.sample:
            deleted = change.deleted()
        else:
            deleted = [not change.sample.get("after")] * size
        if "revision" not in fields:
            fields["revision"] = self._revisions(source, operations == "r", change, messages)
        moved, former = self._moves(change, fields, read, operations)
        if not fields.keys() & TOTALS:  # a policy's id may be a claim's too
            tables = as_list(source("table"))
            fields["event_id"] = _in_table(tables, fields["event_id"])
            former["event_id"] = _in_table([tables[row] for row in moved], former["event_id"])
        if any(deleted):
            fields = _with_voids(fields, deleted)
        committed = np.where(operations == "r", np.nan, _numbers(source("ts_ms")))
        return Changes(fields, committed, (operations != "c") & (operations != "r"), moved, former)

    def _check_times(self, change: Records, fields: Fields) -> None:
        """Without a schema, day 9131 would be taken for the year 9131."""
        if change.types is None and self._naming.time_format is None:
            for name in sorted(fields.keys() & TIMES):
                if int in map(type, as_list(fields[name])):
                    raise ValueError(
                        f"the {name} is a bare number, and no schema says of what. Turn on the "
                        "converter's schemas, or give --time-format, such as epoch-days"
                    )

    def _with_open_cover(self, fields: Fields) -> Fields:
        """As in a file of the same table, an empty end that was named is open cover."""
        if "until" in fields and "until" in self._naming.columns and not fields.keys() & TOTALS:
            ends = [end or date.max for end in as_list(fields["until"])]
            return fields | {"until": ends}
        return fields

    def _revisions(
        self, source: Callable[[str], Column], in_snapshot: Array, change: Records, sent: Messages
    ) -> Column:
        places = _numbers(source("lsn"))
        if np.isnan(places).all():
            places = _numbers(source("scn"))
        if np.isnan(places).all():
            files = [re.search(r"\d{1,9}$|$", str(name)) for name in as_list(source("file"))]
            numbers = _numbers([found and found[0] for found in files])
            places = numbers * 2**32 + _numbers(source("pos"))
        is_placed = ~np.isnan(places)
        in_snapshot &= is_placed & (_objects(source("snapshot")) != "incremental")
        revisions = self._past_snapshots(places, in_snapshot, change, sent) + _PAST_DATES
        if is_placed.all():
            return pa.array(revisions)
        # An instant ranks below every place in a log, which suits an incremental snapshot's rows.
        times = zip(as_list(source("ts_us")), as_list(source("ts_ms")), strict=True)
        instants = [Clock(1)(micro) or Clock(1000)(milli) for micro, milli in times]
        found = [r if r == r else at for r, at in zip(revisions.tolist(), instants, strict=True)]
        if None in found:
            raise ValueError(_NO_ORDER)
        return found

    def _past_snapshots(
        self, places: Array, in_snapshot: Array, change: Records, messages: Messages
    ) -> Array:
        """A transaction that was open as a snapshot began is not in it, though it stands earlier in
        the log. So a change that follows a snapshot's rows must outrank them.
        """
        rows = change.shape.rows
        for row, place in zip(
            rows[in_snapshot].tolist(), places[in_snapshot].tolist(), strict=True
        ):
            starts, offset = self._snapshots[messages.places[row]], messages.offsets[row]
            starts[place] = min(starts.get(place, offset), offset)
        latest = max((max(starts) for starts in self._snapshots.values() if starts), default=-1)
        places = places.copy()
        for own in np.flatnonzero(~in_snapshot & (places <= latest)).tolist():
            row = rows[own]
            starts, offset = self._snapshots[messages.places[row]], messages.offsets[row]
            places[own] = max([places[own], *(p + 1 for p, at in starts.items() if at < offset)])
        return places

    def _moves(
        self, change: Records, fields: Fields, read: Callable[[Records], Fields], operations: Array
    ) -> tuple[Array, Fields]:
        """An update may give a claim to another contract, or change its id."""
        names, before = ("contract_id", "event_id"), dict[str, Column]()
        if change.sample.get("before") and change.sample.get("after"):
            before = read(change.inside("before"))
        elif "op" in change.sample and (operations == "u").any():
            self._warn_once(
                "Updates come without their old rows, so a claim that moves to another contract "
                f"would count in both. {FULL_ROWS}."
            )
        differs = np.zeros(len(operations), bool)
        if all(name in before and name in fields for name in names):
            old, new = (
                zip(*(as_list(row[n]) for n in names), strict=True) for row in (before, fields)
            )
            differs[:] = [a != b and a[0] not in (None, "") for a, b in zip(old, new, strict=True)]
        moved = np.flatnonzero(differs)
        before |= {"revision": fields["revision"], "event_id": before.get("event_id", [])}
        former = {name: columns.values_at(c, moved) for name, c in before.items()}
        return moved, former | {"void": [True] * len(moved)}


def _source_of(change: Records) -> Callable[[str], Column]:
    """Gives what the change says of where it came from, by the names of Debezium's `source`."""
    if DELETED in change.sample:
        return lambda name: change.get(_FLAT.get(name, f"__{name}"))
    source = change.inside("source")
    return lambda name: (change if name == "op" else source).get(name)


def _objects(column: Column) -> Array:
    return np.fromiter(as_list(column), object, len(column))


def _numbers(column: Column) -> Array:
    return columns.read_numbers(columns.plain(column), lambda *_: None)


def _in_table(tables: list[Any], ids: Column) -> Column:
    def named(table: Any, id_: Any) -> Any:
        try:
            return f"{table or 'cover'}:{read_id(id_)}"
        except ValueError:
            return id_

    return [*map(named, tables, as_list(ids))]


def _with_voids(fields: Fields, deleted: list[bool]) -> Fields:
    """A deleted row need only say which event it was. Its other columns may be mere blanks."""
    kept = ("contract_id", "event_id", "revision", "group")
    if all(deleted):
        return {name: fields[name] for name in kept if name in fields} | {"void": deleted}
    blanked = {
        name: [None if gone else value for gone, value in zip(deleted, as_list(c), strict=True)]
        for name, c in fields.items()
        if name not in kept
    }
    voids = zip(deleted, blanked.get("void", deleted), strict=True)
    return fields | blanked | {"void": [gone or own for gone, own in voids]}
