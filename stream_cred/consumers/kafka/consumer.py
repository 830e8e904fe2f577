"""The public `Consumer`, which checks its options, connects to Kafka and runs a worker."""

import inspect
import logging
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

from stream_cred.consumers.kafka import topics
from stream_cred.consumers.kafka.clients import connection
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.clients.registry import Registry
from stream_cred.consumers.kafka.clients.settings import Config, Settings, read_settings, seconds_of
from stream_cred.consumers.kafka.group_mode import GroupMode
from stream_cred.consumers.kafka.metrics import Metrics
from stream_cred.consumers.kafka.metrics_server import served
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.partitioning import check_partitioner
from stream_cred.consumers.kafka.store_mode import StoreMode
from stream_cred.consumers.kafka.worker import Options, Worker
from stream_cred.engine.arguments import check_by_clock
from stream_cred.errors import InputError
from stream_cred.events.naming import Naming
from stream_cred.hints import FILE, Call, Option, door_or, worded_for
from stream_cred.messages.decoder import Decoder
from stream_cred.messages.framing import Schemas
from stream_cred.messages.records import ENVELOPES
from stream_cred.models.base import Model

log = logging.getLogger("stream_cred")
_START_RETRY = 0.5  # seconds after a failure to start that may pass


class _SignalSafeEvent(threading.Event):
    """An event that a signal handler may set while the thread it interrupts holds the lock."""

    def __init__(self) -> None:
        super().__init__()
        self._cond = threading.Condition(threading.RLock())


