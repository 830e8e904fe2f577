"""The reader on confluent-kafka."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from stream_cred.consumers.kafka.clients.bounded import call_with_timeout
from stream_cred.consumers.kafka.clients.confluent.calls import failure, translated_errors
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import FETCH_BYTES
from stream_cred.consumers.kafka.clients.settings import Settings, heartbeat_ms
from stream_cred.messages.raw import Messages, Place

_MOST_BYTES = 4 * FETCH_BYTES  # in a batch. Long messages would otherwise make it a small one
_CHUNK = 500  # messages taken at a time: few enough to be freed before a garbage collection


class Reader:
    """It pauses and seeks by assigning partitions anew. That drops at once what the library had
    fetched ahead, whereas the library's own pause and seek take effect later.
    """

    def __init__(
        self, common: dict[str, Any], settings: Settings, group: str | None, topics: Sequence[str]
    ) -> None:
        session = int(settings["session.timeout.ms"])
        options = common | {
            "group.id": group or "stream-cred",  # it wants a name even if it never joins
            "partition.assignment.strategy": "range",  # which kafka-python's workers offer too
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "isolation.level": "read_committed",
            "auto.offset.reset": "error",
            "enable.partition.eof": True,  # which tells the position past a last marker
            "check.crcs": True,
            "session.timeout.ms": session,
            "max.poll.interval.ms": max(session, 300_000),
            "heartbeat.interval.ms": heartbeat_ms(settings),
            "fetch.wait.max.ms": 100,
            "fetch.max.bytes": FETCH_BYTES,
            "max.partition.fetch.bytes": FETCH_BYTES // 4,
            "fetch.queue.backoff.ms": 10,  # or it rests for a second whenever it is well ahead
        }
        self._group = group
        self._assigned: set[Place] | None = None
        self._membership: Any = None
        self._positions: dict[Place, int] = {}  # of the partitions that are being read
        self.epoch = 0
        with translated_errors():
            self._consumer = Consumer(options)
            if group:
                self._consumer.subscribe([*topics], self._on_assign, self._on_revoke)

    # These two run inside a poll.
    def _on_revoke(self, consumer: Consumer, revoked: list[TopicPartition]) -> None:
        self._assigned, self._membership, self._positions = None, None, {}
        self.epoch += 1

    def _on_assign(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        # Take the metadata now and keep it. Asked later, a worker that the group has dropped would
        # get no generation and no member, and the broker would skip the check that fences it.
        membership = consumer.consumer_group_metadata()
        self._membership = membership if consumer.memberid() else None
        self._assigned, self._positions = (
            {Place(each.topic, each.partition) for each in assigned},
            {},
        )
        self.epoch += 1
        consumer.assign([])

    def assignment(self) -> set[Place] | None:
        return self._assigned if self._membership else None

    def membership(self) -> Any:
        return self._membership

    def resume(self, offsets: Mapping[Place, int]) -> None:
        if self._group and set(offsets) != self._assigned:
            raise SetbackError("the partitions have moved")
        with translated_errors():
            self._consumer.assign([TopicPartition(*place, at) for place, at in offsets.items()])
        self._positions = dict(offsets)

    def pause(self) -> None:
        if self._positions:
            self._positions = {}
            with translated_errors():
                self._consumer.assign([])

    def poll(self, seconds: float, most: int) -> Mapping[Place, Messages]:
        polled = defaultdict[Place, Messages](Messages)
        wanted, room = 1, _MOST_BYTES  # asked for more than one, it would wait out the time
        while wanted and room > 0:
            with translated_errors():
                found = self._consumer.consume(wanted, seconds)
            self._collect(found, polled)
            if len(found) < wanted:
                break
            most, room = most - wanted, room - sum(map(len, found))
            wanted, seconds = min(most, _CHUNK), 0
        return dict(polled) if self._positions else {}  # a rebalance may have come meanwhile

    def _collect(self, found: list[Any], polled: dict[Place, Messages]) -> None:
        """Add the messages to `polled` by place, and advance the positions."""
        if not self._group and any(map(Message.error, found)):
            found = [message for message in found if not _is_about_group(message)]
        for topic, of_topic in groupby(found, Message.topic):
            for partition, run in groupby(of_topic, Message.partition):
                place, messages = Place(topic or "", partition or 0), list(run)
                last = messages[-1]
                if any(map(Message.error, messages)):
                    messages = [message for message in messages if not _is_end(message)]
                if place in self._positions:
                    self._positions[place] = last.offset() + (not last.error())
                    if messages:
                        polled[place] += _columns(place, messages)

    def position(self, place: Place) -> int:
        return self._positions.get(place, 0)

    def close(self) -> None:
        with contextlib.suppress(KafkaException, SetbackError):
            call_with_timeout(5, self._consumer.close)


def _is_about_group(message: Any) -> bool:
    """The library looks for its group even if it never joins, and need not be allowed to."""
    return bool(error := message.error()) and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED


def _is_end(message: Any) -> bool:
    """Whether this marks a partition's end. Failures come as messages too, and are raised."""
    if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:  # noqa: SLF001
        raise failure(error)
    return bool(error)


def _columns(place: Place, run: Sequence[Any]) -> Messages:
    return Messages(
        [place] * len(run),
        [message.offset() for message in run],
        [message.key() for message in run],
        [message.value() for message in run],
        [message.timestamp()[1] for message in run],
    )
