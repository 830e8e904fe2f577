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
from stream_cred.hints import Column as ColumnOption
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array
from stream_cred.messages.logical_types import MICROSECONDS, MILLISECONDS
from stream_cred.messages.raw import Messages, Place
from stream_cred.messages.records import DELETED, Records, is_change
from stream_cred.messages.shapes import as_list

Fields = dict[str, Column]
FULL_ROWS = "Run ALTER TABLE ... REPLICA IDENTITY FULL, or your database's equivalent"

# Debezium's operations, but for deletes.
_CREATE = "c"
_UPDATE = "u"
_SNAPSHOT = "r"

# A flattened change has the source's fields under two underscores, and this one under a new name.
_FLATTENED_NAMES = {"ts_ms": "source_ts_ms"}
_PAST_DATES = 10**8  # is added to a position in the log, or 22180101 would be read as a date
_BINLOG_FILE = 2**32  # the positions that each file of MySQL's log may hold
_FILE_NUMBER = re.compile(r"\d{1,9}$")
_KEPT_IN_VOIDS = ("contract_id", "event_id", "revision", "group")


class RowChanges(NamedTuple):
    """The events of one shape's messages."""

    fields: Fields
    committed: Array  # the source's time in ms, or NaN for a snapshot's rows
    is_update: Array  # whether the row was there before
    moved: Array  # the places of the changes whose row was another event before
    voids: Fields  # of those former events


class Debezium:
    """Follows the changes on a consumer's topics."""

    def __init__(self, naming: Naming, warn_once: Callable[[str], None]) -> None:
        self._naming = naming
        self._warn_once = warn_once
        # For each partition: each snapshot's position in the source's log, and its first offset.
        self._snapshots: dict[Place, dict[int, int]] = defaultdict(dict)

    def row_of(self, change: Records) -> Records:
        """The row as it is after the change, or as it was before its deletion."""
        if not is_change(change.sample):
            raise ValueError(
                "the message is not a change of Debezium's. If it is flattened, set "
                "delete.tombstone.handling.mode=rewrite, without which deletes are lost"
            )
        if _is_flattened(change):
            return change
        if change.sample.get("after"):
            return change.inside("after")
        if change.sample.get("before"):
            return change.inside("before")
        raise ValueError(f"the change has no row, so it cannot be followed. {FULL_ROWS}")

    def changes(
        self,
        change: Records,
        fields: Fields,
        read_ids: Callable[[Records], Fields],
        messages: Messages,
    ) -> RowChanges:
        """The events of a shape's changes, given the `fields` of their rows.

        `read_ids` gives the ids of another row, such as the one before an update.
        """
        if "event_id" not in fields:
            advice = Hint(": name the table's primary key with {}", ColumnOption("event_id"))
            raise ValueError(f"a change needs its row's id{advice}")
        operations = _operations(change)
        is_snapshot = operations == _SNAPSHOT
        committed = np.where(is_snapshot, np.nan, _numbers(_source(change, "ts_ms")))
        is_update = (operations != _CREATE) & ~is_snapshot

        is_cover = not fields.keys() & TOTALS
        self._check_times(change, fields)
        if is_cover:
            fields = self._with_open_cover(fields)
        if "revision" not in fields:
            fields["revision"] = self._revisions(change, is_snapshot, messages)

        before = self._ids_before(change, read_ids, operations)
        moved = _moved_rows(before, fields)
        voids = _voids_of(moved, before, fields["revision"])
        if is_cover:  # a policy's id may be a claim's too
            tables = as_list(_source(change, "table"))
            fields["event_id"] = _with_tables(tables, fields["event_id"])
            voids["event_id"] = _with_tables([tables[row] for row in moved], voids["event_id"])
        deleted = _deleted(change)
        if any(deleted):
            fields = _with_voids(fields, deleted)
        return RowChanges(fields, committed, is_update, moved, voids)

    def _check_times(self, change: Records, fields: Fields) -> None:
        """Refuse bare numbers as times. Without a schema, day 9131 would be the year 9131."""
        if change.types is not None or self._naming.time_format is not None:
            return
        for name in sorted(fields.keys() & TIMES):
            if int in map(type, as_list(fields[name])):
                advice = Hint(", or give {}, such as epoch-days", Option("time_format"))
                raise ValueError(
                    f"the {name} is a bare number, and no schema says of what. "
                    f"Turn on the converter's schemas{advice}"
                )

    def _with_open_cover(self, fields: Fields) -> Fields:
        """As in a file of the same table, an empty end that the user named is open cover."""
        if "until" not in fields or "until" not in self._naming.columns:
            return fields
        ends = [end or date.max for end in as_list(fields["until"])]
        return fields | {"until": ends}

    def _revisions(self, change: Records, is_snapshot: Array, messages: Messages) -> Column:
        """Each change's revision: its position in the source's log, or else its time."""
        positions = _log_positions(change)
        has_position = ~np.isnan(positions)
        is_incremental = _objects(_source(change, "snapshot")) == "incremental"
        in_snapshot = is_snapshot & has_position & ~is_incremental
        rows = change.shape.rows
        self._note_snapshots(rows[in_snapshot], positions[in_snapshot], messages)
        revisions = self._past_snapshots(rows, positions, in_snapshot, messages) + _PAST_DATES
        if has_position.all():
            return pa.array(revisions)

        # An instant ranks below every position in a log, which suits an incremental snapshot.
        mixed = revisions.tolist()
        microseconds = as_list(_source(change, "ts_us"))
        milliseconds = as_list(_source(change, "ts_ms"))
        for place in np.flatnonzero(~has_position).tolist():
            mixed[place] = MICROSECONDS(microseconds[place]) or MILLISECONDS(milliseconds[place])
        if None in mixed:
            advice = Hint(
                "Name a version column with {}, or for", ColumnOption("revision"), otherwise="For"
            )
            raise ValueError(
                f"the change has no place in the source's order. {advice} flattened changes set "
                "add.fields=op,lsn,source.ts_ms,table"
            )
        return mixed

    def _note_snapshots(self, rows: Array, positions: Array, messages: Messages) -> None:
        for row, position in zip(rows.tolist(), positions.tolist(), strict=True):
            first_offsets = self._snapshots[messages.places[row]]
            offset = messages.offsets[row]
            first_offsets[position] = min(first_offsets.get(position, offset), offset)

    def _past_snapshots(
        self, rows: Array, positions: Array, in_snapshot: Array, messages: Messages
    ) -> Array:
        """The positions, raised so that each change outranks the snapshots that came before it.

        A transaction that was open as a snapshot began is not in that snapshot, though it stands
        earlier in the log.
        """
        latest = max((max(known) for known in self._snapshots.values() if known), default=-1)
        positions = positions.copy()
        for place in np.flatnonzero(~in_snapshot & (positions <= latest)).tolist():
            row = rows[place]
            for snapshot, first_offset in self._snapshots[messages.places[row]].items():
                if first_offset < messages.offsets[row]:
                    positions[place] = max(positions[place], snapshot + 1)
        return positions

    def _ids_before(
        self, change: Records, read_ids: Callable[[Records], Fields], operations: Array
    ) -> Fields:
        """The ids that the rows had before an update, if the changes give them."""
        if change.sample.get("before") and change.sample.get("after"):
            return read_ids(change.inside("before"))
        if "op" in change.sample and (operations == _UPDATE).any():
            self._warn_once(
                "Updates come without their old rows, so a claim that moves to another contract "
                f"would count in both. {FULL_ROWS}."
            )
        return {}


