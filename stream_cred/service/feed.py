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

_TICK_SECONDS = 0.1  # between looks for changes
_QUIET_SECONDS = 15  # after which a comment is sent, so that a proxy keeps the stream open
_ROWS_A_TURN = 500  # that are encoded before other requests have a turn


class Feed:
    def __init__(self, reader: Reader) -> None:
        self.is_closing = False
        self._reader = reader
        self._unanswered: dict[str | None, asyncio.Future[Changes]] = {}  # by cursor

    async def since(self, cursor: str | None) -> Changes:
        """The changes after a cursor. Streams that stand at the same one share an answer."""
        if cursor not in self._unanswered:
            question = asyncio.ensure_future(self._reader.ask(self._reader.engine.changes, cursor))
            question.add_done_callback(lambda _: self._unanswered.pop(cursor))
            self._unanswered[cursor] = question
        # A client that leaves must not cancel the others' answer.
        return await asyncio.shield(self._unanswered[cursor])

    async def stream(self, changes: Changes) -> AsyncIterator[bytes]:
        """These changes, and then each later one, until the service closes."""
        yield b"retry: 1000\n\n"
        sent_cursor = ""
        sent_at = monotonic()
        while not self.is_closing:
            if changes.cursor != sent_cursor:
                for frames in _frames(changes):
                    yield frames
                    await asyncio.sleep(0)
                sent_cursor = changes.cursor
                sent_at = monotonic()
            elif monotonic() - sent_at > _QUIET_SECONDS:
                yield b":\n\n"
                sent_at = monotonic()

            # All streams wake on the same tick, so that they can share an answer.
            await asyncio.sleep(_TICK_SECONDS - monotonic() % _TICK_SECONDS)
            try:
                changes = await self.since(sent_cursor)
            except (RefusalError, StoreError):
                return  # the client comes back with its last id, and is then told why


def _frames(changes: Changes) -> Iterator[bytes]:
    """A frame for each quote, some at a time.

    Only the last has the id, so a client that is cut off is sent all of these again.
    """
    if changes.is_whole:
        yield b"event: reset\ndata: {}\n\n"
    id_line = f"id: {changes.cursor}\n".encode()
    count = len(changes.quotes)
    if not count:
        yield id_line + b"\n"
    for start in range(0, count, _ROWS_A_TURN):
        stop = start + _ROWS_A_TURN
        quotes = changes.quotes[start:stop].to_pylist()
        frames = [b"data: %s\n\n" % as_json(quote) for quote in quotes]
        if stop >= count:
            frames[-1] = id_line + frames[-1]
        yield b"".join(frames)
