"""A file's bytes, unpacked and decoded, in blocks of whole lines."""

import gzip
import os
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import Any, NamedTuple, Self, cast
from zipfile import BadZipFile, ZipFile

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, printable
from stream_cred.events.event import MAX_LINE_BYTES
from stream_cred.files import archives, encodings, signatures, western
from stream_cred.files.lines import count_lines, find_long_line
from stream_cred.files.rereading import Cursor, RecordedPipe
from stream_cred.files.tuning import TUNING
from stream_cred.hints import Hint, Option

STANDARD_INPUT = Path("-")
# A file that unpacks to more than this many times its size may be made to fill the memory.
MAX_EXPANSION = 500
_FREE_BYTES = 2**25  # which a file of any size may unpack to
_MIN_PEEK_BYTES = 2**12  # enough to tell CSV from JSON, however small the blocks are
_LONGEST_BREAK = len(b"\r\n")
_DESCRIPTORS = ("/dev/stdin", "/dev/fd/", "/proc/")  # which stand for another file each time
_DAMAGE = (
    EOFError,
    OSError,
    zlib.error,
    pa.ArrowException,
    BadZipFile,
    NotImplementedError,  # from zipfile, for a header that names an unknown version
    UnicodeError,  # from zipfile, for a header that is not UTF-8
)


class Piece(NamedTuple):
    """Some of a file's content, cut anywhere."""

    content: bytes
    position: int  # how far into the stored file it reaches


class Block(NamedTuple):
    """Whole lines of text."""

    text: memoryview
    line: int  # the number of its first line
    progress: int  # the bytes of the file that were read for it
    breaks: int = 0  # how many line breaks it holds


_NOTHING = Piece(b"", 0)


