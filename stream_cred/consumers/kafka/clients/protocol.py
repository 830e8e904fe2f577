"""The interface through which the worker uses a Kafka library."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.messages.raw import Messages

MAX_MESSAGE_BYTES = 2**22  # the largest message that is written
WRITE_BYTES = 2**18  # the size of a batch of messages sent to one partition
FETCH_BYTES = 2**24  # the most that a reader fetches at once


class Topic(NamedTuple):
    name: str
    partitions: int
    id: str  # a UUID in hexadecimal, which changes if the topic is deleted and made again


class Reader(Protocol):
    """Reads committed messages of one topic. It never commits offsets, nor resets them."""

    epoch: int  # rises whenever the group gives or takes partitions

    def assignment(self) -> set[int] | None:
        """This member's partitions, or None unless the group is stable. They start paused."""

    def membership(self) -> Any:
        """The group's metadata, by which the broker refuses a commit after a rebalance. It is None
        while this reader is not a member of a stable group.
        """

    def resume(self, offsets: Mapping[int, int]) -> None:
        """Read these partitions from these offsets. In a group, they must be its own."""

    def pause(self) -> None: ...
    def poll(self, seconds: float, most: int) -> Mapping[int, Messages]: ...

    def position(self, partition: int) -> int:
        """The offset after what was polled. Later polls also move it past transaction markers and
        aborted messages.
        """

    def close(self) -> None: ...


class Writer(Protocol):
    """A producer. After any failure it must be closed, and another made."""

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None: ...

    def flush(self) -> None:
        """Return only when every message sent has been stored."""

    def start(self) -> None:
        """Take the transactional id: fence its last holder, and end what that left open."""

    def begin(self) -> None: ...

    def commit(self, topic: str, offsets: Mapping[int, int], membership: Any) -> None:
        """Flush, and end the transaction. Without a membership it holds no offsets."""

    def close(self) -> None: ...


class Client(Protocol):
    """A connection to the brokers. Its calls fail only with the errors of failures.py."""

    def __init__(self, brokers: Sequence[str], settings: Settings) -> None: ...
    def topic(self, name: str) -> Topic | None: ...

    def config(self, topic: str) -> dict[str, str]:
        """The topic's settings, or nothing if this user may not see them."""

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        """Create the topic, unless it exists. False if this user may not."""

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]: ...

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """Past the last message written, even one whose transaction is still open."""

    def members(self, group: str) -> int: ...
    def reader(self, topic: str, group: str | None = None) -> Reader: ...
    def writer(self, transactional_id: str | None = None) -> Writer: ...
    def close(self) -> None: ...
