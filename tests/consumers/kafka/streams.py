"""A stream whose premiums betray any lost, doubled or reordered event, and workers to run on it."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from kafka import KafkaAdminClient, TopicPartition

import stream_cred as sc
from tests.consumers.kafka.support import create, premiums, read, send
from tests.support import MODELS, assert_same, frame

MODEL = MODELS["stepwise"]


def claims(count, seed=0, contracts=12):
    """They have neither ids nor times, so nothing but the worker can keep them straight."""
    draw = random.Random(seed)
    return [
        {"contract_id": f"POL-{draw.randrange(contracts)}", "amount": draw.randint(100, 9000) / 100}
        for _ in range(count)
    ]


def bad(number):
    return {"key": f"bad-{number}".encode(), "value": f"not JSON {number}".encode()}


def expected(events, model=MODEL):
    engine = sc.Engine(model)
    engine.update_many(frame(events))
    return engine.premiums()


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


class Stream:
    """A topic, the events sent to it, and its consumer in one mode."""

    def __init__(self, broker, topic, store=None, partitions=2, client="kafka-python"):
        self.broker, self.topic, self.client, self.events = broker, topic, client, []
        self.group, self.ledger = f"g-{topic}", f"{topic}.g-{topic}.ledger"
        self.mode = {"store": store} if store else {"group_id": self.group}
        create(broker, topic, partitions)

    def send(self, count, *others, **options):
        events = claims(count, seed=len(self.events), **options)
        self.events += events
        return send(self.broker, self.topic, [*events, *others])

    def consumer(self, model=MODEL, **options):
        options = self.mode | {"client": self.client, "topic": self.topic} | options
        return sc.Consumer(self.broker.address, model=model, **options)

    def run(self, model=MODEL, **options):
        with self.running(model, until_idle=0, **options) as outcome:
            return outcome.result(60)

    @contextmanager
    def running(self, model=MODEL, until_idle=None, **options):
        consumer = self.consumer(model, **options)
        with ThreadPoolExecutor(1) as pool:
            outcome = pool.submit(consumer.run, until_idle)
            try:
                yield outcome
            except AssertionError:
                if outcome.done():
                    outcome.result()  # the worker's own failure says more
                raise
            finally:
                consumer.stop()

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.broker.address))

    def members(self):
        with self.admin() as admin:
            return len(admin.describe_groups([self.group])[self.group]["members"])

    def is_shared_by(self, workers):
        with self.admin() as admin:
            group = admin.describe_groups([self.group])[self.group]
        return (group["group_state"], len(group["members"])) == ("Stable", workers)

    def empty(self):
        """As if all of the topic's messages had expired."""
        with self.admin() as admin:
            count = len(admin.describe_topics([self.topic])[0]["partitions"])
            admin.delete_records({TopicPartition(self.topic, p): -1 for p in range(count)})

    def published(self):
        """How many events the latest premiums account for."""
        with self.admin() as admin:
            if f"{self.topic}.premiums" not in admin.list_topics():
                return 0
        return sum(quote["events"] for quote in premiums(self.broker, self.topic))

    def wait(self):
        wait_for(lambda: self.published() >= len(self.events))

    def rejects(self):
        return sorted(message.value for message in read(self.broker, f"{self.topic}.rejects"))

    def check(self, model=MODEL):
        assert_same(premiums(self.broker, self.topic), expected(self.events, model))
