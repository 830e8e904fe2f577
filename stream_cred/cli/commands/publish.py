"""The command `stream-cred publish`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import KafkaOptions, PublishOptions, TariffFile, with_groups
from stream_cred.errors import InputError


@with_groups
def publish(
    source: PublishOptions,
    kafka: KafkaOptions,
    partitions: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="For a topic that must be created.")
    ] = None,
    tariff: TariffFile = None,
    key: Annotated[
        str | None,
        typer.Option(metavar="contract|group", help="The top-level group, if the log has groups."),
    ] = None,
    store: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Send this store's events, in place of logs."),
    ] = None,
) -> None:
    """Send claim logs or a store to a Kafka topic, each event keyed by its contract or group."""
    from stream_cred.cli import publishing

    if key not in (None, "contract", "group"):
        raise InputError("--key must be contract or group.")
    if len(set(kafka.topic)) > 1:
        raise InputError("Give one --topic to publish to.")
    if store and (tariff or any(vars(source).values())):
        raise InputError("--store goes without logs, their options and --tariff.")
    destination = publishing.Destination(kafka, partitions)
    if store:
        publishing.publish_store(store, key, destination)
    else:
        publishing.publish_logs(source, tariff, key, destination)
