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
    """It holds back each request's head until that is whole, and strips any offer to upgrade."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._deadline: asyncio.TimerHandle | None = None
        self._expect_head()
        self._start_deadline()

    def _expect_head(self) -> None:
        self._is_in_head = True  # until the parser has read all the headers
        self._is_holding = True  # until the parser has begun the request
        self._held = b""
        self._head_size = 0

    def _start_deadline(self) -> None:
        if self._deadline is None:
            self._deadline = self.loop.call_later(limits.SENDING_SECONDS, self.transport.close)

    def data_received(self, data: bytes) -> None:
        if self._is_in_head:
            self._head_size += len(data)
        if self._is_holding:
            self._hold_until_whole(data)
        else:
            super().data_received(data)

        # The parser has called the hooks below meanwhile, if it finished a head or a request.
        if not self._is_in_head:
            return
        if self._head_size > limits.HEAD_BYTES:
            self.transport.write(_TOO_LONG)
            self.transport.close()
        elif self._head_size:
            self._start_deadline()

    def _hold_until_whole(self, data: bytes) -> None:
        head, blank_line, rest = (self._held + data).partition(b"\r\n\r\n")
        if blank_line and len(head) <= limits.HEAD_BYTES:
            self._held = b""
            super().data_received(_UPGRADE.sub(b"", head) + blank_line + rest)
        else:
            self._held = head

    def on_message_begin(self) -> None:
        self._is_holding = False
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline = None
        self._is_in_head = False
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._expect_head()
        super().on_message_complete()
