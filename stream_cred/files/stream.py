"""A file's bytes, unpacked and decoded, in blocks of whole lines."""

import gzip
import os
import shutil
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase, BufferedReader, RawIOBase
from pathlib import Path
from typing import Any, NamedTuple, Self, cast
from zipfile import BadZipFile, ZipFile

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, printable
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.files import archives, encodings, western
from stream_cred.jit.compile import Array, kernel
from stream_cred.jit.text import WIDE, count_bits, matches

BLOCK_BYTES = 2**21
STANDARD_INPUT = Path("-")
MAX_EXPANSION = 500  # of a packed file, once it has given _FREE_BYTES
_FREE_BYTES = 2**25
_UNPACK_IT = "If it really is a log, unpack it first"
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # a frame, and the one that pzstd puts first
# zipfile raises the last two for a header that names an unknown version or is not UTF-8.
_DAMAGE = (EOFError, zlib.error, OSError, BadZipFile, NotImplementedError, UnicodeError)
LF, CR = b"\n\r"
_DESCRIPTORS = ("/dev/stdin", "/dev/fd/", "/proc/")


class Block(NamedTuple):
    text: memoryview
    line: int  # the number of its first line
    progress: int  # the bytes of the file that were read for it
    breaks: int = 0  # how many line breaks it holds


class _Recording(RawIOBase):
    """A pipe that can be read again, since what it gives is kept in a temporary file."""

    def __init__(self, pipe: BufferedIOBase, owned: bool) -> None:
        self._owned = owned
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
        if self._owned:
            self._pipe.close()
        self._copy.close()
        super().close()


class _Cursor(RawIOBase):
    """A position of its own in a file that several threads read."""

    def __init__(self, file: BufferedIOBase, lock: threading.Lock) -> None:
        self._file, self._lock, self._place = file, lock, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        with self._lock:
            self._file.seek(self._place)
            piece = self._file.read(size)
        self._place += len(piece)
        return piece

    def readinto(self, buffer: Any) -> int:
        piece = self.read(len(buffer))
        buffer[: len(piece)] = piece
        return len(piece)

    def tell(self) -> int:
        return self._place

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset, whence = offset + self._place, os.SEEK_SET
        with self._lock:
            self._place = self._file.seek(offset, whence)
        return self._place


