"""The command `stream-cred export`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import KafkaOptions, with_groups
from stream_cred.cli.terminal import say
from stream_cred.errors import InputError, counted


@with_groups
def export(
    kafka: KafkaOptions,
    group_id: Annotated[str, typer.Option(metavar="NAME", help="The group whose book it is.")],
    store: Annotated[Path, typer.Option(metavar="FILE", help="The store to make.")],
    without: Annotated[
        list[str] | None, typer.Option(metavar="CONTRACT", help="Leave this contract out.")
    ] = None,
) -> None:
    """Write the book of a consumer group as a store."""
    from stream_cred.consumers.kafka import topics
    from stream_cred.consumers.kafka.clients import connection
    from stream_cred.consumers.kafka.clients.settings import read_settings
    from stream_cred.consumers.kafka.export import export_book
    from stream_cred.store.open_store import is_vacant
    from stream_cred.system.atomic_file import check_writable

    topics.Names.of(kafka.topic, group_id)  # which refuses a name that Kafka would
    check_writable(store)
    if not is_vacant(store):
        raise InputError(f"{store} is there already. Give the name of a new file.")
    client_class = connection.client_named(kafka.client)
    settings = read_settings(kafka.config)
    with closing(connection.connect(client_class, kafka.brokers, settings)) as client:
        book = export_book(client, kafka.topic[0], group_id, store, without or ())
    events = counted(book.ledger.size, "event")
    contracts = counted(book.ledger.contracts.size, "contract")
    say(f"Wrote {events} of {contracts} to {store}.")