class Stream:
    """An open file or pipe. `file` has its bytes as stored; the methods give them as UTF-8.

    `identity` is the resolved path by which a store recognises the file. A pipe has none.
    `assumed_encoding` is "Windows-1252" once the text is read as that without having been told to.
    That is settled when the first byte beyond ASCII is reached.
    """

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        is_standard_input = path == STANDARD_INPUT
        self.path = path
        self.name = "standard input" if is_standard_input else printable(str(path))
        self.suffixes = path.suffixes  # of the file inside, once a zip archive has been opened
        self.identity: str | None = None
        self.assumed_encoding: str | None = None
        self._stated_encoding = encodings.standard_name(encoding) if encoding else encoding
        self._is_encoding_settled = False
        self._head: bytes | None = None

        file = self._open()
        self.size = 0 if is_standard_input else os.fstat(file.fileno()).st_size
        if is_standard_input or not file.seekable():
            file = BufferedReader(RecordedPipe(file, closes_pipe=not is_standard_input))
        elif not str(path).startswith(_DESCRIPTORS):
            self.identity = printable(str(path.resolve()))
        self._shared_file = file
        self._lock = threading.Lock()
        self.file: BufferedReader[Any] = self.reopened()

    def _open(self) -> BufferedIOBase:
        try:
            if self.path == STANDARD_INPUT:
                return _standard_input()
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()
        self._shared_file.close()

    def _cursor(self) -> Cursor:
        return Cursor(self._shared_file, self._lock)

    def reopened(self) -> "BufferedReader[Any]":
        """A further reader of the bytes as stored, from their start."""
        return BufferedReader(self._cursor())

    def is_packed(self) -> bool:
        """Whether the content is inside gzip, zstd or a zip archive."""
        return self._cursor().read(signatures.HEAD_BYTES) != self.first_bytes()

    def first_bytes(self) -> bytes:
        """The start of the content, unpacked but not decoded."""
        return next(self._unpacked(signatures.HEAD_BYTES), _NOTHING).content

    def peek(self) -> bytes:
        """The first text, without a byte-order mark; or the first bytes of a binary format."""
        if self._head is None:
            pieces = self.pieces(max(TUNING.block_bytes, _MIN_PEEK_BYTES))
            self._head = next(pieces, _NOTHING).content
        return self._head

    def blocks(self, whole_records: Callable[[bytes], int]) -> Iterator[Block]:
        """The text in blocks, each cut where `whole_records` says that its last record ends.

        Each call reads from the start, whatever others are under way.
        """
        pieces = self.pieces(TUNING.block_bytes)
        text, position = next(pieces, _NOTHING)
        line = 1
        last_position = 0
        while text:
            following = next(pieces, _NOTHING)
            self._check_line_lengths(text, line)
            end = whole_records(text) if following.content else len(text)
            records = memoryview(text)[:end]
            breaks = count_lines(np.frombuffer(records, np.uint8))
            if len(text) - end > MAX_LINE_BYTES + _LONGEST_BREAK:
                raise self.too_long(line + breaks)
            yield Block(records, line, position - last_position, breaks)
            text = text[end:] + following.content
            line += breaks
            last_position = position
            position = following.position

    def _check_line_lengths(self, text: bytes, first_line: int) -> None:
        start = find_long_line(text)
        if start is not None:
            lines_above = count_lines(np.frombuffer(text, np.uint8, count=start))
            raise self.too_long(first_line + lines_above)

    def too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.name}, line {line}: the row is longer than the limit of 1 MiB. "
            "Look for a quote that is never closed, or for missing line breaks."
        )

    def pieces(self, size: int) -> Iterator[Piece]:
        """The content in UTF-8, in pieces that were `size` bytes long before they were decoded."""
        encoding, mark_left = encodings.detect(self.first_bytes(), self._stated_encoding)
        recode = encodings.recoder(encoding) if encoding else self._recode_as_assumed
        position = 0
        try:
            for content, position in self._unpacked(size):
                unmarked = content[mark_left:]
                mark_left = max(mark_left - len(content), 0)
                if not unmarked:  # which `recode` would take for the end
                    continue
                text = recode(unmarked)
                if text:
                    yield Piece(text, position)
            rest = recode(b"")
            if rest:
                yield Piece(rest, position)
        except UnicodeError:
            advice = Hint(" Check {}.", Option("encoding"))
            raise InputError(f"{self.name} is not in {encoding}.{advice}") from None

    def _recode_as_assumed(self, content: bytes) -> bytes:
        """A piece of text whose encoding nothing states, in UTF-8.

        ASCII is the same in either encoding, so the choice can wait. Only a file whose first other
        bytes are not UTF-8 is read through to make it.
        """
        if not self._is_encoding_settled and not content.isascii():
            whole_file = (piece.content for piece in self._unpacked(TUNING.block_bytes))
            if not western.holds_utf8(content) and western.is_western(whole_file):
                self.assumed_encoding = western.NAME
            self._is_encoding_settled = True
        if self.assumed_encoding:
            return encodings.recoder(self.assumed_encoding)(content)
        return content

    def _unpacked(self, size: int) -> Iterator[Piece]:
        cursor = self._cursor()
        unpacked_bytes = 0
        try:
            reader = self._unpacker(cursor)
            while content := reader.read(size):
                unpacked_bytes += len(content)
                remedy = "If it really is a log, unpack it first"
                check_expansion(self.name, unpacked_bytes, cursor.tell(), remedy)
                yield Piece(content, cursor.tell())
        except _DAMAGE as error:
            raise InputError(f"{self.name} is damaged or cut short: {error}.") from None

    def _unpacker(self, cursor: Cursor) -> Any:
        """A reader of the content. A workbook is a zip archive too, but is left as it is."""
        signature = cursor.read(signatures.LENGTH)
        if signature in archives.SIGNATURES:
            archive = self._open_zip(cursor)
            if not archives.workbook_kind(archive):
                part = archives.only_file(self.name, archive)
                self.suffixes = Path(part.filename).suffixes
                return archives.open_part(self.name, archive, part)
        cursor.seek(0)
        if signature.startswith(signatures.GZIP):
            return gzip.GzipFile(fileobj=cursor, mode="rb")
        if signature in (signatures.ZSTD, signatures.PARALLEL_ZSTD):
            # Arrow's reader, as it notices a file that is cut short.
            return pa.CompressedInputStream(pa.PythonFile(cursor, "r"), "zstd")
        return cursor

    def _open_zip(self, cursor: Cursor) -> ZipFile:
        try:
            return ZipFile(cursor)
        except BadZipFile:
            raise InputError(
                f"{self.name} is a zip archive or a workbook that is damaged or cut short."
            ) from None


def check_expansion(name: str, unpacked_bytes: int, packed_bytes: int, remedy: str) -> None:
    if unpacked_bytes > max(_FREE_BYTES, MAX_EXPANSION * packed_bytes):
        raise expands_too_far(name, remedy)


def expands_too_far(name: str, remedy: str) -> InputError:
    return InputError(
        f"{name} unpacks to more than the limit of {MAX_EXPANSION} times its size. {remedy}."
    )


def empty_log(name: str) -> InputError:
    return InputError(f"{name} is empty. A log needs a header and one row at least.")


def _standard_input() -> BufferedIOBase:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("The log - stands for standard input, and nothing is piped to it.")
    return cast(BufferedIOBase, sys.stdin.buffer)
