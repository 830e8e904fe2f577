"""The consumer: claims in from a Kafka topic, premiums out to another."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path

from stream_cred.consumers.kafka import topics
from stream_cred.consumers.kafka.clients import connection
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.clients.settings import Config
from stream_cred.consumers.kafka.group_mode import GroupMode
from stream_cred.consumers.kafka.metrics import Metrics, served
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.partitioning import check_partitioner
from stream_cred.consumers.kafka.store_mode import StoreMode
from stream_cred.consumers.kafka.worker import Worker, log
from stream_cred.errors import InputError
from stream_cred.events.naming import Naming
from stream_cred.messages.decoder import Decoder
from stream_cred.models.base import Model


class _Flag(threading.Event):
    """An event that a signal handler may set while the thread it interrupts holds the lock."""

    def __init__(self) -> None:
        super().__init__()
        self._cond = threading.Condition(threading.RLock())


class Consumer:
    """Reads events from `topic`, exactly once, and publishes each changed contract's quote.

    It keeps its book in the file `store`, as the only worker; or in Kafka, as one of any number
    in the group `group_id`. The other arguments are the options of `stream-cred consume`.
    """

    def __init__(
        self,
        brokers: str,
        topic: str,
        model: Model | None = None,
        *,
        store: str | PathLike[str] | None = None,
        group_id: str | None = None,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        factors: Sequence[str] = (),
        ignore: Sequence[str] = (),
        time_format: str | None = None,
        partitioner: str = "murmur2",
        client: str = "kafka-python",
        config: Config = None,
        metrics: str | int | None = None,
        set_model: bool = False,
        accept_loss: bool = False,
    ) -> None:
        if (store is None) == (group_id is None):
            raise InputError("Give --store FILE for one worker, or --group-id for any number.")
        if not isinstance(model, Model) and (model is not None or store is None):
            raise InputError("A consumer needs a model: give --model FILE.")
        if set_model and store is not None:
            raise InputError("--set-model is for a group. For a store, run stream-cred set-model.")
        topics.check_name("topic", topic)
        if group_id is not None:
            topics.check_name("group", group_id)
        check_partitioner(partitioner)
        self._client = connection.client_named(client)
        self._brokers, self._topic, self._model, self._config = brokers, topic, model, config
        self._store, self._group = store, group_id
        ignore = [ignore] if isinstance(ignore, str) else ignore
        self._naming = replace(
            Naming.of(columns), factors=factors, ignore=ignore, time_format=time_format
        )
        self._partitioner, self._metrics = partitioner, metrics
        self._set_model, self._accept_loss = set_model, accept_loss
        self._stopping = _Flag()

    def run(self, until_idle: float | None = None) -> dict[str, int]:
        """Work until `stop`, or until caught up and idle for that many seconds. Returns how many
        messages met each status, and how many were `rejected`.
        """
        if until_idle is not None and not until_idle >= 0:
            raise InputError("--until-idle must be a number of seconds, 0 or more.")
        metrics = Metrics()
        with ExitStack() as stack:
            if self._metrics is not None:
                stack.enter_context(served(metrics, str(self._metrics)))
            client = connection.connect(self._client, self._brokers, self._config)
            stack.callback(client.close)
            if mode := self._start(client, metrics):
                stack.callback(mode.close)
                decoder = Decoder(self._naming.with_factors(mode.model.tariff))
                options = (self._stopping, self._partitioner, self._accept_loss)
                Worker(mode, decoder, metrics, *options).run(until_idle)
        return metrics.counts

    def stop(self) -> None:
        """Finish the batch in hand and end `run`. Any thread or signal handler may call it."""
        self._stopping.set()

    def _start(self, client: Client, metrics: Metrics) -> Mode | None:
        while not self._stopping.is_set():
            try:
                return self._mode(client, metrics)
            except SetbackError as error:
                log.warning("Trying again to start: %s", error)
                self._stopping.wait(0.5)
        return None

    def _mode(self, client: Client, metrics: Metrics) -> Mode:
        prepared = topics.prepare(client, self._topic, self._group)
        if self._store is not None:
            return StoreMode(client, prepared, Path(self._store), self._model)
        assert self._group is not None and self._model is not None
        mode = GroupMode(
            client, prepared, self._group, self._model, self._partitioner, metrics.beat
        )
        try:
            mode.set_up(self._stopping, self._set_model)
        except BaseException:
            mode.close()
            raise
        return mode
