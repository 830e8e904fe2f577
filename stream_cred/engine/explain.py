"""The steps that led to a contract's premium, event by event."""

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.engine.premiums import fold_past
from stream_cred.engine.states import states_of
from stream_cred.events.times import PERIODS
from stream_cred.jit.compile import Array
from stream_cred.models.base import PREMIUM
from stream_cred.store import segments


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
    states, gains = states_of(book.model, book.ledger), np.full(len(entries), np.nan)
    if book.recursion.levels:  # the other contracts are taken as they stand now
        states = fold_past(book, None, None, None)[0]
        states.reset(rows)
    premiums = [states.figures_of(row)[PREMIUM] for row in rows.tolist()]
    for place in range(len(entries)):
        if live[place] and book.recursion.needs_history:
            states.reset(rows)
            gains[place] = states.fold(entries[: place + 1][live[: place + 1]])
        elif live[place]:
            gains[place] = states.fold(entries[place : place + 1])
        premiums.append(states.figures_of(rows[0])[PREMIUM])
    return gains, premiums


def _blank(field: pa.Field, entries: Array) -> pa.Array:
    column = pa.nulls(len(entries), field.type)
    return column.fill_null(0) if field.name == "revision" else column


def _versions(notes: Array, last: int) -> list[int]:
    versions = [last]
    while replaced := int(notes["replaces"][versions[-1]]):
        versions.append(replaced - 1)
    return versions[::-1]
