"""How kernels are compiled. Every numba option stands here, and none is fastmath."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numpy.typing import NDArray

from stream_cred.kernel_cache import cached

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts. Counting costs two atomic
# instructions each time an array is sliced or passed on, which is more than a step itself.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}

AHEAD = 32  # how many events ahead a loop asks for the memory it is about to need


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It takes arrays and numbers, and creates no array."""
    return cached(numba.njit(**_OPTIONS)(function))


def brief(function: _Function) -> _Function:
    """A kernel that is done in less time than it takes to release the GIL."""
    return cached(numba.njit(**_OPTIONS | {"nogil": False})(function))


def inline(function: _Function) -> _Function:
    """Compile a helper into the kernels that call it."""
    return cached(numba.njit(**_OPTIONS, forceinline=True)(function))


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


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(view.strides, 0))
        address = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, int32(0), int32(3), int32(1)])

    return types.void(array, types.intp), generate


# prefetch(array, index) starts loading array[index] into the cache. It never faults.
prefetch: Callable[[Array, Any], None] = (
    (lambda array, index: None) if numba.config.DISABLE_JIT else _prefetch
)


def address_of(function: Any, *arguments: Any) -> int:
    """Where a kernel's code is, for arguments of the same types as these."""
    signature = tuple(map(numba.typeof, arguments))
    function.compile(signature)
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic  # type: ignore[untyped-decorator]
def _call_at(_: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # A kernel's result comes back through a pointer, so one word holds a float or nothing.
        convention, kinds = context.call_conv, tuple(arguments)
        kind = convention.get_function_type(types.float64, kinds)
        function = builder.inttoptr(values[0], kind.as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        convention.call_function(builder, function, types.float64, kinds, given)

    return types.void(types.intp, arguments), generate


# call_at(address, arguments) lets one cached kernel call another that it does not know by name.
# That one must return a float or nothing, and the result is dropped.
call_at: Callable[[int, tuple[Any, ...]], None] = _call_at


class Address(types.CPointer):  # type: ignore[name-defined,misc]
    """The type of an integer that a kernel takes as a pointer: `address[0]` is what lies there."""


register_model(Address)(models.PointerModel)


@unbox(Address)  # type: ignore[untyped-decorator]
def _unbox_address(kind: Address, number: Any, c: Any) -> Any:
    pointer = c.pyapi.long_as_voidptr(number)
    return NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(kind)))
