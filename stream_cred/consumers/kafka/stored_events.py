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
from stream_cred.store.tuning import TUNING


class StoredEvents:
    """Every version of a store's events, in the order in which it took them."""

    def __init__(self, ledger: Ledger, by_group: bool) -> None:
        self._ledger = ledger
        self._by_group = by_group
        # The key of each contract's messages.
        if by_group:
            self._keys = _top_groups_of(ledger)
        else:
            self._keys = ledger.contracts.names().cast(pa.string())

    def send(self, writer: Writer, topic: Topic, partitioner: str) -> Iterator[int]:
        """Send them a segment at a time, and yield how many each segment had."""
        ledger = self._ledger
        for start in range(0, ledger.size, TUNING.segment_events):
            entries = slice(start, min(start + TUNING.segment_events, ledger.size))
            keys = self._keys.take(ledger.records(entries)["contract"])
            partitions = partitions_of(keys, partitioner, topic.partitions).tolist()
            events = segments.table_of(ledger, entries).drop(["accepted_at"]).to_pylist()
            for partition, key, event in zip(partitions, keys.to_pylist(), events, strict=True):
                writer.send(topic.name, partition, key.encode(), to_json(self._message(event, key)))
            yield len(events)

    def _message(self, stored: dict[str, Any], key: str) -> dict[str, Any]:
        """A row of a segment, as the object that a consumer reads."""
        message: dict[str, Any] = {STORED: True}
        message |= {name: value for name, value in stored.items() if value is not None}
        for name in ("date", "period"):
            if name in message:
                message["time"] = message.pop(name)
        for name in ("group", "factors"):
            if name in message:
                message[name] = json.loads(message[name])
        if self._by_group and "group" in message and message["group"][0] != key:
            # An old version's group would be refused in the partition of the present one.
            del message["group"]
        message["revision"] = revisions.as_given(message.get("revision", 0))
        return message


def _top_groups_of(ledger: Ledger) -> pa.Array:
    """Each contract's present top-level group, or failing that its last."""
    rows = ledger.records()["contract"]
    entry_groups = ledger.group_codes()
    has_group = entry_groups > 0
    has_live_group = has_group & ledger.are_live()
    contract_groups = np.zeros(ledger.contracts.size, np.int32)
    contract_groups[rows[has_group]] = entry_groups[has_group]  # a later entry overwrites
    contract_groups[rows[has_live_group]] = entry_groups[has_live_group]
    ungrouped = rows[contract_groups[rows] == 0]
    if len(ungrouped):
        raise no_key(ledger.contracts.name(int(ungrouped.min())), "has no group in the store")
    return top_groups(ledger.labels_of(contract_groups))
