"""The premium table: now, as of a past day, or as it was known at a past moment."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.book import Book
from stream_cred.engine.states import states_of
from stream_cred.engine.states.base import States, figure_columns
from stream_cred.errors import InputError, counted, quoted, warn
from stream_cred.jit.compile import Array
from stream_cred.models.base import TARIFF_FIGURES

_BLOCK = 2**20  # contracts quoted at a time, as that takes twice the memory of their quotes


def premium_table(
    book: Book,
    as_of: float | None = None,
    known_at: float | None = None,
    contracts: Sequence[str] | None = None,
) -> pa.Table:
    """The quotes of the contracts named, or of all that have a live event, in order of id."""
    ledger, states = book.ledger, book.states
    counts = ledger.live[: ledger.contracts.size]
    if contracts is not None:
        ids = pa.array(sorted(set(contracts)), pa.string())
        rows: Array = np.array([ledger.contracts.find(id_) for id_ in ids.to_pylist()], np.int32)
    if as_of is not None or known_at is not None:
        states, counts = fold_past(book, None if contracts is None else rows, as_of, known_at)
    if contracts is None:
        rows = ledger.contracts.in_order(np.flatnonzero(counts))
    counts, parts = np.append(counts, np.int32(0)), []  # for row -1
    for start in range(0, max(len(rows), 1), _BLOCK):
        some = rows[start : start + _BLOCK]
        names = _names(book, some) if contracts is None else ids[start : start + _BLOCK]
        parts.append(_quotes(states, names, some, counts[some], as_of))
    table = pa.concat_tables(parts)
    if len(ungrouped := table["contract_id"].filter(states.ungrouped(rows))):
        warn(
            f"No event gives the group of {counted(len(ungrouped), 'contract')}, such as "
            f"{quoted(ungrouped[0].as_py())}. Each is rated as if alone in a new group."
        )
    _warn_of_negatives(table)
    return table


def current_quotes(book: Book, rows: Array) -> pa.Table:
    return _quotes(book.states, _names(book, rows), rows, book.ledger.live[rows], None)


def _names(book: Book, rows: Array) -> pa.Array:
    return book.ledger.contracts.names(rows).cast(pa.string())


def _quotes(
    states: States, ids: pa.Array, rows: Array, events: Array, as_of: float | None
) -> pa.Table:
    figures = figure_columns(states.figures(rows, math.nan if as_of is None else as_of))
    after = {name: figures.pop(name) for name in TARIFF_FIGURES if name in figures}
    return pa.table({"contract_id": ids, **figures, "events": events.astype(np.int64), **after})


def group_table(book: Book, as_of: float | None, known_at: float | None) -> pa.Table:
    now = as_of is None and known_at is None
    states = book.states if now else fold_past(book, None, as_of, known_at)[0]
    if (table := states.groups()) is None:
        raise InputError("Only a hierarchical model has premiums for groups.")
    return table


def fold_past(
    book: Book, rows: Array | None, as_of: float | None, known_at: float | None
) -> tuple[States, Array]:
    """New states for these contracts, or all, with each one's number of events."""
    ledger, model = book.ledger, book.model_at(known_at)
    known = None if known_at is None else ledger.accepted_by(known_at)
    states = states_of(model, ledger, known)
    counts = np.zeros(ledger.contracts.size, np.int32)
    rows = None if rows is None or states.recursion.levels else rows[rows >= 0]
    for some in ledger.histories(rows, known, math.inf if as_of is None else as_of):
        states.fold(some.entries)
        counts[some.rows] = some.counts
    return states, counts


def _warn_of_negatives(table: pa.Table) -> None:
    for column, words in (
        ("weight", "The net weight is below zero in {}, which get the collective premium"),
        ("premium", "The premium is below zero in {}"),
    ):
        ids = table["contract_id"].filter(pc.less(table[column], 0.0))
        if len(ids):
            examples = ", ".join(map(quoted, ids[:3].to_pylist())) + (", ..." * (len(ids) > 3))
            warn(f"{words.format(counted(len(ids), 'contract'))}: {examples}.")
