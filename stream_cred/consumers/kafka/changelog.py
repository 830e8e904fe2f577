"""The journal as one partition of a Kafka topic.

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

VERSION = 1
_MOST_BYTES = 2**19  # of a segment of several events
_MOST_EVENTS = 2**13  # which seldom pass that, so few segments are encoded twice


class Changelog:
    """`writer()` is inside the transaction of which a commit becomes part."""

    def __init__(
        self, reader: ChangelogReader, partition: int, writer: Callable[[], Writer]
    ) -> None:
        self._reader, self._writer = reader, writer
        self._topic, self._partition = reader.topic, partition
        self._forget()

    def _forget(self) -> None:
        self.offset = self._number = self._events = 0
        self._unread = 0  # messages that this journal wrote after `offset`
        self._models: list[StoredModel] = []
        self._positions: dict[str, str] = {}

    @contextmanager
    def read(self, afresh: bool) -> Iterator[Contents]:
        if afresh:
            self._forget()
        messages, self.offset = self._reader.fetch(self._partition, self.offset)
        try:
            bodies = [body for message in messages[self._unread :] if (body := self._note(message))]
            self._unread = 0
            events = read_ahead(partial(_batch, run) for run in _runs(bodies))
            yield Contents(afresh, self._models, dict(self._positions), self._counted(events))
        except (ValueError, TypeError, KeyError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{self._topic}, partition {self._partition}, is damaged or is not a ledger: "
                f"{error}. None of it was used. Start a group under another name."
            ) from None

    def _note(self, message: bytes) -> bytes:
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
            self._reader.beat()
            yield batch

    def commit(
        self, ledger: Ledger, models: Sequence[StoredModel], positions: Mapping[str, str]
    ) -> None:
        cuts = [*range(self._events, ledger.size, _MOST_EVENTS), ledger.size]
        bodies = [body for span in pairwise(cuts) for body in _bodies(ledger, *span)]
        *earlier, last = bodies or [b""]
        for body in earlier:
            self._send({}, body)
        self._send({"positions": dict(positions)} | ({"models": models} if models else {}), last)
        self._events = max(self._events, ledger.size)
        self._models += models
        self._positions |= positions

    def _send(self, head: dict[str, Any], body: bytes | memoryview) -> None:
        line = json.dumps({"version": VERSION, "number": self._number, **head}).encode()
        self._writer().send(self._topic, self._partition, None, b"\n".join((line, body)))
        self._number += 1
        self._unread += 1

    def close(self) -> None:
        pass


def _bodies(ledger: Ledger, start: int, stop: int) -> Iterator[bytes | memoryview]:
    if stop - start == 1:
        yield segments.encode_one(ledger, start)
    else:
        body = segments.encode(segments.export(ledger, start, stop))
        if len(body) <= _MOST_BYTES:
            yield body
        else:
            yield from _bodies(ledger, start, middle := (start + stop) // 2)
            yield from _bodies(ledger, middle, stop)


def _runs(bodies: list[bytes]) -> Iterator[list[bytes]]:
    """A quiet stream writes tiny segments, which are quicker to enter many at a time."""
    start = size = 0
    for stop, body in enumerate(bodies, 1):
        size += len(body)
        if size >= _MOST_BYTES or stop == len(bodies):
            yield bodies[start:stop]
            start, size = stop, 0


def _batch(bodies: list[bytes]) -> StoredBatch:
    tables: list[pa.Table] = []
    for single, run in groupby(bodies, segments.is_single):
        alike = list(run)
        tables += map(segments.decode, [alike] if single else [[body] for body in alike])
    return StoredBatch(pa.concat_tables(tables, promote_options="default"))
