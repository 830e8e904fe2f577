"""Decode messages into a batch of events. A bad message is refused, and the rest go on."""

from dataclasses import replace
from functools import lru_cache
from itertools import chain
from types import NoneType
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError
from stream_cred.events import times
from stream_cred.events.batch import Fault, ReadBatch, Rows
from stream_cred.events.columns import Column, is_present, plain
from stream_cred.events.naming import FACTOR, NUMBERS, Naming
from stream_cred.jit.compile import Array
from stream_cred.messages.json_columns import KeyGroup, read_key_groups
from stream_cred.messages.raw import Messages

INFER_COUNT = "infer_count"  # a key that is false if an amount alone is not one claim
_REGISTRY_PREFIX = 5  # bytes that a schema registry puts first: a zero, then the schema's number
_Piece: TypeAlias = tuple[Array, Column]  # some rows, and a field's values in them


class Decoder:
    """Reads JSON messages whose keys `naming` maps to the fields of an event."""

    def __init__(self, naming: Naming) -> None:
        self._naming = naming
        # A message that lacks `until` is no open cover, as an empty cell of --until is.
        self._reading = replace(naming, columns={}, valued=True)
        self._layout = lru_cache(maxsize=64)(self._find_layout)

    def _find_layout(self, keys: tuple[str, ...]) -> dict[str, list[str]] | str:
        """The keys that hold each field, or why such a message is no event."""
        try:
            layout = self._naming.layout("the message", keys)
        except InputError as error:
            return str(error).rstrip(".")
        if not layout.keys() & {*NUMBERS, "void", "until"}:
            return "the message has no amount, count or exposure"
        return layout

    def batch(self, messages: Messages, key_field: str, expect_dates: bool) -> ReadBatch:
        """An event for each message, in the same order.

        `key_field` is the field that messages are keyed by. If it is the contract, a message's key
        stands in for a missing contract id. Its timestamp may stand in for a missing date.
        """
        values, size = messages.values, len(messages)
        key_groups, reasons = read_key_groups(
            [v[_REGISTRY_PREFIX:] if v and not v[0] else v or b"" for v in values]
        )
        reasons |= {row: _why_empty(values[row]) for row in reasons if not values[row]}
        faults = [Fault(np.array(list(reasons), np.intp), None, reasons.__getitem__)]
        pieces: dict[str, list[_Piece]] = {"contract_id": []}
        for key_group in key_groups:
            # A huge set of keys is not cached, so that the cache stays small.
            find = self._layout if len(key_group.keys) < 200 else self._find_layout
            if isinstance(layout := find(key_group.keys), str):
                faults.append(Fault(key_group.rows, None, layout))
                continue
            for name, column in _fields(key_group, layout).items():
                pieces.setdefault(name, []).append((key_group.rows, column))
        if "until" in pieces:  # so that what a message means does not depend on its neighbours
            pieces.setdefault("exposure", [])
        columns = {name: _merged(some, size) for name, some in pieces.items()}
        if key_field == "contract_id":
            columns["contract_id"] = _ids_or_keys(columns["contract_id"], messages.keys)
        infer = _infer_count_flags(key_groups, size, faults)
        rows = Rows("", size, columns, faults=faults)
        batch = ReadBatch(rows, {name: [name] for name in columns}, self._reading, infer)
        _offer_timestamps(batch, messages, expect_dates)
        return batch


def _as_list(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()


def _fields(key_group: KeyGroup, layout: dict[str, list[str]]) -> dict[str, Column]:
    """The values of each field of the event, in the rows of one group."""
    fields, factors = dict[str, Column](), {}
    for name, keys in layout.items():
        if name.startswith(FACTOR):
            factors[name.removeprefix(FACTOR)] = _as_list(key_group.column(keys[0]))
        elif len(keys) == 1:
            fields[name] = key_group.column(keys[0])
        else:  # as in a file, a group whose every level is empty is absent
            paths = zip(*(_as_list(key_group.column(key)) for key in keys), strict=True)
            fields[name] = [
                None if all(p in (None, "") for p in path) else [*path] for path in paths
            ]
    if factors:  # as one field, which other messages of the batch may give whole
        rows = zip(*factors.values(), strict=True)
        fields["factors"] = [dict(zip(factors, row, strict=True)) for row in rows]
    return fields


def _merged(pieces: list[_Piece], size: int) -> Column:
    """Join the pieces into one column for the batch. Rows that no piece covers are empty."""
    if len(pieces) == 1 and len(pieces[0][0]) == size:
        return pieces[0][1]
    places, start = np.full(size, -1), 0
    for rows, _ in pieces:
        places[rows] = np.arange(start, start := start + len(rows))
    columns = [column for _, column in pieces]
    if (
        len(kinds := {getattr(column, "type", list) for column in columns}) == 1
        and list not in kinds
    ):
        return pa.concat_arrays(columns).take(pa.array(places, mask=places < 0))
    values = [*chain.from_iterable(map(_as_list, columns)), None]
    return [values[place] for place in places.tolist()]


def _ids_or_keys(ids: Column, keys: list[bytes | None]) -> Column:
    """The contract ids, with the message's key wherever one is missing."""
    if is_present(plain(ids)).all():
        return ids
    pairs = zip(_as_list(ids), keys, strict=True)
    return [_key_text(key) if id_ in (None, "") else id_ for id_, key in pairs]


def _infer_count_flags(key_groups: list[KeyGroup], size: int, faults: list[Fault]) -> Array:
    """Each message's INFER_COUNT, true if absent. Other values than booleans go to `faults`."""
    infer, wrong = np.ones(size, bool), np.zeros(size, bool)
    for key_group in key_groups:
        if INFER_COUNT in key_group.keys:
            flags = _as_list(key_group.column(INFER_COUNT))
            infer[key_group.rows] = [flag is not False for flag in flags]
            wrong[key_group.rows] = [type(flag) not in (bool, NoneType) for flag in flags]
    faults.append(Fault(np.flatnonzero(wrong), None, f"{INFER_COUNT} must be true or false"))
    return infer


def _why_empty(value: bytes | None) -> str:
    if value is None:
        return 'the message is a tombstone; to remove an event, send its id with "void": true'
    return "the message is empty"


def _key_text(key: bytes | None) -> str | bytes | None:
    try:
        return key.decode() if key else None
    except UnicodeError:
        return key  # the check of contract ids will refuse it


def _offer_timestamps(batch: ReadBatch, messages: Messages, expect_dates: bool) -> None:
    """Give events without a time their message's timestamp, marked as such. The ledger keeps it
    only if its times are dates, and the event is not a revision that inherits a time.
    """
    rows = np.flatnonzero((batch.time_kind == times.NO_TIME) & ~batch.void)
    stamps = np.array([messages.timestamps[row] for row in rows.tolist()], np.float64) * 1000
    usable = (stamps >= 0) & (stamps <= times.LATEST)
    batch.records["time"][rows[usable]] = stamps[usable]
    batch.time_kind[rows[usable]] = times.STAMP if expect_dates else times.STAMP_IF_DATED
