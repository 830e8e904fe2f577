"""The reader on kafka-python."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, errors
from kafka.structs import MemberState, TopicPartition

from stream_cred.consumers.kafka.clients.bounded import call_with_timeout
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.kafka_python.calls import construct, translated_errors
from stream_cred.consumers.kafka.clients.kafka_python.records import watch_records
from stream_cred.consumers.kafka.clients.protocol import FETCH_BYTES
from stream_cred.consumers.kafka.clients.settings import Settings, heartbeat_ms
from stream_cred.errors import BrokerError
from stream_cred.hints import Hint, Option
from stream_cred.messages.raw import Messages, Place

_JOINING_POLL = 1  # second at least, since short polls can start a rejoin again and again
_POSITION_MS = 1000  # it is known without asking a broker, unless the partition has just moved
_CLOSE_MS = 5000  # a broker that is away must not hold up a worker's end
_CLOSE_SECONDS = 10  # for the case that the library overruns that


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
        self._consumer = construct(KafkaConsumer, options)
        self._group = group
        self._unreadable: list[str] = []
        watch_records(self._consumer, self._unreadable)
        self._assigned: set[Place] | None = None
        self.epoch = 0
        if group:
            self._consumer.subscribe(list(topics), listener=self)

    # These two run on the client's own thread, and must not block it.
    def on_partitions_revoked(self, revoked: Any) -> None:
        self._assigned = None
        self.epoch += 1

    def on_partitions_assigned(self, assigned: Any) -> None:
        for place in assigned:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # or the next poll would look for a committed offset
        self.epoch += 1
        self._assigned = {Place(place.topic, place.partition) for place in assigned}

    def assignment(self) -> set[Place] | None:
        return self._assigned if self.membership() else None

    def membership(self) -> Any:
        metadata = self._consumer.group_metadata()
        # With generation -1 the broker would skip the check that fences a worker.
        if metadata.generation_id > 0 and metadata.state == MemberState.STABLE:
            return metadata
        return None

    def resume(self, offsets: Mapping[Place, int]) -> None:
        if not self._group:
            self._consumer.assign([TopicPartition(*place) for place in offsets])
        try:
            for place, offset in offsets.items():
                partition = TopicPartition(*place)
                self._consumer.seek(partition, offset)
                self._consumer.resume(partition)
        except (ValueError, KeyError, errors.IllegalStateError):
            raise SetbackError("the partitions have moved") from None

    def pause(self) -> None:
        with contextlib.suppress(KeyError):  # they have just moved, and so are paused
            self._consumer.pause(*self._consumer.assignment())

    def poll(self, seconds: float, most: int) -> Mapping[Place, Messages]:
        if self._group and not self.membership():
            seconds = max(seconds, _JOINING_POLL)
            # The library forgets a join that new metadata began, if the join outlasts that poll.
            self._consumer._coordinator.request_rejoin()  # noqa: SLF001
        with translated_errors():
            found = self._consumer.poll(seconds * 1000, most)
        if self._unreadable:
            advice = Hint(" Try {}.", Option("client", "confluent-kafka"))
            raise BrokerError(f"{self._unreadable[0]}.{advice}")
        polled = {}
        for partition, records in found.items():
            if records:
                place = Place(*partition)
                polled[place] = _columns(place, records)
        return polled

    def position(self, place: Place) -> int:
        with translated_errors():
            return self._consumer.position(TopicPartition(*place), _POSITION_MS) or 0

    def close(self) -> None:
        close = partial(self._consumer.close, autocommit=False, timeout_ms=_CLOSE_MS)
        with contextlib.suppress(SetbackError), translated_errors():
            call_with_timeout(_CLOSE_SECONDS, close)


def _columns(place: Place, records: Sequence[Any]) -> Messages:
    return Messages(
        [place] * len(records),
        [record.offset for record in records],
        [record.key for record in records],
        [record.value for record in records],
        [record.timestamp for record in records],
    )
