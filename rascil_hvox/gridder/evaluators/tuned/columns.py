"""The pass between the half-transformed grid and the image: FFTs along y, and the sum over w planes."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import (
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
    sqrt,
    store,
    zeros,
)

from .fft import FftPlan, fft
from .layout import Layout, Work
from .rows import clear, half_offset

_LANE_NUMBERS = np.arange(16.0)


class Surface(NamedTuple):
    """A facet's pixels. Arrays over columns are padded to whole vectors."""

    columns: int
    l: np.ndarray
    m: np.ndarray
    plane_l: np.ndarray  # The tangent plane's n - 1 is plane_l[column] + plane_m[row].
    plane_m: np.ndarray
    spans: np.ndarray  # the columns of each row that are above the horizon
    half_sag: float
    w_first: float
    w_step: float
    taper_x: np.ndarray
    taper_y: np.ndarray
    taper_w: np.ndarray  # a polynomial in (sag / half_sag)^2


@helper
def _survey_batch(first: int, surface: Surface, work: Work) -> None:
    """Fill `work.sag`, and the start of `work.pixels` with the taper, which is 0 for what is not a visible pixel."""
    like = zeros(work.pixels, 1)
    l, column = load(surface.l, first, like), load(_LANE_NUMBERS, 0, like) + first
    for row in range(len(surface.m)):
        r2 = l * l + surface.m[row] ** 2
        sag = (
            (0 - r2) / (1 + sqrt(if_less(r2, 1, 1 - r2, 0))) - load(surface.plane_l, first, like) - surface.plane_m[row]
        )
        seen = if_less(column, surface.spans[row, 0], 0, if_less(column, surface.spans[row, 1], 1, 0))
        sag = sag * seen
        store(work.sag, row * lanes(like), sag)
        x = cast(sag * (1 / surface.half_sag), work.pixels)
        taper, term = like, 0
        while term < len(surface.taper_w):
            taper, term = fma(taper, x * x, item(surface.taper_w, term)), following(term)
        taper = taper * load(surface.taper_x, first, like) * surface.taper_y[row]
        store(work.pixels, row * lanes(like), taper * cast(seen, work.pixels))


@helper
def _is_used(used: np.ndarray, strip: int, plane: int) -> bool:
    return used[2 * strip] <= plane < used[2 * strip + 1]


@helper
def _any_used(used: np.ndarray, plane: int) -> bool:
    found = False
    for strip in range(len(used) // 2):
        found |= _is_used(used, strip, plane)
    return found


@helper
def _read_column(batch: int, plane: int, layout: Layout, work: Work) -> None:
    line, zero = work.line, zeros(work.line, 1)
    n = lanes(zero)
    for strip in range(layout.strips):
        source, used = half_offset(layout, batch, plane, strip), _is_used(work.used, strip, plane)
        wraps = strip * n >= layout.size_y
        target = 2 * n * (strip * n - wraps * layout.size_y)
        for at in range(0, 2 * n * n, 2 * n):
            value = load_complex(work.half, source + at) if used else make_complex(zero, zero)
            store(line, target + at, value + load_complex(line, target + at) if wraps else value)


@kernel
def invert_columns(
    layout: Layout, surface: Surface, plan: FftPlan, slots: np.ndarray, work: Work, image: np.ndarray
) -> None:
    """`slots`: where the FFT leaves each image row. `image` has a vector to spare."""
    like, rows = zeros(image, 1), len(surface.m)
    n = lanes(like)
    # Backwards, because the last batch of each row runs over into the first batch of the next.
    for batch in range((surface.columns - 1) // n, -1, -1):
        _survey_batch(batch * n, surface, work)
        for row in range(rows):
            store(work.pixels, (rows + row) * n, like)
        for plane in range(layout.planes):
            if not _any_used(work.used, plane):
                continue
            _read_column(batch, plane, layout, work)
            fft(work.line, plan)
            w = surface.w_first + plane * surface.w_step
            for row in range(rows):
                z = phasor(load(work.sag, row * n, like) * w, image)
                g = load_complex(work.line, 2 * n * item(slots, row))
                at = (rows + row) * n
                store(work.pixels, at, fma(real(z), real(g), load(work.pixels, at, like) - imag(z) * imag(g)))
        for row in range(rows):
            value = load(work.pixels, row * n, like) * load(work.pixels, (rows + row) * n, like)
            store(image, row * surface.columns + batch * n, value)


@kernel
def predict_columns(
    layout: Layout, surface: Surface, plan: FftPlan, slots: np.ndarray, work: Work, image: np.ndarray
) -> None:
    """`slots`: where the FFT leaves each y cell."""
    like, rows = zeros(image, 1), len(surface.m)
    n = lanes(like)
    for batch in range((surface.columns + n - 1) // n):
        _survey_batch(batch * n, surface, work)
        for row in range(rows):
            taper, value = load(work.pixels, row * n, like), load(image, row * surface.columns + batch * n, like)
            store(
                work.pixels, row * n, if_less(like, taper, value * taper, 0)
            )  # Beyond the horizon even NaN is ignored.
        for plane in range(layout.planes):
            if not _any_used(work.used, plane):
                continue
            clear(work.line, 2 * n * layout.size_y)
            w = surface.w_first + plane * surface.w_step
            for row in range(rows):
                y = row - rows // 2
                value = phasor(load(work.sag, row * n, like) * w, image) * load(work.pixels, row * n, like)
                store(work.line, 2 * n * (y if y >= 0 else y + layout.size_y), value)
            fft(work.line, plan)
            for strip in range(layout.strips):
                if _is_used(work.used, strip, plane):
                    target, y = half_offset(layout, batch, plane, strip), strip * n % layout.size_y
                    for k in range(n):
                        store(work.half, target + 2 * n * k, load_complex(work.line, 2 * n * item(slots, y + k)))
