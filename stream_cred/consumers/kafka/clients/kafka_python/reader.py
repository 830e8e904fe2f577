"""The reader on kafka-python."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, errors
from kafka.structs import MemberState, TopicPartition

from stream_cred.consumers.kafka.clients.bounded import call_with_timeout
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.kafka_python.calls import (
    construct,
    translated_errors,
)
from stream_cred.consumers.kafka.clients.kafka_python.records import watch_records
from stream_cred.consumers.kafka.clients.protocol import FETCH_BYTES
from stream_cred.consumers.kafka.clients.settings import Settings, heartbeat_ms
from stream_cred.errors import BrokerError
from stream_cred.messages.raw import Messages, Place


class Reader(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, common: dict[str, Any], settings: Settings, group: str | None, topics: Sequence[str]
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
        self._consumer, self._group = construct(KafkaConsumer, options), group
        self._unreadable: list[str] = []
        watch_records(self._consumer, self._unreadable)
        self._assigned: set[Place] | None = None
        self.epoch = 0
        if group:
            self._consumer.subscribe([*topics], listener=self)

    # These two run on the client's own thread, and must not block it.
    def on_partitions_revoked(self, revoked: Any) -> None:
        self._assigned = None
        self.epoch += 1

    def on_partitions_assigned(self, assigned: Any) -> None:
        for place in assigned:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # or the next poll would look for a committed offset
        self.epoch += 1
        self._assigned = {Place(each.topic, each.partition) for each in assigned}

    def assignment(self) -> set[Place] | None:
        return self._assigned if self.membership() else None

    def membership(self) -> Any:
        found = self._consumer.group_metadata()
        # With generation -1 the broker would skip the check that fences a worker.
        return found if found.generation_id > 0 and found.state == MemberState.STABLE else None

    def resume(self, offsets: Mapping[Place, int]) -> None:
        if not self._group:
            self._consumer.assign([TopicPartition(*place) for place in offsets])
        try:
            for place, offset in offsets.items():
                self._consumer.seek(own := TopicPartition(*place), offset)
                self._consumer.resume(own)
        except (ValueError, KeyError, errors.IllegalStateError):
            raise SetbackError("the partitions have moved") from None

    def pause(self) -> None:
        with contextlib.suppress(KeyError):  # they have just moved, and so are paused
            self._consumer.pause(*self._consumer.assignment())

    def poll(self, seconds: float, most: int) -> Mapping[Place, Messages]:
        if self._group and not self.membership():
            seconds = max(seconds, 1)  # short polls can start a rejoin again and again
            # It forgets a join that new metadata began, if the join outlasts that poll.
            self._consumer._coordinator.request_rejoin()  # noqa: SLF001
        with translated_errors():
            found = self._consumer.poll(seconds * 1000, most)
        if self._unreadable:
            raise BrokerError(f"{self._unreadable[0]}. Try --client confluent-kafka.")
        return {
            Place(*place): _columns(Place(*place), some) for place, some in found.items() if some
        }

    def position(self, place: Place) -> int:
        with translated_errors():
            return self._consumer.position(TopicPartition(*place), 1000) or 0

    def close(self) -> None:
        with contextlib.suppress(SetbackError), translated_errors():
            call_with_timeout(10, lambda: self._consumer.close(autocommit=False, timeout_ms=5000))


def _columns(place: Place, records: Sequence[Any]) -> Messages:
    return Messages(
        [place] * len(records),
        [record.offset for record in records],
        [record.key for record in records],
        [record.value for record in records],
        [record.timestamp for record in records],
    )
