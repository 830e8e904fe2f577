"""Check the settings of a worker's topics, and create those that are missing."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import (
    MAX_MESSAGE_BYTES,
    WRITE_BYTES,
    Client,
    Topic,
)
from stream_cred.errors import BrokerError, InputError, counted, quoted
from stream_cred.hints import Hint, Option
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")  # Kafka's rule
_LEAST_MESSAGE_LIMIT = 2 * WRITE_BYTES  # a topic must take a writer's whole batch
_UNLIMITED = "-1"
# The settings with which each topic is created.
_PREMIUMS = {"cleanup.policy": "compact"}
_REJECTS = {"cleanup.policy": "delete", "max.message.bytes": str(MAX_MESSAGE_BYTES)}
_LEDGER = {
    "cleanup.policy": "delete",
    "retention.ms": _UNLIMITED,
    "retention.bytes": _UNLIMITED,
    "max.message.bytes": str(MAX_MESSAGE_BYTES),
}


def check_name(kind: str, name: str) -> None:
    if not _NAME.fullmatch(name) or name in (".", ".."):
        raise InputError(
            f"The {kind} {quoted(name)} must be up to 249 letters, digits, dots, dashes or "
            "underscores, as it is part of a topic's name."
        )


def ledger_name(topic: str, group: str) -> str:
    return f"{topic}.{group}.ledger"


class Names(NamedTuple):
    """The names of a worker's topics. Only a group has a ledger."""

    events: tuple[str, ...]
    premiums: str
    rejects: str
    ledger: str | None

    @classmethod
    def of(
        cls,
        events: Sequence[str],
        group: str | None = None,
        premiums: str | None = None,
        rejects: str | None = None,
    ) -> "Names":
        """Check the names, and derive those that are not given from the first topic of events."""
        if not events:
            raise InputError(f"Give at least one {Option('topic')}.")
        for name in events:
            check_name("topic", name)
        if group is not None:
            check_name("group", group)
        first = events[0]
        names = cls(
            events=tuple(dict.fromkeys(events)),
            premiums=premiums or f"{first}.premiums",
            rejects=rejects or f"{first}.rejects",
            ledger=ledger_name(first, group) if group else None,
        )
        _check_distinct(names)
        return names


def _check_distinct(names: Names) -> None:
    all_names = [*names.events, names.premiums, names.rejects]
    if names.ledger:
        all_names.append(names.ledger)
    for name in all_names:
        check_name("topic", name)
        if all_names.count(name) > 1:
            advice = Hint(
                " Give {} and {} topics of their own.",
                Option("premiums_topic"),
                Option("rejects_topic"),
            )
            raise InputError(f"The topic {name} cannot serve two purposes.{advice}")


class Topics(NamedTuple):
    """A worker's topics, as the brokers last described them."""

    events: tuple[Topic, ...]
    premiums: Topic
    rejects: Topic
    largest_reject: int  # in bytes
    largest_batch: int = WRITE_BYTES  # that the topic of premiums takes, as far as can be seen

    @property
    def places(self) -> list[Place]:
        """Every partition of the topics of events."""
        return [place for topic in self.events for place in topic.places]


def prepare(client: Client, names: Names) -> Topics:
    """Check the topics of events, and make sure of the topics that the worker writes to."""
    events = tuple(_existing(client, name) for name in names.events)
    wanted = {names.premiums: _PREMIUMS, names.rejects: _REJECTS}
    if names.ledger:
        _check_alike(events)
        wanted[names.ledger] = _LEDGER
    premiums, rejects, *_ = _ensure_all(client, events[0].partitions, wanted)
    largest_reject = _check_rejects(client, rejects.name)
    largest_batch = _check_premiums(client, premiums.name)
    return Topics(events, premiums, rejects, largest_reject, largest_batch)


def _existing(client: Client, name: str) -> Topic:
    topic = client.topic(name)
    if topic is None:
        raise InputError(
            f"There is no topic {quoted(name)}. Check the name, or create it: "
            "stream-cred publish does so too."
        )
    check_not_compacted(client, name)
    return topic


def _check_alike(events: Sequence[Topic]) -> None:
    if len({topic.partitions for topic in events}) > 1:
        counts = " and ".join(f"{topic.name} has {topic.partitions}" for topic in events)
        raise InputError(
            f"A group needs its topics to have the same number of partitions, but {counts}. Make "
            f"them alike, or use one worker with {Option('store')}."
        )


