"""The little that the worker needs of a Kafka client."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.messages.raw import Messages

LARGEST = 2**22  # bytes of a message that is written
WRITE_BYTES = 2**18  # of the messages that go to a partition together
FETCH_BYTES = 2**24  # of one answer to a reader


class Topic(NamedTuple):
    name: str
    partitions: int
    id: str  # a UUID in hexadecimal, which changes if the topic is deleted and made again


class Reader(Protocol):
    """Reads committed messages of one topic. It never commits offsets, nor resets them."""

    epoch: int  # rises whenever the group gives or takes partitions

    def assignment(self) -> set[int] | None:
        """None unless the group is stable. Partitions come from it paused."""

    def membership(self) -> Any:
        """What lets the broker refuse a commit once the group has moved on. None if it has."""

    def resume(self, offsets: Mapping[int, int]) -> None:
        """Read these partitions from these offsets. In a group, they must be its own."""

    def pause(self) -> None: ...
    def poll(self, seconds: float, most: int) -> Mapping[int, Messages]: ...

    def position(self, partition: int) -> int:
        """Past what was polled, and in time past any markers and aborted messages after it."""

    def close(self) -> None: ...


class Writer(Protocol):
    """After any failure it must be closed, and another made."""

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
    """It fails only with the errors of `failures`."""

    def __init__(self, brokers: Sequence[str], settings: Settings) -> None: ...
    def topic(self, name: str) -> Topic | None: ...

    def config(self, topic: str) -> dict[str, str]:
        """Empty if this user may not see it."""

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        """False if this user may not. A topic that exists is no failure."""

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]: ...

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """Past the last message written, even one whose transaction is still open."""

    def members(self, group: str) -> int: ...
    def reader(self, topic: str, group: str | None = None) -> Reader: ...
    def writer(self, transactional_id: str | None = None) -> Writer: ...
    def close(self) -> None: ...
