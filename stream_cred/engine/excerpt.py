"""Read only some contracts of a store, in memory that does not grow with the others' events."""

import math
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.arguments import read_contracts
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.model_changes import from_stored
from stream_cred.store.journal import StoredModel


class _Contracts:
    """A `Selection`. The store asks for `columns` first, which tells it the model for `rows`."""

    def __init__(self, ids: Sequence[str]) -> None:
        self._ids = pa.array(ids, pa.string())
        self.is_outdated = False  # by the events of any contract

    def columns(self, model: StoredModel) -> tuple[str, ...]:
        """Those that `rows` needs to see, or none if every event must be read."""
        self._model = from_stored(model).model
        if self._model.valuation or self._model._recursion().levels:
            return ()  # other contracts move a quote
        if self._model._expiry(dated=False) < math.inf:
            return "contract_id", "period", "date"
        return ("contract_id",)

    def rows(self, table: pa.Table) -> pa.ChunkedArray:
        if "period" in table.column_names:
            self._note_latest(pc.max(table["period"]).as_py(), dated=False)
        if "date" in table.column_names:
            self._note_latest(pc.max(table["date"]).cast(pa.int64()).as_py(), dated=True)
        if len(self._ids) == 1:  # which is the quicker test
            return pc.equal(table["contract_id"], self._ids[0])
        return pc.is_in(table["contract_id"], self._ids)

    def _note_latest(self, time: float | None, dated: bool) -> None:
        if time is not None and time >= self._model._expiry(dated):
            self.is_outdated = True


def open_excerpt(path: Path, contracts: Sequence[str]) -> JournaledBook:
    """A read-only book that may lack every other contract."""
    selection = _Contracts(read_contracts(contracts))
    journaled = JournaledBook.open(path, readonly=True, selection=selection)
    journaled.book.projection.is_outdated |= selection.is_outdated
    return journaled