def _check_rejects(client: Client, name: str) -> int:
    """Check the topic of rejects, and return the bytes of the largest message to send to it."""
    config = _config(client, name)
    largest = int(config["max.message.bytes"])
    if largest < _LEAST_MESSAGE_LIMIT or "compact" in config["cleanup.policy"]:
        raise InputError(
            f"The topic {name} needs cleanup.policy=delete, and max.message.bytes of "
            f"{_LEAST_MESSAGE_LIMIT} or more: a reject that it refused would stall a partition."
        )
    return min(largest, MAX_MESSAGE_BYTES)


def _check_premiums(client: Client, name: str) -> int:
    """Check the topic of premiums, and return the bytes of the largest batch to send to it."""
    config = client.config(name)
    if not config:
        log.warning("Cannot check that %s keeps its quotes. Allow DescribeConfigs on it.", name)
        return WRITE_BYTES
    is_limited = config["retention.ms"] != _UNLIMITED or config["retention.bytes"] != _UNLIMITED
    if is_limited and "delete" in config["cleanup.policy"]:
        raise InputError(
            f"The topic {name} lets messages expire, so a contract without claims would lose its "
            "quote. Set cleanup.policy=compact on it."
        )
    # Half of its limit, since a writer can go over the size that it is given.
    return min(int(config["max.message.bytes"]) // 2, WRITE_BYTES)


def check_not_compacted(client: Client, name: str) -> None:
    """Refuse a compacted topic of events. It passes if this user may not see its settings."""
    if "compact" in client.config(name).get("cleanup.policy", ""):
        raise InputError(
            f"The topic {name} is compacted, so Kafka would keep only the last event of each "
            "contract. Set cleanup.policy=delete on it."
        )


def prepare_ledger(client: Client, name: str, partitions: int) -> Topic:
    """Make sure of a group's ledger topic, and that it will keep every message."""
    ledger = ensure(client, name, partitions, _LEDGER)
    if ledger.replicas == 1:
        log.warning(
            "%s has one replica: lose that broker's disk, and the group's book is gone.", name
        )
    config = _config(client, ledger.name)
    for key, needed in _LEDGER.items():
        if key == "max.message.bytes":
            is_wrong = int(config[key]) < int(needed)
        else:
            is_wrong = config[key] != needed
        if is_wrong:
            raise InputError(
                f"The topic {ledger.name} has {key}={config[key]}, and needs {key}={needed}: it is "
                "the group's only record of its events, and must keep every one."
            )
    return ledger


def ensure(client: Client, name: str, partitions: int | None, config: Mapping[str, str]) -> Topic:
    """The topic, which is created if it is missing."""
    [topic] = _ensure_all(client, partitions, {name: config})
    return topic


def _ensure_all(
    client: Client, partitions: int | None, wanted: Mapping[str, Mapping[str, str]]
) -> list[Topic]:
    """Create the missing topics. If this user may not, raise one error that lists them all."""
    for name in wanted:
        check_name("topic", name)
    topics = []
    missing = []
    for name, config in wanted.items():
        topic = client.topic(name) or _create(client, name, partitions, config)
        if topic:
            topics.append(topic)
        else:
            missing.append(_describe(name, partitions, config))
    if missing:
        lines = "".join(f"\n  {description}" for description in missing)
        raise BrokerError(f"Kafka does not let this user create topics. Create:{lines}")
    return topics


def _create(
    client: Client, name: str, partitions: int | None, config: Mapping[str, str]
) -> Topic | None:
    """The new topic, or None if this user may not create it."""
    if not client.create(name, partitions, config):
        return None
    topic = client.topic(name)
    if topic is None:
        raise SetbackError(f"The new topic {name} is not ready yet.")
    return topic


def _describe(name: str, partitions: int | None, config: Mapping[str, str]) -> str:
    """A topic as an administrator must create it."""
    needs = [counted(partitions, "partition")] if partitions else []
    needs += [f"{key}={value}" for key, value in config.items()]
    if not needs:
        return name
    return f"{name} with {', '.join(needs)}"


def _config(client: Client, topic: str) -> dict[str, str]:
    config = client.config(topic)
    if not config:
        raise BrokerError(f"Cannot read the settings of {topic}. Allow DescribeConfigs on it.")
    return config
