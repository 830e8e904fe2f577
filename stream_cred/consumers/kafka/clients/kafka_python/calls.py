"""Give calls to kafka-python a time limit, and translate their errors into this package's."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

from kafka import errors
from kafka.net.compat import KafkaNetClient

from stream_cred.consumers.kafka.clients.failures import (
    Cause,
    Diagnosis,
    OutOfRangeError,
    SetbackError,
    UnreachableError,
    request_refused,
    user_refused,
)

_FORBIDDEN = (errors.AuthorizationError, errors.SaslAuthenticationFailedError)
_PERMANENT = (  # a retry cannot help
    errors.MessageSizeTooLargeError,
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
    except _FORBIDDEN as error:
        raise user_refused(error) from None
    except _PERMANENT as error:
        raise request_refused(error) from None
    except (errors.KafkaError, TimeoutError, ConnectionError) as error:  # fencing has no own class
        raise SetbackError(str(error) or type(error).__name__) from None


def call_with_timeout(seconds: float, call: Callable[[], Any]) -> Any:
    """Wait this long for a call, on another thread. Several have no time limit of their own."""
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result.result(seconds)


def construct(kind: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Make a consumer, producer or admin client. If it cannot connect, close its network thread,
    which the library would leave running.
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

    logging.getLogger("kafka").addHandler(listener := Listener(logging.WARNING))
    try:
        yield
    except SetbackError:
        raise UnreachableError(diagnosis.cause.value) from None
    finally:
        logging.getLogger("kafka").removeHandler(listener)
