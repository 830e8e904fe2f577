"""The messages that a worker sends: premiums, and what it refused."""

from collections.abc import Sequence

from pydantic_core import to_json

from stream_cred import audit
from stream_cred.book import Book
from stream_cred.consumers.client import Message, Writer
from stream_cred.consumers.connection import Topics
from stream_cred.consumers.partitioning import partitions_of
from stream_cred.events.batch import ReadBatch
from stream_cred.jit import Array

_SPARE = 2**14  # bytes of a reject that are kept for its headers
_LONGEST_KEY = 2**12


def send_premiums(
    writer: Writer, topics: Topics, partitioner: str, book: Book, rows: Array
) -> None:
    table = audit.current_quotes(book, rows)
    ids, topic = table["contract_id"].combine_chunks(), topics.premiums
    homes = partitions_of(ids, partitioner, topic.partitions).tolist()
    for home, quote in zip(homes, table.to_pylist(), strict=True):
        value = to_json(quote, inf_nan_mode="null")  # JSON has no NaN
        writer.send(topic.name, home, quote["contract_id"].encode(), value)


def send_rejects(
    writer: Writer, topics: Topics, batch: ReadBatch, messages: Sequence[Message], partitions: Array
) -> None:
    """Each keeps its key and its bytes. Its position and the reason go in headers."""
    for refusal in batch.refusals():
        message, partition = messages[refusal.row], int(partitions[refusal.row])
        key, value = message.key, message.value or b""
        reason = f"{refusal.column}: {refusal.reason}" if refusal.column else refusal.reason
        notes = {"topic": topics.events.name, "partition": partition, "offset": message.offset}
        notes["reason"] = reason[:2000]
        room = max(topics.largest_reject - _SPARE, 0)
        if len(value) > room or len(key or b"") > _LONGEST_KEY:
            notes["cut_from"] = len(value)
            key, value = key and key[:_LONGEST_KEY], value[:room]
        headers = [(name, str(note).encode(errors="replace")) for name, note in notes.items()]
        writer.send(topics.rejects.name, partition % topics.rejects.partitions, key, value, headers)
