"""exp(2 pi i t) on SIMD vectors."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.polynomial import chebyshev

from .jit import helper
from .simd import Emitter, Vec, cast, define, fma, make_complex, rint

_DEGREE = {32: 9, 64: 17}  # By the bits of a real. Derived: the error is then near that of rounding.
_TAYLOR_TERMS = 30  # Derived: later ones are far below rounding.


def _series(odd: bool, degree: int) -> np.ndarray:
    """sin(pi r) / r or cos(pi r) for |r| <= 1/2, as coefficients of powers of r^2, highest first."""
    first_power = 1 if odd else 0
    taylor = np.zeros(_TAYLOR_TERMS)  # In powers of 2 r.
    for k in range(first_power, _TAYLOR_TERMS, 2):
        taylor[k] = (-1) ** (k // 2) * (np.pi / 2) ** k / math.factorial(k)
    economised = chebyshev.cheb2poly(chebyshev.poly2cheb(taylor)[: degree + 1])
    in_powers_of_r = economised * 2.0 ** np.arange(len(economised))
    return in_powers_of_r[first_power::2][::-1]


def _polynomial(odd: bool) -> Any:
    @intrinsic
    def evaluate(_: Any, square: Any) -> Any:
        def emit(e: Emitter) -> Any:
            series = _series(odd, _DEGREE[square.dtype.bitwidth])
            value, *rest = (ir.Constant(square.llvm, [float(term)] * square.lanes) for term in series)
            for term in rest:
                value = e.call("fmuladd", value, e.args[0], term)
            return value

        return define(square, [square], emit)

    return evaluate


# sin(pi r) / r and cos(pi r), as functions of r^2, for |r| <= 1/2.
sine_over_r = _polynomial(odd=True)
cosine = _polynomial(odd=False)


@helper
def phasor(turns: Vec, precision: np.ndarray) -> Vec:
    """exp(2 pi i turns) in the precision of an array. `turns` is float64, and is reduced before it is narrowed."""
    r = cast(turns - rint(turns), precision)
    square = r * r
    s = r * sine_over_r(square)
    c = cosine(square)
    twice = s + s
    return make_complex(fma(twice, 0 - s, 1), twice * c)


def unit_phasors(turns: np.ndarray) -> np.ndarray:
    """The same in NumPy, in float64."""
    return np.exp(2j * np.pi * (turns - np.rint(turns)))
