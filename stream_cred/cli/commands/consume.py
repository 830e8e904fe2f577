"""The command `stream-cred consume`."""

import logging
import os
import signal
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import ColumnOptions, KafkaOptions, TariffFile, Until, with_groups
from stream_cred.cli.terminal import logging_to_terminal, say
from stream_cred.errors import InputError

_GRACE = 20  # seconds that a stopped worker may take, which is less than a container is given


@dataclass
class _Keys(ColumnOptions):
    until: Until = None


@with_groups
def consume(
    kafka: KafkaOptions,
    columns: _Keys,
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
    consumer = Consumer(
        kafka.brokers,
        kafka.topic,
        None if model is None else load_priced(model, tariff),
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
    log = logging.getLogger("stream_cred")

    def give_up() -> None:
        log.warning(
            "Ending without waiting for Kafka. The next start goes on from the last commit."
        )
        os._exit(0)

    deadline = threading.Timer(_GRACE, give_up)
    deadline.daemon = True

    def stop(number: int, _: object) -> None:
        consumer.stop()
        if not deadline.ident:
            deadline.start()
        signal.signal(number, signal.SIG_DFL)  # a second one ends it at once, as a crash would

    signals = (signal.SIGTERM, signal.SIGINT)
    before = [signal.signal(number, stop) for number in signals]
    try:
        with logging_to_terminal():
            counts = consumer.run(until_idle)
    finally:
        deadline.cancel()
        for number, previous in zip(signals, before, strict=True):
            signal.signal(number, previous)
    say(f"Events: {', '.join(f'{n:,} {name}' for name, n in counts.items() if n) or 'none'}.")
