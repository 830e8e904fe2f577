"""An exponential that the compiler can vectorise, which the C library's is not."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from stream_cred.jit.compile import COMPILED, inline

_DOUBLE = ir.DoubleType()

_TAYLOR = tuple(1 / math.factorial(n) for n in range(14))  # the coefficients of the series of e^r

# ln 2 in two parts, the first so short that its product with any k is exact.
_LN2_HEAD = 2977044472 / 2**32
_LN2_REST = -4.2009150726810846e-11

# A float holds 2^k as k + _EXPONENT_BIAS, above the bits of its fraction.
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
# Floats of this size have no fraction, so a sum with it is rounded to a whole number k. The sum's
# last bits are then the exponent of 2^k.
_ROUNDER = 1.5 * 2**_FRACTION_BITS + _EXPONENT_BIAS

# At these powers, that exponent is the one of infinity and of zero. Beyond them it would wrap.
_HIGHEST_POWER = 710.0
_LOWEST_POWER = -709.0


@intrinsic  # type: ignore[untyped-decorator]
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(_DOUBLE, [_DOUBLE, _DOUBLE, _DOUBLE])
        fused = cgutils.get_or_insert_function(builder.module, function_type, "llvm.fmuladd.f64")
        return builder.call(fused, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@inline
def _series_exp(x: float) -> float:
    """e^x = 2^k·e^r, where k is whole and r is so small that 14 terms of its series are exact."""
    x = _HIGHEST_POWER if x > _HIGHEST_POWER else x  # written so that NaN stays NaN
    x = _LOWEST_POWER if x < _LOWEST_POWER else x
    rounded = _fma(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    r = _fma(k, -_LN2_REST, _fma(k, -_LN2_HEAD, x))

    c = _TAYLOR
    r2 = r * r
    r4 = r2 * r2
    # Terms in groups of four, which need not wait for one another.
    low = _fma(r2, _fma(r, c[5], c[4]), _fma(r, c[3], c[2]))
    middle = _fma(r2, _fma(r, c[9], c[8]), _fma(r, c[7], c[6]))
    high = _fma(r2, _fma(r, c[13], c[12]), _fma(r, c[11], c[10]))
    series = _fma(r2, _fma(r4, _fma(r4, high, middle), low), r)  # e^r - 1

    rounded_bits = np.float64(rounded).view(np.int64)
    two_to_the_k = np.int64(rounded_bits << _FRACTION_BITS).view(np.float64)
    return (1 + series) * two_to_the_k


@inline
def exp(x: float, bulk: bool) -> float:
    """e^x. With `bulk` there is no call and no branch, so that a loop can take several at once.

    That form is within about a unit in the last place, but 0 below -708.7 and infinite above 709.4.
    """
    if bulk and COMPILED:
        return _series_exp(x)
    return math.exp(x)
