"""A log's rows that count, each with its class."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.model_changes import ModelChange
from stream_cred.events.batch import TOTAL, ReadBatch
from stream_cred.jit.compile import Array
from stream_cred.models.registry import DEFAULT_MODEL
from stream_cred.models.unfitted import Unfitted

Key = tuple[Any, ...]  # of a class: the value of each expression


class Rows(NamedTuple):
    records: Array
    codes: Array  # for each record, its place in the two lists
    labels: list[str | None]  # the distinct sets of factors, as JSON
    keys: list[Key]


def live_rows(
    batches: Iterator[ReadBatch],
    has_ids: bool,
    keys_of: Callable[[list[str | None]], list[Key]],
    screen: Callable[[ReadBatch, Rows], None],
) -> Iterator[Rows]:
    """The rows that `screen` does not refuse. Where events have ids, a later row may repeat,
    revise or void an earlier one, so they go through a ledger first.
    """
    book = Book([ModelChange(0, Unfitted(name=DEFAULT_MODEL, fixed={}))]) if has_ids else None
    for batch in batches:
        labels, codes = _distinct(batch)
        rows = Rows(batch.records, codes, labels, keys_of(labels))
        screen(batch, rows)
        if book:
            book.stage(batch)
        else:
            good = batch.verdict < TOTAL
            yield rows._replace(records=batch.records[good], codes=codes[good])
    if book:
        book.fold()
        entries = book.ledger.entries
        for some in book.ledger.histories(as_of=np.inf):
            stored, codes = np.unique(entries.notes["factors"][some.entries], return_inverse=True)
            labels = book.ledger.labels_of(stored).to_pylist()
            yield Rows(entries.records[some.entries], codes, labels, keys_of(labels))


def _distinct(batch: ReadBatch) -> tuple[list[str | None], Array]:
    if batch.factors is None:
        return [None], np.zeros(len(batch), np.int64)
    encoded = batch.factors.dictionary_encode("encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
