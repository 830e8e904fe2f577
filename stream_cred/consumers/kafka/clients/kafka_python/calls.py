"""Make kafka-python's objects, and translate their errors into this package's."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from kafka import errors
from kafka.net.compat import KafkaNetClient
from kafka.net.sasl.oauth import AbstractTokenProvider

from stream_cred.consumers.kafka.clients.failures import (
    Cause,
    Diagnosis,
    OutOfRangeError,
    SetbackError,
    TooLargeError,
    UnreachableError,
    request_refused,
    user_refused,
)
from stream_cred.consumers.kafka.clients.tokens import Tokens
from stream_cred.errors import BrokerError

_FORBIDDEN = (errors.AuthorizationError, errors.SaslAuthenticationFailedError)
_PERMANENT = (  # a retry cannot help
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeoutError,
    errors.UnsupportedCodecError,
    errors.KafkaConfigurationError,
)
_SIGNS = {
    "CERTIFICATE_VERIFY": Cause.CERTIFICATE,
    "SaslMechanism": Cause.MECHANISM,
    "SaslAuthenticationFailed": Cause.LOGIN,
    "socket disconnected": Cause.HUNG_UP,  # a reason that comes with the hang-up is lost
    "_ALERT_": Cause.HUNG_UP,
}


@contextlib.contextmanager
def translated_errors() -> Iterator[None]:
    try:
        yield
    except errors.OffsetOutOfRangeError as error:
        raise OutOfRangeError(str(error)) from None
    except errors.MessageSizeTooLargeError as error:
        raise TooLargeError(str(error)) from None
    except _FORBIDDEN as error:
        raise user_refused(error) from None
    except _PERMANENT as error:
        raise request_refused(error) from None
    except (errors.KafkaError, TimeoutError, ConnectionError) as error:  # fencing has no own class
        raise SetbackError(str(error) or type(error).__name__) from None


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens

    def token(self) -> str:
        try:
            return self._tokens.current()
        except BrokerError as error:  # only this connection is to fail, and be tried again
            raise errors.KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions


def construct(kind: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Make a consumer, producer or admin client.

    If it cannot connect, close its network thread, which the library would leave running.
    """
    with translated_errors(), contextlib.ExitStack() as on_failure:

        def network(**configs: Any) -> Any:
            return on_failure.enter_context(contextlib.closing(KafkaNetClient(**configs)))

        made = kind(**options, kafka_client=network)
        on_failure.pop_all()
        return made


@contextlib.contextmanager
def diagnosed_failures() -> Iterator[None]:
    """Say why no broker was reached, which only the library's log tells."""
    diagnosis = Diagnosis(_SIGNS)

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            for argument in record.args or ():
                if isinstance(argument, Exception):
                    diagnosis.note(repr(argument))

    listener = Listener(logging.WARNING)
    logging.getLogger("kafka").addHandler(listener)
    try:
        yield
    except SetbackError:
        raise UnreachableError(diagnosis.cause.value) from None
    finally:
        logging.getLogger("kafka").removeHandler(listener)
