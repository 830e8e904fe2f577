"""Premiums at other times than now, and the steps that led to one."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stream_cred.book import Book
from stream_cred.errors import InputError, counted, warn
from stream_cred.events.event import quoted
from stream_cred.events.times import PERIODS
from stream_cred.jit.compile import Array
from stream_cred.models.base import PREMIUM, TARIFF_FIGURES
from stream_cred.rating import Rating, rating_of
from stream_cred.rating.base import figure_columns
from stream_cred.store import segments

_BLOCK = 2**20  # contracts quoted at a time, as that takes twice the memory of their quotes


def premium_table(
    book: Book,
    as_of: float | None = None,
    known_at: float | None = None,
    contracts: Sequence[str] | None = None,
) -> pa.Table:
    """The quotes of the contracts named, or of all that have a live event, in order of id."""
    ledger, rating = book.ledger, book.rating
    counts = ledger.live[: ledger.contracts.size]
    if contracts is not None:
        ids = pa.array(sorted(set(contracts)), pa.string())
        rows: Array = np.array([ledger.contracts.find(id_) for id_ in ids.to_pylist()], np.int32)
    if as_of is not None or known_at is not None:
        rating, counts = _fold_past(book, None if contracts is None else rows, as_of, known_at)
    if contracts is None:
        rows = ledger.contracts.in_order(np.flatnonzero(counts))
    counts, parts = np.append(counts, np.int32(0)), []  # for row -1
    for start in range(0, max(len(rows), 1), _BLOCK):
        some = rows[start : start + _BLOCK]
        names = _names(book, some) if contracts is None else ids[start : start + _BLOCK]
        parts.append(_quotes(rating, names, some, counts[some], as_of))
    table = pa.concat_tables(parts)
    if len(homeless := table["contract_id"].filter(rating.homeless(rows))):
        warn(
            f"No event gives the group of {counted(len(homeless), 'contract')}, such as "
            f"{quoted(homeless[0].as_py())}. Each is rated as if alone in a new group."
        )
    return table


def current_quotes(book: Book, rows: Array) -> pa.Table:
    return _quotes(book.rating, _names(book, rows), rows, book.ledger.live[rows], None)


def _names(book: Book, rows: Array) -> pa.Array:
    return book.ledger.contracts.names(rows).cast(pa.string())


def _quotes(
    rating: Rating, ids: pa.Array, rows: Array, events: Array, as_of: float | None
) -> pa.Table:
    figures = figure_columns(rating.figures(rows, math.nan if as_of is None else as_of))
    after = {name: figures.pop(name) for name in TARIFF_FIGURES if name in figures}
    return pa.table({"contract_id": ids, **figures, "events": events.astype(np.int64), **after})


def group_table(book: Book, as_of: float | None, known_at: float | None) -> pa.Table:
    now = as_of is None and known_at is None
    rating = book.rating if now else _fold_past(book, None, as_of, known_at)[0]
    if (table := rating.groups()) is None:
        raise InputError("Only a hierarchical model has premiums for groups.")
    return table


def _fold_past(
    book: Book, rows: Array | None, as_of: float | None, known_at: float | None
) -> tuple[Rating, Array]:
    ledger, model = book.ledger, book.model_at(known_at)
    known = None if known_at is None else ledger.accepted_by(known_at)
    rating = rating_of(model, ledger, known)
    counts = np.zeros(ledger.contracts.size, np.int32)
    rows = None if rows is None or rating.recursion.levels else rows[rows >= 0]
    for some in ledger.histories(rows, known, math.inf if as_of is None else as_of):
        rating.fold(some.entries)
        counts[some.rows] = some.counts
    return rating, counts


def explanation(book: Book, contract_id: str) -> pa.Table:
    """A row for each version of each event. Live events come in the order of the fold, each
    after the versions that it replaced; voided ones follow.
    """
    ledger, row = book.ledger, book.ledger.contracts.find(contract_id)
    rows = np.array([row] if row >= 0 else [], np.int32)
    live = [entry for some in ledger.histories(rows) for entry in some.entries.tolist()]
    notes, arrived = ledger.entries.notes, ledger.entries_of(rows)
    voids = arrived[notes["ended"][arrived] == arrived + 1]
    voids = np.setdiff1d(voids, notes["replaces"][arrived] - 1)
    entries = np.array([v for last in [*live, *voids] for v in _versions(notes, last)], np.int64)

    ended = notes["ended"][entries]
    gains, premiums = _steps(book, rows, entries, ended == 0)
    events = segments.table_of(ledger, entries)
    columns = {
        field.name: events[field.name]
        if field.name in events.column_names
        else _blank(field, entries)
        for field in segments.SCHEMA
    }
    status = np.where(ended == 0, "live", np.where(ended == entries + 1, "void", "replaced"))
    return pa.table(
        {
            "time": columns["period" if ledger.time_kind == PERIODS else "date"],
            **{name: columns[name] for name in ("event_id", "revision")},
            "status": pa.array(status, pa.string()),
            **{name: columns[name] for name in ("amount", "count", "exposure")},
            "gain": pa.array(gains, mask=np.isnan(gains)),
            "premium_before": pa.array(premiums[:-1], pa.float64(), from_pandas=True),
            "premium_after": pa.array(premiums[1:], pa.float64(), from_pandas=True),
            **{name: columns[name] for name in ("accepted_at", "group", "factors")},
        }
    )


def _steps(book: Book, rows: Array, entries: Array, live: Array) -> tuple[Array, list[float]]:
    """The gain of each entry, and the premium before the first and after each."""
    rating, gains = rating_of(book.model, book.ledger), np.full(len(entries), np.nan)
    if book.recursion.levels:  # the other contracts are taken as they stand now
        rating = _fold_past(book, None, None, None)[0]
        rating.reset(rows)
    premiums = [rating.figures_of(row)[PREMIUM] for row in rows.tolist()]
    for place in range(len(entries)):
        if live[place] and book.recursion.needs_history:
            rating.reset(rows)
            gains[place] = rating.fold(entries[: place + 1][live[: place + 1]])
        elif live[place]:
            gains[place] = rating.fold(entries[place : place + 1])
        premiums.append(rating.figures_of(rows[0])[PREMIUM])
    return gains, premiums


def _blank(field: pa.Field, entries: Array) -> pa.Array:
    column = pa.nulls(len(entries), field.type)
    return column.fill_null(0) if field.name == "revision" else column


def _versions(notes: Array, last: int) -> list[int]:
    versions = [last]
    while replaced := int(notes["replaces"][versions[-1]]):
        versions.append(replaced - 1)
    return versions[::-1]
