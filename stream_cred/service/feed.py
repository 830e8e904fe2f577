"""Changed quotes as server-sent events.

A stream holds only its cursor, and asks what has changed since. So nothing is queued for a slow
client, which gets each contract's latest quote when it is ready for more.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from time import monotonic

from stream_cred.engine.changes import Changes
from stream_cred.errors import StoreError
from stream_cred.service.answers import RefusalError, as_json
from stream_cred.service.reader import Reader

_TICK, _QUIET = 0.1, 15  # seconds between looks, and before a comment keeps the stream alive
_ROWS = 500  # that are encoded before other requests have a turn


class Feed:
    def __init__(self, reader: Reader) -> None:
        self._reader, self.is_closing = reader, False
        self._asked: dict[str | None, asyncio.Future[Changes]] = {}  # and not yet answered

    async def since(self, cursor: str | None) -> Changes:
        """Streams that stand at one cursor share one answer."""
        if cursor not in self._asked:
            asking = self._reader.ask(self._reader.engine.changes, cursor)
            self._asked[cursor] = asked = asyncio.ensure_future(asking)
            asked.add_done_callback(lambda _: self._asked.pop(cursor))
        return await asyncio.shield(self._asked[cursor])

    async def stream(self, changes: Changes) -> AsyncIterator[bytes]:
        yield b"retry: 1000\n\n"
        sent, last = "", monotonic()
        while not self.is_closing:
            if changes.cursor != sent:
                for frame in _frames(changes):
                    yield frame
                    await asyncio.sleep(0)
                sent, last = changes.cursor, monotonic()
            elif monotonic() - last > _QUIET:
                yield b":\n\n"
                last = monotonic()
            await asyncio.sleep(_TICK - monotonic() % _TICK)  # so that all wake together
            try:
                changes = await self.since(sent)
            except (RefusalError, StoreError):
                return  # the client comes back with its last id, and is then told why


def _frames(changes: Changes) -> Iterator[bytes]:
    """Only the last has the id, so a client that is cut off is sent all of these again."""
    if changes.is_whole:
        yield b"event: reset\ndata: {}\n\n"
    mark, quotes = f"id: {changes.cursor}\n".encode(), changes.quotes
    for start in range(0, len(quotes), _ROWS):
        frames = [b"data: %s\n\n" % as_json(row) for row in quotes[start:][:_ROWS].to_pylist()]
        if start + _ROWS >= len(quotes):
            frames[-1] = mark + frames[-1]
        yield b"".join(frames)
    if not len(quotes):
        yield mark + b"\n"
