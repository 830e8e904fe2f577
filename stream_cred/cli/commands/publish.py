"""The command `stream-cred publish`."""

from contextlib import closing
from dataclasses import dataclass
from typing import Annotated

import typer

from stream_cred.cli.options import KafkaOptions, LogOptions, TariffFile, Until, with_groups
from stream_cred.cli.terminal import progress, say
from stream_cred.errors import BrokerError, InputError, counted, warn


@dataclass(kw_only=True)
class _Logs(LogOptions):
    until: Until = None


@with_groups
def publish(
    source: _Logs,
    kafka: KafkaOptions,
    partitions: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="For a topic that must be created.")
    ] = None,
    tariff: TariffFile = None,
    key: Annotated[
        str | None,
        typer.Option(metavar="contract|group", help="The top-level group, if the log has groups."),
    ] = None,
) -> None:
    """Send claim logs to a Kafka topic, each event keyed by its contract or group."""
    from stream_cred.cli import log_options
    from stream_cred.consumers.kafka import publisher, topics
    from stream_cred.consumers.kafka.clients import connection
    from stream_cred.consumers.kafka.keys import GroupKeys
    from stream_cred.consumers.kafka.partitioning import check_partitioner
    from stream_cred.files import open_log
    from stream_cred.rating_plan.rate_card import load_rate_card

    if key not in (None, "contract", "group"):
        raise InputError("--key must be contract or group.")
    check_partitioner(kafka.partitioner)
    kind = connection.client_named(kafka.client)
    topics.check_name("topic", kafka.topic)
    log_options.check_outputs([source.rejects], source.logs)
    card = load_rate_card(tariff) if tariff else None
    valued = bool(source.until or source.reported)  # only a valuation has a use for them
    with open_log(source.logs, log_options.naming(source).for_model(card, valued)) as log:
        with log_options.reading(log, source.rejects) as intake:  # so that a bad log sends nothing
            without_ids = intake.check()
        by_group = key == "group" or (key is None and "group" in log.fields)
        keys = GroupKeys(log) if by_group else None
        publisher.warn_of_unsent_days(log)
        if without_ids:
            warn(
                f"There is no event id on {counted(without_ids, 'row')}, so this log cannot be "
                "sent twice safely: a consumer would count those rows again."
            )
        with (
            closing(connection.connect(kind, kafka.brokers, kafka.config)) as client,
            closing(client.writer()) as writer,
            progress("Sending", sum(file.size for file in log.sources)) as advance,
        ):
            topic = topics.ensure(client, kafka.topic, partitions, {})
            topics.check_not_compacted(client, topic.name)
            try:
                for place in range(len(log.sources)):
                    for batch in log.batches(place):
                        publisher.send_batch(
                            writer, topic, kafka.partitioner, batch, log.infers_counts, keys
                        )
                        advance(batch.rows.progress)
                writer.flush()
            except BrokerError as error:
                raise BrokerError(f"{error}\nSome events may be in {topic.name} already.") from None
    set_aside = f"; {intake.bad.count:,} set aside in {source.rejects}" * bool(intake.bad.count)
    sent = counted(sum(intake.rows) - intake.bad.count, "event")
    say(f"Sent {sent} to {topic.name} ({counted(topic.partitions, 'partition')}){set_aside}.")
