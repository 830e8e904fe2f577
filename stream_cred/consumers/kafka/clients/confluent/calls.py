"""Translate confluent-kafka's errors into this package's."""

import contextlib
from collections.abc import Iterator

from confluent_kafka import KafkaError, KafkaException

from stream_cred.consumers.kafka.clients.failures import (
    OutOfRangeError,
    SetbackError,
    TooLargeError,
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
_PERMANENT = {  # a retry cannot help
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError._NOT_IMPLEMENTED,  # noqa: SLF001 (such as a codec)
    KafkaError._INVALID_ARG,  # noqa: SLF001 (a setting)
}


def failure(error: KafkaError) -> BrokerError:
    code = error.code()
    words = f"{error.name().lstrip('_')}: {error.str()}"
    if code == KafkaError._AUTO_OFFSET_RESET:  # noqa: SLF001
        return OutOfRangeError(words)
    if code == KafkaError.MSG_SIZE_TOO_LARGE:
        return TooLargeError(words)
    if code in FORBIDDEN:
        return user_refused(words)
    if code in _PERMANENT:
        return request_refused(words)
    return SetbackError(words)


@contextlib.contextmanager
def translated_errors() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise failure(error.args[0]) from None
