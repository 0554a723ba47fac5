"""The pass between the half-transformed grid and the image: FFTs along y, and the sum over w planes."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import clear, store_first
from rascil_hvox.compiled.phasor import phasor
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
    real,
    sqrt,
    store,
    zeros,
)

from .fft import FftPlan, fft
from .layout import FIRST_PLANE, SLOT_SIZE, STOP_PLANE, STRIP, ColumnWork, Layout, StripIndex
from .rows import half_offset

LANE_NUMBERS = np.arange(16.0)


class Surface(NamedTuple):
    """A facet's pixels. Arrays over columns are padded to whole vectors."""

    layout: Layout
    plan: FftPlan  # along y
    places: np.ndarray  # where the FFT leaves each image row, to invert; or each y cell, to predict
    columns: int
    l: np.ndarray
    m: np.ndarray
    tangent_l: np.ndarray  # The tangent plane's n - 1 is tangent_l[column] + tangent_m[row].
    tangent_m: np.ndarray
    spans: np.ndarray  # the columns of each row that are above the horizon
    half_sag: float
    w_first: float
    w_step: float
    correction_x: np.ndarray
    correction_y: np.ndarray
    correction_w: np.ndarray  # a polynomial in (sag / half_sag)^2


@helper
def correction_at(first: int, row: int, square: Vec, surface: Surface) -> Vec:
    """What corrects a vector of pixels for all three kernels. `square` is (sag / half_sag)^2."""
    correction = zeros(surface.correction_w, 1)
    term = 0
    while term < len(surface.correction_w):
        correction = fma(correction, square, item(surface.correction_w, term))
        term = following(term)
    return correction * load(surface.correction_x, first, correction) * surface.correction_y[row]


@helper
def _survey_batch(first: int, surface: Surface, work: ColumnWork) -> None:
    """Fill `work.sag`, and the start of `work.pixels` with the grid correction, which is 0 where no pixel is seen."""
    like = zeros(work.pixels, 1)
    l = load(surface.l, first, like)
    column = load(LANE_NUMBERS, 0, like) + first
    for row in range(len(surface.m)):
        r2 = l * l + surface.m[row] ** 2
        n_squared = if_less(r2, 1, 1 - r2, 0)
        height = (0 - r2) / (1 + sqrt(n_squared))
        sag = height - load(surface.tangent_l, first, like) - surface.tangent_m[row]
        seen = if_less(column, surface.spans[row, 0], 0, if_less(column, surface.spans[row, 1], 1, 0))
        sag = sag * seen
        store(work.sag, row * lanes(like), sag)
        x = cast(sag * (1 / surface.half_sag), work.pixels)
        store(work.pixels, row * lanes(like), correction_at(first, row, x * x, surface) * cast(seen, work.pixels))


@helper
def is_used(slots: np.ndarray, plane: int) -> bool:
    """Whether any sample reaches a w plane."""
    found = False
    for at in range(0, len(slots), SLOT_SIZE):
        found |= item(slots, at + FIRST_PLANE) <= plane < item(slots, at + STOP_PLANE)
    return found


@helper
def read_column(batch: int, plane: int, layout: Layout, index: StripIndex, line: np.ndarray) -> None:
    """Sum one plane's slots into the FFT line."""
    n = lanes(zeros(line, 1))
    square = 2 * n * n
    count = len(index.slots) // SLOT_SIZE
    filled = 0
    for number in range(count):
        slot = index.slots[number * SLOT_SIZE :]
        if slot[FIRST_PLANE] <= plane < slot[STOP_PLANE]:
            source = half_offset(layout, count, batch, plane, number)
            target = slot[STRIP] % layout.strips * square
            if target < filled:
                for at in range(0, square, 2 * n):
                    store(line, target + at, load_complex(index.half, source + at) + load_complex(line, target + at))
            else:
                clear(line, filled, target)
                for at in range(0, square, 2 * n):
                    store(line, target + at, load_complex(index.half, source + at))
                filled = target + square
    clear(line, filled, layout.strips * square)


@helper
def write_column(
    batch: int, plane: int, layout: Layout, places: np.ndarray, index: StripIndex, line: np.ndarray
) -> None:
    """The transpose of `read_column`, from a line that the FFT has left in its own order."""
    n = lanes(zeros(line, 1))
    count = len(index.slots) // SLOT_SIZE
    for number in range(count):
        slot = index.slots[number * SLOT_SIZE :]
        if slot[FIRST_PLANE] <= plane < slot[STOP_PLANE]:
            target = half_offset(layout, count, batch, plane, number)
            y = slot[STRIP] % layout.strips * n
            for k in range(n):
                store(index.half, target + 2 * n * k, load_complex(line, 2 * n * item(places, y + k)))


@helper
def cell_of_row(row: int, rows: int, layout: Layout) -> int:
    y = row - rows // 2
    return y if y >= 0 else y + layout.size_y


@kernel
def invert_columns(
    first: int, stop: int, surface: Surface, index: StripIndex, work: ColumnWork, image: np.ndarray
) -> None:
    """Fill some batches of the image's columns."""
    layout = surface.layout
    like = zeros(image, 1)
    n = lanes(like)
    rows = len(surface.m)
    for batch in range(first, stop):
        _survey_batch(batch * n, surface, work)
        clear(work.pixels, rows * n, 2 * rows * n)
        for plane in range(layout.planes):
            if not is_used(index.slots, plane):
                continue
            read_column(batch, plane, layout, index, work.line)
            fft(work.line, surface.plan)
            w = surface.w_first + plane * surface.w_step
            for row in range(rows):
                z = phasor(load(work.sag, row * n, like) * w, image)
                g = load_complex(work.line, 2 * n * item(surface.places, row))
                at = (rows + row) * n
                store(work.pixels, at, fma(real(z), real(g), load(work.pixels, at, like) - imag(z) * imag(g)))
        for row in range(rows):
            value = load(work.pixels, row * n, like) * load(work.pixels, (rows + row) * n, like)
            store_first(image, row * surface.columns + batch * n, value, surface.columns - batch * n)


@kernel
def predict_columns(
    first: int, stop: int, surface: Surface, index: StripIndex, work: ColumnWork, image: np.ndarray
) -> None:
    """Fill the slots of some batches of the image's columns."""
    layout = surface.layout
    like = zeros(image, 1)
    n = lanes(like)
    rows = len(surface.m)
    for batch in range(first, stop):
        _survey_batch(batch * n, surface, work)
        for row in range(rows):
            correction = load(work.pixels, row * n, like)
            value = load(image, row * surface.columns + batch * n, like)
            store(
                work.pixels, row * n, if_less(like, correction, value * correction, 0)
            )  # Beyond the horizon, even NaN is 0.
        for plane in range(layout.planes):
            if not is_used(index.slots, plane):
                continue
            clear(work.line, 0, 2 * n * layout.size_y)
            w = surface.w_first + plane * surface.w_step
            for row in range(rows):
                value = phasor(load(work.sag, row * n, like) * w, image) * load(work.pixels, row * n, like)
                store(work.line, 2 * n * cell_of_row(row, rows, layout), value)
            fft(work.line, surface.plan)
            write_column(batch, plane, layout, surface.places, index, work.line)
