"""Reach the brokers, through the library that was asked for."""

import re

from stream_cred.consumers.kafka.clients.failures import SetbackError, UnreachableError
from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.consumers.kafka.clients.tokens import Tokens
from stream_cred.errors import BrokerError, InputError, quoted
from stream_cred.system.extras import require


def client_named(library: str) -> type[Client]:
    """Only the library that is asked for is imported."""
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


def connect(kind: type[Client], brokers: str | None, settings: Settings) -> Client:
    if not (brokers := brokers or settings.get("bootstrap.servers")):
        raise InputError("Give --brokers HOST:PORT, or bootstrap.servers in --config.")
    addresses = [re.sub(r"^\w+://", "", address.strip()) for address in brokers.split(",")]
    for address in addresses:
        found = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):(\d{1,5})", address)
        if not found or not 0 < int(found[2]) < 2**16:
            raise InputError("--brokers must be HOST:PORT, or several with commas between them.")
    protocol, tokens = settings["security.protocol"], None
    try:
        if "SASL" in protocol and settings["sasl.mechanism"] == "OAUTHBEARER":
            (tokens := Tokens(settings)).current()  # a library would not say why it got none
        return kind(addresses, settings, tokens)
    except (UnreachableError, SetbackError) as cause:
        raise BrokerError(f"Cannot reach Kafka at {brokers} with {protocol}. {cause}") from None
