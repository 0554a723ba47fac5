"""An in-place FFT with one transform per SIMD lane.

It is here because it is several times faster than scipy.fft on a facet's grids: the data stay in the first-level
cache, every lane is busy, and the output is left in digit-reversed order for the caller to pick from.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.simd import Vec, item, lanes, load_complex, make_complex, store, times_i, zeros

SIZES = np.array(sorted(2**a * 3**b * 5**c for a in range(19) for b in range(5) for c in range(4)))
_CACHED_SPAN = 256  # Sub-transforms this long fit the first-level cache, and are finished one at a time.
_SIN3 = math.sqrt(0.75)
_COS5, _COS25 = math.cos(0.4 * math.pi), math.cos(0.8 * math.pi)
_SIN5, _SIN25 = math.sin(0.4 * math.pi), math.sin(0.8 * math.pi)


class FftPlan(NamedTuple):
    size: int
    passes: np.ndarray  # (radix, span, first point, end) of each pass
    twiddles: np.ndarray  # exp(2 pi i k / size) as pairs


def _radices(size: int) -> list[int]:
    radices = []
    for radix in 4, 2, 3, 5:
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    return radices


def _passes(radices: list[int], start: int) -> list[tuple[int, int, int, int]]:
    span = math.prod(radices)
    if span <= _CACHED_SPAN:
        return [(radix, math.prod(radices[k:]), start, start + span) for k, radix in enumerate(radices)]
    parts = range(start, start + span, span // radices[0])
    return [(radices[0], span, start, start + span), *(row for at in parts for row in _passes(radices[1:], at))]


@lru_cache(maxsize=64)
def plan_fft(size: int, dtype: type) -> FftPlan:
    twiddles = np.exp(2j * np.pi * np.fft.fftfreq(size)).view(np.float64)
    return FftPlan(size, np.array(_passes(_radices(size), 0)), twiddles.astype(dtype))


def output_slots(size: int, frequencies: np.ndarray) -> np.ndarray:
    """Where `fft` leaves each of these (signed) frequencies."""
    digits, slots = frequencies % size, np.zeros_like(frequencies)
    for radix in _radices(size):
        slots = slots * radix + digits % radix
        digits = digits // radix
    return slots


@helper
def _put(data: np.ndarray, at: int, z: Vec, twiddles: np.ndarray, k: int) -> None:
    if k:
        zero = zeros(data, 1)
        z = z * make_complex(item(twiddles, 2 * k) - zero, item(twiddles, 2 * k + 1) - zero)
    store(data, at, z)


@helper
def _radix2(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a, b = load_complex(data, at), load_complex(data, at + gap)
    store(data, at, a + b)
    _put(data, at + gap, a - b, twiddles, k)


@helper
def _radix3(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a, b, c = load_complex(data, at), load_complex(data, at + gap), load_complex(data, at + 2 * gap)
    even, odd = a - (b + c) * 0.5, times_i(b - c) * _SIN3
    store(data, at, a + (b + c))
    _put(data, at + gap, even + odd, twiddles, k)
    _put(data, at + 2 * gap, even - odd, twiddles, 2 * k)


@helper
def _radix4(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a, b = load_complex(data, at), load_complex(data, at + gap)
    c, d = load_complex(data, at + 2 * gap), load_complex(data, at + 3 * gap)
    odd = times_i(b - d)
    store(data, at, (a + c) + (b + d))
    _put(data, at + gap, (a - c) + odd, twiddles, k)
    _put(data, at + 2 * gap, (a + c) - (b + d), twiddles, 2 * k)
    _put(data, at + 3 * gap, (a - c) - odd, twiddles, 3 * k)


@helper
def _radix5(data: np.ndarray, at: int, gap: int, twiddles: np.ndarray, k: int) -> None:
    a, b, c = load_complex(data, at), load_complex(data, at + gap), load_complex(data, at + 2 * gap)
    d, e = load_complex(data, at + 3 * gap), load_complex(data, at + 4 * gap)
    even1, even2 = a + (b + e) * _COS5 + (c + d) * _COS25, a + (b + e) * _COS25 + (c + d) * _COS5
    odd1, odd2 = times_i((b - e) * _SIN5 + (c - d) * _SIN25), times_i((b - e) * _SIN25 - (c - d) * _SIN5)
    store(data, at, a + (b + e) + (c + d))
    _put(data, at + gap, even1 + odd1, twiddles, k)
    _put(data, at + 2 * gap, even2 + odd2, twiddles, 2 * k)
    _put(data, at + 3 * gap, even2 - odd2, twiddles, 3 * k)
    _put(data, at + 4 * gap, even1 - odd1, twiddles, 4 * k)


@kernel
def fft(data: np.ndarray, plan: FftPlan) -> None:
    """X[f] = sum_k x[k] exp(+2 pi i f k / size) over `plan.size` complex vectors; see `output_slots`."""
    point_stride, twiddles = 2 * lanes(zeros(data, 1)), plan.twiddles
    for row in range(len(plan.passes)):
        radix, span = plan.passes[row, 0], plan.passes[row, 1]
        count, stride = span // radix, plan.size // span
        gap = count * point_stride
        for first in range(plan.passes[row, 2] * point_stride, plan.passes[row, 3] * point_stride, span * point_stride):
            for k in range(count):
                if radix == 4:
                    _radix4(data, first + k * point_stride, gap, twiddles, k * stride)
                elif radix == 2:
                    _radix2(data, first + k * point_stride, gap, twiddles, k * stride)
                elif radix == 3:
                    _radix3(data, first + k * point_stride, gap, twiddles, k * stride)
                else:
                    _radix5(data, first + k * point_stride, gap, twiddles, k * stride)
