"""A batch's columns, gathered from the shapes of its messages."""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.batch import Fault
from stream_cred.events.columns import Column, plain
from stream_cred.jit.compile import Array
from stream_cred.messages.debezium import RowChanges
from stream_cred.messages.raw import Messages
from stream_cred.messages.shapes import as_list


class _Piece(NamedTuple):
    """A field's values in some rows."""

    rows: Array
    values: Column


class Draft:
    """A batch in the making. Row i is message i, and any second events follow those rows."""

    def __init__(self, messages: Messages) -> None:
        self.messages = messages
        self.faults: list[Fault] = []
        self.uncounted: list[Array] = []  # rows whose amount alone is not one claim
        self.stored: list[Array] = []  # rows that are events of a store
        # The changes that Debezium's messages tell of, with the rows that they are for.
        self.changes: list[tuple[Array, RowChanges]] = []
        self._pieces: dict[str, list[_Piece]] = {"contract_id": []}
        self._repeated: list[int] = []  # the messages that give a second event

    def add(self, rows: Array, fields: dict[str, Column]) -> None:
        for name, column in fields.items():
            self._pieces.setdefault(name, []).append(_Piece(rows, column))

    def add_changes(self, rows: Array, changes: RowChanges) -> None:
        self.add(rows, changes.fields)
        self.changes.append((rows, changes))
        if len(changes.moved):  # each of these also voids the event that its row was before
            first_free = len(self.messages) + len(self._repeated)
            self.add(first_free + np.arange(len(changes.moved)), changes.voids)
            self._repeated += rows[changes.moved].tolist()

    def refuse(self, rows: Array | list[int], reason: str | Callable[[int], str]) -> None:
        self.faults.append(Fault(np.asarray(rows, np.intp), None, reason))

    def refuse_each(self, reasons: dict[int, str]) -> None:
        self.refuse(list(reasons), lambda row: reasons[row])

    def finish(self) -> dict[str, Column]:
        """A column for each field. Afterwards `messages` holds the message of every row."""
        if self._repeated:
            self.messages = self.messages.take([*range(len(self.messages)), *self._repeated])
        # A term is read otherwise beside a column of exposures. So there always is one, and what a
        # message means does not depend on the others in its batch.
        if "until" in self._pieces:
            self._pieces.setdefault("exposure", [])
        size = len(self.messages)
        return {name: _merged(pieces, size) for name, pieces in self._pieces.items()}

    def mask(self, row_sets: list[Array]) -> Array:
        """Whether each row is in any of these sets."""
        mask = np.zeros(len(self.messages), bool)
        for rows in row_sets:
            mask[rows] = True
        return mask


def _merged(pieces: list[_Piece], size: int) -> Column:
    """Join the pieces into one column for the batch. Rows that no piece covers are empty."""
    if len(pieces) == 1 and _is_whole(pieces[0], size):
        return pieces[0].values

    places = np.full(size, -1)  # of each row's value, once the pieces are laid end to end
    start = 0
    for piece in pieces:
        places[piece.rows] = np.arange(start, start + len(piece.rows))
        start += len(piece.rows)

    columns = [plain(piece.values) for piece in pieces]
    types = {list if isinstance(column, list) else column.type for column in columns}
    if len(types) == 1 and list not in types:
        return pa.concat_arrays(columns).take(pa.array(places, mask=places < 0))
    values = list(chain.from_iterable(as_list(piece.values) for piece in pieces))
    values.append(None)  # which place -1 picks
    return [values[place] for place in places.tolist()]


def _is_whole(piece: _Piece, size: int) -> bool:
    """Whether a piece has every row of the batch, in order."""
    return len(piece.rows) == size and bool((piece.rows[1:] > piece.rows[:-1]).all())
