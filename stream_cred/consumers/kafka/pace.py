"""How many messages a batch may hold."""

BATCH = 20_000  # the usual limit; with the fetch size, it bounds memory
# A batch may be this many times larger while it takes under a second. That saves commits, and
# premiums too, since a contract's is published once a batch.
_GROWTH = 5


class Pace:
    """Batches shrink when they fail or come near their time limit, as under a quota."""

    def __init__(self, time_limit: float) -> None:
        self._comfortable, self.limit = time_limit / 4, BATCH

    @property
    def quotes(self) -> int:
        """The limit on a batch of premiums alone."""
        return min(self.limit, BATCH)

    def note_batch(self, size: int, seconds: float) -> None:
        per_second = size / max(seconds, 1e-3)
        if seconds > self._comfortable and size > self.limit / 10:
            self.limit = max(min(int(per_second * self._comfortable), self.limit), 1)
        elif self.limit < BATCH:
            self.limit = min(
                max(self.limit, 2 * size if 2 * seconds < self._comfortable else 0), BATCH
            )
        else:
            self.limit = min(max(int(per_second), BATCH), _GROWTH * BATCH)

    def note_failure(self, size: int) -> None:
        if size:
            self.limit = max(min(self.limit, size) // 4, 1)
