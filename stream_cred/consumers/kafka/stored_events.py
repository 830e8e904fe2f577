"""Send a store's events to a topic, from which a group rebuilds the same book."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import to_json

from stream_cred.consumers.kafka.clients.protocol import Topic, Writer
from stream_cred.consumers.kafka.keys import no_key, top_groups
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.events import revisions
from stream_cred.ledger.ledger import Ledger
from stream_cred.messages.decoder import STORED
from stream_cred.store import segments


class StoredEvents:
    """Every version of a store's events, in the order in which it took them."""

    def __init__(self, ledger: Ledger, by_group: bool) -> None:
        self._ledger, self._by_group = ledger, by_group
        self._keys = self._top_groups() if by_group else ledger.contracts.names().cast(pa.string())

    def _top_groups(self) -> pa.Array:
        """Each contract's present one, or failing that its last."""
        ledger = self._ledger
        codes = np.zeros(ledger.contracts.size, np.int32)
        given = ledger.group_codes()
        rows = ledger.records()["contract"]
        for entries in (given > 0, (given > 0) & ledger.are_live()):
            codes[rows[entries]] = given[entries]
        for row in np.unique(rows[codes[rows] == 0]).tolist():
            raise no_key(ledger.contracts.name(row), "has no group in the store")
        return top_groups(ledger.labels_of(codes))

    def send(self, writer: Writer, topic: Topic, partitioner: str) -> Iterator[int]:
        """Yields how many more have been sent."""
        ledger = self._ledger
        for start in range(0, ledger.size, segments.EVENTS):
            some = slice(start, min(start + segments.EVENTS, ledger.size))
            keys = self._keys.take(ledger.records(some)["contract"])
            partitions = partitions_of(keys, partitioner, topic.partitions).tolist()
            events = segments.table_of(ledger, some).drop(["accepted_at"]).to_pylist()
            for partition, key, event in zip(partitions, keys.to_pylist(), events, strict=True):
                writer.send(topic.name, partition, key.encode(), to_json(self._message(event, key)))
            yield len(events)

    def _message(self, stored: dict[str, Any], key: str) -> dict[str, Any]:
        event: dict[str, Any] = {STORED: True} | {
            name: value for name, value in stored.items() if value is not None
        }
        for name in event.keys() & {"date", "period"}:
            event["time"] = event.pop(name)
        for name in event.keys() & {"group", "factors"}:
            event[name] = json.loads(event[name])
        if self._by_group and event.get("group", [key])[0] != key:  # an old version's
            del event["group"]
        return event | {"revision": revisions.as_given(event.get("revision", 0))}
