"""Pointers in kernels: prefetching, scratch space on the stack, and calls by address."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from stream_cred.jit.compile import COMPILED, Array, Floats, inline

AHEAD = 32  # how many events ahead a loop asks for the memory it is about to need
_CACHE_LINE = 64  # bytes

# The arguments of LLVM's prefetch, after the address.
_FOR_READING = 0
_INTO_EVERY_CACHE = 3
_AS_DATA = 1


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        stride = builder.extract_value(view.strides, 0)
        offset = builder.mul(arguments[1], stride)
        address = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        manner = [int32(_FOR_READING), int32(_INTO_EVERY_CACHE), int32(_AS_DATA)]
        builder.call(function, [address, *manner])

    return types.void(array, types.intp), generate


# prefetch(array, index) starts loading array[index] into the cache. It never faults.
prefetch: Callable[[Array, Any], None] = _prefetch if COMPILED else lambda array, index: None


def address_of(function: Any, *arguments: Any) -> int:
    """The address of a kernel's machine code, for arguments of the same types as these."""
    signature = tuple(map(numba.typeof, arguments))
    function.compile(signature)
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic  # type: ignore[untyped-decorator]
def _call_at(_: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # A kernel's result comes back through a pointer, so one word holds a float or nothing.
        result_type = types.float64
        argument_types = tuple(arguments)
        function_type = context.call_conv.get_function_type(result_type, argument_types)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        context.call_conv.call_function(builder, function, result_type, argument_types, unpacked)

    return types.void(types.intp, arguments), generate


# call_at(address, arguments) lets one cached kernel call another that it does not know by name.
# The kernel that is called must return a float or nothing, and the result is dropped.
call_at: Callable[[int, tuple[Any, ...]], None] = _call_at


@cache  # also keeps the machine code alive for as long as a kernel may hold its address
def c_function(function: Callable[[float], float]) -> Any:
    """A user's function of one float, compiled. `call_c` takes its `address`."""
    uncompiled = getattr(function, "py_func", function)
    return numba.cfunc("float64(float64)", error_model="numpy")(uncompiled)


@intrinsic  # type: ignore[untyped-decorator]
def _call_c(_: Any, address: Any, z: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
        function = builder.inttoptr(arguments[0], function_type.as_pointer())
        return builder.call(function, [arguments[1]])

    return types.float64(types.intp, types.float64), generate


_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)


def _call_c_from_python(address: int, z: float) -> float:
    return _C_FUNCTION(address)(z)


# call_c(address, z) is the C function of one float at that address, applied to z.
call_c: Callable[[int, float], float] = _call_c if COMPILED else _call_c_from_python


class Address(types.CPointer):  # type: ignore[name-defined,misc]
    """The type of an integer that a kernel takes as a pointer: `address[0]` is what lies there."""


register_model(Address)(models.PointerModel)


@unbox(Address)  # type: ignore[untyped-decorator]
def _unbox_address(kind: Address, number: Any, c: Any) -> Any:
    pointer = c.pyapi.long_as_voidptr(number)
    return NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(kind)))


@inline
def fetch_ahead(states: Floats, events: Array, i: int) -> None:
    """Start loading the state that a later event needs. It may straddle two cache lines."""
    if i + AHEAD < len(events):
        contract = np.uint32(events[i + AHEAD]["contract"])  # spares the test for a negative index
        state = states[contract]
        prefetch(state, 0)
        prefetch(state, len(state) - 1)


@intrinsic  # type: ignore[untyped-decorator]
def _scratch(_: Any, layout: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_data_type(layout.dtype))
        room.align = _CACHE_LINE
        return room

    return layout.dtype(layout), generate


def _scratch_in_python(layout: np.dtype[Any]) -> Any:
    return np.zeros(1, layout)[0]


# scratch(dtype) is one record of undefined content, which lasts until its kernel returns.
scratch: Callable[[np.dtype[Any]], Any] = _scratch if COMPILED else _scratch_in_python
