"""The client interface on kafka-python, with a guard against each way it can lose a message."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.admin import ConfigResource, OffsetSpec
from kafka.structs import MemberState, OffsetAndMetadata, TopicPartition

from stream_cred.consumers.client import Message, OutOfRangeError, SetbackError, Topic
from stream_cred.errors import BrokerError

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
_FORBIDDEN = (errors.AuthorizationError, errors.SaslAuthenticationFailedError)
_HOPELESS = (
    errors.MessageSizeTooLargeError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeoutError,
    errors.UnsupportedCodecError,
    errors.KafkaConfigurationError,
)
_UNFLUSHED = 50_000  # the producer has no bound of its own on memory


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except errors.OffsetOutOfRangeError as error:
        raise OutOfRangeError(str(error)) from None
    except _FORBIDDEN as error:
        raise BrokerError(
            f"Kafka refuses this user: {error}. Check its login and rights."
        ) from None
    except _HOPELESS as error:
        raise BrokerError(f"Kafka refuses the request: {error}.") from None
    except (errors.KafkaError, TimeoutError, ConnectionError) as error:  # fencing has no own class
        raise SetbackError(str(error) or type(error).__name__) from None


class KafkaPython:
    def __init__(self, brokers: Sequence[str], settings: Mapping[str, str]) -> None:
        self._settings, patience = settings, int(settings["request.timeout.ms"])
        self._common = {name: settings[key] for key, name in _NAMES.items() if key in settings} | {
            "bootstrap_servers": list(brokers),
            "request_timeout_ms": patience,
            "bootstrap_timeout_ms": patience,
            "reconnect_backoff_max_ms": 1000,
        }
        self._patience = patience / 1000
        with _translated():
            self._admin = KafkaAdminClient(**self._common)

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with _translated():
            return _within(self._patience, lambda: request(*arguments, **options))

    def topic(self, name: str) -> Topic | None:
        [found] = self._ask(self._admin.describe_topics, [name])
        error = errors.for_code(found["error_code"])
        if error is errors.UnknownTopicOrPartitionError:
            return None
        with _translated():
            if error is not errors.NoError:
                raise error(name)
        return Topic(name, len(found["partitions"]), str(found["topic_id"]))

    def config(self, topic: str) -> dict[str, str]:
        resources = [ConfigResource("TOPIC", topic)]
        found = self._ask(self._admin.describe_configs, resources, config_filter="all")
        return {name: entry["value"] for name, entry in found["topic"][topic].items()}

    def create(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> bool:
        wanted = {topic: {"num_partitions": partitions or -1, "configs": dict(config)}}
        [made] = self._ask(self._admin.create_topics, wanted, raise_errors=False)["topics"]
        error = errors.for_code(made["error_code"])
        if issubclass(error, errors.RetriableError):
            raise SetbackError(f"{topic} cannot be created yet: {error.__name__}")
        if error not in (errors.NoError, errors.TopicAlreadyExistsError):
            return False
        self._ask(self._admin.wait_for_topics, [topic])
        return True

    def _offsets(self, topic: str, partitions: Iterable[int], which: Any) -> dict[int, int]:
        wanted = {TopicPartition(topic, partition): which for partition in partitions}
        found = self._ask(self._admin.list_partition_offsets, wanted) if wanted else {}
        return {place.partition: answer.offset for place, answer in found.items()}

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.EARLIEST)

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.LATEST)

    def members(self, group: str) -> int:
        found = self._ask(self._admin.describe_groups, [group])[group]
        error = found["error"]  # which comes as text, beside an empty list of members
        if error and errors.GroupIdNotFoundError.__name__ not in error:
            kind = BrokerError if "Authorization" in error else SetbackError
            raise kind(f"Kafka does not list the workers of {group}: {error}")
        return len(found["members"])

    def reader(self, topic: str, group: str | None = None) -> "_Reader":
        session = int(self._settings["session.timeout.ms"])
        options = self._common | {
            "group_id": group,
            "enable_auto_commit": False,
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "auto_offset_reset": "none",
            "session_timeout_ms": session,
            "heartbeat_interval_ms": min(session // 4, 1000),
            "fetch_max_wait_ms": 100,
            "fetch_max_bytes": 2**24,
            "metrics_enabled": False,
        }
        with _translated():
            return _Reader(KafkaConsumer(**options), topic, group)

    def writer(self, largest: int, transactional_id: str | None = None) -> "_Writer":
        patience = int(self._settings["transaction.timeout.ms"])
        options = self._common | {
            "transactional_id": transactional_id,
            "transaction_timeout_ms": patience,
            "enable_idempotence": True,
            "acks": "all",
            "max_block_ms": self._common["request_timeout_ms"],
            "allow_auto_create_topics": False,
            "max_request_size": largest,
            "batch_size": 2**18,
            "linger_ms": 50,  # a flush does not wait for it
            "retry_backoff_ms": 20,
            "metrics_enabled": False,
        }
        with _translated():
            writer = _Writer(KafkaProducer(**options), patience / 1000)
        if transactional_id:
            writer.start()
        return writer

    def close(self) -> None:
        with contextlib.suppress(SetbackError):
            self._ask(self._admin.close)


class _Reader(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, consumer: Any, topic: str, group: str | None) -> None:
        self._consumer, self._topic, self._group = consumer, topic, group
        self._assigned: set[int] | None = None
        self.epoch = 0
        if group:
            consumer.subscribe([topic], listener=self)

    # These two run on the client's own thread, and must not block it.
    def on_partitions_revoked(self, revoked: Any) -> None:
        self._assigned = None
        self.epoch += 1

    def on_partitions_assigned(self, assigned: Any) -> None:
        for place in assigned:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # or the next poll would look for a committed offset
        self.epoch += 1
        self._assigned = {place.partition for place in assigned}

    def assign(self, offsets: Mapping[int, int]) -> None:
        self._consumer.assign([TopicPartition(self._topic, partition) for partition in offsets])
        self.resume(offsets)

    def assignment(self) -> set[int] | None:
        return self._assigned if self.membership() else None

    def membership(self) -> Any:
        found = self._consumer.group_metadata()
        # With generation -1 the broker would skip the check that fences a worker.
        return found if found.generation_id > 0 and found.state == MemberState.STABLE else None

    def resume(self, offsets: Mapping[int, int]) -> None:
        try:
            for partition, offset in offsets.items():
                self._consumer.seek(place := TopicPartition(self._topic, partition), offset)
                self._consumer.resume(place)
        except (ValueError, KeyError, errors.IllegalStateError):
            raise SetbackError("the partitions have moved") from None

    def pause(self) -> None:
        with contextlib.suppress(KeyError):  # they have just moved, and so are paused
            self._consumer.pause(*self._consumer.assignment())

    def poll(self, seconds: float, most: int) -> Mapping[int, Sequence[Message]]:
        if self._group and not self.membership():
            seconds = max(seconds, 1)  # short polls can start a rejoin again and again
        with _translated():
            found = self._consumer.poll(seconds * 1000, most)
        return {place.partition: messages for place, messages in found.items()}

    def position(self, partition: int) -> int:
        with _translated():
            return self._consumer.position(TopicPartition(self._topic, partition), 1000) or 0

    def close(self) -> None:
        with contextlib.suppress(SetbackError), _translated():
            _within(10, lambda: self._consumer.close(autocommit=False, timeout_ms=5000))


class _Writer:
    def __init__(self, producer: Any, patience: float) -> None:
        self._producer, self._patience = producer, patience
        self._pending: list[Any] = []
        self._open = False

    def start(self) -> None:
        try:
            with _translated():
                # This also ends any transaction that the id left open.
                _within(self._patience, self._producer.init_transactions)
        except BaseException:
            self.close()
            raise

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None:
        try:
            self._pending.append(self._producer.send(topic, value, key, headers, partition))
        except errors.KafkaError:
            with _translated():
                raise
        if len(self._pending) >= _UNFLUSHED:
            self.flush()

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        with _translated():
            self._producer.flush(self._patience)
            for future in pending:  # a flush, and even a commit, succeeds after a send has failed
                if not future.succeeded():
                    future.get(self._patience)

    def begin(self) -> None:
        with _translated():
            self._producer.begin_transaction()
        self._open = True

    def commit(self, topic: str, offsets: Mapping[int, int], membership: Any) -> None:
        def finish() -> None:
            if membership:
                places = {
                    TopicPartition(topic, p): OffsetAndMetadata(o) for p, o in offsets.items()
                }
                self._producer.send_offsets_to_transaction(places, membership)
            self._producer.commit_transaction()

        self.flush()
        with _translated():
            _within(self._patience, finish)
        self._open = False

    def close(self) -> None:
        if self._open:  # or readers would wait for the transaction to time out
            with contextlib.suppress(SetbackError, BrokerError), _translated():
                _within(2, self._producer.abort_transaction)
        # Its own close gives up before it stops its thread, if a message is still unsent.
        self._producer._sender.force_close()
        with contextlib.suppress(errors.KafkaError):
            self._producer.close(timeout=1)


def _within(seconds: float, call: Callable[[], Any]) -> Any:
    """Several of the client's calls have no time limit of their own."""
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result.result(seconds)
