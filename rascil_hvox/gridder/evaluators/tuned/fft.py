"""An in-place FFT with one transform per SIMD lane.

It is here because it is several times faster than scipy.fft on a facet's grids: the data stay in the first-level
cache, every lane is busy, and the output is left in digit-reversed order for the caller to pick from.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, subroutine
from rascil_hvox.compiled.simd import (
    Vec,
    item,
    lanes,
    load_complex_register,
    make_complex,
    register,
    store,
    times_i,
    zeros,
)

SIZES = np.array(sorted(2**a * 3**b * 5**c for a in range(19) for b in range(5) for c in range(4)))
_CACHED_SPAN = 256  # Sub-transforms this long fit the first-level cache, and are finished one at a time. Derived.
# The columns of `FftPlan.passes`. A pass splits each `span` points, from the first to the stop, into `radix` parts.
_RADIX, _SPAN, _FIRST_POINT, _STOP_POINT = range(4)
_SIN3 = math.sqrt(0.75)
_COS5 = math.cos(0.4 * math.pi)
_COS25 = math.cos(0.8 * math.pi)
_SIN5 = math.sin(0.4 * math.pi)
_SIN25 = math.sin(0.8 * math.pi)


class FftPlan(NamedTuple):
    size: int
    passes: np.ndarray  # a row for each, in order
    twiddles: np.ndarray  # exp(2 pi i k / size) as pairs


def _radices(size: int) -> list[int]:
    radices = []
    for radix in 4, 2, 3, 5:
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    return radices


def _passes(radices: list[int], start: int) -> list[tuple[int, int, int, int]]:
    """For the points from `start` on, by decimation in frequency; depth first, until a part fits the cache."""
    span = math.prod(radices)
    if span <= _CACHED_SPAN:
        return [(radix, math.prod(radices[k:]), start, start + span) for k, radix in enumerate(radices)]
    radix, *later_radices = radices
    passes = [(radix, span, start, start + span)]
    for part in range(start, start + span, span // radix):
        passes += _passes(later_radices, part)
    return passes


@lru_cache(maxsize=64)
def plan_fft(size: int, dtype: type) -> FftPlan:
    twiddles = np.exp(2j * np.pi * np.fft.fftfreq(size)).view(np.float64)
    return FftPlan(size=size, passes=np.array(_passes(_radices(size), start=0)), twiddles=twiddles.astype(dtype))


def output_slots(size: int, frequencies: np.ndarray) -> np.ndarray:
    """Where `fft` leaves each of these (signed) frequencies."""
    digits = frequencies % size
    slots = np.zeros_like(frequencies)
    for radix in _radices(size):
        slots = slots * radix + digits % radix
        digits = digits // radix
    return slots


@helper
def _store_twiddled(data: np.ndarray, at: int, z: Vec, twiddles: np.ndarray, k: int) -> None:
    """Store z times twiddle `k`."""
    if k:
        zero = register(data)  # Subtracting it makes a scalar a vector.
        z = z * make_complex(item(twiddles, 2 * k) - zero, item(twiddles, 2 * k + 1) - zero)
    store(data, at, z)


# The butterflies. Each transforms points that are `gap` apart, in place, and multiplies output j by twiddle j k.


@helper
def _radix2(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a = load_complex_register(data, at)
    b = load_complex_register(data, at + gap)
    store(data, at, a + b)
    _store_twiddled(data, at + gap, a - b, twiddles, k)


@helper
def _radix3(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a = load_complex_register(data, at)
    b = load_complex_register(data, at + gap)
    c = load_complex_register(data, at + 2 * gap)
    even = a - (b + c) * 0.5
    odd = times_i(b - c) * _SIN3
    store(data, at, a + (b + c))
    _store_twiddled(data, at + gap, even + odd, twiddles, k)
    _store_twiddled(data, at + 2 * gap, even - odd, twiddles, 2 * k)


@helper
def _radix4(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a = load_complex_register(data, at)
    b = load_complex_register(data, at + gap)
    c = load_complex_register(data, at + 2 * gap)
    d = load_complex_register(data, at + 3 * gap)
    odd = times_i(b - d)
    store(data, at, (a + c) + (b + d))
    _store_twiddled(data, at + gap, (a - c) + odd, twiddles, k)
    _store_twiddled(data, at + 2 * gap, (a + c) - (b + d), twiddles, 2 * k)
    _store_twiddled(data, at + 3 * gap, (a - c) - odd, twiddles, 3 * k)


@helper
def _radix5(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a = load_complex_register(data, at)
    b = load_complex_register(data, at + gap)
    c = load_complex_register(data, at + 2 * gap)
    d = load_complex_register(data, at + 3 * gap)
    e = load_complex_register(data, at + 4 * gap)
    even1 = a + (b + e) * _COS5 + (c + d) * _COS25
    even2 = a + (b + e) * _COS25 + (c + d) * _COS5
    odd1 = times_i((b - e) * _SIN5 + (c - d) * _SIN25)
    odd2 = times_i((b - e) * _SIN25 - (c - d) * _SIN5)
    store(data, at, a + (b + e) + (c + d))
    _store_twiddled(data, at + gap, even1 + odd1, twiddles, k)
    _store_twiddled(data, at + 2 * gap, even2 + odd2, twiddles, 2 * k)
    _store_twiddled(data, at + 3 * gap, even2 - odd2, twiddles, 3 * k)
    _store_twiddled(data, at + 4 * gap, even1 - odd1, twiddles, 4 * k)


@helper
def _butterflies(radix: int, data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    """One for each lane."""
    for part in range(at, at + lanes(zeros(data, 1)), lanes(register(data))):
        if radix == 4:
            _radix4(data, part, gap, twiddles, k)
        elif radix == 2:
            _radix2(data, part, gap, twiddles, k)
        elif radix == 3:
            _radix3(data, part, gap, twiddles, k)
        else:
            _radix5(data, part, gap, twiddles, k)


@subroutine
def fft(data: np.ndarray, plan: FftPlan) -> None:
    """X[f] = sum_k x[k] exp(+2 pi i f k / size) over `plan.size` complex vectors; see `output_slots`."""
    point_stride = 2 * lanes(zeros(data, 1))
    twiddles = plan.twiddles
    for row in range(len(plan.passes)):
        radix = plan.passes[row, _RADIX]
        span = plan.passes[row, _SPAN]
        start = plan.passes[row, _FIRST_POINT] * point_stride
        stop = plan.passes[row, _STOP_POINT] * point_stride
        butterflies = span // radix
        twiddle_step = plan.size // span
        gap = butterflies * point_stride
        for first in range(start, stop, span * point_stride):
            for k in range(butterflies):
                _butterflies(radix, data, first + k * point_stride, gap, twiddles, k * twiddle_step)
