"""Let several readers go through one file or pipe, each from its start."""

import os
import shutil
import tempfile
import threading
from io import BufferedIOBase, RawIOBase
from typing import Any


class RecordedPipe(RawIOBase):
    """A pipe that can be read again, since what it gives is kept in a temporary file."""

    def __init__(self, pipe: BufferedIOBase, closes_pipe: bool) -> None:
        self._pipe = pipe
        self._closes_pipe = closes_pipe
        self._copy = tempfile.TemporaryFile()  # noqa: SIM115

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._copy.readinto(buffer)
        if not size:  # the copy is used up
            size = self._pipe.readinto(buffer)
            self._copy.write(buffer[:size])
        return size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:  # which is known only once the pipe is drained
            self._copy.seek(0, os.SEEK_END)
            shutil.copyfileobj(self._pipe, self._copy)
        return self._copy.seek(offset, whence)

    def close(self) -> None:
        if self._closes_pipe:
            self._pipe.close()
        self._copy.close()
        super().close()


class Cursor(RawIOBase):
    """One reader's position in a file that several threads read."""

    def __init__(self, file: BufferedIOBase, lock: threading.Lock) -> None:
        self._file = file
        self._lock = lock
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        with self._lock:
            self._file.seek(self._position)
            piece = self._file.read(size)
        self._position += len(piece)
        return piece

    def readinto(self, buffer: Any) -> int:
        piece = self.read(len(buffer))
        buffer[: len(piece)] = piece
        return len(piece)

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset += self._position
            whence = os.SEEK_SET
        with self._lock:
            self._position = self._file.seek(offset, whence)
        return self._position
