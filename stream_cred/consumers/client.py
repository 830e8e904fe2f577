"""The little that the worker needs of a Kafka client."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from stream_cred.errors import BrokerError


class SetbackError(BrokerError):
    """A failure that may pass: a broker is away, or the group has moved on without us."""


class OutOfRangeError(SetbackError):
    """A reader stands at an offset that its partition does not have."""


class Message(Protocol):
    key: bytes | None
    value: bytes | None
    offset: int
    timestamp: int  # milliseconds since 1970


class Topic(NamedTuple):
    name: str
    partitions: int
    id: str  # which changes if the topic is deleted and made again


class Reader(Protocol):
    """Reads committed messages of one topic. It never commits offsets, nor resets them."""

    epoch: int  # rises whenever the group gives or takes partitions

    def assign(self, offsets: Mapping[int, int]) -> None:
        """Read these partitions, outside any group."""

    def assignment(self) -> set[int] | None:
        """None unless the group is stable. Partitions come from it paused."""

    def membership(self) -> Any:
        """What lets the broker refuse a commit once the group has moved on. None if it has."""

    def resume(self, offsets: Mapping[int, int]) -> None: ...
    def pause(self) -> None: ...
    def poll(self, seconds: float, most: int) -> Mapping[int, Sequence[Message]]: ...
    def position(self, partition: int) -> int: ...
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

    def begin(self) -> None: ...

    def commit(self, topic: str, offsets: Mapping[int, int], membership: Any) -> None:
        """Flush, and end the transaction. Without a membership it holds no offsets."""

    def close(self) -> None: ...


class Client(Protocol):
    def topic(self, name: str) -> Topic | None: ...
    def config(self, topic: str) -> dict[str, str]: ...

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        """False if this user may not. A topic that exists is no failure."""

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]: ...

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """Past the last message written, even one whose transaction is still open."""

    def members(self, group: str) -> int: ...
    def reader(self, topic: str, group: str | None = None) -> Reader: ...
    def writer(self, largest: int, transactional_id: str | None = None) -> Writer: ...
    def close(self) -> None: ...
