"""Kafka messages as a batch of events. No message can fail the batch: a bad one is refused."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from types import NoneType
from typing import Any

import numpy as np

from stream_cred.consumers.client import Message
from stream_cred.errors import InputError
from stream_cred.events import times
from stream_cred.events.batch import Fault, ReadBatch, Rows
from stream_cred.events.layout import FACTOR, NUMBERS, Naming
from stream_cred.events.objects import read_objects
from stream_cred.jit import Array

INFER_COUNT = "infer_count"  # false where a log's counts are given elsewhere
_FRAME = 5  # the schema registry's: a zero, then the schema's number


class Decoder:
    def __init__(self, naming: Naming) -> None:
        self._naming = naming
        self._layout = lru_cache(maxsize=64)(self._find_layout)

    def _find_layout(self, keys: tuple[str, ...]) -> dict[str, list[str]] | str:
        """The keys that hold each field, or why such a message is no event."""
        try:
            layout = self._naming.layout("the message", keys)
        except InputError as error:
            return str(error).rstrip(".")
        if not layout.keys() & {*NUMBERS, "void"}:
            return "the message has no amount, count or exposure"
        return layout

    def batch(self, messages: Sequence[Message], key_field: str, expect_dates: bool) -> ReadBatch:
        """A message's key stands in for `key_field`, and its timestamp for a date."""
        objects, faults = read_objects([_unframed(message.value) for message in messages])
        blanks = np.array([i for i, message in enumerate(messages) if not message.value], np.intp)
        faults.insert(0, Fault(blanks, None, lambda row: _emptiness(messages[row])))
        columns = self._columns(objects, faults)
        ids = columns["contract_id"]
        if key_field == "contract_id" and (None in ids or "" in ids):
            pairs = zip(ids, messages, strict=True)
            columns["contract_id"] = [
                _text(m.key) if id_ in (None, "") else id_ for id_, m in pairs
            ]
        infer = _inferring(objects, faults)
        rows = Rows("", len(messages), {**columns}, faults=faults)
        batch = ReadBatch(rows, {name: [name] for name in columns}, self._naming.time_format, infer)
        _offer_timestamps(batch, messages, expect_dates)
        return batch

    def _columns(self, objects: list[dict[str, Any]], faults: list[Fault]) -> dict[str, list[Any]]:
        shapes = defaultdict(list)
        for row, content in enumerate(objects):
            shapes[tuple(content)].append(row)
        columns: dict[str, list[Any]] = {"contract_id": [None] * len(objects)}
        for keys, rows in shapes.items():
            layout = self._layout(keys) if len(keys) < 200 else self._find_layout(keys)
            if isinstance(layout, str):
                faults.append(Fault(np.array(rows), None, layout))
                continue
            named = {
                k.removeprefix(FACTOR): v[0] for k, v in layout.items() if k.startswith(FACTOR)
            }
            if named:  # as one field, which other messages of the batch may give whole
                column = columns.setdefault("factors", [None] * len(objects))
                for row in rows:
                    column[row] = {name: objects[row][key] for name, key in named.items()}
            for name, held in layout.items():
                if name.startswith(FACTOR):
                    continue
                column, key = columns.get(name) or [None] * len(objects), held[0]
                for row in rows:
                    content = objects[row]
                    column[row] = content[key] if len(held) == 1 else _path(content, held)
                columns[name] = column
        return columns


def _path(content: dict[str, Any], keys: list[str]) -> list[Any] | None:
    """As in a file, a group whose every level is empty is absent."""
    labels = [content[key] for key in keys]
    return None if all(label in (None, "") for label in labels) else labels


def _inferring(objects: list[dict[str, Any]], faults: list[Fault]) -> Array:
    flags = [content.get(INFER_COUNT) for content in objects]
    if not set(map(type, flags)) <= {bool, NoneType}:
        wrong = np.flatnonzero([type(flag) not in (bool, NoneType) for flag in flags])
        faults.append(Fault(wrong, None, f"{INFER_COUNT} must be true or false"))
    return np.array([flag is not False for flag in flags])


def _unframed(value: bytes | None) -> bytes:
    return value[_FRAME:] if value and not value[0] else value or b""


def _emptiness(message: Message) -> str:
    if message.value is None:
        return 'the message is a tombstone; to remove an event, send its id with "void": true'
    return "the message is empty"


def _text(key: bytes | None) -> str | bytes | None:
    try:
        return key.decode() if key else None
    except UnicodeError:
        return key  # for the rule to refuse


def _offer_timestamps(batch: ReadBatch, messages: Sequence[Message], expect_dates: bool) -> None:
    rows = np.flatnonzero((batch.time_kind == times.NO_TIME) & ~batch.void)
    stamps = np.array([messages[row].timestamp for row in rows.tolist()], np.float64) * 1000
    usable = (stamps >= 0) & (stamps <= times.LATEST)
    batch.records["time"][rows[usable]] = stamps[usable]
    batch.time_kind[rows[usable]] = times.STAMP if expect_dates else times.STAMP_IF_DATED
