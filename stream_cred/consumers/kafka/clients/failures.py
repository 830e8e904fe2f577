"""How Kafka can fail, in words that are the same for every client library."""

from enum import Enum

from stream_cred.errors import BrokerError


class SetbackError(BrokerError):
    """A failure that may pass: a broker is down, or the group has rebalanced. It is retried."""


class OutOfRangeError(SetbackError):
    """A reader stands at an offset that its partition does not have."""


class TooLargeError(SetbackError):
    """A topic does not take batches of messages as large as the writer's."""


class Cause(Enum):
    """Why no broker was reached. The words are fixed, as a library's own might quote a login."""

    UNKNOWN = "Check the address, that the broker is running, and the security settings."
    CERTIFICATE = (
        "The broker's certificate is not trusted. Check ssl.ca.location, and that the certificate "
        "is in date and names this host."
    )
    MECHANISM = "The broker does not offer this sasl.mechanism."
    LOGIN = "The login was refused. Check sasl.username and sasl.password, or the token's client."
    HUNG_UP = (
        "The broker hung up: either the login was refused, or it expects another "
        "security.protocol, sasl.mechanism or client certificate."
    )


class Diagnosis:
    """Finds why a connection failed.

    A library logs each attempt's reason, but raises only a timeout. `signs` maps a piece of its
    log's text to the cause that it shows.
    """

    def __init__(self, signs: dict[str, Cause]) -> None:
        self._signs = signs
        self.cause = Cause.UNKNOWN

    def note(self, report: str) -> None:
        for sign, cause in self._signs.items():
            if sign in report:
                # A hang-up follows most other failures, and must not hide them.
                if cause is not Cause.HUNG_UP or self.cause is Cause.UNKNOWN:
                    self.cause = cause
                return


class UnreachableError(BrokerError):
    """No broker answered at the start. Its text is that of the cause."""


class ForbiddenError(BrokerError):
    """This user may not do that."""


def user_refused(detail: object) -> BrokerError:
    return ForbiddenError(f"Kafka refuses this user: {detail}. Check its login and rights.")


def request_refused(detail: object) -> BrokerError:
    return BrokerError(f"Kafka refuses the request: {detail}.")