class Stream:
    """An open file or pipe. `file` has its bytes as stored; the methods give them as UTF-8.

    `identity` is the resolved path by which a store recognises the file. A pipe has none.
    `assumed_encoding` is "Windows-1252" once the text is read as that without having been told to.
    That is settled when the first byte beyond ASCII is reached.
    """

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        piped = path == STANDARD_INPUT
        self.path, self.name = path, "standard input" if piped else printable(str(path))
        self._encoding = encoding and encodings.checked(encoding)
        try:
            file: BufferedIOBase = _standard_input() if piped else path.open("rb")
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}.") from None
        self.size = 0 if piped else os.fstat(file.fileno()).st_size
        seekable = not piped and file.seekable()
        # A device such as /dev/stdin stands for another file each time.
        lasting = seekable and not str(path).startswith(_DESCRIPTORS)
        self.identity = printable(str(path.resolve())) if lasting else None
        self._shared = file if seekable else BufferedReader(_Recording(file, owned=not piped))
        self._lock = threading.Lock()
        self._head: bytes | None = None
        self.assumed_encoding: str | None = None
        self._is_settled = False
        self.suffixes = path.suffixes  # of the file inside, once a zip archive has been opened
        self.file: BufferedReader[Any] = self.reopened()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()
        self._shared.close()

    def reopened(self) -> "BufferedReader[Any]":
        """The bytes as stored, with a position of their own."""
        return BufferedReader(_Cursor(self._shared, self._lock))

    def is_packed(self) -> bool:
        """Whether the content is inside gzip, zstd or a zip archive."""
        return _Cursor(self._shared, self._lock).read(1024) != self.first_bytes()

    def peek(self) -> bytes:
        """The first text, without a byte-order mark; or the first bytes of a binary format."""
        if self._head is None:
            self._head = next(self.pieces(max(BLOCK_BYTES, 2**12)), (b"", 0))[0]
        return self._head

    def first_bytes(self) -> bytes:
        """The start of the content, unpacked but not decoded."""
        return next(self._unpacked(1024), (b"", 0))[0]

    def pieces(self, size: int) -> Iterator[tuple[bytes, int]]:
        """The content cut anywhere, each piece with how far into the file it reaches."""
        encoding, mark = encodings.detect(self.first_bytes(), self._encoding)
        recode, position = encodings.recoder(encoding) if encoding else self._as_assumed, 0
        try:
            for piece, position in self._unpacked(size):
                piece, mark = piece[mark:], max(mark - len(piece), 0)
                if piece and (text := recode(piece)):
                    yield text, position
            if text := recode(b""):
                yield text, position
        except UnicodeError:
            raise InputError(f"{self.name} is not in {encoding}. Check --encoding.") from None

    def _as_assumed(self, piece: bytes) -> bytes:
        """A piece of text whose encoding nothing states, in UTF-8.

        ASCII is the same in either encoding, so the choice can wait. Only a file whose first other
        bytes are not UTF-8 is read through to make it.
        """
        if not self._is_settled and not piece.isascii():
            whole = (text for text, _ in self._unpacked(BLOCK_BYTES))
            if not western.holds_utf8(piece) and western.is_western(whole):
                self.assumed_encoding = western.NAME
            self._is_settled = True
        if self.assumed_encoding:
            return encodings.recoder(self.assumed_encoding)(piece)
        return piece

    def _unpacked(self, size: int) -> Iterator[tuple[bytes, int]]:
        cursor, total = _Cursor(self._shared, self._lock), 0
        try:
            reader = self._unpacker(cursor)
            while piece := reader.read(size):
                total += len(piece)
                check_expansion(self.name, total, cursor.tell(), _UNPACK_IT)
                yield piece, cursor.tell()
        except (*_DAMAGE, pa.ArrowException) as error:
            raise InputError(f"{self.name} is damaged or cut short: {error}.") from None

    def _unpacker(self, cursor: _Cursor) -> Any:
        magic = cursor.read(4)
        if magic in archives.MARKS and not archives.workbook_kind(archive := self._zip(cursor)):
            part = archives.only_file(self.name, archive)
            self.suffixes = Path(part.filename).suffixes
            return archives.open_part(self.name, archive, part)
        cursor.seek(0)
        if magic.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=cursor, mode="rb")
        if magic in _ZSTD:  # Arrow's reader, as it notices a file that is cut short
            return pa.CompressedInputStream(pa.PythonFile(cursor, "r"), "zstd")
        return cursor

    def _zip(self, cursor: _Cursor) -> ZipFile:
        try:
            return ZipFile(cursor)
        except BadZipFile:
            raise InputError(
                f"{self.name} is a zip archive or a workbook that is damaged or cut short."
            ) from None

    def blocks(self, cut: Callable[[bytes], int]) -> Iterator[Block]:
        """The text in blocks of whole records. `cut` gives the length of those that start some
        bytes.

        Each call reads from the start with a position of its own, whatever others are under way.
        """
        pieces = self.pieces(BLOCK_BYTES)
        (text, position), line, before = next(pieces, (b"", 0)), 1, 0
        while text:
            more, following = next(pieces, (b"", position))
            self._check_lines(text, line)
            end = cut(text) if more else len(text)
            whole = memoryview(text)[:end]
            lines = count_lines(np.frombuffer(whole, np.uint8))
            if len(text) - end > MAX_LINE_BYTES + 2:
                raise self.too_long(line + lines)
            yield Block(whole, line, position - before, lines)
            text, line, before, position = text[end:] + more, line + lines, position, following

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


def check_expansion(name: str, unpacked: int, packed: int, remedy: str) -> None:
    if unpacked > max(_FREE_BYTES, MAX_EXPANSION * packed):
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_EXPANSION} times its size. {remedy}."
        )


def empty(name: str) -> InputError:
    return InputError(f"{name} is empty. A log needs a header and one row at least.")


def _standard_input() -> BufferedIOBase:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("The log - stands for standard input, and nothing is piped to it.")
    return cast(BufferedIOBase, sys.stdin.buffer)


def whole_lines(text: bytes) -> int:
    """The length of the lines at the start of the text that are known to be complete."""
    # A carriage return at the very end may be half of a line break.
    end = text.rfind(b"\n") + 1
    return max(end, text.rfind(b"\r", end, -1) + 1)


@kernel
def count_lines(text: Array) -> int:
    """Count line breaks: LF, CRLF or CR."""
    count, whole = 0, max(len(text) - 1, 0) // WIDE * WIDE
    for start in range(0, whole, WIDE):
        lone = matches(text, start, CR) & ~matches(text, start + 1, LF)
        count += count_bits(matches(text, start, LF) | lone)
    for i in range(whole, len(text)):
        is_lone = text[i] == CR and (i + 1 == len(text) or text[i + 1] != LF)
        count += int(text[i] == LF or is_lone)
    return count
