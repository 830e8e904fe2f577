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
from stream_cred.messages.raw import Messages
from stream_cred.models.base import Model

LABEL_DIGITS = 8  # of the hash that names a model or a book: few enough for people to compare
# A reject is cut to fit its topic. The room that is kept from its value holds its key and headers.
_RESERVED_BYTES = 2**14
_LONGEST_KEY = 2**12
_LONGEST_REASON = 2000  # characters


class Sender(NamedTuple):
    """How a book's quotes are placed in the topic of premiums, and signed."""

    partitioner: str
    labels: dict[str, str]  # by which each quote says what made it

    @classmethod
    def of(cls, model: Model, book_name: str, partitioner: str) -> "Sender":
        parameters = model.model_dump(exclude={"evidence", "time_kind"}, exclude_defaults=True)
        text = json.dumps(parameters, sort_keys=True, default=str)
        digest = hashlib.sha256(text.encode()).hexdigest()
        labels = {"model": f"{model.model} {digest[:LABEL_DIGITS]}", "book": book_name}
        return cls(partitioner, labels)


def send_premiums(writer: Writer, topics: Topics, sender: Sender, book: Book, rows: Array) -> None:
    """Send the current quote of each contract in `rows`."""
    if not len(rows):
        return
    table = premiums.current_quotes(book, rows)
    topic = topics.premiums
    contracts = table["contract_id"].combine_chunks()
    partitions = partitions_of(contracts, sender.partitioner, topic.partitions).tolist()
    quotes = encode_quotes(table, sender.labels)
    for partition, (key, value) in zip(partitions, quotes, strict=True):
        writer.send(topic.name, partition, key, value)


def reason_of(refusal: Refusal) -> str:
    return f"{refusal.column}: {refusal.reason}" if refusal.column else refusal.reason


def send_rejects(writer: Writer, topics: Topics, batch: MessageBatch) -> None:
    """Send each refused message once, although it may have given two events."""
    messages = batch.messages
    sent = set()
    for refusal in batch.refusals():
        position = (messages.places[refusal.row], messages.offsets[refusal.row])
        if position not in sent:
            sent.add(position)
            _send_reject(writer, topics, messages, refusal)


def _send_reject(writer: Writer, topics: Topics, messages: Messages, refusal: Refusal) -> None:
    """Send a message as it came, if it fits. Its position and the reason go in headers."""
    place = messages.places[refusal.row]
    key = messages.keys[refusal.row]
    value = messages.values[refusal.row] or b""
    notes = {
        "topic": place.topic,
        "partition": place.partition,
        "offset": messages.offsets[refusal.row],
        "reason": reason_of(refusal)[:_LONGEST_REASON],
    }
    longest_value = max(topics.largest_reject - _RESERVED_BYTES, 0)
    if len(value) > longest_value or len(key or b"") > _LONGEST_KEY:
        notes["cut_from"] = len(value)
        value = value[:longest_value]
        if key:
            key = key[:_LONGEST_KEY]
    headers = [(name, str(note).encode(errors="replace")) for name, note in notes.items()]
    partition = place.partition % topics.rejects.partitions
    writer.send(topics.rejects.name, partition, key, value, headers)
