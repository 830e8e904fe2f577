"""Reach the brokers, through the library that was asked for."""

import re

from stream_cred.consumers.kafka.clients.failures import SetbackError, UnreachableError
from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.consumers.kafka.clients.tokens import Tokens
from stream_cred.errors import BrokerError, InputError, quoted
from stream_cred.hints import Option, Placeholder
from stream_cred.system.extras import require

_SCHEME = re.compile(r"^\w+://")  # such as SASL_SSL://, which Kafka's own tools print
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):(?P<port>\d{1,5})")
_HIGHEST_PORT = 65_535


def client_named(library: str) -> type[Client]:
    """The client on this library. No other library is imported."""
    if library == "kafka-python":
        from stream_cred.consumers.kafka.clients.kafka_python.client import KafkaPython

        return KafkaPython
    if library != "confluent-kafka":
        raise InputError(
            f"The client cannot be {quoted(library)}. Use kafka-python or confluent-kafka."
        )
    require("fast", "This client", "confluent_kafka")
    from stream_cred.consumers.kafka.clients.confluent.client import Confluent

    return Confluent


def connect(client_class: type[Client], brokers: str | None, settings: Settings) -> Client:
    brokers = brokers or settings.get("bootstrap.servers")
    if not brokers:
        option = Option("brokers", Placeholder("HOST:PORT"))
        raise InputError(f"Give {option}, or bootstrap.servers in {Option('config')}.")
    addresses = [_read_address(text) for text in brokers.split(",")]
    protocol = settings["security.protocol"]
    try:
        tokens = None
        if "SASL" in protocol and settings["sasl.mechanism"] == "OAUTHBEARER":
            tokens = Tokens(settings)
            tokens.current()  # fetch one now, since a library would not say why it got none
        return client_class(addresses, settings, tokens)
    except (UnreachableError, SetbackError) as cause:
        raise BrokerError(f"Cannot reach Kafka at {brokers} with {protocol}. {cause}") from None


def _read_address(text: str) -> str:
    address = _SCHEME.sub("", text.strip())
    match = _ADDRESS.fullmatch(address)
    if not (match and is_port(match["port"])):
        raise InputError(
            f"{Option('brokers')} must be HOST:PORT, or several with commas between them."
        )
    return address


def is_port(text: str) -> bool:
    return text.isdecimal() and 0 < int(text) <= _HIGHEST_PORT
