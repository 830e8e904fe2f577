"""A worker's reader of the topics of events, and where it stands in them."""

import time

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.tuning import TUNING
from stream_cred.messages.raw import Place

_MOST_JOIN_GROWTH = 8  # the time for a join doubles, up to this many times the first


class Subscription:
    """`join_limit` is the longest that a sound group takes to share out its partitions."""

    def __init__(
        self, client: Client, group: str | None, topics: list[str], join_limit: float
    ) -> None:
        self._client = client
        self._group = group
        self.topics = topics
        self.reader = client.reader(group, topics)
        self.offsets: dict[Place, int] = {}  # the next to read
        # The reader's epoch when the books were restored. None forces them to be restored again.
        self.epoch: int | None = None
        self._first_join_limit = join_limit
        self._join_limit = join_limit
        self._joining_since: float | None = None

    @property
    def is_current(self) -> bool:
        """Whether the books were restored for the partitions that the reader has now."""
        return self.epoch == self.reader.epoch

    def await_partitions(self) -> None:
        """Poll once, so that a join can go on.

        A library can wait five minutes for the answer to a join that a broker's restart lost, so a
        reader that has waited too long is replaced. Each new one is given twice the time.
        """
        if self._joining_since is None:
            self._joining_since = time.monotonic()
        if time.monotonic() - self._joining_since > self._join_limit:
            self._replace_reader()
            raise SetbackError("the group has not shared out its partitions, so it joins anew")
        self.reader.poll(TUNING.poll_wait, 1)

    def _replace_reader(self) -> None:
        fresh = self._client.reader(self._group, self.topics)
        self.reader.close()
        self.reader = fresh
        self._joining_since = None
        self._join_limit = min(2 * self._join_limit, _MOST_JOIN_GROWTH * self._first_join_limit)

    def note_joined(self) -> None:
        self._joining_since = None
        self._join_limit = self._first_join_limit

    def keep_alive(self) -> None:
        """Poll the paused reader during long work, or the group would take it for dead."""
        self.reader.poll(0, 1)

    def resume(self) -> None:
        self.reader.resume(self.offsets)
