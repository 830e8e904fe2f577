"""Topics, offsets and groups through kafka-python."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource, OffsetSpec
from kafka.structs import TopicPartition

from stream_cred.consumers.kafka.clients.bounded import call_with_timeout
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.kafka_python.calls import (
    TokenProvider,
    construct,
    diagnosed_failures,
    translated_errors,
)
from stream_cred.consumers.kafka.clients.kafka_python.reader import Reader
from stream_cred.consumers.kafka.clients.kafka_python.writer import Writer
from stream_cred.consumers.kafka.clients.protocol import WRITE_BYTES, Topic
from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.consumers.kafka.clients.tokens import Tokens
from stream_cred.errors import BrokerError
from stream_cred.messages.raw import Place

# The library's name for each setting that it takes as it is.
_NAMES = {
    "client.id": "client_id",
    "security.protocol": "security_protocol",
    "sasl.mechanism": "sasl_mechanism",
    "sasl.username": "sasl_plain_username",
    "sasl.password": "sasl_plain_password",
    "ssl.ca.location": "ssl_cafile",
    "ssl.certificate.location": "ssl_certfile",
    "ssl.key.location": "ssl_keyfile",
    "ssl.key.password": "ssl_password",
}
_IDLE_MS = 540_000  # the library's default, after which it closes an unused connection
_BROKERS_CHOICE = -1  # as a new topic's number of partitions


class KafkaPython:
    def __init__(self, brokers: Sequence[str], settings: Settings, tokens: Tokens | None) -> None:
        self._settings = settings
        timeout_ms = int(settings["request.timeout.ms"])
        # The options that the admin client, readers and writers share.
        self._common: dict[str, Any] = {
            "bootstrap_servers": list(brokers),
            "request_timeout_ms": timeout_ms,
            "bootstrap_timeout_ms": timeout_ms,
            "reconnect_backoff_max_ms": 1000,
            "connections_max_idle_ms": _IDLE_MS + timeout_ms,  # it must exceed a request's time
        }
        self._common |= {name: settings[key] for key, name in _NAMES.items() if key in settings}
        if tokens:
            self._common["sasl_oauth_token_provider"] = TokenProvider(tokens)
        self._timeout = timeout_ms / 1000
        with diagnosed_failures():
            self._admin = construct(KafkaAdminClient, self._common)

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with translated_errors():
            return call_with_timeout(self._timeout, lambda: request(*arguments, **options))

    def topic(self, name: str) -> Topic | None:
        [found] = self._ask(self._admin.describe_topics, [name])
        error = errors.for_code(found["error_code"])
        if error is errors.UnknownTopicOrPartitionError:
            return None
        with translated_errors():
            if error is not errors.NoError:
                raise error(name)
        partitions = found["partitions"]
        replicas = min((len(partition["replica_nodes"]) for partition in partitions), default=1)
        return Topic(name, len(partitions), str(found["topic_id"]), replicas)

    def config(self, topic: str) -> dict[str, str]:
        resources = [ConfigResource("TOPIC", topic)]
        found = self._ask(self._admin.describe_configs, resources, config_filter="all")
        return {name: entry["value"] for name, entry in found["topic"][topic].items()}

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        wanted = {topic: {"num_partitions": partitions or _BROKERS_CHOICE, "configs": dict(config)}}
        [made] = self._ask(self._admin.create_topics, wanted, raise_errors=False)["topics"]
        error = errors.for_code(made["error_code"])
        if issubclass(error, errors.RetriableError):
            raise SetbackError(f"{topic} cannot be created yet: {error.__name__}")
        if error not in (errors.NoError, errors.TopicAlreadyExistsError):
            return False
        self._ask(self._admin.wait_for_topics, [topic])
        return True

    def _offsets(self, places: Iterable[Place], which: Any) -> dict[Place, int]:
        wanted = {TopicPartition(*place): which for place in places}
        if not wanted:
            return {}
        found = self._ask(self._admin.list_partition_offsets, wanted)
        return {Place(at.topic, at.partition): answer.offset for at, answer in found.items()}

    def first_offsets(self, places: Iterable[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.EARLIEST)

    def end_offsets(self, places: Iterable[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.LATEST)

    def members(self, group: str) -> int:
        found = self._ask(self._admin.describe_groups, [group])[group]
        error = found["error"]  # which comes as text, beside an empty list of members
        if error and errors.GroupIdNotFoundError.__name__ not in error:
            message = f"Kafka does not list the workers of {group}: {error}"
            if "Authorization" in error:
                raise BrokerError(message)
            raise SetbackError(message)
        return len(found["members"])

    def reader(self, group: str | None = None, topics: Sequence[str] = ()) -> Reader:
        return Reader(self._common, self._settings, group, topics)

    def writer(self, transactional_id: str | None = None, batch_bytes: int = WRITE_BYTES) -> Writer:
        return Writer(self._common, self._settings, transactional_id, batch_bytes)

    def close(self) -> None:
        with contextlib.suppress(SetbackError):
            self._ask(self._admin.close)
