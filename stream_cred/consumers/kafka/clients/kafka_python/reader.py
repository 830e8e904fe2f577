"""The reader on kafka-python."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, errors
from kafka.structs import MemberState, TopicPartition

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.kafka_python.calls import (
    call_with_timeout,
    construct,
    translated_errors,
)
from stream_cred.consumers.kafka.clients.protocol import FETCH_BYTES
from stream_cred.consumers.kafka.clients.settings import Settings, heartbeat_ms
from stream_cred.messages.raw import Messages


class Reader(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, common: dict[str, Any], settings: Settings, topic: str, group: str | None
    ) -> None:
        options = common | {
            "group_id": group,
            "enable_auto_commit": False,
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "auto_offset_reset": "none",
            "session_timeout_ms": int(settings["session.timeout.ms"]),
            "heartbeat_interval_ms": heartbeat_ms(settings),
            "fetch_max_wait_ms": 100,
            "fetch_max_bytes": FETCH_BYTES,
            "max_partition_fetch_bytes": FETCH_BYTES // 4,
            "metrics_enabled": False,
        }
        self._consumer, self._topic, self._group = construct(KafkaConsumer, options), topic, group
        self._assigned: set[int] | None = None
        self.epoch = 0
        if group:
            self._consumer.subscribe([topic], listener=self)

    # These two run on the client's own thread, and must not block it.
    def on_partitions_revoked(self, revoked: Any) -> None:
        self._assigned = None
        self.epoch += 1

    def on_partitions_assigned(self, assigned: Any) -> None:
        for place in assigned:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # or the next poll would look for a committed offset
        self.epoch += 1
        self._assigned = {place.partition for place in assigned}

    def assignment(self) -> set[int] | None:
        return self._assigned if self.membership() else None

    def membership(self) -> Any:
        found = self._consumer.group_metadata()
        # With generation -1 the broker would skip the check that fences a worker.
        return found if found.generation_id > 0 and found.state == MemberState.STABLE else None

    def resume(self, offsets: Mapping[int, int]) -> None:
        if not self._group:
            self._consumer.assign([TopicPartition(self._topic, partition) for partition in offsets])
        try:
            for partition, offset in offsets.items():
                self._consumer.seek(place := TopicPartition(self._topic, partition), offset)
                self._consumer.resume(place)
        except (ValueError, KeyError, errors.IllegalStateError):
            raise SetbackError("the partitions have moved") from None

    def pause(self) -> None:
        with contextlib.suppress(KeyError):  # they have just moved, and so are paused
            self._consumer.pause(*self._consumer.assignment())

    def poll(self, seconds: float, most: int) -> Mapping[int, Messages]:
        if self._group and not self.membership():
            seconds = max(seconds, 1)  # short polls can start a rejoin again and again
        with translated_errors():
            found = self._consumer.poll(seconds * 1000, most)
        return {place.partition: _columns(records) for place, records in found.items() if records}

    def position(self, partition: int) -> int:
        with translated_errors():
            return self._consumer.position(TopicPartition(self._topic, partition), 1000) or 0

    def close(self) -> None:
        with contextlib.suppress(SetbackError), translated_errors():
            call_with_timeout(10, lambda: self._consumer.close(autocommit=False, timeout_ms=5000))


def _columns(records: Sequence[Any]) -> Messages:
    return Messages(
        [records[0].partition] * len(records),
        [record.offset for record in records],
        [record.key for record in records],
        [record.value for record in records],
        [record.timestamp for record in records],
    )
