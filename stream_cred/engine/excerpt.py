"""Read only some contracts of a store, in memory that does not grow with the others' events."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.arguments import read_contracts
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.model_changes import from_stored
from stream_cred.store.journal import StoredModel

_TIMES = {"period": False, "date": True}  # a segment's columns, and whether each is of dates


class _Contracts:
    """A `Selection`. The store asks for `columns` first, which tells it the model for `rows`."""

    def __init__(self, ids: Sequence[str]) -> None:
        self._ids, self.is_outdated = pa.array(ids, pa.string()), False

    def columns(self, model: StoredModel) -> tuple[str, ...]:
        """A hierarchy or a valuation needs every event, since other contracts move a quote."""
        self._model = own = from_stored(model).model
        if own.valuation or own._recursion().levels:
            return ()
        return "contract_id", *(_TIMES if own._expiry(False) < float("inf") else ())

    def rows(self, table: pa.Table) -> pa.ChunkedArray:
        for name in _TIMES.keys() & {*table.column_names}:
            latest = pc.max(table[name]).cast(pa.int64() if _TIMES[name] else pa.float64()).as_py()
            if latest is not None and latest >= self._model._expiry(_TIMES[name]):
                self.is_outdated = True
        ids = table["contract_id"]
        return pc.equal(ids, self._ids[0]) if len(self._ids) == 1 else pc.is_in(ids, self._ids)


def open_excerpt(path: Path, contracts: Sequence[str]) -> JournaledBook:
    """A read-only book that may lack every other contract."""
    selection = _Contracts(read_contracts(contracts))
    journaled = JournaledBook.open(path, readonly=True, selection=selection)
    journaled.book.is_outdated |= selection.is_outdated
    return journaled
