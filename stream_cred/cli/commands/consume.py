"""The command `stream-cred consume`."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import ColumnOptions, KafkaOptions, TariffFile, Until, with_groups
from stream_cred.cli.terminal import logging_to_terminal, say
from stream_cred.errors import InputError

_GRACE_SECONDS = 20  # that a stopped worker may take, which is less than a container is given


@dataclass
class _MessageKeys(ColumnOptions):
    """The keys of a message that hold an event's fields."""

    until: Until = None


@with_groups
def consume(
    kafka: KafkaOptions,
    columns: _MessageKeys,
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model file; a store has its own.")
    ] = None,
    store: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the book here, as the only worker.")
    ] = None,
    group_id: Annotated[
        str | None, typer.Option(metavar="NAME", help="Keep the book in Kafka, as one of a group.")
    ] = None,
    tariff: TariffFile = None,
    until_idle: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="End once caught up and idle this long.")
    ] = None,
    metrics: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Serve /metrics and /health.")
    ] = None,
    set_model: Annotated[
        bool, typer.Option("--set-model", help="Make this the model of a stopped group.")
    ] = False,
    accept_loss: Annotated[
        bool, typer.Option("--accept-loss", help="Go on past messages that Kafka has deleted.")
    ] = False,
    valued_at: Annotated[
        str | None,
        typer.Option(metavar="today", help="Take the feed as complete whenever caught up."),
    ] = None,
    envelope: Annotated[
        str | None, typer.Option(metavar="NAME", help="Unwrap debezium, connect or cloudevents.")
    ] = None,
    premiums_topic: Annotated[
        str | None, typer.Option(metavar="NAME", help="In place of TOPIC.premiums.")
    ] = None,
    rejects_topic: Annotated[
        str | None, typer.Option(metavar="NAME", help="In place of TOPIC.rejects.")
    ] = None,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Replace another book's published premiums.")
    ] = False,
    accept_feed: Annotated[
        bool, typer.Option("--accept-feed", help="Go on past a missing key, or many rejects.")
    ] = False,
) -> None:
    """Consume events from Kafka topics, exactly once, and publish premiums."""
    from stream_cred.cli.log_options import naming
    from stream_cred.cli.model_options import load_priced
    from stream_cred.consumers.kafka.consumer import Consumer

    if tariff and model is None:
        raise InputError("--tariff goes with --model FILE. A store has its own of both.")
    names = naming(columns)
    priced = load_priced(model, tariff) if model else None
    consumer = Consumer(
        kafka.brokers,
        kafka.topic,
        priced,
        store=store,
        group_id=group_id,
        columns=names.columns,
        factors=names.factors,
        ignore=names.ignore,
        time_format=names.time_format,
        partitioner=kafka.partitioner,
        client=kafka.client,
        config=kafka.config,
        metrics=metrics,
        set_model=set_model,
        accept_loss=accept_loss,
        valued_at=valued_at,
        envelope=envelope,
        premiums_topic=premiums_topic,
        rejects_topic=rejects_topic,
        take_over=take_over,
        accept_feed=accept_feed,
    )
    with _stopping_on_signal(consumer.stop), logging_to_terminal():
        counts = consumer.run(until_idle)
    outcomes = [f"{count:,} {status}" for status, count in counts.items() if count]
    say(f"Events: {', '.join(outcomes) or 'none'}.")


@contextmanager
def _stopping_on_signal(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` on SIGTERM or SIGINT, and end the process if the block then takes too long."""
    deadline = threading.Timer(_GRACE_SECONDS, _give_up)
    deadline.daemon = True

    def on_signal(number: int, _frame: object) -> None:
        stop()
        if not deadline.ident:  # the other signal may have started it
            deadline.start()
        signal.signal(number, signal.SIG_DFL)  # a second one ends it at once, as a crash would

    previous_handlers = {}
    for number in (signal.SIGTERM, signal.SIGINT):
        previous_handlers[number] = signal.signal(number, on_signal)
    try:
        yield
    finally:
        deadline.cancel()
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _give_up() -> None:
    log = logging.getLogger("stream_cred")
    log.warning("Ending without waiting for Kafka. The next start goes on from the last commit.")
    os._exit(0)
