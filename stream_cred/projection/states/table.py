"""The state table: a row of numbers for each contract, which only a model can read."""

from stream_cred.jit.compile import Floats
from stream_cred.ledger.growing_array import GrowingArray

_SPARE_ROWS = 256  # so that a run of new contracts does not extend the table one by one


class StateTable:
    def __init__(self, start: tuple[float, ...], size: int) -> None:
        self._start = start
        self._column = GrowingArray(("f8", (len(start),)))
        self.size = 0
        self.rows: Floats = self._column.array[:0]
        self.extend(max(size, 1))

    def extend(self, size: int) -> None:
        """Have at least `size` rows. New ones hold the starting state."""
        if size <= self.size:
            return
        size += _SPARE_ROWS
        del self.rows
        try:
            self._column.reserve(size)
            if any(self._start):  # zeros are there already, and take no memory until written
                self._column.array[self.size : size] = self._start
            self.size = size
        finally:
            self.rows = self._column.array[: self.size]
