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
_POLL_INTERVAL_MS = 300_000  # the library's default, which must not be less than the session
_CLOSE_SECONDS = 5  # a broker that is away must not hold up a worker's end


class Reader:
    """A reader that pauses and seeks by assigning partitions anew.

    That drops at once what the library had fetched ahead, whereas the library's own pause and seek
    take effect later.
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
            "max.poll.interval.ms": max(session, _POLL_INTERVAL_MS),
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
                self._consumer.subscribe(list(topics), self._on_assign, self._on_revoke)

    # These two run inside a poll.
    def _on_revoke(self, consumer: Consumer, revoked: list[TopicPartition]) -> None:
        self._assigned = None
        self._membership = None
        self._positions = {}
        self.epoch += 1

    def _on_assign(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        # Take the metadata now and keep it. Asked later, a worker that the group has dropped would
        # get no generation and no member, and the broker would skip the check that fences it.
        membership = consumer.consumer_group_metadata()
        self._membership = membership if consumer.memberid() else None
        self._assigned = {Place(place.topic, place.partition) for place in assigned}
        self._positions = {}
        self.epoch += 1
        consumer.assign([])  # they start paused

    def assignment(self) -> set[Place] | None:
        return self._assigned if self._membership else None

    def membership(self) -> Any:
        return self._membership

    def resume(self, offsets: Mapping[Place, int]) -> None:
        if self._group and set(offsets) != self._assigned:
            raise SetbackError("the partitions have moved")
        starts = [TopicPartition(*place, offset) for place, offset in offsets.items()]
        with translated_errors():
            self._consumer.assign(starts)
        self._positions = dict(offsets)

    def pause(self) -> None:
        if self._positions:
            self._positions = {}
            with translated_errors():
                self._consumer.assign([])

    def poll(self, seconds: float, most: int) -> Mapping[Place, Messages]:
        polled = defaultdict[Place, Messages](Messages)
        # Asked for several messages, the library would wait out the time. So only the first is
        # waited for, and the rest are those that it has already.
        wanted = 1
        messages_left = most
        bytes_left = _MOST_BYTES
        while wanted and bytes_left > 0:
            with translated_errors():
                found = self._consumer.consume(wanted, seconds)
            self._collect(found, polled)
            if len(found) < wanted:
                break
            messages_left -= len(found)
            bytes_left -= sum(map(len, found))
            wanted = min(messages_left, _CHUNK)
            seconds = 0
        if not self._positions:  # a rebalance has come meanwhile
            return {}
        return dict(polled)

    def _collect(self, found: list[Any], polled: dict[Place, Messages]) -> None:
        """Add the messages to `polled` by place, and advance the positions."""
        if not self._group and any(map(Message.error, found)):
            found = [message for message in found if not _is_about_group(message)]
        for topic, of_topic in groupby(found, Message.topic):
            for partition, run in groupby(of_topic, Message.partition):
                self._collect_run(Place(topic or "", partition or 0), list(run), polled)

    def _collect_run(self, place: Place, run: list[Any], polled: dict[Place, Messages]) -> None:
        last = run[-1]
        if any(map(Message.error, run)):
            run = [message for message in run if not _is_end(message)]
        if place not in self._positions:
            return
        # The mark of a partition's end has the next offset to read, and a message has its own.
        self._positions[place] = last.offset() if last.error() else last.offset() + 1
        if run:
            polled[place] += _columns(place, run)

    def position(self, place: Place) -> int:
        return self._positions.get(place, 0)

    def close(self) -> None:
        with contextlib.suppress(KafkaException, SetbackError):
            call_with_timeout(_CLOSE_SECONDS, self._consumer.close)


def _is_about_group(message: Any) -> bool:
    """Whether it refuses the group, which the library looks for even if it never joins."""
    error = message.error()
    return bool(error) and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED


def _is_end(message: Any) -> bool:
    """Whether this marks a partition's end. Failures come as messages too, and are raised."""
    error = message.error()
    if not error:
        return False
    if error.code() != KafkaError._PARTITION_EOF:  # noqa: SLF001
        raise failure(error)
    return True


def _columns(place: Place, run: Sequence[Any]) -> Messages:
    return Messages(
        [place] * len(run),
        [message.offset() for message in run],
        [message.key() for message in run],
        [message.value() for message in run],
        [message.timestamp()[1] for message in run],  # after the timestamp's type
    )
