"""A client's connection, with the bounds on a request's head that uvicorn lacks."""

import asyncio
import re
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from stream_cred.service import limits

# Java's client offers HTTP/2 by default. The parser would then drop the request's body.
_UPGRADE = re.compile(rb"\r\nupgrade:[^\r]*", re.IGNORECASE)
_TOO_LONG = b"HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-length: 0\r\n\r\n"


class Connection(HttpToolsProtocol):
    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._held: bytes | None = b""  # the start of a head, or None once the parser has begun it
        self._head_size: int | None = 0  # None once the parser has it whole
        self._deadline: asyncio.TimerHandle | None = None
        self._start_deadline()

    def _start_deadline(self) -> None:
        self._deadline = self._deadline or self.loop.call_later(
            limits.SENDING_SECONDS, self.transport.close
        )

    def data_received(self, data: bytes) -> None:
        if self._head_size is not None:
            self._head_size += len(data)
        if self._held is None:
            super().data_received(data)
        else:
            head, end, rest = (self._held + data).partition(b"\r\n\r\n")
            if end and len(head) <= limits.HEAD_BYTES:
                self._held = b""
                super().data_received(_UPGRADE.sub(b"", head) + end + rest)
            else:
                self._held = head
        if (self._head_size or 0) > limits.HEAD_BYTES:
            self.transport.write(_TOO_LONG)
            self.transport.close()
        elif self._head_size:
            self._start_deadline()

    def on_message_begin(self) -> None:
        self._held = None
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._head_size = self._deadline = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._held, self._head_size = b"", 0
        super().on_message_complete()
