"""The messages that a worker sends: premiums, and what it refused."""

import hashlib
import json
from typing import NamedTuple

from stream_cred.consumers.kafka.clients.protocol import Writer
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.consumers.kafka.topics import Topics
from stream_cred.engine import premiums
from stream_cred.engine.book import Book
from stream_cred.events.batch import Refusal
from stream_cred.jit.compile import Array
from stream_cred.messages.decoder import MessageBatch
from stream_cred.messages.quotes import encode_quotes
from stream_cred.models.base import Model

_HEADER_BYTES = 2**14  # bytes of a reject that are kept for its headers
_LONGEST_KEY = 2**12


class Sender(NamedTuple):
    partitioner: str
    labels: dict[str, str]  # by which each quote says what made it

    @classmethod
    def of(cls, model: Model, book: str, partitioner: str) -> "Sender":
        parameters = model.model_dump(exclude={"evidence", "time_kind"}, exclude_defaults=True)
        digest = hashlib.sha256(json.dumps(parameters, sort_keys=True, default=str).encode())
        return cls(partitioner, {"model": f"{model.model} {digest.hexdigest()[:8]}", "book": book})


def send_premiums(writer: Writer, topics: Topics, sender: Sender, book: Book, rows: Array) -> None:
    """Send the current quote of each contract in `rows`."""
    if not len(rows):
        return
    table = premiums.current_quotes(book, rows)
    ids, topic = table["contract_id"].combine_chunks(), topics.premiums
    partitions = partitions_of(ids, sender.partitioner, topic.partitions).tolist()
    for partition, (key, value) in zip(
        partitions, encode_quotes(table, sender.labels), strict=True
    ):
        writer.send(topic.name, partition, key, value)


def reason_of(refusal: Refusal) -> str:
    return f"{refusal.column}: {refusal.reason}" if refusal.column else refusal.reason


def send_rejects(writer: Writer, topics: Topics, batch: MessageBatch) -> None:
    """Send each refused message as it came. Its position and the reason go in headers."""
    messages, sent = batch.messages, set()
    for refusal in batch.refusals():
        where = messages.places[refusal.row], messages.offsets[refusal.row]
        (topic, partition), offset = where
        if where in sent:  # a message may give two events
            continue
        sent.add(where)
        key, value = messages.keys[refusal.row], messages.values[refusal.row] or b""
        notes = {"topic": topic, "partition": partition, "offset": offset}
        notes["reason"] = reason_of(refusal)[:2000]
        room = max(topics.largest_reject - _HEADER_BYTES, 0)
        if len(value) > room or len(key or b"") > _LONGEST_KEY:
            notes["cut_from"] = len(value)
            key, value = key and key[:_LONGEST_KEY], value[:room]
        headers = [(name, str(note).encode(errors="replace")) for name, note in notes.items()]
        writer.send(topics.rejects.name, partition % topics.rejects.partitions, key, value, headers)
