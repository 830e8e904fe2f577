"""The writer on confluent-kafka."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from stream_cred.consumers.kafka.clients.bounded import call_with_timeout
from stream_cred.consumers.kafka.clients.confluent.calls import failure, translated_errors
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import MAX_MESSAGE_BYTES
from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.errors import BrokerError
from stream_cred.messages.raw import Place

# What the other messages fail with once one has failed. They may be reported before it.
_PURGED = {KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT}  # noqa: SLF001
_FLUSH_STEP = 0.1  # seconds. See `_drain`
_GRACE = 1  # second beyond its own timeout, after which the library is no longer waited for
_CLOSE_SECONDS = 2  # for each step of a close, so that a broker that is away cannot hold it up
_PURGE_SECONDS = 1


class Writer:
    def __init__(
        self,
        common: dict[str, Any],
        settings: Settings,
        transactional_id: str | None,
        batch_bytes: int,
    ) -> None:
        timeout_ms = int(settings["transaction.timeout.ms"])
        failed: list[KafkaError] = []
        options = common | {
            "transactional.id": transactional_id,
            "transaction.timeout.ms": timeout_ms,
            "message.timeout.ms": timeout_ms,
            "socket.timeout.ms": min(common["socket.timeout.ms"], timeout_ms),
            "enable.idempotence": True,
            "message.max.bytes": MAX_MESSAGE_BYTES,
            "batch.size": batch_bytes,
            "compression.type": settings.get("compression.type", "none"),
            "linger.ms": 50,  # a flush does not wait for it
            "queue.buffering.max.kbytes": 2**16,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: failed.append(error),
        }
        self._timeout = timeout_ms / 1000
        self._failed = failed
        self._in_transaction = False
        with translated_errors():
            self._producer = Producer(options)

    def start(self) -> None:
        self._call(self._producer.init_transactions)

    def _call(self, call: Callable[..., Any], *arguments: Any) -> None:
        """Bound a call, as the library may overrun its own timeout (librdkafka's issue 5456)."""
        with translated_errors():
            call_with_timeout(self._timeout + _GRACE, lambda: call(*arguments, self._timeout))

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: Any = None,
    ) -> None:
        try:
            self._producer.produce(topic, value, key, partition, headers=headers)
        except BufferError:
            self.flush()
            self.send(topic, partition, key, value, headers)
        except KafkaException as error:
            self.flush()  # the cause may be an earlier send, whose error says what to do
            raise failure(error.args[0]) from None

    def flush(self) -> None:
        with translated_errors():
            unsent = self._drain(self._timeout)
        if self._failed:  # a flush succeeds after a send has failed
            cause = self._first_cause()
            raise failure(self._failed[0] if cause is None else cause)
        if unsent:
            raise SetbackError("the brokers have not taken the messages in time")

    def _first_cause(self) -> KafkaError | None:
        """The first failure of a send that does not merely follow from another."""
        return next((error for error in self._failed if error.code() not in _PURGED), None)

    def _drain(self, seconds: float) -> int:
        """Wait for the messages, and count those still unsent.

        It flushes in short steps. A flush of 0.2 s or more goes on after a fatal error, such as
        being fenced, and turns it into a SystemError.
        """
        deadline = time.monotonic() + seconds
        while (unsent := self._producer.flush(_FLUSH_STEP)) and time.monotonic() < deadline:
            if self._first_cause() is not None:
                break  # one that was queued just as another failed would wait out its time
        return unsent

    def begin(self) -> None:
        with translated_errors():
            self._producer.begin_transaction()
        self._in_transaction = True

    def commit(self, offsets: Mapping[Place, int], membership: Any) -> None:
        self.flush()
        if membership:
            places = [TopicPartition(*place, offset) for place, offset in offsets.items()]
            self._call(self._producer.send_offsets_to_transaction, places, membership)
        self._call(self._producer.commit_transaction)
        self._in_transaction = False

    def close(self) -> None:
        if self._in_transaction:  # or readers would wait for the transaction to time out
            self._timeout = _CLOSE_SECONDS
            with contextlib.suppress(BrokerError):
                self._call(self._producer.abort_transaction)
        with contextlib.suppress(KafkaException):
            self._failed.clear()
            self._producer.purge(blocking=False)
            self._drain(_PURGE_SECONDS)  # which frees what was purged
        # Its own close would wait without limit for a broker that is away, and dropping it may.
        # So the last reference to it is dropped on another thread.
        last_reference = [self._producer]
        del self._producer
        with contextlib.suppress(SetbackError):
            call_with_timeout(_CLOSE_SECONDS, last_reference.clear)
