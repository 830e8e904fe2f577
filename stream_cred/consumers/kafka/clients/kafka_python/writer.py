"""The writer on kafka-python."""

import contextlib
from collections.abc import Mapping
from typing import Any

from kafka import KafkaProducer, errors
from kafka.structs import OffsetAndMetadata, TopicPartition

from stream_cred.consumers.kafka.clients.bounded import call_with_timeout
from stream_cred.consumers.kafka.clients.kafka_python.calls import (
    construct,
    translated_errors,
)
from stream_cred.consumers.kafka.clients.protocol import MAX_MESSAGE_BYTES
from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.errors import BrokerError
from stream_cred.messages.raw import Place

_UNFLUSHED = 50_000  # the most messages between flushes, as the producer does not bound its memory
_DELIVERY_MS = 120_000  # the library's default, which must exceed a request's time
_CLOSE_SECONDS = 1
_ABORT_SECONDS = 2  # both are short, so that a broker that is away cannot hold up a close


class Writer:
    def __init__(
        self,
        common: dict[str, Any],
        settings: Settings,
        transactional_id: str | None,
        batch_bytes: int,
    ) -> None:
        timeout_ms = int(settings["transaction.timeout.ms"])
        codec = settings.get("compression.type", "none")
        options = common | {
            "transactional_id": transactional_id,
            "transaction_timeout_ms": timeout_ms,
            "enable_idempotence": True,
            "acks": "all",
            "max_block_ms": common["request_timeout_ms"],
            "allow_auto_create_topics": False,
            "max_request_size": MAX_MESSAGE_BYTES,
            "batch_size": batch_bytes,
            "delivery_timeout_ms": _DELIVERY_MS + common["request_timeout_ms"],
            "compression_type": None if codec == "none" else codec,
            "linger_ms": 50,  # a flush does not wait for it
            "retry_backoff_ms": 20,
            "metrics_enabled": False,
        }
        self._producer = construct(KafkaProducer, options)
        self._timeout = timeout_ms / 1000
        # Told that a batch is too large, it would split it and lose track of the parts.
        self._producer._sender._can_split = lambda *_: False  # noqa: SLF001
        self._pending: list[Any] = []
        self._in_transaction = False

    def start(self) -> None:
        with translated_errors():
            call_with_timeout(self._timeout, self._producer.init_transactions)

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None:
        try:
            self._pending.append(self._producer.send(topic, value, key, headers, partition))
        except errors.KafkaError:
            self.flush()  # the cause may be an earlier send, whose error says what to do
            with translated_errors():
                raise
        if len(self._pending) >= _UNFLUSHED:
            self.flush()

    def flush(self) -> None:
        pending = self._pending
        self._pending = []
        with translated_errors():
            self._producer.flush(self._timeout)
            for future in pending:  # a flush, and even a commit, succeeds after a send has failed
                if not future.succeeded():
                    future.get(self._timeout)

    def begin(self) -> None:
        with translated_errors():
            self._producer.begin_transaction()
        self._in_transaction = True

    def commit(self, offsets: Mapping[Place, int], membership: Any) -> None:
        def finish() -> None:
            if membership:
                places = {
                    TopicPartition(*place): OffsetAndMetadata(offset)
                    for place, offset in offsets.items()
                }
                self._producer.send_offsets_to_transaction(places, membership)
            self._producer.commit_transaction()

        self.flush()
        with translated_errors():
            call_with_timeout(self._timeout, finish)
        self._in_transaction = False

    def close(self) -> None:
        if self._in_transaction:  # or readers would wait for the transaction to time out
            with contextlib.suppress(BrokerError), translated_errors():
                call_with_timeout(_ABORT_SECONDS, self._producer.abort_transaction)
        # Its own close gives up before it stops its thread, if a message is still unsent.
        self._producer._sender.force_close()  # noqa: SLF001
        with contextlib.suppress(errors.KafkaError):
            self._producer.close(timeout=_CLOSE_SECONDS)
