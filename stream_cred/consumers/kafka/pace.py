"""How many messages a batch may hold."""

from stream_cred.consumers.kafka.tuning import TUNING

_COMFORTABLE_SHARE = 0.25  # of a batch's time limit, which leaves room for a bad moment
_TELLING_SHARE = 0.1  # of the limit. A slow batch that is smaller was not slow for its size
_CUT_AFTER_FAILURE = 4  # deep, since each failure may cost the whole time limit
_SHORTEST_BATCH = 1e-3  # seconds, so that a speed is never infinite


class Pace:
    """Batches shrink when they fail or come near their time limit, as under a quota."""

    def __init__(self, time_limit: float) -> None:
        self._comfortable_seconds = time_limit * _COMFORTABLE_SHARE
        self.limit = TUNING.batch

    @property
    def quotes(self) -> int:
        """The limit on a batch of premiums alone."""
        return min(self.limit, TUNING.batch)

    def note_batch(self, size: int, seconds: float) -> None:
        usual = TUNING.batch
        per_second = size / max(seconds, _SHORTEST_BATCH)
        if seconds > self._comfortable_seconds and size > self.limit * _TELLING_SHARE:
            self._shrink_to(int(per_second * self._comfortable_seconds))
        elif self.limit >= usual:
            # A second's work, within the usual limit and its growth.
            self.limit = min(max(int(per_second), usual), TUNING.batch_growth * usual)
        elif 2 * seconds < self._comfortable_seconds:
            # It has shrunk before, and twice this batch would be comfortable.
            self.limit = min(max(self.limit, 2 * size), usual)

    def note_failure(self, size: int, seconds: float) -> None:
        """A batch that failed quickly did not fail for its size."""
        if size and seconds > self._comfortable_seconds:
            self._shrink_to(min(self.limit, size) // _CUT_AFTER_FAILURE)

    def _shrink_to(self, size: int) -> None:
        self.limit = max(min(self.limit, size), 1)
