"""An array that grows without being copied."""

import contextlib
import mmap
import sys
from typing import ClassVar

import numpy as np
from numpy.typing import DTypeLike

from stream_cred.jit.compile import Array

_HUGE_PAGE = 2**21


class GrowingArray:
    """Zeros until written. A page that is never written takes no memory, so neither does spare
    room, nor an array that a book does not use. Hold no view of `array` across `reserve`.
    """

    epoch: ClassVar[object] = object()  # replaced whenever any such array may have moved

    def __init__(self, dtype: DTypeLike, size: int = 0) -> None:
        GrowingArray.epoch = object()
        self._dtype = np.dtype(dtype)
        self.memory = _zeros(max(size * self._dtype.itemsize, mmap.PAGESIZE))
        self._view()

    def reserve(self, size: int) -> None:
        if size <= len(self.array):
            return
        length = max(size * self._dtype.itemsize, 2 * len(self.memory))
        page = _HUGE_PAGE if length > _HUGE_PAGE else mmap.PAGESIZE
        rest_of_page = -length % page
        GrowingArray.epoch = object()
        del self.array
        try:
            self._grow(length + rest_of_page)
        finally:
            self._view()

    def _grow(self, length: int) -> None:
        if sys.platform == "linux":
            with contextlib.suppress(BufferError):  # a view is still alive, as in a traceback
                self.memory.resize(length)
                return
        larger = _zeros(length)
        larger[: len(self.memory)] = self.memory
        self.memory = larger

    def _view(self) -> None:
        if sys.platform == "linux" and len(self.memory) >= _HUGE_PAGE:
            with contextlib.suppress(OSError):  # huge pages make random access far cheaper
                self.memory.madvise(mmap.MADV_HUGEPAGE)
        count = len(self.memory) // self._dtype.itemsize
        self.array: Array = np.frombuffer(self.memory, self._dtype, count)


def _zeros(length: int) -> mmap.mmap:
    if sys.platform == "win32":
        return mmap.mmap(-1, length)
    return mmap.mmap(-1, length, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
