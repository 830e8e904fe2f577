"""Read stretches of topics beside a worker's own reading, and outside its group."""

import time
from collections.abc import Iterable, Iterator, Mapping

from stream_cred.consumers.kafka.clients.protocol import Client, Reader
from stream_cred.messages.raw import Messages, Place

_POLL_WAIT = 0.02  # seconds. It is short, since a span may end in offsets that hold no message
_POLL_MESSAGES = 10_000  # which bounds memory


class Scanner:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._reader: Reader | None = None
        self.unread: set[Place] = set()  # what the last scan gave up on

    def spans(self, places: Iterable[Place], length: int | None = None) -> dict[Place, range]:
        """The offsets of each place that has any: the last `length` of them, or all."""
        places = list(places)
        ends = self._client.end_offsets(places)
        firsts = self._client.first_offsets(places)
        spans = {}
        for place, end in ends.items():
            start = firsts[place]
            if length is not None:
                start = max(start, end - length)
            if start < end:
                spans[place] = range(start, end)
        return spans

    def scan(self, spans: Mapping[Place, range], patience: float) -> Iterator[Messages]:
        """The messages of these spans.

        It gives up after `patience` seconds without progress, as behind an open transaction.
        """
        self.unread = set(spans)
        if not spans:
            return
        if self._reader is None:
            self._reader = self._client.reader()
        reader = self._reader
        reader.resume({place: span.start for place, span in spans.items()})
        last_positions: dict[Place, int] = {}
        last_progress = time.monotonic()
        try:
            while self.unread and time.monotonic() - last_progress < patience:
                yield from reader.poll(_POLL_WAIT, _POLL_MESSAGES).values()
                positions = {place: reader.position(place) for place in self.unread}
                if positions != last_positions:
                    last_positions = positions
                    last_progress = time.monotonic()
                self.unread = {place for place in positions if positions[place] < spans[place].stop}
        except BaseException:
            self.close()
            raise
        reader.pause()

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None
