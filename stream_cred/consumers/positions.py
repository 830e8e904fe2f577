"""What a book's journal records of a topic: how far it was read, and which premiums are owed."""

import json
from collections.abc import Mapping

import numpy as np

from stream_cred.book import Book
from stream_cred.consumers.client import Topic
from stream_cred.errors import BrokerError
from stream_cred.jit import Array
from stream_cred.keeper import Keeper


class Positions:
    def __init__(self, topic: Topic) -> None:
        self._topic, self._prefix = topic, f"kafka {topic.name}"

    def read_to(self, offsets: Mapping[int, int]) -> dict[str, str]:
        return {f"{self._prefix} {p}": f"{self._topic.id} {at}" for p, at in offsets.items()}

    def offset(self, keeper: Keeper, partition: int) -> tuple[int | None, bool]:
        """The next offset to read, if any is recorded, and whether it is of this very topic."""
        stored = keeper.positions.get(f"{self._prefix} {partition}")
        if stored is None:
            return None, True
        topic_id, offset = stored.split()
        return int(offset), topic_id == self._topic.id

    def check_same(self, now: Topic | None) -> Topic:
        if now is None or now.id != self._topic.id:
            raise BrokerError(f"The topic {self._topic.name} was deleted while it was being read.")
        return now

    def published(self, book: Book, owed_from: int | None) -> dict[str, str]:
        """Premiums are published, but for those of the events accepted from this time on."""
        return {f"{self._prefix} published": json.dumps([len(book.models), owed_from])}

    def owed(self, keeper: Keeper) -> Array:
        """The rows of the contracts whose latest premium may not have been published."""
        book = keeper.to_read()
        models, since = json.loads(keeper.positions.get(f"{self._prefix} published", "[0, null]"))
        if models == len(book.models) and since is None:
            return np.empty(0, np.int32)
        ledger = book.ledger
        if models != len(book.models):
            return np.flatnonzero(ledger.entries.contracts["entries"][: ledger.contracts.size])
        start = ledger.accepted_by(since - 1)
        return np.unique(ledger.entries.records["contract"][start : ledger.size])
