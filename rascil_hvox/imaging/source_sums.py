"""The direct sum of the visibilities of points and elliptical Gaussians.

A round Gaussian on the sphere, exp(-chord^2 / 2 sigma^2), has exact visibilities at any distance from the phase centre.
The formula below is that one, written so that it also holds an ellipse, whose error is of the order of sigma^2, and a
Gaussian in a plane. With c_i the baseline's product with each of a source's `axes`, b that with its `normal`, k_i its
`bends`, and e_i = k_i on the sphere and 0 otherwise:

    q_i = 2 pi^2 c_i^2      s_i = 1 - 2 pi i k_i b      z_i = sqrt(s_i^2 - 2 e_i (q_1 + q_2))
    V = exp(-2 pi i uvw . (r - z)) times the product over i of exp(-2 q_i / (z_i + s_i)) / sqrt(z_i)
"""

import math

import numpy as np

from rascil_hvox.compiled.exponential import decay
from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import load_pairs, store_pairs
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import NATIVE_BYTES, Vec, cast, fma, if_less, imag, load, make_complex, real, sqrt, zeros
from rascil_hvox.gridder import Team

from .source_shapes import Shapes

_TINY = 1e-15  # It keeps a root from 0, where the amplitude is nil anyway.
_SHORT_SUM = 256  # Sources added in the working precision before the sum moves to float64. Arbitrary.
_TASK_ROWS = 256  # For each task of a thread. Arbitrary.


@helper
def _root(z: Vec) -> Vec:
    """The square root whose real part is positive."""
    x = real(z)
    y = imag(z)
    greater = sqrt((sqrt(fma(x, x, fma(y, y, _TINY**2))) + if_less(x, 0, 0 - x, x)) * 0.5)
    lesser = y * 0.5 / greater
    return make_complex(
        if_less(x, 0, if_less(y, 0, 0 - lesser, lesser), greater),
        if_less(x, 0, if_less(y, 0, 0 - greater, greater), lesser),
    )


@helper
def _reciprocal(z: Vec) -> Vec:
    return make_complex(real(z), 0 - imag(z)) * (1 / fma(real(z), real(z), imag(z) * imag(z)))


@helper
def _along_axis(bend: float, b: Vec, q: Vec, both_q: Vec) -> tuple[Vec, Vec]:
    """z_i, and minus the exponent."""
    s = make_complex(1, b * (-2 * math.pi * bend))
    square = s * s
    z = _root(make_complex(fma(both_q, -2 * bend, real(square)), imag(square)))
    return z, _reciprocal(z + s) * (q + q)


@helper
def _gaussian(
    bends: np.ndarray,
    is_on_sphere: bool,
    parts: tuple[Vec, Vec, Vec],
    scale: float,
    turns: Vec,
    wide: np.ndarray,
    narrow: np.ndarray,
) -> Vec:
    """`parts` are c1, c2 and b in metres. The two arrays give the precisions of `turns` and of the result."""
    major, minor, b = parts
    q_major = major * major * (2 * (math.pi * scale) ** 2)
    q_minor = minor * minor * (2 * (math.pi * scale) ** 2)
    both_q = (q_major + q_minor) * (1.0 if is_on_sphere else 0.0)
    z_major, first = _along_axis(bends[0], b * scale, q_major, both_q)
    z_minor, second = _along_axis(bends[1], b * scale, q_minor, both_q)
    exponent = first + second
    fringe = phasor(turns - cast(imag(exponent) * (0.5 / math.pi), wide), narrow)
    return fringe * _reciprocal(_root(z_major * z_minor)) * decay(real(exponent))


@helper
def _dot(u: Vec, v: Vec, w: Vec, axis: np.ndarray) -> Vec:
    return fma(u, axis[0], fma(v, axis[1], w * axis[2]))


@kernel
def _add_sources(uvw: np.ndarray, scales: np.ndarray, shapes: Shapes, flux: np.ndarray, vis: np.ndarray) -> None:
    """uvw: (vector, 3, lane); flux: (source, channel, plane); vis: (vector, channel, plane, lane), as pairs."""
    like = zeros(vis, 1)
    count = uvw.shape[2]
    planes = flux.shape[2]
    for vector in range(len(uvw)):
        u = load(uvw, 3 * count * vector, like)
        v = load(uvw, 3 * count * vector + count, like)
        w = load(uvw, 3 * count * vector + 2 * count, like)
        for source in range(len(flux)):
            axes = shapes.axes[source]
            bends = shapes.bends[source]
            is_on_sphere = shapes.is_on_sphere[source]
            is_point = shapes.is_point[source]
            towards = _dot(u, v, w, shapes.lmn[source])
            b = _dot(u, v, w, shapes.normal[source])
            parts = cast(_dot(u, v, w, axes[0]), vis), cast(_dot(u, v, w, axes[1]), vis), cast(b, vis)
            for channel in range(len(scales)):
                turns = (w - towards) * scales[channel]
                if not is_point:
                    term = _gaussian(bends, is_on_sphere, parts, scales[channel], turns, uvw, vis)
                else:
                    term = phasor(turns, vis)
                for plane in range(planes):
                    at = 2 * count * ((vector * len(scales) + channel) * planes + plane)
                    store_pairs(vis, at, load_pairs(vis, at) + term * flux[source, channel, plane])


def add_direct_sum(
    uvw: np.ndarray, scales: np.ndarray, shapes: Shapes, flux: np.ndarray, vis: np.ndarray, dtype: type, team: Team
) -> None:
    """Add to `vis` (plane, row, channel). `flux` is (plane, source, channel), and `dtype` the working precision."""
    lanes = NATIVE_BYTES // np.dtype(dtype).itemsize
    by_source = np.ascontiguousarray(flux.transpose(1, 2, 0))

    def add_rows(first: int) -> None:
        rows = uvw[first : first + _TASK_ROWS]
        padded = np.pad(rows, ((0, -len(rows) % lanes), (0, 0)))
        vectors = padded.reshape(-1, lanes, 3).transpose(0, 2, 1).copy()
        sums = np.zeros((len(vectors), len(scales), len(flux), lanes), complex)
        for start in range(0, len(by_source), _SHORT_SUM):
            some = slice(start, start + _SHORT_SUM)
            part: np.ndarray = np.zeros(sums.shape, np.result_type(dtype, np.complex64))
            some_shapes = Shapes(*(array[some] for array in shapes))
            _add_sources(vectors, scales, some_shapes, by_source[some], part.view(dtype))
            sums += part
        by_row = sums.transpose(2, 0, 3, 1).reshape(len(flux), -1, len(scales))  # (plane, padded row, channel)
        vis[:, first : first + len(rows)] += by_row[:, : len(rows)]

    team.map(add_rows, range(0, len(uvw), _TASK_ROWS))
