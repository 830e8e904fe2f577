"""Keep a book's journal in one partition of a Kafka topic, the group's ledger topic.

A message is a line of JSON, and after it the bytes of a segment if it has events. The line holds
the format's version, the message's number, and any new models and positions.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby, pairwise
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
    """A `Journal` on Kafka. `commit` only sends: the caller must have begun a transaction on
    `writer()`, and what was sent is stored when that transaction commits.
    """

    def __init__(
        self, reader: ChangelogReader, partition: int, writer: Callable[[], Writer]
    ) -> None:
        self._reader, self._writer = reader, writer
        self._topic, self._partition = reader.topic, partition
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
            bodies = [
                body for message in messages[self._unread :] if (body := self._read_head(message))
            ]
            self._unread = 0
            events = read_ahead(partial(_decode, run) for run in _runs(bodies))
            yield Contents(afresh, self._models, dict(self._positions), self._counted(events))
        except (ValueError, TypeError, KeyError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{self._topic}, partition {self._partition}, is damaged or is not a ledger: "
                f"{error}. None of it was used. Start a group under another name."
            ) from None

    def _read_head(self, message: bytes) -> bytes:
        """Check and record what a message's first line says. Returns the segment after it."""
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
        cuts = [*range(self._events, ledger.size, _MOST_EVENTS), ledger.size]
        bodies = [body for span in pairwise(cuts) for body in _encode(ledger, *span)]
        *earlier, last = bodies or [b""]
        version = segments.version_of(ledger, self._events, ledger.size)
        for body in earlier:
            self._send(version, {}, body)
        head = {"positions": dict(positions)} | ({"models": models} if models else {})
        self._send(version, head, last)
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
    bodies = [body for message in messages if (body := message.partition(b"\n")[2])]
    return {id_ for run in _runs(bodies) for id_ in _decode(run).contract_id.unique().to_pylist()}


def _encode(ledger: Ledger, start: int, stop: int) -> Iterator[bytes | memoryview]:
    """These entries as segments that each fit in a message."""
    if stop - start == 1:
        yield segments.encode_one(ledger, start)
    else:
        body = segments.encode(segments.export(ledger, start, stop))
        if len(body) <= _MOST_BYTES:
            yield body
        else:
            yield from _encode(ledger, start, middle := (start + stop) // 2)
            yield from _encode(ledger, middle, stop)


def _runs(bodies: list[bytes]) -> Iterator[list[bytes]]:
    """Gather segments into runs. A quiet stream writes tiny ones, which are slow to load singly."""
    start = size = 0
    for stop, body in enumerate(bodies, 1):
        size += len(body)
        if size >= _MOST_BYTES or stop == len(bodies):
            yield bodies[start:stop]
            start, size = stop, 0


def _decode(bodies: list[bytes]) -> StoredBatch:
    tables: list[pa.Table] = []
    for single, run in groupby(bodies, segments.is_single):
        alike = list(run)
        tables += map(segments.decode, [alike] if single else [[body] for body in alike])
    return StoredBatch(pa.concat_tables(tables, promote_options="default"))
