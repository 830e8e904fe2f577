"""A file's bytes, unpacked, in blocks of whole lines."""

import codecs
import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase, BufferedReader, RawIOBase
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from stream_cred.errors import InputError
from stream_cred.events.event import MAX_LINE_BYTES, printable
from stream_cred.jit import Array, kernel

BLOCK_BYTES = 2**21
LF, CR = b"\n\r"
_DESCRIPTORS = ("/dev/stdin", "/dev/fd/", "/proc/")


class Block(NamedTuple):
    text: memoryview
    line: int  # the number of its first line
    progress: int  # the bytes of the file that were read for it


class _Recording(RawIOBase):
    """A pipe that can be read again, since what it gives is kept in a temporary file."""

    def __init__(self, pipe: BufferedIOBase) -> None:
        self._pipe, self._copy = pipe, tempfile.TemporaryFile()  # noqa: SIM115

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if size := self._copy.readinto(buffer):
            return size
        return self._copy.write(buffer[: self._pipe.readinto(buffer)])

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            self._copy.seek(0, os.SEEK_END)
            shutil.copyfileobj(self._pipe, self._copy)
        return self._copy.seek(offset, whence)

    def close(self) -> None:
        self._pipe.close()
        self._copy.close()
        super().close()


class Stream:
    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self.name = path, printable(str(path))
        try:
            self.file: BufferedReader[Any] = path.open("rb")
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}.") from None
        self.size = os.fstat(self.file.fileno()).st_size
        # A device such as /dev/stdin stands for another file each time.
        lasting = self.file.seekable() and not str(path).startswith(_DESCRIPTORS)
        self.identity = printable(str(path.resolve())) if lasting else None
        if not self.file.seekable():
            self.file = BufferedReader(_Recording(self.file))
        self._begin()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def _begin(self) -> None:
        packed = self.file.peek(2).startswith(b"\x1f\x8b")
        self._unpacked: BufferedIOBase = gzip.GzipFile(fileobj=self.file) if packed else self.file
        self._head: bytes | None = None

    def rewind(self) -> None:
        self.file.seek(0)
        self._begin()

    def peek(self) -> bytes:
        """The first bytes, without a byte-order mark."""
        if self._head is None:
            self._head = self._read().removeprefix(codecs.BOM_UTF8)
        return self._head

    def _read(self) -> bytes:
        try:
            return self._unpacked.read(BLOCK_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self.name} is damaged or cut short: {error}.") from None

    def blocks(self, cut: Callable[[bytes], int]) -> Iterator[Block]:
        """`cut` gives the length of the whole records at the start of some bytes."""
        self.rewind()
        text, line, position = self.peek(), 1, 0
        while text:
            more = self._read()
            end = cut(text) if more else len(text)
            whole = memoryview(text)[:end]
            self._check_lines(text, line)
            lines = count_lines(np.frombuffer(whole, np.uint8))
            if len(text) - end > MAX_LINE_BYTES + 1:
                raise self.too_long(line + lines)
            before, position = position, self.file.tell()
            yield Block(whole, line, position - before)
            text, line = text[end:] + more, line + lines

    def _check_lines(self, text: bytes, line: int) -> None:
        start = 0
        while len(text) - start > MAX_LINE_BYTES:
            stop = start + MAX_LINE_BYTES + 1
            end = text.rfind(b"\n", start, stop)
            end = max(end, text.rfind(b"\r", max(start, end), stop))
            if end < 0:
                raise self.too_long(line + count_lines(np.frombuffer(text, np.uint8, start)))
            start = end + 1

    def too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.name}, line {line}: the row is longer than the limit of 1 MiB. "
            "Look for a quote that is never closed, or for missing line breaks."
        )


def whole_lines(text: bytes) -> int:
    # A carriage return at the very end may be half of a line break.
    return text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1


@kernel
def count_lines(text: Array) -> int:
    """Line breaks of any of the three kinds."""
    count = int(len(text) > 0 and (text[-1] == LF or text[-1] == CR))
    following = text[1:]
    for i in range(len(following)):
        count += (text[i] == LF) | ((text[i] == CR) & (following[i] != LF))
    return count
