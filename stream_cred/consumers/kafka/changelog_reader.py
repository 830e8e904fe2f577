"""Read a partition of the ledger topic to its end, waiting for any open transaction."""

import logging
import threading
import time
from collections.abc import Callable

from stream_cred.consumers.kafka.clients.failures import OutOfRangeError, SetbackError
from stream_cred.consumers.kafka.clients.protocol import Client, Reader
from stream_cred.consumers.kafka.tuning import TUNING
from stream_cred.errors import BrokerError
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
_POLL_WAIT = 0.02  # seconds. It is short, since a partition ends in a marker and not a message
_POLL_MESSAGES = 100_000  # so many that the size of a fetch is the real limit


class ChangelogReader:
    """Reads the committed messages of a ledger topic.

    It calls `note_progress` whenever it gets further, and gives up once `cancel` is set.
    """

    def __init__(
        self, client: Client, topic: str, note_progress: Callable[[], None] = lambda: None
    ) -> None:
        self._client = client
        self.topic = topic
        self.note_progress = note_progress
        self._reader: Reader | None = None
        self.cancel = threading.Event()

    def fetch(
        self, partition: int, offset: int, first_only: bool = False
    ) -> tuple[list[bytes], int]:
        """The committed messages from `offset` on, and the offset after them."""
        # The end counts messages of open transactions too. Once the reader has passed it,
        # whatever the partition's last owner had begun is either committed or aborted.
        end = self._end(partition)
        values: list[bytes] = []
        if offset == end:
            return values, end
        if self._reader is None:
            self._reader = self._client.reader()
        reader = self._reader
        reader.resume({Place(self.topic, partition): offset})
        try:
            while offset < end and not (first_only and values):
                offset = self._advance(reader, partition, offset, values)
                self.note_progress()
            if offset > self._end(partition):
                raise OutOfRangeError
        except OutOfRangeError:
            raise BrokerError(
                f"{self.topic}, partition {partition}, has lost messages, so its premiums "
                "cannot be restored. Start a group under another name."
            ) from None
        finally:
            reader.pause()
        return values, offset

    def is_empty(self, partition: int) -> bool:
        messages, _ = self.fetch(partition, 0, first_only=True)
        return not messages

    def _advance(self, reader: Reader, partition: int, offset: int, values: list[bytes]) -> int:
        """Wait until the reader is past `offset`, and add what it read to `values`."""
        place = Place(self.topic, partition)
        since = time.monotonic()
        while not self.cancel.is_set():
            messages = reader.poll(_POLL_WAIT, _POLL_MESSAGES).get(place)
            if messages:
                values += [value or b"" for value in messages.values]
            reached = reader.position(place)
            if reached > offset:
                return reached
            if time.monotonic() - since > TUNING.warn_of_wait_after:
                self._end(partition)  # raises if the cause is a lost topic or broker
                log.warning(
                    f"{self.topic}, partition {partition}, is held at offset {offset}. If this "
                    "lasts, look for a transaction that Kafka has left hanging: "
                    "kafka-transactions.sh find-hanging"
                )
                since = time.monotonic()
        raise SetbackError("the restore is no longer needed")

    def _end(self, partition: int) -> int:
        place = Place(self.topic, partition)
        return self._client.end_offsets([place])[place]

    def close(self) -> None:
        if self._reader:
            self._reader.close()
