"""The direct sum of the visibilities of points and elliptical Gaussians.

A round Gaussian on the sphere, exp(-chord^2 / 2 sigma^2), has exact visibilities at any distance from the phase centre.
The formula below is that one, written so that it also holds an ellipse, whose error is of the order of sigma^2. With b
the baseline's part towards the source, and c1 and c2 its parts along the two axes:

    q_i = 2 pi^2 sigma_i^2 c_i^2      s_i = 1 - 2 pi i sigma_i^2 b      z_i = sqrt(s_i^2 - 2 sigma_i^2 (q_1 + q_2))
    V = exp(-2 pi i uvw . (r - z)) times the product over i of exp(-2 q_i / (z_i + s_i)) / sqrt(z_i)
"""

import math
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.exponential import decay
from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import load_pairs, store_pairs
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import NATIVE_BYTES, Vec, cast, fma, if_less, imag, load, make_complex, real, sqrt, zeros
from rascil_hvox.gridder import Team

_TINY = 1e-15  # It keeps a root from 0, where the amplitude is nil anyway.
_SHORT_SUM = 256  # Sources added in the working precision before the sum moves to float64. Arbitrary.
_TASK_ROWS = 256  # For each task of a thread. Arbitrary.


class Shapes(NamedTuple):
    axes: np.ndarray  # (source, 3, 3): unit vectors in (l, m, n) along the major axis, the minor, and to the source
    sigmas: np.ndarray  # (source, 2), radians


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
def _along_axis(sigma: float, towards: Vec, q: Vec, both_q: Vec) -> tuple[Vec, Vec]:
    """z_i, and minus the exponent."""
    s = make_complex(1, towards * (-2 * math.pi * sigma**2))
    square = s * s
    z = _root(make_complex(fma(both_q, -2 * sigma**2, real(square)), imag(square)))
    return z, _reciprocal(z + s) * (q + q)


@helper
def _gaussian(
    sigmas: np.ndarray, parts: tuple[Vec, Vec, Vec], scale: float, turns: Vec, wide: np.ndarray, narrow: np.ndarray
) -> Vec:
    """`parts` are c1, c2 and b in metres. The two arrays give the precisions of `turns` and of the result."""
    major, minor, towards = parts
    q_major = major * major * (2 * (math.pi * sigmas[0] * scale) ** 2)
    q_minor = minor * minor * (2 * (math.pi * sigmas[1] * scale) ** 2)
    z_major, first = _along_axis(sigmas[0], towards * scale, q_major, q_major + q_minor)
    z_minor, second = _along_axis(sigmas[1], towards * scale, q_minor, q_major + q_minor)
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
            sigmas = shapes.sigmas[source]
            towards = _dot(u, v, w, axes[2])
            parts = cast(_dot(u, v, w, axes[0]), vis), cast(_dot(u, v, w, axes[1]), vis), cast(towards, vis)
            for channel in range(len(scales)):
                turns = (w - towards) * scales[channel]
                if sigmas[0] or sigmas[1]:
                    term = _gaussian(sigmas, parts, scales[channel], turns, uvw, vis)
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
            some_shapes = Shapes(axes=shapes.axes[some], sigmas=shapes.sigmas[some])
            _add_sources(vectors, scales, some_shapes, by_source[some], part.view(dtype))
            sums += part
        by_row = sums.transpose(2, 0, 3, 1).reshape(len(flux), -1, len(scales))  # (plane, padded row, channel)
        vis[:, first : first + len(rows)] += by_row[:, : len(rows)]

    team.map(add_rows, range(0, len(uvw), _TASK_ROWS))
