"""Which quotes have changed since a caller last asked."""

import json
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.engine.premiums import current_quotes, premium_table
from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Array


class Changes(NamedTuple):
    """What `Engine.changes` returns.

    Attributes
    ----------
    quotes
        The rows of the premium table that may have changed, in order of id. A contract whose last
        event was voided is among them, with no events.
    cursor
        Text to give to the next call. It stays good when a store is opened again.
    is_whole
        Whether `quotes` is the whole table, and so replaces all that you had. It is on the first
        call, and after a new model, a new valuation date or an erasure.

    Examples
    --------
    >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    >>> quotes, cursor, is_whole = engine.changes()
    >>> len(quotes), is_whole
    (0, True)
    """

    quotes: pa.Table
    cursor: str
    is_whole: bool


def changes_since(book: Book, erasures: int, cursor: str | None) -> Changes:
    """A cursor is what every quote rests on, how many entries there were, and when the last came.
    That time tells a store from a backup of it that has since grown another way.
    """
    ledger = book.ledger

    def cursor_at(count: int) -> str:
        last = int(ledger.accepted_at(count - 1)) if count else 0
        return f"{book.models[-1].accepted_at}-{erasures}-{book.view.day}-{last}-{count}"

    count = -1 if cursor is None else _count_of(cursor)
    if not (0 <= count <= ledger.linked and cursor == cursor_at(count)):
        return Changes(premium_table(book), cursor_at(ledger.linked), True)
    rows = with_relatives(
        book, np.unique(ledger.entries.records["contract"][count : ledger.linked])
    )
    quotes = current_quotes(book, ledger.contracts.in_order(rows))
    return Changes(quotes, cursor_at(ledger.linked), False)


def _count_of(cursor: str) -> int:
    parts = cursor.split("-") if isinstance(cursor, str) else []
    if len(parts) != 5 or not all(part.isdecimal() and len(part) < 20 for part in parts):
        raise InputError(f"since: {quoted(cursor)} is not a cursor that `changes` gave.")
    return int(parts[-1])


def with_relatives(book: Book, rows: Array, group: str | None = None) -> Array:
    """These contracts, and in a hierarchy all those of any top-level group that they are or were
    in, or that `group` is in.
    """
    if not book.recursion.levels:
        return rows
    ledger = book.ledger

    def tops(codes: Array) -> list[str]:
        return [json.loads(path)[0] for path in ledger.labels_of(codes[codes > 0]).to_pylist()]

    wanted = {*tops(np.unique(ledger.entries.notes["group"][ledger.entries_of(rows)]))}
    wanted |= {json.loads(group)[0]} if group else set()
    groups = ledger.entries.groups["group"][: ledger.contracts.size]
    codes = np.unique(groups[groups > 0])
    related = codes[np.array([top in wanted for top in tops(codes)], bool)]
    return np.union1d(rows, np.flatnonzero(np.isin(groups, related))).astype(np.int32)
