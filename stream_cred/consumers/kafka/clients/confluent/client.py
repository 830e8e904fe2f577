"""Topics, offsets and groups through confluent-kafka."""

import ssl
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from stream_cred.consumers.kafka.clients.confluent.calls import (
    FORBIDDEN,
    failure,
    translated_errors,
)
from stream_cred.consumers.kafka.clients.confluent.reader import Reader
from stream_cred.consumers.kafka.clients.confluent.writer import Writer
from stream_cred.consumers.kafka.clients.failures import (
    Cause,
    Diagnosis,
    SetbackError,
    UnreachableError,
    user_refused,
)
from stream_cred.consumers.kafka.clients.protocol import WRITE_BYTES, Topic
from stream_cred.consumers.kafka.clients.settings import CONNECTION, Settings
from stream_cred.consumers.kafka.clients.tokens import Tokens
from stream_cred.messages.raw import Place

_SIGNS = {
    "certificate verify failed": Cause.CERTIFICATE,
    "Unsupported SASL mechanism": Cause.MECHANISM,
    "Authentication failed": Cause.LOGIN,
    "Disconnected": Cause.HUNG_UP,
    " alert ": Cause.HUNG_UP,
}
_DECLINED = {  # refusals to create a topic, which a retry cannot help
    *FORBIDDEN,
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_PARTITIONS,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.TOPIC_EXCEPTION,
}


def _common(brokers: Sequence[str], settings: Settings, tokens: Tokens | None) -> dict[str, Any]:
    """The options that the admin client, readers and writers share."""
    options: dict[str, Any] = {
        key: value
        for key, value in settings.items()
        if key in CONNECTION and not key.endswith(".ms")
    }
    if tokens:  # it fetches and renews its own
        options |= {
            k: v for k, v in settings.items() if k.startswith(("sasl.oauthbearer", "https"))
        }
        options["sasl.oauthbearer.method"] = "oidc"
    if "ssl.certificate.location" in options:  # that file may hold the key too
        options.setdefault("ssl.key.location", options["ssl.certificate.location"])
    system = ssl.get_default_verify_paths()  # the library's own OpenSSL may not find them
    if "SSL" in options["security.protocol"] and (trusted := system.cafile or system.capath):
        options.setdefault("ssl.ca.location", trusted)
    return options | {
        "bootstrap.servers": ",".join(brokers),
        "socket.timeout.ms": min(int(settings["request.timeout.ms"]), 300_000),
        "reconnect.backoff.max.ms": 1000,
        "retry.backoff.ms": 20,
        "allow.auto.create.topics": False,
        "enable.metrics.push": False,
        "log_level": 0,  # it writes straight to standard error, and might quote a login
    }


class Confluent:
    def __init__(self, brokers: Sequence[str], settings: Settings, tokens: Tokens | None) -> None:
        self._settings, self._common = settings, _common(brokers, settings, tokens)
        self._timeout = int(settings["request.timeout.ms"]) / 1000
        self._diagnosis = diagnosis = Diagnosis(_SIGNS)
        reports: dict[str, Any] = {"error_cb": lambda error: diagnosis.note(error.str())}
        with translated_errors():
            self._admin = AdminClient(self._common | reports)
        try:
            self._failure_of(answer := self._admin.describe_cluster(request_timeout=self._timeout))
            answer.result()
        except (KafkaException, SetbackError):
            self._admin.poll(0)
            self.close()
            raise UnreachableError(diagnosis.cause.value) from None

    def _failure_of(self, answer: Any) -> Any:
        try:
            return answer.exception(self._timeout + 5)
        except TimeoutError:
            raise SetbackError("the brokers do not answer") from None

    def _ask(
        self, request: Callable[..., Any], about: Any, allowed: Collection[int] = (), **options: Any
    ) -> dict[Any, Any]:
        """Make an admin request, and return the answer for each subject. The answer is None where
        the request failed with one of the `allowed` error codes.
        """
        self._admin.poll(0)  # reports of failed connections pile up until they are taken
        self._diagnosis.cause, answers = Cause.UNKNOWN, {}
        for subject, future in request(about, request_timeout=self._timeout, **options).items():
            if (error := self._failure_of(future)) and error.args[0].code() not in allowed:
                self._admin.poll(0)
                if self._diagnosis.cause is Cause.LOGIN:
                    raise user_refused("its login is no longer accepted")
                raise failure(error.args[0])
            answers[subject] = None if error else future.result()
        return answers

    def topic(self, name: str) -> Topic | None:
        unknown = [KafkaError.UNKNOWN_TOPIC_OR_PART]
        found = self._ask(self._admin.describe_topics, TopicCollection([name]), unknown)[name]
        if found is None:
            return None
        high = found.topic_id.get_most_significant_bits() % 2**64
        low = found.topic_id.get_least_significant_bits() % 2**64
        replicas = min((len(each.replicas) for each in found.partitions), default=1)
        return Topic(name, len(found.partitions), str(uuid.UUID(int=high << 64 | low)), replicas)

    def config(self, topic: str) -> dict[str, str]:
        resource = ConfigResource("topic", topic)
        [found] = self._ask(self._admin.describe_configs, [resource], FORBIDDEN).values()
        return {name: entry.value for name, entry in (found or {}).items()}

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        wanted = NewTopic(topic, partitions or -1, config=dict(config))
        made = self._admin.create_topics([wanted], request_timeout=self._timeout)[topic]
        if error := self._failure_of(made):
            if (code := error.args[0].code()) in _DECLINED:
                return False
            if code != KafkaError.TOPIC_ALREADY_EXISTS:
                raise SetbackError(f"{topic} cannot be created yet: {error.args[0].name()}")
        deadline = time.monotonic() + self._timeout
        while self.topic(topic) is None and time.monotonic() < deadline:
            time.sleep(0.05)  # the brokers hear of it after the controller has answered
        return True

    def _offsets(self, places: Iterable[Place], which: Any) -> dict[Place, int]:
        wanted = {TopicPartition(*place): which for place in places}
        level = IsolationLevel.READ_UNCOMMITTED
        found = self._ask(self._admin.list_offsets, wanted, isolation_level=level) if wanted else {}
        return {Place(at.topic, at.partition): answer.offset for at, answer in found.items()}

    def first_offsets(self, places: Iterable[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.earliest())

    def end_offsets(self, places: Iterable[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.latest())

    def members(self, group: str) -> int:
        unknown = [KafkaError.GROUP_ID_NOT_FOUND]
        found = self._ask(self._admin.describe_consumer_groups, [group], unknown)[group]
        return len(found.members) if found else 0

    def reader(self, group: str | None = None, topics: Sequence[str] = ()) -> Reader:
        return Reader(self._common, self._settings, group, topics)

    def writer(self, transactional_id: str | None = None, batch_bytes: int = WRITE_BYTES) -> Writer:
        return Writer(self._common, self._settings, transactional_id, batch_bytes)

    def close(self) -> None:
        del self._admin  # its threads end with the last reference
