"""The work of `stream-cred publish`: send logs or a store to a topic, and say what was sent."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from stream_cred.cli import log_options
from stream_cred.cli.options import KafkaOptions, PublishOptions
from stream_cred.cli.terminal import progress, say
from stream_cred.consumers.kafka import publisher, topics
from stream_cred.consumers.kafka.clients import connection
from stream_cred.consumers.kafka.clients.protocol import Client, Topic, Writer
from stream_cred.consumers.kafka.clients.settings import read_settings
from stream_cred.consumers.kafka.keys import GroupKeys
from stream_cred.consumers.kafka.partitioning import check_partitioner
from stream_cred.consumers.kafka.stored_events import StoredEvents
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import BrokerError, counted, warn
from stream_cred.events.calendar import calendar_of
from stream_cred.files import open_log
from stream_cred.rate_card.card import load_rate_card


class _OpenTopic(NamedTuple):
    client: Client
    writer: Writer
    topic: Topic


class Destination:
    """The topic to send to. Its options are checked at once, and it is reached only by `opened`."""

    def __init__(self, kafka: KafkaOptions, partitions: int | None) -> None:
        check_partitioner(kafka.partitioner)
        topics.check_name("topic", kafka.topic[0])
        self.partitioner = kafka.partitioner
        self._client_class = connection.client_named(kafka.client)
        self._kafka = kafka
        self._partitions = partitions

    @contextmanager
    def opened(self) -> Iterator[_OpenTopic]:
        """Create the topic if need be. At the end, wait until all that was sent is stored."""
        settings = read_settings(self._kafka.config)
        client = connection.connect(self._client_class, self._kafka.brokers, settings)
        with closing(client), closing(client.writer()) as writer:
            topic = topics.ensure(client, self._kafka.topic[0], self._partitions, {})
            topics.check_not_compacted(client, topic.name)
            try:
                yield _OpenTopic(client, writer, topic)
                writer.flush()
            except BrokerError as error:
                raise BrokerError(f"{error}\nSome events may be in {topic.name} already.") from None


def publish_store(path: Path, key: str | None, destination: Destination) -> None:
    with JournaledBook.open(path, readonly=True) as journaled:
        book = journaled.book
    by_group = _is_keyed_by_group(key, has_groups=book.basis.levels > 0)
    events = StoredEvents(book.ledger, by_group)
    if book.cut_terms.has_stored_pieces:
        warn(
            "Some terms were cut into pieces before this store had a valuation. In another book "
            "each piece will cover a whole period. Send those terms again, whole, first."
        )

    size = book.ledger.size
    with destination.opened() as (client, writer, topic), progress("Sending", size) as advance:
        if client.first_offsets(topic.places) != client.end_offsets(topic.places):
            warn(
                f"{topic.name} has messages already. A new book will count again those that are in "
                "the store and have no event id, and will bring back any erased contract."
            )
        for count in events.send(writer, topic, destination.partitioner):
            advance(count)
    say(f"{_describe_sent(size, topic)}.")


def publish_logs(
    source: PublishOptions, tariff: Path | None, key: str | None, destination: Destination
) -> None:
    log_options.check_outputs([source.rejects], source.logs)
    card = load_rate_card(tariff) if tariff else None
    is_valued = bool(source.until or source.reported)  # only a valuation has a use for them
    naming = log_options.naming(source).for_model(card, is_valued, calendar_of(vars(source)))

    with open_log(source.logs, naming) as log:
        # The first reading only checks, so that a bad log sends nothing.
        with log_options.reading(log, source.rejects) as intake:
            rows_without_ids = intake.check()
        by_group = _is_keyed_by_group(key, has_groups="group" in log.fields)
        keys = GroupKeys(log) if by_group else None
        publisher.warn_of_unsent_days(log)
        for message in intake.warnings():
            warn(message)
        if rows_without_ids:
            warn(
                f"There is no event id on {counted(rows_without_ids, 'row')}, so this log cannot "
                "be sent twice safely: a consumer would count those rows again."
            )

        size = sum(file.size for file in log.sources)
        partitioner = destination.partitioner
        with destination.opened() as (_, writer, topic), progress("Sending", size) as advance:
            for batch in Intake(log, lenient=True).batches():
                publisher.send_batch(writer, topic, partitioner, batch, log.infers_counts, keys)
                advance(batch.rows.progress)

    account = _describe_sent(sum(intake.rows) - intake.bad.count, topic)
    if intake.bad.count:
        account += f"; {intake.bad.count:,} set aside in {source.rejects}"
    say(f"{account}.")


def _is_keyed_by_group(key: str | None, has_groups: bool) -> bool:
    """`key` is the value of --key."""
    if key is None:
        return has_groups
    return key == "group"


def _describe_sent(count: int, topic: Topic) -> str:
    partitions = counted(topic.partitions, "partition")
    return f"Sent {counted(count, 'event')} to {topic.name} ({partitions})"
