"""The messages that a worker sends: premiums, and what it refused."""

from stream_cred.consumers.kafka.clients.protocol import Writer
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.consumers.kafka.topics import Topics
from stream_cred.engine import premiums
from stream_cred.engine.book import Book
from stream_cred.events.batch import ReadBatch
from stream_cred.jit.compile import Array
from stream_cred.messages.quotes import encode_quotes
from stream_cred.messages.raw import Messages

_HEADER_BYTES = 2**14  # bytes of a reject that are kept for its headers
_LONGEST_KEY = 2**12


def send_premiums(
    writer: Writer, topics: Topics, partitioner: str, book: Book, rows: Array
) -> None:
    """Send the current quote of each contract in `rows`."""
    if not len(rows):
        return
    table = premiums.current_quotes(book, rows)
    ids, topic = table["contract_id"].combine_chunks(), topics.premiums
    partitions = partitions_of(ids, partitioner, topic.partitions).tolist()
    for partition, (key, value) in zip(partitions, encode_quotes(table), strict=True):
        writer.send(topic.name, partition, key, value)


def send_rejects(writer: Writer, topics: Topics, batch: ReadBatch, messages: Messages) -> None:
    """Send each refused message as it came. Its position and the reason go in headers."""
    for refusal in batch.refusals():
        partition, offset = messages.partitions[refusal.row], messages.offsets[refusal.row]
        key, value = messages.keys[refusal.row], messages.values[refusal.row] or b""
        reason = f"{refusal.column}: {refusal.reason}" if refusal.column else refusal.reason
        notes = {"topic": topics.events.name, "partition": partition, "offset": offset}
        notes["reason"] = reason[:2000]
        room = max(topics.largest_reject - _HEADER_BYTES, 0)
        if len(value) > room or len(key or b"") > _LONGEST_KEY:
            notes["cut_from"] = len(value)
            key, value = key and key[:_LONGEST_KEY], value[:room]
        headers = [(name, str(note).encode(errors="replace")) for name, note in notes.items()]
        writer.send(topics.rejects.name, partition % topics.rejects.partitions, key, value, headers)
