"""exp(-x) on SIMD vectors."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from .jit import helper
from .simd import Emitter, Vec, define, if_less, rint

_DEGREE = {32: 6, 64: 11}
_MANTISSA_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}
_LOG2_E = 1 / math.log(2)
_FAINTEST = 40.0  # exp(-40) is 4e-18. Products of smaller numbers would be subnormal in float32, which is slow.


@intrinsic
def _power_of_two(_: Any, whole: Any, fraction: Any) -> Any:
    """2 to the sum of a whole number and a fraction of magnitude 1/2 or less."""
    bits = whole.dtype.bitwidth
    integers = ir.VectorType(ir.IntType(bits), whole.lanes)
    series = Chebyshev.interpolate(np.exp2, _DEGREE[bits], domain=[-0.5, 0.5]).convert(kind=Polynomial).coef

    def emit(e: Emitter) -> Any:
        value, *rest = (ir.Constant(whole.llvm, [float(term)] * whole.lanes) for term in series[::-1])
        for term in rest:
            value = e.call("fmuladd", value, e.args[1], term)
        biased = e.b.add(e.b.fptosi(e.args[0], integers), ir.Constant(integers, [_EXPONENT_BIAS[bits]] * whole.lanes))
        power = e.b.shl(biased, ir.Constant(integers, [_MANTISSA_BITS[bits]] * whole.lanes))
        return e.b.fmul(value, e.b.bitcast(power, whole.llvm))

    return define(whole, [whole, fraction], emit)


@helper
def decay(x: Vec) -> Vec:
    """exp(-x), for x above -40; 0 where x is above 40."""
    power = x * -_LOG2_E
    whole = rint(power)
    return if_less(x, _FAINTEST, _power_of_two(whole, power - whole), 0)
