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

_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",  # a division by zero gives inf or NaN, and raises nothing
    "no_cfunc_wrapper": True,  # no C code calls a kernel
    # Kernels allocate nothing, so they need no reference counts. Counting costs two atomic
    # instructions each time an array is sliced or passed on, which is more than a step itself.
    "_nrt": False,
}


def _compiled(function: _Function, **options: bool) -> _Function:
    if not COMPILED:
        return function
    return cached(Kernel(function, targetoptions=_OPTIONS | options))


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
    """A read-only view of an array.

    numba compiles a kernel again for each mix of writable and read-only arguments. Views like this
    keep it to one.
    """
    view = array.view()
    view.flags.writeable = False
    return view


class Direct:
    """A kernel whose `call` skips numba's look-up of the arguments' types.

    That look-up costs more than the work on one event. The types must be those of the first call.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self.call: Callable[..., Any] = function
        if hasattr(function, "compile"):  # it is a plain function when the compiler is off
            self.call = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        signature = tuple(map(numba.typeof, arguments))
        self.call = self._function.compile(signature)
        return self.call(*arguments)
