"""How kernels are compiled. Every numba option stands here, and none is fastmath."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from stream_cred.jit.cache import cached
from stream_cred.jit.linking import Kernel

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
COMPILED = not numba.config.DISABLE_JIT  # NUMBA_DISABLE_JIT=1 runs the kernels as plain Python
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts. Counting costs two atomic
# instructions each time an array is sliced or passed on, which is more than a step itself.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
_OPTIONS |= {"nopython": True, "no_cfunc_wrapper": True}


def _compiled(function: _Function, **options: bool) -> _Function:
    return cached(Kernel(function, targetoptions=_OPTIONS | options)) if COMPILED else function


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It takes arrays and numbers, and creates no array."""
    return _compiled(function)


def kernel_with_gil(function: _Function) -> _Function:
    """A kernel that keeps the GIL, because it is done in less time than releasing it takes."""
    return _compiled(function, nogil=False)


def inline(function: _Function) -> _Function:
    """Compile a helper into the kernels that call it."""
    return _compiled(function, forceinline=True)


def read_only(array: Array) -> Array:
    """A view for a kernel, which would be compiled again for each mix of writable arrays."""
    view = array.view()
    view.flags.writeable = False
    return view


class Direct:
    """`call` runs a kernel without numba's look-up of its arguments' types, which costs more than
    the work on one event. The types must be those of the first call.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self.call: Callable[..., Any] = self._first if hasattr(function, "compile") else function

    def _first(self, *arguments: Any) -> Any:
        self.call = self._function.compile(tuple(map(numba.typeof, arguments)))
        return self.call(*arguments)
