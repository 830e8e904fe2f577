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
from stream_cred.consumers.kafka.clients.settings import CONNECTION, Settings, seconds_of
from stream_cred.consumers.kafka.clients.tokens import Tokens
from stream_cred.errors import BrokerError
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
_LONGEST_SOCKET_TIMEOUT_MS = 300_000  # that the library takes
_GRACE = 5  # seconds beyond its own timeout, after which the library is no longer waited for
_CREATION_POLL = 0.05  # seconds between looks for a new topic
_BROKERS_CHOICE = -1  # as a new topic's number of partitions


def _common(brokers: Sequence[str], settings: Settings, tokens: Tokens | None) -> dict[str, Any]:
    """The options that the admin client, readers and writers share."""
    # The timeouts are left out, since each kind of client takes its own.
    keys = [key for key in settings if key in CONNECTION and not key.endswith(".ms")]
    options: dict[str, Any] = {key: settings[key] for key in keys}
    if tokens:  # the library fetches and renews its own
        oauth_keys = [key for key in settings if key.startswith(("sasl.oauthbearer", "https"))]
        options |= {key: settings[key] for key in oauth_keys}
        options["sasl.oauthbearer.method"] = "oidc"
    if "ssl.certificate.location" in options:  # that file may hold the key too
        options.setdefault("ssl.key.location", options["ssl.certificate.location"])
    system = ssl.get_default_verify_paths()  # the library's own OpenSSL may not find them
    trusted = system.cafile or system.capath
    if trusted and "SSL" in options["security.protocol"]:
        options.setdefault("ssl.ca.location", trusted)
    return options | {
        "bootstrap.servers": ",".join(brokers),
        "socket.timeout.ms": min(int(settings["request.timeout.ms"]), _LONGEST_SOCKET_TIMEOUT_MS),
        "reconnect.backoff.max.ms": 1000,
        "retry.backoff.ms": 20,
        "allow.auto.create.topics": False,
        "enable.metrics.push": False,
        "log_level": 0,  # it writes straight to standard error, and might quote a login
    }


def _hexadecimal(topic_id: Any) -> str:
    """A topic's id as kafka-python writes it, so that a book can go on with either library."""
    high = topic_id.get_most_significant_bits() % 2**64  # each half comes with a sign
    low = topic_id.get_least_significant_bits() % 2**64
    return str(uuid.UUID(int=(high << 64) | low))


class Confluent:
    def __init__(self, brokers: Sequence[str], settings: Settings, tokens: Tokens | None) -> None:
        self._settings = settings
        self._common = _common(brokers, settings, tokens)
        self._timeout = seconds_of(settings, "request.timeout.ms")
        diagnosis = Diagnosis(_SIGNS)
        self._diagnosis = diagnosis
        reports: dict[str, Any] = {"error_cb": lambda error: diagnosis.note(error.str())}
        with translated_errors():
            self._admin = AdminClient(self._common | reports)
        try:
            answer = self._admin.describe_cluster(request_timeout=self._timeout)
            self._await_error(answer)
            answer.result()
        except (KafkaException, SetbackError):
            self._admin.poll(0)  # which hands its reports to the diagnosis
            self.close()
            raise UnreachableError(diagnosis.cause.value) from None

    def _await_error(self, answer: Any) -> Any:
        """Wait for a request's answer. Returns its KafkaError, or None if it succeeded."""
        try:
            exception = answer.exception(self._timeout + _GRACE)
        except TimeoutError:
            raise SetbackError("the brokers do not answer") from None
        return exception.args[0] if exception else None

    def _ask(
        self, request: Callable[..., Any], about: Any, allowed: Collection[int] = (), **options: Any
    ) -> dict[Any, Any]:
        """Make an admin request, and return the answer for each subject.

        The answer is None where the request failed with one of the `allowed` error codes.
        """
        self._admin.poll(0)  # reports of failed connections pile up until they are taken
        self._diagnosis.cause = Cause.UNKNOWN
        answers = {}
        for subject, future in request(about, request_timeout=self._timeout, **options).items():
            error = self._await_error(future)
            if error is None:
                answers[subject] = future.result()
            elif error.code() in allowed:
                answers[subject] = None
            else:
                raise self._explain(error)
        return answers

    def _explain(self, error: KafkaError) -> BrokerError:
        """A refused login shows only in the library's reports, and the request just times out."""
        self._admin.poll(0)
        if self._diagnosis.cause is Cause.LOGIN:
            return user_refused("its login is no longer accepted")
        return failure(error)

    def topic(self, name: str) -> Topic | None:
        unknown = [KafkaError.UNKNOWN_TOPIC_OR_PART]
        found = self._ask(self._admin.describe_topics, TopicCollection([name]), unknown)[name]
        if found is None:
            return None
        replicas = min((len(partition.replicas) for partition in found.partitions), default=1)
        return Topic(name, len(found.partitions), _hexadecimal(found.topic_id), replicas)

    def config(self, topic: str) -> dict[str, str]:
        resource = ConfigResource("topic", topic)
        [found] = self._ask(self._admin.describe_configs, [resource], FORBIDDEN).values()
        return {name: entry.value for name, entry in (found or {}).items()}

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        wanted = NewTopic(topic, partitions or _BROKERS_CHOICE, config=dict(config))
        made = self._admin.create_topics([wanted], request_timeout=self._timeout)[topic]
        error = self._await_error(made)
        if error is not None:
            if error.code() in _DECLINED:
                return False
            if error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise SetbackError(f"{topic} cannot be created yet: {error.name()}")
        deadline = time.monotonic() + self._timeout
        while self.topic(topic) is None and time.monotonic() < deadline:
            time.sleep(_CREATION_POLL)  # the brokers hear of it after the controller has answered
        return True

    def _offsets(self, places: Iterable[Place], which: Any) -> dict[Place, int]:
        wanted = {TopicPartition(*place): which for place in places}
        if not wanted:
            return {}
        level = IsolationLevel.READ_UNCOMMITTED
        found = self._ask(self._admin.list_offsets, wanted, isolation_level=level)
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
