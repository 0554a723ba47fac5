"""The pass between samples and the half-transformed grid: strip by strip, with FFTs along x."""

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.simd import (
    lanes,
    load,
    load_complex,
    load_pairs,
    make_complex,
    store,
    store_pairs,
    transpose,
    zeros,
)

from .fft import FftPlan, fft
from .layout import Layout, Work
from .spread import Tables, gather_strip, spread_strip


@helper
def half_offset(layout: Layout, batch: int, plane: int, strip: int) -> int:
    return ((batch * layout.planes + plane) * layout.strips + strip) * 2 * layout.lanes * layout.lanes


@helper
def clear(array: np.ndarray, length: int) -> None:
    zero = zeros(array, 1)
    for at in range(0, length, lanes(zero)):
        store(array, at, zero)


@helper
def _drain(plane: int, layout: Layout, work: Work) -> None:
    """Move a plane's finished rows to the FFT line, wrapping x, and start the next strip with the spare rows."""
    strip, line, zero = work.strip, work.line, zeros(work.strip, 1)
    n = lanes(zero)
    for x in range(layout.size_x + layout.width - 1):
        at = plane * layout.plane + x * layout.cell
        if x < layout.size_x:
            store(line, 2 * n * x, load_pairs(strip, at))
        else:
            store(
                line,
                2 * n * (x - layout.size_x),
                load_complex(line, 2 * n * (x - layout.size_x)) + load_pairs(strip, at),
            )
        for k in range(4):
            if k < layout.window - 1:
                store(strip, at + k * n, load(strip, at + (k + 2) * n, zero))
        store_pairs(strip, at + layout.cell - 2 * n, make_complex(zero, zero))


@helper
def _refill(plane: int, slots: np.ndarray, layout: Layout, work: Work) -> None:
    """The transpose of `_drain`."""
    strip, zero = work.strip, zeros(work.strip, 1)
    n = lanes(zero)
    for x in range(layout.size_x + layout.width - 1):
        at = plane * layout.plane + x * layout.cell
        for k in range(3, -1, -1):
            if k < layout.window - 1:
                store(strip, at + (k + 2) * n, load(strip, at + k * n, zero))
        store_pairs(strip, at, load_complex(work.line, 2 * n * slots[x if x < layout.size_x else x - layout.size_x]))


@kernel
def invert_rows(layout: Layout, tables: Tables, plan: FftPlan, slots: np.ndarray, work: Work) -> None:
    """`slots`: where the FFT leaves each image column."""
    n = lanes(zeros(work.strip, 1))
    clear(work.strip, len(work.strip))
    for strip in range(layout.strips):
        spread_strip(strip, layout, tables, work)
        for plane in range(work.used[2 * strip], work.used[2 * strip + 1]):
            _drain(plane, layout, work)
            fft(work.line, plan)
            for first in range(0, len(slots), n):
                for k in range(n):
                    store(
                        work.square, 2 * n * k, load_complex(work.line, 2 * n * slots[min(first + k, len(slots) - 1)])
                    )
                transpose(work.square, 0, work.half, half_offset(layout, first // n, plane, strip))


@kernel
def predict_rows(layout: Layout, tables: Tables, plan: FftPlan, slots: np.ndarray, columns: int, work: Work) -> None:
    """`slots`: where the FFT leaves each x cell."""
    n = lanes(zeros(work.strip, 1))
    clear(work.strip, len(work.strip))
    for strip in range(layout.strips - 1, -1, -1):
        for plane in range(work.used[2 * strip], work.used[2 * strip + 1]):
            clear(work.line, 2 * n * layout.size_x)
            for first in range(0, columns, n):
                transpose(work.half, half_offset(layout, first // n, plane, strip), work.square, 0)
                for k in range(min(n, columns - first)):
                    x = first + k - columns // 2
                    store(work.line, 2 * n * (x if x >= 0 else x + layout.size_x), load_complex(work.square, 2 * n * k))
            fft(work.line, plan)
            _refill(plane, slots, layout, work)
        gather_strip(strip, layout, tables, work)
