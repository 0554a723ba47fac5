"""Gridding and interpolation kernels, designed by least squares and measured before use.

A kernel of `support` taps c_j(t) and a grid correction h(f) approximate, for a sample at t in [-1/2, 1/2] from the
middle of its taps and for every frequency |f| <= 1 / (2 oversampling),

    exp(2 pi i f t)  ~  h(f) sum_j c_j(t) exp(2 pi i f (j - (support - 1) / 2)).

Gridding takes h from a Kaiser-Bessel window; interpolation has h = 1, and so needs no prefilter.
"""

import bisect
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rascil_hvox.compiled.jit import helper
from rascil_hvox.compiled.scratch import aligned
from rascil_hvox.compiled.simd import Vec, fma, following, lanes, load

MAX_SUPPORT = 16
_TERMS_AT_ONCE = 4  # Of a tap's polynomial, in one turn of a loop. Arbitrary.
# Oversampling factors to choose from. The large ones serve the w axis of a narrow field, where few planes do.
_OVERSAMPLINGS = np.concatenate([1.2 * 1.025 ** np.arange(32), 2.7 * 1.25 ** np.arange(10), 25 * 2.0 ** np.arange(48)])
# A wide kernel is ill-conditioned at large oversampling, where a narrower one does as well. So it tries only the first:
_CANDIDATES_FROM_4_TAPS = 58
_CANDIDATES_FROM_8_TAPS = 42
# Shares of the tolerance: for the fit, and for cutting short the series of the taps and of the correction. Arbitrary.
_FIT_SHARE = 0.8
_TAPS_SHARE = 0.1
_CORRECTION_SHARE = 0.05
_NODES = 24  # Chebyshev's, in t. Arbitrary, but more than the terms of any series here.
_OFFSETS = 0.5 * np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
_TO_CHEBYSHEV = np.linalg.inv(
    chebyshev.chebvander(2 * _OFFSETS, _NODES - 1)
)  # From values at the nodes to coefficients.


@dataclass(frozen=True, eq=False)
class Kernel:
    support: int
    oversampling: float
    rounding_gain: float  # How much the correction magnifies rounding errors at the edge of the band.
    taps: np.ndarray  # (terms, support): polynomials in t, highest power first
    grid_correction: np.ndarray  # h as a polynomial in (2 oversampling f)^2, highest power first


def _grid_correction(support: int, oversampling: float, f: np.ndarray) -> np.ndarray:
    """The reciprocal of a Kaiser-Bessel window's transform, 1 at f = 0."""
    # With least-squares taps, this shape has a half to a quarter of the error of the usual one (whose slack is 0.8).
    slack = min(0.9 * oversampling + 0.1, support, 4.4)
    squared = (support * (1 - 0.5 / oversampling)) ** 2 - slack
    least_squared = (support * 0.5 / oversampling) ** 2 + 0.01  # So that the root below is real over the whole band.
    beta = np.pi * np.sqrt(max(squared, least_squared))
    root = np.sqrt(beta**2 - (np.pi * support * f) ** 2)
    return np.sinh(beta) / beta * root / np.sinh(root)


class _Fit(NamedTuple):
    taps: np.ndarray  # (offset, tap), at each of _OFFSETS
    error: float  # the worst, over offsets and frequencies


def _fit(support: int, oversampling: float, corrected: bool) -> _Fit:
    # The frequencies crowd at the edge of the band, where the error changes fastest.
    f = np.cos(np.linspace(0, np.pi / 2, 2 * support + 8))[:, None] * 0.5 / oversampling
    basis = np.exp(2j * np.pi * f * (np.arange(support) - (support - 1) / 2))
    if corrected:
        basis *= _grid_correction(support, oversampling, f)
    wanted = np.exp(2j * np.pi * f * _OFFSETS)
    # The taps are real, so each frequency gives two equations.
    left = np.vstack([basis.real, basis.imag])
    right = np.vstack([wanted.real, wanted.imag])
    taps, *_ = np.linalg.lstsq(left, right, rcond=1e-15)
    return _Fit(taps=taps.T, error=float(abs(basis @ taps - wanted).max()))


