"""The directions of HEALPix pixels, against healpy."""

import healpy
import numpy as np
import pytest

from rascil_hvox.datamodels.healpix_vectors import pixel_vectors

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
NSIDES = 1, 2, 16, 1 << 17, 1 << 29


@pytest.mark.parametrize(
    ("nside", "is_nested"), [*((nside, True) for nside in NSIDES), *((nside, False) for nside in (*NSIDES, 3, 23000))]
)
def test_they_are_healpys_at_the_ends_of_rings_and_faces_and_in_any_order(nside, is_nested):
    random = np.random.default_rng(nside)
    size = 12 * nside**2
    rings = np.r_[1, nside, random.integers(1, nside + 1, 200)]
    starts = 2 * rings * (rings - 1)
    edges = np.r_[starts, size - starts, nside**2 * np.arange(12)]
    indices = np.r_[np.add.outer(edges, [-1, 0, 1]).ravel(), random.integers(0, size, 999), np.arange(3072)] % size
    expected = np.transpose(healpy.pix2vec(nside, indices, nest=is_nested)) @ TURN
    assert abs(pixel_vectors(nside, indices, is_nested, TURN) - expected).max() < 4e-15


def test_no_pixels_have_no_vectors():
    assert pixel_vectors(4, np.arange(0), False, TURN).shape == (0, 3)
