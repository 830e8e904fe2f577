"""The state table: a row of numbers for each contract, which only a model can read."""

from stream_cred.jit import Array, Floats
from stream_cred.store.column import Column


class StateTable:
    def __init__(self, start: tuple[float, ...], size: int = 0) -> None:
        self._start = start
        self._column = Column(("f8", (len(start),)))
        self.rows: Floats = self._column.array[:0]
        self.extend(size)

    def extend(self, size: int) -> None:
        """Have at least `size` rows. New ones hold the starting state."""
        known = len(self.rows)
        if size <= known:
            return
        size += 256  # so that a run of new contracts does not come here one by one
        del self.rows
        try:
            self._column.reserve(size)
            self._column.array[known:size] = self._start
            known = size
        finally:
            self.rows = self._column.array[:known]

    def reset(self, rows: Array) -> None:
        self.rows[rows] = self._start
