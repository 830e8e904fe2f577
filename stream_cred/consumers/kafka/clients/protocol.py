"""The interface through which the worker uses a Kafka library."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.consumers.kafka.clients.tokens import Tokens
from stream_cred.messages.raw import Messages, Place

MAX_MESSAGE_BYTES = 2**22  # the largest message that is written
WRITE_BYTES = 2**18  # the usual size of a batch of messages sent to one partition
FETCH_BYTES = 2**24  # the most that a reader fetches at once


class Topic(NamedTuple):
    name: str
    partitions: int
    id: str  # a UUID in hexadecimal, which changes if the topic is deleted and made again
    replicas: int = 1

    @property
    def places(self) -> list[Place]:
        return [Place(self.name, partition) for partition in range(self.partitions)]


class Reader(Protocol):
    """Reads committed messages. It never commits offsets, nor resets them."""

    epoch: int  # rises whenever the group gives or takes partitions

    def assignment(self) -> set[Place] | None:
        """This member's partitions, or None unless the group is stable. They start paused."""

    def membership(self) -> Any:
        """The group's metadata, by which the broker refuses a commit after a rebalance.

        It is None while this reader is not a member of a stable group.
        """

    def resume(self, offsets: Mapping[Place, int]) -> None:
        """Read these partitions from these offsets. In a group, they must be its own."""

    def pause(self) -> None: ...
    def poll(self, seconds: float, most: int) -> Mapping[Place, Messages]: ...

    def position(self, place: Place) -> int:
        """The offset after what was polled.

        Later polls also move it past transaction markers and aborted messages.
        """

    def close(self) -> None: ...


class Writer(Protocol):
    """A producer. After any failure it must be closed, and another made."""

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None: ...

    def flush(self) -> None:
        """Return only when every message sent has been stored."""

    def start(self) -> None:
        """Take the transactional id: fence its last holder, and end what that left open."""

    def begin(self) -> None: ...

    def commit(self, offsets: Mapping[Place, int], membership: Any) -> None:
        """Flush, and end the transaction. Without a membership it holds no offsets."""

    def close(self) -> None: ...


class Client(Protocol):
    """A connection to the brokers. Its calls fail only with the errors of failures.py."""

    def __init__(
        self, brokers: Sequence[str], settings: Settings, tokens: Tokens | None
    ) -> None: ...
    def topic(self, name: str) -> Topic | None: ...

    def config(self, topic: str) -> dict[str, str]:
        """The topic's settings, or nothing if this user may not see them."""

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        """Create the topic, unless it exists. False if this user may not."""

    def first_offsets(self, places: Iterable[Place]) -> dict[Place, int]: ...

    def end_offsets(self, places: Iterable[Place]) -> dict[Place, int]:
        """Past the last message written, even one whose transaction is still open."""

    def members(self, group: str) -> int: ...

    def reader(self, group: str | None = None, topics: Sequence[str] = ()) -> Reader:
        """A reader that joins this group for these topics, or else reads what it is told to."""

    def writer(
        self, transactional_id: str | None = None, batch_bytes: int = WRITE_BYTES
    ) -> Writer: ...
    def close(self) -> None: ...
