"""An exponential that the compiler can vectorise, which the C library's is not."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from stream_cred.jit.compile import COMPILED, inline

_DOUBLE = ir.DoubleType()

_TAYLOR = tuple(1 / math.factorial(n) for n in range(14))
# ln 2 in two parts, the first so short that its product with any k is exact.
_LN2_HEAD, _LN2_REST = 2977044472 / 2**32, -4.2009150726810846e-11
# Floats of this size have no fraction, so a sum with it is rounded to a whole number k. The sum's
# last bits are then k + 1023, which is how a float holds the exponent of 2^k.
_ROUNDER = 1.5 * 2**52 + 1023


@intrinsic  # type: ignore[untyped-decorator]
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
        return builder.call(fused, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@inline
def _series_exp(x: float) -> float:
    """e^x = 2^k·e^r, where k is whole and r is so small that 14 terms of its series are exact."""
    x = 710.0 if x > 710 else x
    x = -709.0 if x < -709 else x
    rounded = _fma(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    r = _fma(k, -_LN2_REST, _fma(k, -_LN2_HEAD, x))
    c, r2 = _TAYLOR, r * r
    r4 = r2 * r2
    # Terms in groups of four, which need not wait for one another.
    low = _fma(r2, _fma(r, c[5], c[4]), _fma(r, c[3], c[2]))
    middle = _fma(r2, _fma(r, c[9], c[8]), _fma(r, c[7], c[6]))
    high = _fma(r2, _fma(r, c[13], c[12]), _fma(r, c[11], c[10]))
    series = _fma(r2, _fma(r4, _fma(r4, high, middle), low), r)
    power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    return (1 + series) * power


@inline
def exp(x: float, bulk: bool) -> float:
    """With `bulk` there is no call and no branch, so that a loop can take several at once. That
    form is within about a unit in the last place, but 0 below -708.7 and infinite above 709.4.
    """
    return _series_exp(x) if bulk and COMPILED else math.exp(x)
