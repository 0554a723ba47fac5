"""The pass along y for a nearly flat array, whose facet may reach the horizon and serve both sides of it.

In the array's own frame a pixel is at (l, m, z) with z^2 = 1 - l^2 - m^2, and w is small. The image is not smooth in
(l, m) at the horizon, because z is not. But it is even + z odd, where both *sheets* depend on z only through

    cos(2 pi w z)    and    sin(2 pi w z) / z,

which are power series in z^2, and so go smoothly on beyond the horizon. The sheets can therefore be interpolated
anywhere, and combined with each point's exact z.
"""

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import clear, store_first
from rascil_hvox.compiled.phasor import cosine, sine_over_r
from rascil_hvox.compiled.simd import (
    Vec,
    cast,
    fma,
    following,
    if_less,
    imag,
    item,
    lanes,
    load,
    load_complex,
    make_complex,
    real,
    store,
    zeros,
)

from .columns import LANE_NUMBERS, Surface, cell_of_row, correction_at, is_used, read_column, write_column
from .fft import fft
from .layout import ColumnWork, StripIndex

# The arrays of (row, lane) in `ColumnWork.pixels`.
_Z_SQUARED, _CORRECTION, _EVEN, _ODD = range(4)


@helper
def _survey_batch(first: int, surface: Surface, work: ColumnWork) -> None:
    like = zeros(work.pixels, 1)
    size = len(surface.m) * lanes(like)
    l = load(surface.l, first, like)
    column = load(LANE_NUMBERS, 0, like) + first
    for row in range(len(surface.m)):
        needed = if_less(column, surface.spans[row, 0], 0, if_less(column, surface.spans[row, 1], 1, 0))
        square = cast(((1 - surface.m[row] ** 2) - l * l) * needed, work.pixels)
        store(work.pixels, _Z_SQUARED * size + row * lanes(like), square)
        correction = correction_at(first, row, square, surface) * cast(needed, work.pixels)
        store(work.pixels, _CORRECTION * size + row * lanes(like), correction)


@helper
def _halvings(w: float) -> int:
    """How often the angle must be halved to come within the reach of the polynomials."""
    count = 0
    while 4 * abs(w) > 1 << count:
        count += 1
    return count


@helper
def _factors(square: Vec, slope: float, halvings: int) -> tuple[Vec, Vec]:
    """cos(a z) and sin(a z) / z for a = pi slope 2^halvings, from z^2."""
    scaled = square * slope**2
    cos = cosine(scaled)
    sin = sine_over_r(scaled) * slope
    k = 0
    while k < halvings:
        twice = sin + sin
        sin, cos = twice * cos, fma(twice * sin, 0 - square, 1)
        k = following(k)
    return cos, sin


@kernel
def invert_sheets(
    first: int, stop: int, surface: Surface, index: StripIndex, work: ColumnWork, image: np.ndarray
) -> None:
    """Fill some batches of columns of the even sheet, and of the odd one, which follows it in `image`."""
    layout = surface.layout
    pixels = work.pixels
    like = zeros(image, 1)
    n = lanes(like)
    rows = len(surface.m)
    size = rows * n
    for batch in range(first, stop):
        _survey_batch(batch * n, surface, work)
        clear(pixels, _EVEN * size, (_ODD + 1) * size)
        for plane in range(layout.planes):
            if not is_used(index.slots, plane):
                continue
            read_column(batch, plane, layout, index, work.line)
            fft(work.line, surface.plan)
            w = surface.w_first + plane * surface.w_step
            halvings = _halvings(w)
            slope = 2 * w / (1 << halvings)
            for row in range(rows):
                cos, sin = _factors(load(pixels, _Z_SQUARED * size + row * n, like), slope, halvings)
                g = load_complex(work.line, 2 * n * item(surface.places, row))
                even = _EVEN * size + row * n
                odd = _ODD * size + row * n
                store(pixels, even, fma(real(g), cos, load(pixels, even, like)))
                store(pixels, odd, load(pixels, odd, like) - imag(g) * sin)
        for sheet in range(2):
            for row in range(rows):
                correction = load(pixels, _CORRECTION * size + row * n, like)
                value = correction * load(pixels, (_EVEN + sheet) * size + row * n, like)
                target = (sheet * rows + row) * surface.columns + batch * n
                store_first(image, target, value, surface.columns - batch * n)


@kernel
def predict_sheets(
    first: int, stop: int, surface: Surface, index: StripIndex, work: ColumnWork, image: np.ndarray
) -> None:
    """The transpose of `invert_sheets`, conjugated."""
    layout = surface.layout
    pixels = work.pixels
    like = zeros(image, 1)
    n = lanes(like)
    rows = len(surface.m)
    size = rows * n
    for batch in range(first, stop):
        _survey_batch(batch * n, surface, work)
        for sheet in range(2):
            for row in range(rows):
                value = load(image, (sheet * rows + row) * surface.columns + batch * n, like)
                store(
                    pixels, (_EVEN + sheet) * size + row * n, value * load(pixels, _CORRECTION * size + row * n, like)
                )
        for plane in range(layout.planes):
            if not is_used(index.slots, plane):
                continue
            clear(work.line, 0, 2 * n * layout.size_y)
            w = surface.w_first + plane * surface.w_step
            halvings = _halvings(w)
            slope = 2 * w / (1 << halvings)
            for row in range(rows):
                cos, sin = _factors(load(pixels, _Z_SQUARED * size + row * n, like), slope, halvings)
                even = load(pixels, _EVEN * size + row * n, like)
                odd = load(pixels, _ODD * size + row * n, like)
                store(work.line, 2 * n * cell_of_row(row, rows, layout), make_complex(even * cos, odd * sin))
            fft(work.line, surface.plan)
            write_column(batch, plane, layout, surface.places, index, work.line)
