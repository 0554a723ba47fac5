"""The fast transform against the plain one that the manual teaches from."""

import numpy as np
import pytest

import plain_transform
from rascil_hvox import Gridder, SinGrid
from reference import error, explicit_dirty, grid_lmn, noise

EPSILON = 1e-9


@pytest.mark.usefixtures("dear_direct_sum")
@pytest.mark.parametrize("seed", range(4))
def test_the_fast_transform_gives_what_the_plain_one_does(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(30, 60, 2))
    cell = random.uniform(0.2, 0.9) / max(shape)
    uvw = random.uniform(-0.5, 0.5, (400, 3)) / cell
    vis = noise(random, len(uvw))
    image = random.normal(size=shape)
    gridder = Gridder(uvw, SinGrid(shape, cell), epsilon=EPSILON)
    assert {block.evaluator for block in gridder.blocks} == {"facet"}
    assert error(gridder.invert(vis), plain_transform.invert(uvw, vis, shape, cell, tiles=seed + 1)) <= EPSILON
    assert error(gridder.predict(image), plain_transform.predict(uvw, image, cell, tiles=seed + 1)) <= EPSILON


def test_the_plain_transform_is_the_explicit_sum():
    random = np.random.default_rng(0)
    uvw = random.normal(0, 60, (200, 3))
    vis = noise(random, len(uvw))
    lmn, _ = grid_lmn((33, 40), 0.02)
    assert (
        error(plain_transform.invert(uvw, vis, (33, 40), 0.02, tiles=2).ravel(), explicit_dirty(uvw, vis, lmn)) < 1e-11
    )


def test_w_planes_fall_with_the_square_of_a_chunks_width():
    uvw = np.array([[0, 0, 0], [0, 0, 20_000.0]])

    def spanned(tiles):
        blocks = plain_transform.blocks(uvw, (33, 33), 0.005, tiles)
        return max(block.grid_shape[0] for _, block in blocks) - plain_transform.SUPPORT

    assert spanned(1) / spanned(3) == pytest.approx((16 / 5) ** 2, rel=0.1)  # Half-widths of 16 and 5 pixels.
