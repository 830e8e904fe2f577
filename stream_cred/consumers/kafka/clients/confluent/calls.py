"""Calls to confluent-kafka that fail with this package's errors."""

import contextlib
from collections.abc import Iterator

from confluent_kafka import KafkaError, KafkaException

from stream_cred.consumers.kafka.clients.failures import (
    OutOfRangeError,
    SetbackError,
    request_refused,
    user_refused,
)
from stream_cred.errors import BrokerError

FORBIDDEN = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}
_HOPELESS = {
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError._NOT_IMPLEMENTED,  # such as a codec
    KafkaError._INVALID_ARG,  # a setting
}


def failure(error: KafkaError) -> BrokerError:
    code, words = error.code(), f"{error.name().lstrip('_')}: {error.str()}"
    if code == KafkaError._AUTO_OFFSET_RESET:
        return OutOfRangeError(words)
    if code in FORBIDDEN:
        return user_refused(words)
    return request_refused(words) if code in _HOPELESS else SetbackError(words)


@contextlib.contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise failure(error.args[0]) from None
