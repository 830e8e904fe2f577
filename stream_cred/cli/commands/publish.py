"""The command `stream-cred publish`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_cred.cli.options import (
    KafkaOptions,
    LogOptions,
    TariffFile,
    Until,
    UntilExclusive,
    YearStart,
    Zone,
    with_groups,
)
from stream_cred.cli.terminal import progress, say
from stream_cred.errors import BrokerError, InputError, counted, warn


@dataclass(kw_only=True)
class _Logs(LogOptions):
    until: Until = None
    until_exclusive: UntilExclusive = False
    year_start: YearStart = None
    zone: Zone = None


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
    store: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Send this store's events, in place of logs."),
    ] = None,
) -> None:
    """Send claim logs or a store to a Kafka topic, each event keyed by its contract or group."""
    from stream_cred.consumers.kafka import topics
    from stream_cred.consumers.kafka.clients import connection
    from stream_cred.consumers.kafka.partitioning import check_partitioner

    if key not in (None, "contract", "group"):
        raise InputError("--key must be contract or group.")
    if len({*kafka.topic}) > 1:
        raise InputError("Give one --topic to publish to.")
    if store and (tariff or any(vars(source).values())):
        raise InputError("--store goes without logs, their options and --tariff.")
    check_partitioner(kafka.partitioner)
    topics.check_name("topic", kafka.topic[0])
    sending = partial(_sending, connection.client_named(kafka.client), kafka, partitions)
    if store:
        _publish_store(store, key, kafka.partitioner, sending)
    else:
        _publish_logs(source, tariff, key, kafka.partitioner, sending)


@contextmanager
def _sending(
    kind: Any, kafka: KafkaOptions, partitions: int | None
) -> Iterator[tuple[Any, Any, Any]]:
    """Yields the client, a writer and the topic, and waits until all has been stored."""
    from stream_cred.consumers.kafka import topics
    from stream_cred.consumers.kafka.clients import connection
    from stream_cred.consumers.kafka.clients.settings import read_settings

    with (
        closing(connection.connect(kind, kafka.brokers, read_settings(kafka.config))) as client,
        closing(client.writer()) as writer,
    ):
        topic = topics.ensure(client, kafka.topic[0], partitions, {})
        topics.check_not_compacted(client, topic.name)
        try:
            yield client, writer, topic
            writer.flush()
        except BrokerError as error:
            raise BrokerError(f"{error}\nSome events may be in {topic.name} already.") from None


def _say_sent(count: int, topic: Any, more: str = "") -> None:
    where = f"{topic.name} ({counted(topic.partitions, 'partition')})"
    say(f"Sent {counted(count, 'event')} to {where}{more}.")


def _has_stored_pieces(book: Any) -> bool:
    return bool(book.view.pieces.flags.any())


def _publish_store(path: Path, key: str | None, partitioner: str, sending: Any) -> None:
    from stream_cred.consumers.kafka.stored_events import StoredEvents
    from stream_cred.engine.journaled_book import JournaledBook

    with JournaledBook.open(path, readonly=True) as journaled:
        book = journaled.book
    events = StoredEvents(book.ledger, key == "group" or (key is None and book.basis.levels > 0))
    if _has_stored_pieces(book):
        warn(
            "Some terms were cut into pieces before this store had a valuation. In another book "
            "each piece will cover a whole period. Send those terms again, whole, first."
        )
    with sending() as (client, writer, topic), progress("Sending", book.ledger.size) as advance:
        if client.first_offsets(topic.places) != client.end_offsets(topic.places):
            warn(
                f"{topic.name} has messages already. A new book will count again those that are in "
                "the store and have no event id, and will bring back any erased contract."
            )
        for count in events.send(writer, topic, partitioner):
            advance(count)
    _say_sent(book.ledger.size, topic)


def _publish_logs(
    source: _Logs, tariff: Path | None, key: str | None, partitioner: str, sending: Any
) -> None:
    from stream_cred.cli import log_options
    from stream_cred.consumers.kafka import publisher
    from stream_cred.consumers.kafka.keys import GroupKeys
    from stream_cred.engine.intake.logs import Intake
    from stream_cred.events.calendar import calendar_of
    from stream_cred.files import open_log
    from stream_cred.rate_card.card import load_rate_card

    log_options.check_outputs([source.rejects], source.logs)
    card = load_rate_card(tariff) if tariff else None
    valued = bool(source.until or source.reported)  # only a valuation has a use for them
    naming = log_options.naming(source).for_model(card, valued, calendar_of(vars(source)))
    with open_log(source.logs, naming) as log:
        with log_options.reading(log, source.rejects) as intake:  # so that a bad log sends nothing
            without_ids = intake.check()
        by_group = key == "group" or (key is None and "group" in log.fields)
        keys = GroupKeys(log) if by_group else None
        publisher.warn_of_unsent_days(log)
        for message in intake.warnings():
            warn(message)
        if without_ids:
            warn(
                f"There is no event id on {counted(without_ids, 'row')}, so this log cannot be "
                "sent twice safely: a consumer would count those rows again."
            )
        size = sum(file.size for file in log.sources)
        with sending() as (_, writer, topic), progress("Sending", size) as advance:
            for batch in Intake(log, lenient=True).batches():
                publisher.send_batch(writer, topic, partitioner, batch, log.infers_counts, keys)
                advance(batch.rows.progress)
    set_aside = f"; {intake.bad.count:,} set aside in {source.rejects}" * bool(intake.bad.count)
    _say_sent(sum(intake.rows) - intake.bad.count, topic, set_aside)
