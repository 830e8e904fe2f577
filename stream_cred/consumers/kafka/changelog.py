"""Keep a book's journal in one partition of a Kafka topic, the group's ledger topic.

A message is a line of JSON, and after it the bytes of a segment if it has events. The line holds
the format's version, the message's number, and any new models and positions.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any

import pyarrow as pa
from pydantic_core import from_json

from stream_cred.consumers.kafka.changelog_reader import ChangelogReader
from stream_cred.consumers.kafka.clients.protocol import Writer
from stream_cred.errors import InputError
from stream_cred.ledger.ledger import Ledger
from stream_cred.store import segments
from stream_cred.store.journal import Contents, StoredModel
from stream_cred.store.segments import StoredBatch
from stream_cred.system.read_ahead import read_ahead

VERSION = 2  # the latest. A message has the least version that its events need
_MOST_BYTES = 2**19  # a larger segment is split, unless it holds one event
_MOST_EVENTS = 2**13  # in a segment; so many seldom need splitting, which encodes them again


class Changelog:
    """A `Journal` on Kafka.

    `commit` only sends: the caller must have begun a transaction on `writer()`, and what was sent
    is stored when that transaction commits.
    """

    def __init__(
        self, reader: ChangelogReader, partition: int, writer: Callable[[], Writer]
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._topic = reader.topic
        self._partition = partition
        self._rewind()

    def _rewind(self) -> None:
        self.offset = 0  # the next to read
        self._number = 0  # of the next message
        self._events = 0  # how many have been read or written
        self._unread = 0  # messages that this journal wrote after `offset`
        self._models: list[StoredModel] = []
        self._positions: dict[str, str] = {}

    @contextmanager
    def read(self, afresh: bool) -> Iterator[Contents]:
        if afresh:
            self._rewind()
        messages, self.offset = self._reader.fetch(self._partition, self.offset)
        try:
            # What this journal wrote itself comes first, and is in its book already.
            bodies = [self._read_head(message) for message in messages[self._unread :]]
            self._unread = 0
            events = read_ahead(partial(_decode, run) for run in _runs(bodies))
            yield Contents(afresh, self._models, dict(self._positions), self._counted(events))
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, IndexError) as error:
            raise InputError(
                f"{self._topic}, partition {self._partition}, is damaged or is not a ledger: "
                f"{error}. None of it was used. Start a group under another name."
            ) from None

    def _read_head(self, message: bytes) -> bytes:
        """Check and record what a message's first line says. Returns its segment, if any."""
        line, _, body = message.partition(b"\n")
        head = from_json(line)
        if head["version"] > VERSION:
            raise InputError(
                f"{self._topic} has ledger format {head['version']}, and this release reads up to "
                f"{VERSION}. Upgrade stream-cred."
            )
        if head["number"] != self._number:
            raise ValueError(f"message {head['number']} stands where {self._number} should")
        self._number += 1
        self._models += map(StoredModel._make, head.get("models", ()))
        self._positions |= head.get("positions", {})
        return body

    def _counted(self, batches: Iterator[StoredBatch]) -> Iterator[StoredBatch]:
        for batch in batches:
            self._events += len(batch)
            self._reader.note_progress()
            yield batch

    def commit(
        self, ledger: Ledger, models: Sequence[StoredModel], positions: Mapping[str, str]
    ) -> None:
        bodies: list[bytes | memoryview] = []
        for start in range(self._events, ledger.size, _MOST_EVENTS):
            bodies += _encode(ledger, start, min(start + _MOST_EVENTS, ledger.size))
        # The last message carries the positions and the models, and is sent even without events.
        last_body = bodies.pop() if bodies else b""
        head: dict[str, Any] = {"positions": dict(positions)}
        if models:
            head["models"] = models
        version = segments.version_of(ledger, self._events, ledger.size)
        for body in bodies:
            self._send(version, {}, body)
        self._send(version, head, last_body)
        # A change of model or positions alone comes with an empty ledger.
        self._events = max(self._events, ledger.size)
        self._models += models
        self._positions |= positions

    def _send(self, version: int, head: dict[str, Any], body: bytes | memoryview) -> None:
        line = json.dumps({"version": version, "number": self._number, **head}).encode()
        self._writer().send(self._topic, self._partition, None, b"\n".join((line, body)))
        self._number += 1
        self._unread += 1

    def check(self) -> None:
        """A topic that was lost is noticed at the next commit."""

    def close(self) -> None:
        pass


def contracts_in(messages: list[bytes]) -> set[str]:
    """The contracts that have events in these messages of a ledger topic."""
    bodies = []
    for message in messages:
        _, _, body = message.partition(b"\n")
        bodies.append(body)
    contracts: set[str] = set()
    for run in _runs(bodies):
        contracts.update(_decode(run).contract_id.unique().to_pylist())
    return contracts


def _encode(ledger: Ledger, start: int, stop: int) -> list[bytes | memoryview]:
    """These entries as segments that each fit in a message."""
    if stop - start == 1:
        return [segments.encode_one(ledger, start)]
    body = segments.encode(segments.export(ledger, start, stop))
    if len(body) <= _MOST_BYTES:
        return [body]
    middle = (start + stop) // 2
    return _encode(ledger, start, middle) + _encode(ledger, middle, stop)


def _runs(bodies: list[bytes]) -> Iterator[list[bytes]]:
    """Gather segments into runs. A quiet stream writes tiny ones, which are slow to load singly."""
    run = []
    size = 0
    for body in bodies:
        if body:  # a message without events has none
            run.append(body)
            size += len(body)
        if size >= _MOST_BYTES:
            yield run
            run = []
            size = 0
    if run:
        yield run


def _decode(bodies: list[bytes]) -> StoredBatch:
    """One batch of these segments. Those of single events are decoded together."""
    tables = []
    for are_single, alike in groupby(bodies, segments.is_single):
        if are_single:
            tables.append(segments.decode(list(alike)))
        else:
            tables += [segments.decode([body]) for body in alike]
    return StoredBatch(pa.concat_tables(tables, promote_options="default"))