def _is_flattened(change: Records) -> bool:
    return DELETED in change.sample


def _source(change: Records, name: str) -> Column:
    """What the changes say of where they came from, by a name in Debezium's `source`."""
    if _is_flattened(change):
        return change.get("__" + _FLATTENED_NAMES.get(name, name))
    return change.inside("source").get(name)


def _operations(change: Records) -> Array:
    if _is_flattened(change):
        return _objects(change.get("__op"))
    return _objects(change.get("op"))


def _deleted(change: Records) -> list[bool]:
    if _is_flattened(change):
        return change.deleted()
    is_delete = not change.sample.get("after")  # the same in all the changes of a shape
    return [is_delete] * len(change.shape.rows)


def _log_positions(change: Records) -> Array:
    """Each change's position in the database's log, or NaN."""
    for name in ("lsn", "scn"):  # PostgreSQL's and Oracle's
        positions = _numbers(_source(change, name))
        if not np.isnan(positions).all():
            return positions
    # MySQL's is a numbered file, and a position in it.
    files = [_file_number(name) for name in as_list(_source(change, "file"))]
    return _numbers(files) * _BINLOG_FILE + _numbers(_source(change, "pos"))


def _file_number(name: Any) -> str | None:
    found = _FILE_NUMBER.search(str(name))
    return found[0] if found else None


def _objects(column: Column) -> Array:
    return np.fromiter(as_list(column), object, len(column))


def _numbers(column: Column) -> Array:
    """A column's numbers, and NaN for any other value."""
    return columns.read_numbers(columns.plain(column), lambda rows, reason: None)


def _moved_rows(before: Fields, after: Fields) -> Array:
    """The places of the updates that gave a claim to another contract, or changed its id."""
    names = {"contract_id", "event_id"}
    if not (names <= before.keys() and names <= after.keys()):
        return np.array([], np.intp)
    moved = []
    for place, (old, new) in enumerate(zip(_ids(before), _ids(after), strict=True)):
        old_contract, _ = old
        if old != new and old_contract not in (None, ""):
            moved.append(place)
    return np.array(moved, np.intp)


def _ids(fields: Fields) -> list[tuple[Any, Any]]:
    return list(zip(as_list(fields["contract_id"]), as_list(fields["event_id"]), strict=True))


def _voids_of(moved: Array, before: Fields, revisions: Column) -> Fields:
    """The voids of the events that moved rows were before."""
    former = before | {"revision": revisions, "event_id": before.get("event_id", [])}
    voids = {name: columns.values_at(column, moved) for name, column in former.items()}
    return voids | {"void": [True] * len(moved)}


def _with_tables(tables: list[Any], ids: Column) -> Column:
    """The ids, each after the name of its table."""

    def with_table(table: Any, event_id: Any) -> Any:
        try:
            return f"{table or 'cover'}:{read_id(event_id)}"
        except ValueError:
            return event_id  # the check of ids will refuse it

    return list(map(with_table, tables, as_list(ids)))


def _with_voids(fields: Fields, deleted: list[bool]) -> Fields:
    """The fields, with each deleted row as a void.

    A void need only say which event it was. The row's other columns may be mere blanks.
    """
    if all(deleted):
        kept = {name: fields[name] for name in _KEPT_IN_VOIDS if name in fields}
        return kept | {"void": deleted}
    changed = dict(fields)
    for name, column in fields.items():
        if name not in _KEPT_IN_VOIDS:
            changed[name] = _where_deleted(deleted, None, as_list(column))
    changed["void"] = _where_deleted(deleted, True, changed.get("void", deleted))
    return changed


def _where_deleted(deleted: list[bool], replacement: Any, values: list[Any]) -> list[Any]:
    pairs = zip(deleted, values, strict=True)
    return [replacement if is_deleted else value for is_deleted, value in pairs]
