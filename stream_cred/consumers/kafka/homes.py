"""Keep each contract of a hierarchy in the partition that first took it, which is its home.

Another top-level group may mean another partition, whose book does not know the contract.
"""

import logging
from collections.abc import Mapping
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.consumers.kafka.changelog import contracts_in
from stream_cred.consumers.kafka.changelog_reader import ChangelogReader
from stream_cred.engine.book import Book
from stream_cred.errors import quoted
from stream_cred.events.batch import REFUSED
from stream_cred.messages.decoder import MessageBatch

log = logging.getLogger("stream_cred")


class Homes:
    """Learns the homes of other workers' contracts from their partitions of the ledger topic.

    In its methods, `books` are this worker's, by partition.
    """

    def __init__(self, reader: ChangelogReader, partitions: int) -> None:
        self._reader = reader
        self._offsets = dict.fromkeys(range(partitions), 0)  # the next to read
        self._elsewhere: dict[str, int] = {}  # the homes of other workers' contracts
        self._report_once = cache(log.error)

    def refuse_strays(self, books: Mapping[int, Book], here: int, batch: MessageBatch) -> None:
        """Refuse the events, read from partition `here`, whose contracts have another home."""
        contracts = batch.contract_id.filter(batch.verdict != REFUSED).unique().to_pylist()
        newcomers = list(set(contracts) - _held(books[here], contracts))
        if not newcomers:
            return
        self.catch_up(books)
        homes = self._other_homes(books, here, newcomers)

        def reason(row: int) -> str:
            home = homes[batch.contract_id[row].as_py()]
            return (
                f"is in a top-level group of partition {home}, and cannot move to another "
                "partition's. Void its events, and give it a new id"
            )

        is_stray = pc.is_in(batch.contract_id, pa.array(list(homes), pa.string()))
        batch.refuse("contract_id", is_stray.to_numpy(zero_copy_only=False), reason)

    def _other_homes(
        self, books: Mapping[int, Book], here: int, contracts: list[str]
    ) -> dict[str, int]:
        """The home of each of these contracts that has one other than `here`."""
        homes = {}
        for contract in contracts:
            home = self._elsewhere.get(contract, here)
            if home != here:
                homes[contract] = home
        for partition, book in books.items():
            if partition != here:
                homes |= dict.fromkeys(_held(book, contracts), partition)
        return homes

    def catch_up(self, books: Mapping[int, Book]) -> None:
        """Read what the other workers have committed since the last call."""
        for partition in self._offsets.keys() - books.keys():
            messages, next_offset = self._reader.fetch(partition, self._offsets[partition])
            self._offsets[partition] = next_offset
            contracts = list(contracts_in(messages) - self._elsewhere.keys())
            self._elsewhere |= dict.fromkeys(contracts, partition)
            self._report_second_homes(books, partition, contracts)

    def _report_second_homes(
        self, books: Mapping[int, Book], other_partition: int, contracts: list[str]
    ) -> None:
        """Two workers can take one contract in the same moment, which shows only afterwards."""
        for partition, book in books.items():
            for contract in _held(book, contracts):
                self._report_once(
                    "Contract %s is in top-level groups of both partition %d and %d, so its "
                    "quotes are wrong. Void its events in both, and give it a new id.",
                    quoted(contract),
                    partition,
                    other_partition,
                )


def _held(book: Book, contracts: list[str]) -> set[str]:
    """Those of these contracts of which the book has an event, even one that is only staged."""
    ledger = book.ledger
    rows = np.array([ledger.contracts.find(contract) for contract in contracts], np.int64)
    is_known = rows >= 0
    is_held = np.isin(rows, ledger.records(ledger.staged)["contract"])
    is_held[is_known] |= ledger.entry_counts()[rows[is_known]] > 0
    return {contracts[place] for place in np.flatnonzero(is_held)}
