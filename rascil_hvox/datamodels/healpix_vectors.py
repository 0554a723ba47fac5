"""The directions of HEALPix pixels, by the formulas of Gorski et al. (2005, ApJ 622, 759).

A transform asks for every pixel's several times over, and healpy's `pix2vec` would take longer than the gridding.
"""

import math

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import imag, item, lanes, load, real, store, zeros

_GROUP = 256  # Pixels whose sines and cosines are taken together. Arbitrary, but whole vectors.
_TURNS, _RADIUS, _Z, _X, _Y = range(0, 5 * _GROUP, _GROUP)  # Where each starts in the scratch array.
_EVEN_BITS = 0x5555555555555555
# Each step halves the number of gaps between the bits.
_SQUEEZES = (0x3333333333333333, 0x0F0F0F0F0F0F0F0F, 0x00FF00FF00FF00FF, 0x0000FFFF0000FFFF, 0x00000000FFFFFFFF)


@helper
def _even_bits(bits: int) -> int:
    bits &= _EVEN_BITS
    for step in range(len(_SQUEEZES)):
        bits = (bits | (bits >> (1 << step))) & _SQUEEZES[step]
    return bits


@helper
def _cap_ring(index: int) -> int:
    """The ring of the northern cap that holds an index. Ring i, counted from 1, starts at 2 i (i - 1)."""
    ring = int((1 + math.sqrt(1 + 2 * index)) / 2)
    ring -= 2 * ring * (ring - 1) > index  # The root may be rounded either way.
    return ring + (2 * ring * (ring + 1) <= index)


@helper
def _ring_of(index: int, nside: int) -> tuple[int, int]:
    """The ring that holds an index in ring order, and the ring's first index."""
    cap = 2 * nside * (nside - 1)
    size = 12 * nside * nside
    if cap <= index < size - cap:
        below_cap = (index - cap) // (4 * nside)
        return nside + below_cap, cap + 4 * nside * below_cap
    ring = _cap_ring(min(index, size - 1 - index))
    if index < cap:
        return ring, 2 * ring * (ring - 1)
    return 4 * nside - ring, size - 2 * ring * (ring + 1)


@helper
def _circle(ring: int, nside: int) -> tuple[int, float, float]:
    """A quarter of a ring's pixels, its radius and its z."""
    quarter = min(ring, 4 * nside - ring, nside)
    if quarter == nside:
        z = 2 * (2 * nside - ring) / (3 * nside)
        return quarter, math.sqrt((1 - z) * (1 + z)), z
    depth = (quarter / nside) ** 2 / 3  # 1 - |z|, which keeps its digits near a pole
    return quarter, math.sqrt(depth * (2 - depth)), math.copysign(1 - depth, 2 * nside - ring)


@helper
def _place_in_rings(indices: np.ndarray, nside: int, scratch: np.ndarray) -> None:
    first = stop = 0
    radius = z = step = offset = 0.0
    for k in range(len(indices)):
        if not first <= indices[k] < stop:
            ring, first = _ring_of(indices[k], nside)
            quarter, radius, z = _circle(ring, nside)
            stop = first + 4 * quarter
            step = 0.25 / quarter
            offset = 0.0 if quarter == nside and (ring - nside) % 2 else 0.5
        scratch[_TURNS + k] = (indices[k] - first + offset) * step
        scratch[_RADIUS + k] = radius
        scratch[_Z + k] = z


@helper
def _place_in_faces(indices: np.ndarray, nside: int, face_bits: int, scratch: np.ndarray) -> None:
    for k in range(len(indices)):
        face = indices[k] >> face_bits
        within = indices[k] - (face << face_bits)
        x = _even_bits(within)
        y = _even_bits(within >> 1)
        row = face >> 2
        quarter, radius, z = _circle((row + 2) * nside - x - y - 1, nside)
        eighths = 2 * (face & 3) + (row != 1)  # Of a turn, to the middle of the face.
        scratch[_TURNS + k] = (eighths * quarter + x - y) / (8 * quarter)
        scratch[_RADIUS + k] = radius
        scratch[_Z + k] = z


@kernel
def _fill(
    indices: np.ndarray, nside: int, face_bits: int, turn: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """`face_bits` number the pixels of a face in nested order, and are -1 for ring order. `out` is flat."""
    like = zeros(scratch, 1)
    for first in range(0, len(indices), _GROUP):
        group = indices[first : first + _GROUP]
        if face_bits < 0:
            _place_in_rings(group, nside, scratch)
        else:
            _place_in_faces(group, nside, face_bits, scratch)
        for at in range(0, len(group), lanes(like)):
            around = phasor(load(scratch, _TURNS + at, like), scratch)
            radius = load(scratch, _RADIUS + at, like)
            store(scratch, _X + at, radius * real(around))
            store(scratch, _Y + at, radius * imag(around))
        vectors = out[3 * first :]
        for axis in range(3):
            from_x, from_y, from_z = turn[0, axis], turn[1, axis], turn[2, axis]
            for k in range(len(group)):
                x, y, z = item(scratch, _X + k), item(scratch, _Y + k), item(scratch, _Z + k)
                vectors[3 * k + axis] = x * from_x + y * from_y + z * from_z


def pixel_vectors(nside: int, indices: np.ndarray, is_nested: bool, turn: np.ndarray) -> np.ndarray:
    """The unit vectors of some valid indices, as rows, times the matrix `turn`."""
    out = np.empty((len(indices), 3))
    face_bits = 2 * (nside.bit_length() - 1) if is_nested else -1
    scratch = np.zeros(_Y + _GROUP)
    _fill(np.array(indices, np.int64), nside, face_bits, np.array(turn, order="C"), scratch, out.reshape(-1))
    return out