def _power_series(series: np.ndarray, shift: float) -> np.ndarray:
    """Rows of Chebyshev coefficients in 2 t + shift, as rows of coefficients of t, highest power first."""
    terms = len(series)
    basis = np.eye(terms)
    for k in range(1, terms):  # Column k is T_k, by Chebyshev's recurrence.
        product = shift * basis[:, k - 1] + 2 * np.roll(basis[:, k - 1], 1)
        basis[:, k] = product if k == 1 else 2 * product - basis[:, k - 2]
    return (basis @ series)[::-1].copy()


def _terms(values: np.ndarray, tolerance: float) -> int:
    """How many Chebyshev terms reproduce a function given at the nodes."""
    return int(np.flatnonzero(abs(_TO_CHEBYSHEV @ values) > tolerance).max()) + 1


def _least_oversampling(support: int, tolerance: float, corrected: bool) -> float | None:
    candidates = _OVERSAMPLINGS
    if support >= 8:
        candidates = candidates[:_CANDIDATES_FROM_8_TAPS]
    elif support >= 4:
        candidates = candidates[:_CANDIDATES_FROM_4_TAPS]

    def suffices(oversampling: float) -> bool:
        return _fit(support, oversampling, corrected).error <= _FIT_SHARE * tolerance

    index = bisect.bisect_left(candidates, True, key=suffices)
    return float(candidates[index]) if index < len(candidates) else None


def _tap_polynomials(support: int, oversampling: float, tolerance: float, corrected: bool) -> np.ndarray:
    """`Kernel.taps`, with leading zeros up to a multiple of _TERMS_AT_ONCE."""
    # The taps are linear in exp(2 pi i f t), so they need no more terms in t than it does.
    terms = _terms(np.exp(1j * np.pi * _OFFSETS / oversampling), _TAPS_SHARE * tolerance)
    series = _TO_CHEBYSHEV @ _fit(support, oversampling, corrected).taps
    polynomials = _power_series(series[:terms], shift=0)
    return np.pad(polynomials, ((-terms % _TERMS_AT_ONCE, 0), (0, 0)))


@lru_cache(maxsize=512)
def design(support: int, tolerance: float, corrected: bool = True) -> Kernel | None:
    """The kernel of this support with the least oversampling that meets `tolerance`, if there is one."""
    oversampling = _least_oversampling(support, tolerance, corrected)
    if oversampling is None:
        return None
    taps = _tap_polynomials(support, oversampling, tolerance, corrected)
    if not corrected:
        return Kernel(
            support=support, oversampling=oversampling, rounding_gain=1.0, taps=taps, grid_correction=np.ones(1)
        )
    squares = _OFFSETS + 0.5  # The nodes in (2 oversampling f)^2, which runs from 0 to 1.
    correction = _grid_correction(support, oversampling, np.sqrt(squares) * 0.5 / oversampling)
    terms = _terms(correction, max(_CORRECTION_SHARE * tolerance, 1e-15 * correction.max()))
    series = _TO_CHEBYSHEV @ correction
    # Rounding follows the rms of the transformed grid, and is then multiplied by the correction.
    spectrum = 1 / _grid_correction(support, oversampling, np.linspace(0, 0.5 / oversampling, 32))
    rms = np.sqrt(np.mean(spectrum**2) / oversampling)
    return Kernel(
        support=support,
        oversampling=oversampling,
        rounding_gain=max(1.0, float(correction.max() * rms)),
        taps=taps,
        grid_correction=_power_series(series[:terms], shift=-1),
    )


@lru_cache(maxsize=64)
def padded(kernel: Kernel, support: int) -> Kernel:
    """The same kernel with taps of zero on either side, for loops that take only some supports."""
    side = (support - kernel.support) // 2
    return replace(kernel, support=support, taps=np.pad(kernel.taps, ((0, 0), (side, side))))


@lru_cache(maxsize=64)
def tap_table(kernel: Kernel, dtype: type) -> np.ndarray:
    """The taps' polynomials, as flat (term, tap)."""
    table = aligned(kernel.taps.size, dtype)
    table[:] = kernel.taps.ravel()
    return table


@helper
def taps_at(table: np.ndarray, terms: int, t: float, like: Vec) -> Vec:
    """A `tap_table`'s taps for a sample at `t`. `like` has a lane for each."""
    at = 0
    stop = terms * lanes(like)
    taps = load(table, 0, like) * 0
    while at < stop:
        for _ in range(_TERMS_AT_ONCE):
            taps = fma(taps, t, load(table, at, like))
            at = at + lanes(like)
        at = following(at - 1)  # The same value, hidden so that LLVM unrolls no further.
    return taps
