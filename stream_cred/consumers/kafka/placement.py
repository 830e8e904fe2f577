"""In a group, all of a contract's events must reach one partition. Refuse those that do not."""

import logging
from collections.abc import Mapping
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.consumers.kafka.changelog import contracts_in
from stream_cred.consumers.kafka.changelog_reader import ChangelogReader
from stream_cred.consumers.kafka.keys import top_groups
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.engine.book import Book
from stream_cred.errors import quoted
from stream_cred.events.batch import REFUSED
from stream_cred.jit.compile import Array
from stream_cred.messages.decoder import MessageBatch
from stream_cred.messages.keys import Keys

PLAIN = ""  # as the form of a group's keys


class Placement:
    """A producer picks a partition by a key's bytes. So a key that JSON or Avro wraps does as well
    as plain text, provided that all of the group's keys are wrapped in the same way.
    """

    def __init__(
        self, book: Book, batch: MessageBatch, keys: Keys, partitioner: str, count: int
    ) -> None:
        self._batch, self._keys, self._partitioner, self._count = batch, keys, partitioner, count
        self._by = "top-level group" if book.basis.levels else "contract"
        self._wanted = self._groups(book) if book.basis.levels else batch.contract_id
        self._homes = partitions_of(self._wanted, partitioner, count)
        self._here = batch.messages.places[0].partition

    def likely_form(self) -> str:
        """For a group that has no event yet."""
        good = np.flatnonzero(self._batch.verdict != REFUSED)
        if not len(good):
            return PLAIN
        form = self._keys.read(self._batch.messages.keys[good[len(good) // 2]]).form
        return form if self.misplaced(form).sum() <= self.misplaced(PLAIN).sum() else PLAIN

    def misplaced(self, form: str) -> Array:
        is_wrong = self._homes != self._here
        if form != PLAIN:
            sent = self._batch.messages.keys
            pairs = zip(map(self._keys.read, sent), self._wanted.to_pylist(), strict=True)
            is_wrong = np.array(
                [key.form != form or key.text != wanted for key, wanted in pairs], bool
            )
            by_key = partitions_of(pa.array(sent, pa.binary()), self._partitioner, self._count)
            is_wrong |= by_key != self._here
        return is_wrong & (self._batch.verdict != REFUSED)

    def refuse(self, rows: Array, form: str) -> None:
        def reason(row: int) -> str:
            advice = f"key each message by its {self._by}"
            if form != PLAIN:
                return (
                    f"is not keyed as this group's other events are; {advice}, in the same form "
                    f"and with the {self._partitioner} partitioner"
                )
            return (
                f"belongs in partition {self._homes[row]} by the {self._partitioner} partitioner; "
                f"{advice}, as plain text and with that partitioner"
            )

        self._batch.refuse("contract_id", rows, reason)

    def _groups(self, book: Book) -> pa.Array:
        """A message that names no group is trusted to have the right key. But if its key is missing
        or is just the contract's id, it is refused, unless the batch or the book gives that
        contract a group.
        """
        batch = self._batch
        given = (
            pa.nulls(len(batch), pa.string()) if batch.group is None else top_groups(batch.group)
        )
        if not given.null_count:
            return given
        keys = pa.array([self._keys.read(key).text for key in batch.messages.keys], pa.string())
        doubtful = pc.and_(given.is_null(), pc.equal(keys, batch.contract_id).fill_null(True))
        rows = np.flatnonzero(doubtful.to_numpy(zero_copy_only=False) & (batch.verdict != REFUSED))
        grouped = {*batch.contract_id.filter(given.is_valid()).to_pylist()} if len(rows) else ()
        for row, contract in zip(rows, batch.contract_id.take(rows).to_pylist(), strict=True):
            known = book.ledger.contracts.find(contract)
            if contract not in grouped and (known < 0 or not book.ledger.contract_groups()[known]):
                reason = "has no group here; key each message by its top-level group"
                batch.refuse("contract_id", np.array([row]), reason)
        return pc.coalesce(given, keys)


class Homes:
    """In a hierarchy, another top-level group may mean another partition, whose book does not know
    the contract. So a contract stays in the partition that first took it.
    """

    def __init__(self, reader: ChangelogReader, count: int) -> None:
        self._reader, self._offsets = reader, dict.fromkeys(range(count), 0)
        self._elsewhere: dict[str, int] = {}  # of the contracts of other workers' partitions
        self._warn_once = cache(logging.getLogger("stream_cred").error)

    def refuse_strays(self, books: Mapping[int, Book], here: int, batch: MessageBatch) -> None:
        ids = batch.contract_id.filter(batch.verdict != REFUSED).unique().to_pylist()
        if not (new := {*ids} - _held(books[here], ids)):
            return
        self.catch_up(books)
        homes = {
            each: self._elsewhere[each] for each in new if self._elsewhere.get(each, here) != here
        }
        for partition, book in books.items():
            homes |= dict.fromkeys(_held(book, [*new]) if partition != here else (), partition)
        strays = pc.is_in(batch.contract_id, pa.array([*homes], pa.string()))
        batch.refuse(
            "contract_id",
            strays.to_numpy(zero_copy_only=False),
            lambda row: (
                f"is in a top-level group of partition {homes[batch.contract_id[row].as_py()]}, "
                "and cannot move to another partition's. Void its events, and give it a new id"
            ),
        )

    def catch_up(self, books: Mapping[int, Book]) -> None:
        """Two workers can take one contract in the same moment, which shows only afterwards."""
        for partition in self._offsets.keys() - books.keys():
            messages, self._offsets[partition] = self._reader.fetch(
                partition, self._offsets[partition]
            )
            ids = [*contracts_in(messages) - self._elsewhere.keys()]
            self._elsewhere |= dict.fromkeys(ids, partition)
            for own, book in books.items():
                for contract in _held(book, ids):
                    self._warn_once(
                        "Contract %s is in top-level groups of both partition %d and %d, so its "
                        "quotes are wrong. Void its events in both, and give it a new id.",
                        *(quoted(contract), own, partition),
                    )


def _held(book: Book, ids: list[str]) -> set[str]:
    """Those of which the book has an event, even one that is only staged."""
    ledger = book.ledger
    rows = np.array([*map(ledger.contracts.find, ids)], np.int64)
    is_known = rows >= 0
    is_held = np.isin(rows, ledger.records(ledger.staged)["contract"])
    is_held[is_known] |= ledger.entry_counts()[rows[is_known]] > 0
    return {ids[place] for place in np.flatnonzero(is_held)}
