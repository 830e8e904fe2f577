"""The premium table: now, or as it stood in the past."""

import math
from collections.abc import Callable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import OUTDATED, Book
from stream_cred.engine.states import states_of
from stream_cred.engine.states.base import States, figure_columns
from stream_cred.errors import InputError, counted, quoted, warn
from stream_cred.jit.compile import Array
from stream_cred.models.base import TARIFF_FIGURES

_BLOCK = 2**20  # contracts quoted at a time, as that takes twice the memory of their quotes


class Past(NamedTuple):
    """The ways to look back. With none of them, it is the book as it stands."""

    as_of: float | None = None
    known_at: float | None = None
    valued_at: int = 0  # a day


class Folded(NamedTuple):
    states: States
    event_counts: Callable[[Array], Array]
    day: int | None  # the valuation day, which may be 0; None without a valuation


NOW = Past()


def premium_table(book: Book, past: Past = NOW, contracts: Sequence[str] | None = None) -> pa.Table:
    """The quotes of the contracts named, or of all that have an event, in order of id."""
    ledger = book.ledger
    if contracts is None:
        folded, rows = fold(book, past), np.arange(ledger.contracts.size)
        listed = folded.event_counts(rows) > 0
        if past == NOW:  # cover that has not yet begun needs a premium too
            listed |= ledger.live[: len(rows)] > 0
        rows = ledger.contracts.in_order(np.flatnonzero(listed))
    else:
        ids = pa.array(sorted(set(contracts)), pa.string())
        rows = np.array([ledger.contracts.find(id_) for id_ in ids.to_pylist()], np.int32)
        folded = fold(book, past, rows)
    parts = []
    for start in range(0, max(len(rows), 1), _BLOCK):
        some = rows[start : start + _BLOCK]
        names = _names(book, some) if contracts is None else ids[start : start + _BLOCK]
        parts.append(_quotes(folded, names, some, past.as_of))
    table = pa.concat_tables(parts)
    if len(ungrouped := table["contract_id"].filter(folded.states.ungrouped(rows))):
        warn(
            f"No event gives the group of {counted(len(ungrouped), 'contract')}, such as "
            f"{quoted(ungrouped[0].as_py())}. Each is rated as if alone in a new group."
        )
    if book.is_outdated and past == NOW:
        warn(OUTDATED)
    _warn_of_low_figures(table, book.model_at(past.known_at).floor)
    return table


def current_quotes(book: Book, rows: Array) -> pa.Table:
    return _quotes(fold(book, NOW), _names(book, rows), rows, None)


def _names(book: Book, rows: Array) -> pa.Array:
    return book.ledger.contracts.names(rows).cast(pa.string())


def _quotes(folded: Folded, ids: pa.Array, rows: Array, as_of: float | None) -> pa.Table:
    figures = figure_columns(folded.states.figures(rows, math.nan if as_of is None else as_of))
    after = {name: figures.pop(name) for name in TARIFF_FIGURES if name in figures}
    events = folded.event_counts(rows).astype(np.int64)
    return _dated(pa.table({"contract_id": ids, **figures, "events": events, **after}), folded.day)


def _dated(table: pa.Table, day: int | None) -> pa.Table:
    if day is None:
        return table
    valued_at = pa.scalar(date.fromordinal(day) if day else None, pa.date32())
    return table.append_column("valued_at", pa.repeat(valued_at, len(table)))


def group_table(book: Book, past: Past) -> pa.Table:
    folded = fold(book, past)
    if (table := folded.states.groups()) is None:
        raise InputError("Only a hierarchical model has premiums for groups.")
    return _dated(table, folded.day)


def fold(book: Book, past: Past, rows: Array | None = None) -> Folded:
    """The book's own states, or for the past new ones, of these contracts or of all."""
    if past != NOW:
        return _fold_afresh(book, past, rows)
    day = book.view.day if book.model.valuation else None
    return Folded(book.states, book.states.event_counts, day)


def _fold_afresh(book: Book, past: Past, rows: Array | None = None) -> Folded:
    ledger, model = book.ledger, book.model_at(past.known_at)
    if past.valued_at and not model.valuation:
        check_suits(ledger, model := model._with(valuation={}))
    view = book.view_of(model, *past)
    states = states_of(model, ledger, view)
    if model.valuation:  # its states are folded as they are read
        return Folded(states, states.event_counts, view.day)
    counts = np.zeros(ledger.contracts.size + 1, np.int32)  # the last is for row -1
    rows = None if rows is None or states.recursion.levels else rows[rows >= 0]
    for some in ledger.histories(rows, view.known, view.as_of):
        states.fold(some.entries)
        counts[some.rows] = some.counts
    return Folded(states, counts.__getitem__, None)


def _warn_of_low_figures(table: pa.Table, floor: float | None) -> None:
    premium = table["premium"]
    cases = {
        "The net weight is below zero in {}, which get the collective premium": pc.less(
            table["weight"], 0.0
        ),
        "The premium is below zero in {}": pc.less(premium, 0.0),
    }
    if floor == 0:  # a premium of nothing is no surprise where nothing was lost
        lifted = pc.and_(pc.equal(premium, 0.0), pc.not_equal(table["observed"], 0.0))
        cases["The floor holds the premium at zero in {}"] = lifted
    for words, concerned in cases.items():
        ids = table["contract_id"].filter(concerned)
        if len(ids):
            examples = ", ".join(map(quoted, ids[:3].to_pylist())) + (", ..." * (len(ids) > 3))
            warn(f"{words.format(counted(len(ids), 'contract'))}: {examples}.")
