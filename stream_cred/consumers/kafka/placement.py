"""In a group, all of a contract's events must reach one partition. Refuse those that do not.

A producer picks a partition by a key's bytes. So a key that JSON or Avro wraps does as well as
plain text, provided that all of the group's keys have one form: are wrapped in the same way.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.consumers.kafka.keys import top_groups
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.engine.book import Book
from stream_cred.events.batch import REFUSED
from stream_cred.jit.compile import Array
from stream_cred.messages.decoder import MessageBatch
from stream_cred.messages.keys import Keys

PLAIN = ""  # the form of keys that are not wrapped


class Placement:
    """Where the events of a batch belong, which was read from one partition.

    In a hierarchy, to make one also refuses the events whose group cannot be known.
    """

    def __init__(
        self, book: Book, batch: MessageBatch, keys: Keys, partitioner: str, partitions: int
    ) -> None:
        self._batch = batch
        self._keys = keys
        self._partitioner = partitioner
        self._partitions = partitions
        self.here = batch.messages.places[0].partition
        if book.basis.levels:
            self._keyed_by = "top-level group"
            self._right_keys = _find_top_groups(book, batch, keys)
        else:
            self._keyed_by = "contract"
            self._right_keys = batch.contract_id
        self._plain_partitions = partitions_of(self._right_keys, partitioner, partitions)

    def likely_form(self) -> str:
        """The form of keys for a group that has no event yet.

        It is that of the batch's middle message, unless plain keys would misplace fewer events.
        """
        good_rows = np.flatnonzero(self._batch.verdict != REFUSED)
        if not len(good_rows):
            return PLAIN
        middle = good_rows[len(good_rows) // 2]
        form = self._keys.read(self._batch.messages.keys[middle]).form
        if self.misplaced(form).sum() <= self.misplaced(PLAIN).sum():
            return form
        return PLAIN

    def misplaced(self, form: str) -> Array:
        """A flag for each good event that is not where a key of this form would put it."""
        is_good = self._batch.verdict != REFUSED
        if form == PLAIN:
            return is_good & (self._plain_partitions != self.here)
        # A wrapped key cannot be made from an id, so the one that was sent is checked instead.
        sent_keys = self._batch.messages.keys
        pairs = zip(map(self._keys.read, sent_keys), self._right_keys.to_pylist(), strict=True)
        has_wrong_key = [key.form != form or key.text != right for key, right in pairs]
        key_bytes = pa.array(sent_keys, pa.binary())
        partitions = partitions_of(key_bytes, self._partitioner, self._partitions)
        return is_good & (np.array(has_wrong_key, bool) | (partitions != self.here))

    def refuse(self, misplaced: Array, form: str) -> None:
        advice = f"key each message by its {self._keyed_by}"

        def reason(row: int) -> str:
            if form != PLAIN:
                return (
                    f"is not keyed as this group's other events are; {advice}, in the same form "
                    f"and with the {self._partitioner} partitioner"
                )
            return (
                f"belongs in partition {self._plain_partitions[row]} by the {self._partitioner} "
                f"partitioner; {advice}, as plain text and with that partitioner"
            )

        self._batch.refuse("contract_id", misplaced, reason)


def _find_top_groups(book: Book, batch: MessageBatch, keys: Keys) -> pa.Array:
    """Each event's top-level group. A message that names none is trusted to have the right key."""
    named = pa.nulls(len(batch), pa.string())
    if batch.group is not None:
        named = top_groups(batch.group)
    if not named.null_count:
        return named
    key_texts = pa.array([keys.read(key).text for key in batch.messages.keys], pa.string())
    _refuse_ungrouped(book, batch, named, key_texts)
    return pc.coalesce(named, key_texts)


def _refuse_ungrouped(
    book: Book, batch: MessageBatch, named_groups: pa.Array, key_texts: pa.Array
) -> None:
    """Refuse an event that names no group, if its key is missing or is just the contract's id.

    It is spared if the batch or the book gives its contract a group.
    """
    has_no_group_key = pc.equal(key_texts, batch.contract_id).fill_null(True)
    is_doubtful = pc.and_(named_groups.is_null(), has_no_group_key).to_numpy(zero_copy_only=False)
    rows = np.flatnonzero(is_doubtful & (batch.verdict != REFUSED))
    if not len(rows):
        return
    grouped_in_batch = set(batch.contract_id.filter(named_groups.is_valid()).to_pylist())
    reason = "has no group here; key each message by its top-level group"
    for row, contract in zip(rows, batch.contract_id.take(rows).to_pylist(), strict=True):
        if contract not in grouped_in_batch and not _has_group(book, contract):
            batch.refuse("contract_id", np.array([row]), reason)


def _has_group(book: Book, contract: str) -> bool:
    row = book.ledger.contracts.find(contract)
    return row >= 0 and bool(book.ledger.contract_groups()[row])
