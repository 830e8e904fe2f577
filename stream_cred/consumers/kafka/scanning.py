"""Read stretches of topics beside a worker's own reading, and outside its group."""

import time
from collections.abc import Iterable, Iterator, Mapping

from stream_cred.consumers.kafka.clients.protocol import Client, Reader
from stream_cred.messages.raw import Messages, Place


class Scanner:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._reader: Reader | None = None
        self.unread: set[Place] = set()  # what the last scan gave up on

    def spans(self, places: Iterable[Place], most: int = 2**62) -> dict[Place, range]:
        """The last `most` offsets of each place that has any."""
        ends = self._client.end_offsets(places := [*places])
        firsts = self._client.first_offsets(places)
        spans = {place: range(max(firsts[place], end - most), end) for place, end in ends.items()}
        return {place: span for place, span in spans.items() if span}

    def scan(self, spans: Mapping[Place, range], patience: float) -> Iterator[Messages]:
        """It gives up after so many seconds without progress, as behind an open transaction."""
        self.unread = {*spans}
        if not spans:
            return
        reader = self._reader = self._reader or self._client.reader()
        reader.resume({place: span.start for place, span in spans.items()})
        try:
            reached, since = dict[Place, int](), time.monotonic()
            while self.unread and time.monotonic() - since < patience:
                yield from reader.poll(0.02, 10_000).values()
                if (now := {place: reader.position(place) for place in self.unread}) != reached:
                    reached, since = now, time.monotonic()
                self.unread = {place for place, at in now.items() if at < spans[place].stop}
        except BaseException:
            self.close()
            raise
        reader.pause()

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None
