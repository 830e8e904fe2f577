"""Which quotes have changed since a caller last asked."""

import re
from typing import NamedTuple

import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.engine.premiums import current_quotes, premium_table
from stream_cred.errors import InputError, quoted

_CURSOR = re.compile(r"\d{1,19}(-\d{1,19}){4}")  # the five numbers of a _Cursor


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


class _Cursor(NamedTuple):
    """Where a caller's copy of the table stands. If any of the first four is not as the book would
    give it for that many entries, the copy is replaced whole.
    """

    model_accepted_at: int
    erasures: int
    valuation_day: int
    last_accepted_at: int  # tells a store from a backup of it that has since grown another way
    entries: int

    def __str__(self) -> str:
        return "-".join(map(str, self))


def changes_since(book: Book, erasures: int, cursor: str | None) -> Changes:
    ledger = book.ledger

    def cursor_at(entries: int) -> str:
        last_accepted_at = int(ledger.accepted_at(entries - 1)) if entries else 0
        model_accepted_at = book.models[-1].accepted_at
        day = book.valuation_day
        return str(_Cursor(model_accepted_at, erasures, day, last_accepted_at, entries))

    seen = None if cursor is None else _read_cursor(cursor).entries
    if seen is None or seen > ledger.linked or cursor != cursor_at(seen):
        return Changes(premium_table(book), cursor_at(ledger.linked), is_whole=True)
    rows = ledger.contracts.in_order(book.commits_since(seen).moved_rows())
    return Changes(current_quotes(book, rows), cursor_at(ledger.linked), is_whole=False)


def _read_cursor(text: object) -> _Cursor:
    if not (isinstance(text, str) and _CURSOR.fullmatch(text)):
        raise InputError(f"since: {quoted(text)} is not a cursor that `changes` gave.")
    return _Cursor._make(map(int, text.split("-")))
