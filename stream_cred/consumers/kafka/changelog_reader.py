"""Read a partition of the ledger topic to its end, waiting for any open transaction."""

import logging
import threading
import time
from collections.abc import Callable

from stream_cred.consumers.kafka.clients.failures import OutOfRangeError, SetbackError
from stream_cred.consumers.kafka.clients.protocol import Client, Reader
from stream_cred.errors import BrokerError
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
_WARN_AFTER = 60  # seconds without progress after which it says what it is waiting for


class ChangelogReader:
    """Calls `note_progress` whenever it gets further, and gives up once `cancel` is set."""

    def __init__(self, client: Client, topic: str, note_progress: Callable[[], None]) -> None:
        self._client, self.topic, self.note_progress = client, topic, note_progress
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
        reader = self._reader = self._reader or self._client.reader()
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
        return not self.fetch(partition, 0, first_only=True)[0]

    def _advance(self, reader: Reader, partition: int, offset: int, values: list[bytes]) -> int:
        """Wait until the reader is past `offset`, and add what it read to `values`."""
        place, since = Place(self.topic, partition), time.monotonic()
        while not self.cancel.is_set():
            if messages := reader.poll(0.02, 100_000).get(place):
                values += [value or b"" for value in messages.values]
            if (reached := reader.position(place)) > offset:
                return reached
            if time.monotonic() - since > _WARN_AFTER:
                self._end(partition)  # raises if the cause is a lost topic or broker
                log.warning(
                    f"{self.topic}, partition {partition}, is held at offset {offset}. If this "
                    "lasts, look for a transaction that Kafka has left hanging: "
                    "kafka-transactions.sh find-hanging"
                )
                since = time.monotonic()
        raise SetbackError("the restore is no longer needed")

    def _end(self, partition: int) -> int:
        return self._client.end_offsets([place := Place(self.topic, partition)])[place]

    def close(self) -> None:
        if self._reader:
            self._reader.close()
