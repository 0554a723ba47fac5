"""The gridder's own FFT against scipy.fft, on arrays of the shape that a facet transforms."""

from collections.abc import Iterator

import numba
import numpy as np
import scipy.fft

from rascil_hvox.compiled.scratch import aligned
from rascil_hvox.gridder.evaluators.tuned.fft import fft, plan_fft
from rascil_hvox.gridder.evaluators.tuned.layout import lanes_of

from .layouts import Arrays
from .timing import table_header, table_row, timed

_SIZES = (480, 1536, 5120)
_REPEATS = 200
_fft = numba.njit(lambda strip, plan: fft(strip, plan))  # Only compiled code can call it.


def _ratio(size: int, dtype: type) -> float:
    """Both work in place on zeros, which cannot overflow. scipy.fft takes the layout that suits it better."""
    lanes = lanes_of(dtype)
    strip = aligned(2 * size * lanes, dtype)
    strip[:] = 0
    plan = plan_fft(size, dtype)
    values = strip.view(np.result_type(dtype, np.complex64))

    def ours() -> None:
        for _ in range(_REPEATS):
            _fft(strip, plan)

    def seconds_of_scipy(array: np.ndarray, axis: int) -> float:
        return timed(lambda: [scipy.fft.fft(array, axis=axis, overwrite_x=True) for _ in range(_REPEATS)]).seconds

    _fft(strip, plan)  # It compiles.
    by_column = seconds_of_scipy(values.reshape(size, lanes), axis=0)
    by_row = seconds_of_scipy(values.reshape(lanes, size), axis=1)
    return min(by_column, by_row) / timed(ours).seconds


def against_scipy(arrays: Arrays, threads: int) -> Iterator[str]:
    """On one thread."""
    yield table_header("scipy.fft's time over ours", *(f"{size} points" for size in _SIZES))
    for dtype in np.float32, np.float64:
        yield table_row(dtype.__name__, *(f"{_ratio(size, dtype):.1f}" for size in _SIZES))
