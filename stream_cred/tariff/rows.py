"""A log's rows that count, each with its class."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.events.batch import TOTAL, ReadBatch
from stream_cred.jit.compile import Array
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.basis import Basis

_ANY_EVENT = Basis("loss", frozenset({"amount", "exposure"}))  # it has no rule that refuses one

Key = tuple[Any, ...]  # of a class: the value of each expression
KeysOf = Callable[[list[str | None]], list[Key]]  # the class of each set of factors


class Rows(NamedTuple):
    """Some rows of a log. Many share their factors, so each set of those is listed once."""

    records: Array
    codes: Array  # for each record, its place in `labels` and `keys`
    labels: list[str | None]  # the distinct sets of factors, as JSON
    keys: list[Key]  # the class of each label


def live_rows(
    batches: Iterator[ReadBatch],
    has_ids: bool,
    keys_of: KeysOf,
    screen: Callable[[ReadBatch, Rows], None],
) -> Iterator[Rows]:
    """The rows that count, some at a time. `screen` refuses rows of each batch as it is read."""
    if not has_ids:
        for batch in batches:
            rows = _rows_of(batch, keys_of)
            screen(batch, rows)
            counts = batch.verdict < TOTAL
            yield rows._replace(records=rows.records[counts], codes=rows.codes[counts])
        return

    # A later row may repeat, revise or void an earlier one, so all go through a ledger first.
    book = Book.for_fit(_ANY_EVENT)
    for batch in batches:
        screen(batch, _rows_of(batch, keys_of))
        book.stage(batch)
    book.commit()
    yield from _rows_in(book.ledger, keys_of)


def _rows_of(batch: ReadBatch, keys_of: KeysOf) -> Rows:
    labels: list[str | None]
    if batch.factors is None:
        labels = [None]
        codes = np.zeros(len(batch), np.int64)
    else:
        encoded = batch.factors.dictionary_encode("encode")
        labels = encoded.dictionary.to_pylist()
        codes = encoded.indices.to_numpy()
    return Rows(batch.records, codes, labels, keys_of(labels))


def _rows_in(ledger: Ledger, keys_of: KeysOf) -> Iterator[Rows]:
    """The live events of a ledger, some contracts at a time."""
    for histories in ledger.histories():
        entries = histories.entries
        distinct, codes = np.unique(ledger.factor_codes(entries), return_inverse=True)
        labels = ledger.labels_of(distinct).to_pylist()
        yield Rows(ledger.records(entries), codes, labels, keys_of(labels))
