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
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
_SIZE = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
_LEAST_MESSAGE_LIMIT = 2 * WRITE_BYTES  # a topic must take a writer's whole batch
_COMPACT = {"cleanup.policy": "compact"}
_REJECTS = {"cleanup.policy": "delete", **_SIZE}
_LEDGER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1", **_SIZE}


def check_name(kind: str, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise InputError(
            f"The {kind} {quoted(name)} must be up to 249 letters, digits, dots, dashes or "
            "underscores, as it is part of a topic's name."
        )


def ledger_name(topic: str, group: str) -> str:
    return f"{topic}.{group}.ledger"


class Names(NamedTuple):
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
        """The first topic of events names the others."""
        if not events:
            raise InputError("Give at least one --topic.")
        for name in events:
            check_name("topic", name)
        if group is not None:
            check_name("group", group)
        first = events[0]
        outputs = premiums or f"{first}.premiums", rejects or f"{first}.rejects"
        names = cls((*dict.fromkeys(events),), *outputs, group and ledger_name(first, group))
        every = [*names.events, *filter(None, names[1:])]
        for name in every:
            check_name("topic", name)
            if every.count(name) > 1:
                raise InputError(
                    f"The topic {name} cannot serve two purposes. Give --premiums-topic and "
                    "--rejects-topic topics of their own."
                )
        return names


class Topics(NamedTuple):
    events: tuple[Topic, ...]
    premiums: Topic
    rejects: Topic
    largest_reject: int  # in bytes
    largest_batch: int = WRITE_BYTES  # that the topic of premiums takes, as far as can be seen

    @property
    def places(self) -> list[Place]:
        return [place for topic in self.events for place in topic.places]


def prepare(client: Client, names: Names) -> Topics:
    """Check the topics of events, and make sure of the topics that the worker writes to."""
    events = tuple(_existing(client, name) for name in names.events)
    wanted = {names.premiums: _COMPACT, names.rejects: _REJECTS}
    if names.ledger:
        _check_alike(events)
        wanted[names.ledger] = _LEDGER
    premiums, rejects, *_ = _ensure_all(client, events[0].partitions, wanted)
    config = _config(client, rejects.name)
    largest = int(config["max.message.bytes"])
    if largest < _LEAST_MESSAGE_LIMIT or "compact" in config["cleanup.policy"]:
        raise InputError(
            f"The topic {rejects.name} needs cleanup.policy=delete, and max.message.bytes of "
            f"{_LEAST_MESSAGE_LIMIT} or more: a reject that it refused would stall a partition."
        )
    batch = _check_premiums(client, premiums.name)
    return Topics(events, premiums, rejects, min(largest, MAX_MESSAGE_BYTES), batch)


def _existing(client: Client, name: str) -> Topic:
    if (topic := client.topic(name)) is None:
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
            "them alike, or use one worker with --store."
        )


def _check_premiums(client: Client, name: str) -> int:
    """Returns the size of batch that the topic takes."""
    if not (config := client.config(name)):
        log.warning("Cannot check that %s keeps its quotes. Allow DescribeConfigs on it.", name)
        return WRITE_BYTES
    is_limited = (config["retention.ms"], config["retention.bytes"]) != ("-1", "-1")
    if is_limited and "delete" in config["cleanup.policy"]:
        raise InputError(
            f"The topic {name} lets messages expire, so a contract without claims would lose its "
            "quote. Set cleanup.policy=compact on it."
        )
    return min(int(config["max.message.bytes"]) // 2, WRITE_BYTES)


def check_not_compacted(client: Client, name: str) -> None:
    """It passes if this user may not see the topic's settings."""
    if "compact" in client.config(name).get("cleanup.policy", ""):
        raise InputError(
            f"The topic {name} is compacted, so Kafka would keep only the last event of each "
            "contract. Set cleanup.policy=delete on it."
        )


def prepare_ledger(client: Client, name: str, partitions: int) -> Topic:
    ledger = ensure(client, name, partitions, _LEDGER)
    if ledger.replicas == 1:
        log.warning(
            "%s has one replica: lose that broker's disk, and the group's book is gone.", name
        )
    config = _config(client, ledger.name)
    for key, needed in _LEDGER.items():
        if int(config[key]) < MAX_MESSAGE_BYTES if key in _SIZE else config[key] != needed:
            raise InputError(
                f"The topic {ledger.name} has {key}={config[key]}, and needs {key}={needed}: it is "
                "the group's only record of its events, and must keep every one."
            )
    return ledger


def ensure(client: Client, name: str, partitions: int | None, config: Mapping[str, str]) -> Topic:
    return _ensure_all(client, partitions, {name: config})[0]


def _ensure_all(
    client: Client, partitions: int | None, wanted: Mapping[str, Mapping[str, str]]
) -> list[Topic]:
    """Create the missing topics. If this user may not, raise one error that lists them all."""
    for name in wanted:
        check_name("topic", name)
    topics, missing = [], []
    for name, config in wanted.items():
        if (topic := client.topic(name)) is None and client.create(name, partitions, config):
            topic = client.topic(name)
            if topic is None:
                raise SetbackError(f"The new topic {name} is not ready yet.")
        if topic:
            topics.append(topic)
        else:
            needs = [counted(partitions, "partition")] if partitions else []
            needs += [f"{key}={value}" for key, value in config.items()]
            missing.append(f"\n  {name}{' with ' * bool(needs)}{', '.join(needs)}")
    if missing:
        raise BrokerError(f"Kafka does not let this user create topics. Create:{''.join(missing)}")
    return topics


def _config(client: Client, topic: str) -> dict[str, str]:
    if not (config := client.config(topic)):
        raise BrokerError(f"Cannot read the settings of {topic}. Allow DescribeConfigs on it.")
    return config
