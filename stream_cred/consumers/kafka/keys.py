"""Find the key that a message needs: its contract, or in a hierarchy its top-level group."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.book import Book
from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import REFUSED, Batch
from stream_cred.events.log import Log
from stream_cred.messages.raw import Messages


def _top_groups(paths: pa.Array) -> pa.Array:
    """The first level of each group's path, which is a JSON list."""
    distinct = paths.dictionary_encode()
    tops = [json.loads(path)[0] for path in distinct.dictionary.to_pylist()]
    return pa.array(tops, pa.string()).take(distinct.indices)


def expected_keys(book: Book, batch: Batch, messages: Messages) -> pa.Array:
    """What each message should have been keyed by.

    In a hierarchy, a message that names no group is trusted to have the right key. But if its key
    is missing or is just the contract's id, it is refused, unless the batch or the book gives that
    contract a group.
    """
    if not book.recursion.levels:
        return batch.contract_id
    keys = pa.array([key and key.decode(errors="replace") for key in messages.keys], pa.string())
    given = pa.nulls(len(batch), pa.string()) if batch.group is None else _top_groups(batch.group)
    doubtful = pc.and_(given.is_null(), pc.equal(keys, batch.contract_id).fill_null(True))
    rows = np.flatnonzero(doubtful.to_numpy(zero_copy_only=False) & (batch.verdict != REFUSED))
    pairs = zip(batch.contract_id.to_pylist(), given.to_pylist(), strict=True) if len(rows) else ()
    grouped = {contract for contract, top in pairs if top}
    for row, contract in zip(rows, batch.contract_id.take(rows).to_pylist(), strict=True):
        known = book.ledger.contracts.find(contract)
        if contract not in grouped and (
            known < 0 or not book.ledger.entries.groups[known]["group"]
        ):
            reason = "has no group here; key each message by its top-level group"
            batch.refuse("contract_id", np.array([row]), reason)
    return pc.coalesce(given, keys)


class GroupKeys:
    """The top-level group of each contract of a log, which may give it on any one row."""

    def __init__(self, log: Log) -> None:
        self._top_groups: dict[str, str] = {}
        ungrouped: set[str] = set()
        for place in range(len(log.sources)):
            for batch in log.batches(place):
                good = batch.verdict != REFUSED
                ids = batch.contract_id.filter(good).to_pylist()
                tops = (
                    [] if batch.group is None else _top_groups(batch.group.filter(good)).to_pylist()
                )
                for contract, top in zip(ids, tops, strict=False):
                    if top is not None and self._top_groups.setdefault(contract, top) != top:
                        raise _no_key(contract, "is in two top-level groups")
                ungrouped.update(contract for contract in ids if contract not in self._top_groups)
        for contract in sorted(ungrouped - self._top_groups.keys()):
            raise _no_key(contract, "has no group in the log")

    def __call__(self, contract_ids: pa.Array) -> pa.Array:
        return pa.array([self._top_groups[id_] for id_ in contract_ids.to_pylist()], pa.string())


def _no_key(contract: str, why: str) -> InputError:
    return InputError(
        f"Contract {quoted(contract)} {why}, so its messages have no key. Nothing was sent. "
        "Correct the log, or give --key contract if the model is not hierarchical."
    )
