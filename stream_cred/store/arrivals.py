"""When the ledger accepted each entry, in microseconds since 1970."""

import time
from array import array
from bisect import bisect_right

import numpy as np

from stream_cred.jit import Array


class Arrivals:
    """Runs of entries that were accepted together. Times never fall, whatever the clock does."""

    def __init__(self) -> None:
        self._ends, self._times = array("q", [0]), array("q", [0])
        self.latest = 0

    def now(self) -> int:
        now = time.time_ns() // 1000
        if now > self.latest:
            self.latest = now
        return self.latest

    def accept(self, size: int) -> None:
        """Accept now the entries up to `size`."""
        if size > self._ends[-1]:
            self._times.append(self.now())
            self._ends.append(size)

    def restore(self, start: int, times: Array) -> None:
        last = np.flatnonzero(np.append(times[1:] != times[:-1], True))
        self._times.extend(times[last].tolist())
        self._ends.extend((start + last + 1).tolist())
        self.latest = max(self.latest, self._times[-1])

    def truncate(self, size: int) -> None:
        runs = bisect_right(self._ends, size)
        del self._ends[runs:], self._times[runs:]

    def known_at(self, time: float) -> int:
        """How many entries had been accepted by then."""
        return self._ends[max(bisect_right(self._times, time) - 1, 0)]

    def of(self, entry: int) -> int:
        return self._times[bisect_right(self._ends, entry)]

    def between(self, start: int, stop: int) -> Array:
        first, last = bisect_right(self._ends, start), bisect_right(self._ends, stop - 1) + 1
        ends = np.minimum(self._ends[first:last], stop)
        return np.repeat(self._times[first:last], np.diff(ends, prepend=start))