class Consumer:
    """Reads events from Kafka topics, exactly once, and publishes each changed contract's quote.

    Quotes go to the topic `TOPIC.premiums`, and refused messages to `TOPIC.rejects`. Give either
    `store` or `group_id`. Nothing connects to Kafka until `run` is called.

    Parameters
    ----------
    brokers
        `HOST:PORT`, or several with commas. None takes `bootstrap.servers` from `config`.
    topic
        The topic of events, which must exist, or a list of them. The first names the other topics.
        Each message is one event, as a JSON object or an Avro record.
    model
        The model to rate with. It may be left out for an existing store, which has its own.
    store
        The file that keeps the book, if this is the only worker. Output is then at least once.
    group_id
        The consumer group, of any number of workers, which keeps the book in the topic
        `TOPIC.GROUP.ledger`. Output is then exactly once.
    columns
        The key or path of any field that is not named after it, as in `{"amount": "loss.paid"}`.
    factors
        JSON keys that each hold a rating factor to keep with the event. Those of the model's
        tariff are read without being named here.
    ignore
        JSON keys to leave unread, although they are named after a field.
    time_format
        How times are written, such as `"%d/%m/%Y"` or `"epoch-seconds"`.
    partitioner
        How producers map keys to partitions: `"murmur2"` (Java and kafka-python) or `"crc32"`
        (librdkafka). A group rejects an event that is in the wrong partition.
    client
        `"kafka-python"`, or the faster `"confluent-kafka"`, which needs the `fast` extra.
    config
        Settings of TLS, SASL and a schema registry, as a dict or the path of a client.properties.
        Environment variables such as `STREAM_CRED_KAFKA_SASL_PASSWORD` override it.
    metrics
        Where to serve `/metrics` and `/health`: a port on loopback, or `HOST:PORT`.
    set_model
        Make `model` the model of the group, whose other workers must all be stopped.
    accept_loss
        Go on past messages that Kafka deleted before they were read, instead of stopping.
    valued_at
        `"today"` takes the feed as complete whenever the consumer has caught up, so that the
        valuation date follows the clock, in UTC. By default it follows the events. The model must
        have a valuation.
    envelope
        What messages are wrapped in: `"debezium"`, `"connect"` or `"cloudevents"`.
    premiums_topic, rejects_topic
        Other names for those topics, as for a trial model beside the live one.
    take_over
        Replace the quotes that another book has published to the topic of premiums.
    accept_feed
        Go on although the feed lacks a key of `columns`, or most of it is rejected.

    Examples
    --------
    Here and below, `brokers` is the address of a broker whose topic `claims` has one message,
    `{"contract_id": "A", "amount": 900, "exposure": 6}`.

    >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100)
    >>> counts = sc.Consumer(brokers, "claims", model, store="book.db").run(until_idle=0)
    >>> with sc.Engine.open("book.db", readonly=True) as engine:
    ...     engine.premium("A").premium
    130.0
    """

    def __init__(
        self,
        brokers: str | None,
        topic: str | Sequence[str],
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
        valued_at: str | None = None,
        envelope: str | None = None,
        premiums_topic: str | None = None,
        rejects_topic: str | None = None,
        take_over: bool = False,
        accept_feed: bool = False,
    ) -> None:
        # A command that runs a consumer has opened its own door, and keeps it.
        self._door = door_or(_PYTHON_DOOR)
        with worded_for(self._door):
            _check_mode(model, store, group_id, set_model)
            check_by_clock(valued_at, model)
            if envelope not in (None, *ENVELOPES):
                raise InputError(f"{Option('envelope')} must be one of {', '.join(ENVELOPES)}.")
            event_topics = [topic] if isinstance(topic, str) else topic
            self._names = topics.Names.of(event_topics, group_id, premiums_topic, rejects_topic)
            check_partitioner(partitioner)
            self._client_class = connection.client_named(client)
            reading = {"factors": factors, "ignore": ignore, "time_format": time_format}
            self._naming = Naming.of(columns, reading)
        self._brokers = brokers
        self._model = model
        self._store = store
        self._group = group_id
        self._partitioner = partitioner
        self._config = config
        self._metrics_address = metrics
        self._set_model = set_model
        self._accept_loss = accept_loss
        self._valued_at = valued_at
        self._envelope = envelope
        self._take_over = take_over
        self._accept_feed = accept_feed
        self._stopping = _SignalSafeEvent()

    def run(self, until_idle: float | None = None) -> dict[str, int]:
        """Consume until `stop` is called, or until idle. It logs to the logger `stream_cred`.

        Parameters
        ----------
        until_idle
            End once the topic has been read to its end and nothing has come for this many seconds.

        Returns
        -------
        dict
            How many events of this run met each status, and how many messages were `rejected`.

        Raises
        ------
        InputError
            A setting, a topic or the model is wrong, or the feed does not suit the options.
        BrokerError
            Kafka cannot be reached at the start, refuses this user, or has lost messages. Failures
            that may pass are retried instead.
        StoreError
            The store is in use by another writer, or cannot be written.

        Examples
        --------
        >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100)
        >>> consumer = sc.Consumer(brokers, "claims", model, group_id="trial", premiums_topic="new")
        >>> consumer.run(until_idle=0)
        {'applied': 1, 'revised': 0, 'voided': 0, 'duplicate': 0, 'stale': 0, 'rejected': 0}
        """
        with worded_for(self._door), ExitStack() as stack:
            if until_idle is not None and not until_idle >= 0:  # which refuses NaN too
                raise InputError(f"{Option('until_idle')} must be a number of seconds, 0 or more.")
            settings = read_settings(self._config)
            metrics = Metrics()
            if self._metrics_address is not None:
                stack.enter_context(served(metrics, str(self._metrics_address)))
            client = connection.connect(self._client_class, self._brokers, settings)
            stack.callback(client.close)
            mode = self._start(client, metrics)
            if mode is not None:
                stack.callback(mode.close)
                check_by_clock(self._valued_at, mode.model)  # a store has brought its own model
                log.info("Quotes will say: model %(model)s, book %(book)s.", mode.sender.labels)
                decoder = self._decoder(mode.model, settings)
                worker = Worker(mode, decoder, metrics, self._stopping, self._options(settings))
                worker.run(until_idle)
        return metrics.counts

    def stop(self) -> None:
        """Finish the current batch and end `run`. A stopped consumer cannot be run again.

        Any thread or signal handler may call it.

        Examples
        --------
        >>> import threading
        >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100)
        >>> consumer = sc.Consumer(brokers, "claims", model, store="book.db", take_over=True)
        >>> threading.Timer(1, consumer.stop).start()
        >>> counts = consumer.run()  # returns after about a second
        """
        self._stopping.set()

    def _options(self, settings: Settings) -> Options:
        batch = seconds_of(settings, "transaction.timeout.ms")
        session = seconds_of(settings, "session.timeout.ms")
        request = seconds_of(settings, "request.timeout.ms")
        return Options(
            accept_loss=self._accept_loss,
            accept_feed=self._accept_feed,
            by_clock=bool(self._valued_at),
            time_limit=batch,
            join_limit=batch + session + request,  # the others' last batch, a death, an answer
        )

    def _decoder(self, model: Model, settings: Settings) -> Decoder:
        if "until" in self._naming.columns and not model.valuation:
            log.warning(
                "The model has no valuation, so each term's whole exposure counts from its first "
                "day, and premiums are too low while cover runs. The last days are kept: change to "
                "a model with a valuation to earn the cover."
            )
        schemas = None
        if "schema.registry.url" in settings:
            schemas = Schemas(Registry(settings).fetch)
        naming = self._naming.for_model(model.tariff, bool(model.valuation), model._calendar)
        return Decoder(naming, self._envelope, schemas)

    def _start(self, client: Client, metrics: Metrics) -> Mode | None:
        """Prepare the topics and the mode, retrying what may pass. None if stopped meanwhile."""
        while not self._stopping.is_set():
            try:
                return self._open_mode(client, metrics)
            except SetbackError as error:
                log.warning("Trying again to start: %s", error)
                self._stopping.wait(_START_RETRY)
        return None

    def _open_mode(self, client: Client, metrics: Metrics) -> Mode:
        mode: Mode
        if self._store is not None:
            mode = StoreMode(client, self._names, Path(self._store), self._model, self._partitioner)
        else:
            assert self._group is not None and self._model is not None
            mode = GroupMode(
                client,
                self._names,
                self._group,
                self._model,
                self._partitioner,
                metrics.note_progress,
            )
        try:
            mode.set_up(self._stopping, self._set_model, self._take_over)
        except BaseException:
            mode.close()
            raise
        return mode


_PYTHON_DOOR = Call((*inspect.signature(Consumer).parameters, "until_idle"))


def _check_mode(model: object, store: object, group_id: str | None, set_model: bool) -> None:
    """Refuse options that make neither a store's worker nor a group's."""
    has_store = store is not None
    has_group = group_id is not None
    if has_store == has_group:
        raise InputError(
            f"Give {Option('store', FILE)} for one worker, or {Option('group_id')} for any number."
        )
    is_left_to_store = has_store and model is None
    if not (isinstance(model, Model) or is_left_to_store):
        raise InputError(f"A consumer needs a model: give {Option('model', FILE)}.")
    if set_model and has_store:
        raise InputError(
            f"{Option('set_model', True)} is for a group. For a store, run stream-cred set-model."
        )
