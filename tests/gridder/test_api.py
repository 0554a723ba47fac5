"""Shapes, reuse, the memory budget and bad input."""

import multiprocessing
import threading
import tracemalloc
from functools import partial

import healpy
import numpy as np
import pytest

from rascil_hvox import Gridder, SinGrid, dirty2vis, vis2dirty
from rascil_hvox.gridder import LazyPoints
from reference import cap, error, explicit_dirty, explicit_vis, grid_lmn, noise

RANDOM = np.random.default_rng(0)
UVW = RANDOM.normal(0, 30, (5000, 3))
VIS = noise(RANDOM, 5000)
GRID = SinGrid((50, 60), 0.004)
POINTS = cap(RANDOM, 9000, 0.1)


def test_leading_axes_share_a_plan_and_keep_their_own_scales():
    gridder, scales = Gridder(UVW, GRID, epsilon=1e-4), np.array([[1, 1e-30, 0], [1e30, -1, 2]])
    vis = noise(np.random.default_rng(1), 2, 3, 5000) * scales[..., None]
    dirty = gridder.invert(vis)
    assert (dirty.shape, dirty.dtype) == ((2, 3, 50, 60), np.float64)
    predicted = gridder.predict(dirty)
    assert (predicted.shape, predicted.dtype) == ((2, 3, 5000), np.complex128)
    for k in np.ndindex(2, 3):
        np.testing.assert_array_equal(dirty[k], gridder.invert(vis[k]))
        np.testing.assert_array_equal(predicted[k], gridder.predict(dirty[k]))


def test_a_plan_outlives_changes_to_its_inputs():
    uvw, points = UVW.copy(), POINTS.copy()
    gridder = Gridder(uvw, points)
    before = gridder.invert(VIS)
    uvw *= 3
    points[:] = points[::-1]
    np.testing.assert_array_equal(gridder.invert(VIS), before)


def test_a_borrowing_plan_copies_nothing():
    uvw = np.random.default_rng(0).normal(0, 30, (500, 3))
    grid = SinGrid((16, 16), 1e-3)
    borrowing, copying = Gridder.borrowing(uvw, grid), Gridder(uvw, grid)
    assert borrowing.memory == copying.memory - uvw.nbytes
    np.testing.assert_array_equal(borrowing.invert(np.ones(500)), copying.invert(np.ones(500)))


def test_inputs_of_any_layout_and_type():
    expected = vis2dirty(UVW, VIS, POINTS)
    assert error(vis2dirty(np.asfortranarray(UVW), np.repeat(VIS, 2)[::2], POINTS.tolist()), expected) == 0
    assert error(vis2dirty(UVW.astype(">f8"), VIS.astype(np.complex64), POINTS), expected) < 1e-6
    rounded = POINTS.astype(np.float32).astype(float)
    exact = explicit_dirty(UVW, VIS, (rounded / np.linalg.norm(rounded, axis=1, keepdims=True))[:200])
    assert error(vis2dirty(UVW, VIS, POINTS.astype(np.float32), epsilon=1e-10)[:200], exact) < 1e-10


def test_lazy_points_give_what_an_array_gives():
    np.testing.assert_array_equal(
        vis2dirty(UVW, VIS, LazyPoints(len(POINTS), lambda k: POINTS[k])), vis2dirty(UVW, VIS, POINTS)
    )


@pytest.mark.parametrize("method", ["auto", "paper", "monolithic", "direct"])
def test_no_samples_one_sample_and_no_pixels(method):
    np.testing.assert_array_equal(vis2dirty(np.zeros((0, 3)), np.zeros(0), GRID, method=method), np.zeros((50, 60)))
    assert dirty2vis(np.zeros((0, 3)), np.ones((2, 9000)), POINTS, method=method).shape == (2, 0)
    np.testing.assert_array_equal(dirty2vis(UVW, np.zeros(0), np.zeros((0, 3)), method=method), np.zeros(5000))
    assert error(vis2dirty(UVW[:1], VIS[:1], POINTS, method=method), explicit_dirty(UVW[:1], VIS[:1], POINTS)) < 1e-6


def test_pixels_beyond_the_horizon_predict_nothing_even_if_nan():
    grid = SinGrid((80, 80), 1 / 32)
    lmn, seen = grid_lmn(grid.shape, grid.cell)
    image = np.where(seen, np.random.default_rng(2).normal(size=grid.shape), np.nan)
    for method in "auto", "direct":
        assert (
            error(dirty2vis(UVW / 10, image, grid, method=method)[:300], explicit_vis(UVW[:300] / 10, image[seen], lmn))
            < 1e-6
        )


def test_a_sparse_model_is_summed_directly():
    image, lmn = np.zeros(GRID.shape), grid_lmn(GRID.shape, GRID.cell)[0]
    image.flat[[0, 777, 2999]] = 1, -2, 3
    assert error(dirty2vis(UVW, image, GRID, epsilon=1e-6), explicit_vis(UVW, image.ravel(), lmn)) < 1e-13


def test_description_and_progress():
    fractions = []
    gridder = Gridder(UVW, POINTS, threads=2, progress=fractions.append)
    gridder.invert(VIS)
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)
    assert sum(block.samples * block.pixels for block in gridder.blocks) == 5000 * 9000
    assert f"{len(gridder.blocks)} blocks" in gridder.describe()
    assert "resampled" in gridder.describe()
    assert gridder.memory >= max(block.memory for block in gridder.blocks)


@pytest.mark.parametrize("limit", [3e6, 3e7])
@pytest.mark.parametrize("epsilon", [1e-4, 1e-9])
@pytest.mark.parametrize("mesh", ["grid", "disc"])
def test_allocations_stay_within_max_memory(mesh, epsilon, limit):
    random = np.random.default_rng(3)
    uvw, vis = random.normal(0, 60, (40_000, 3)), noise(random, 40_000)
    disc = np.transpose(healpy.pix2vec(1024, healpy.query_disc(1024, [0, 0, 1], 0.15, nest=True), nest=True)).copy()
    sky, lmn = (SinGrid((400, 400), 0.001), grid_lmn((400, 400), 0.001)[0]) if mesh == "grid" else (disc, disc)
    options = {"epsilon": epsilon, "threads": 4, "max_memory": limit}
    # Compiling allocates too, and only the same plan is sure to need the same kernels.
    dirty2vis(uvw, vis2dirty(uvw, vis, sky, **options), sky, **options)
    tracemalloc.start()
    try:
        gridder = Gridder(uvw, sky, **options)
        dirty = gridder.invert(vis)
        assert tracemalloc.get_traced_memory()[1] - dirty.nbytes <= limit
        tracemalloc.reset_peak()
        predicted = gridder.predict(dirty)
        assert tracemalloc.get_traced_memory()[1] - dirty.nbytes - predicted.nbytes <= limit
    finally:
        tracemalloc.stop()
    assert gridder.memory <= limit
    assert error(dirty.ravel()[::2001], explicit_dirty(uvw, vis, lmn[::2001])) <= epsilon


def test_own_sky_chunks_stay_within_max_memory():
    chunks = np.array_split(np.arange(10**6), 40)
    Gridder(UVW[:10], SinGrid((1000, 1000), 1e-4), sky_chunks=chunks, max_memory=4e6)
    tracemalloc.start()
    Gridder(UVW[:10], SinGrid((1000, 1000), 1e-4), sky_chunks=chunks, max_memory=4e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


def spoilt(array, value):
    array = array.copy()
    array.flat[7] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"uvw": UVW[:, :2]}, r"uvw must have shape \(nvis, 3\)"),
        ({"uvw": spoilt(UVW, np.nan)}, "uvw must be finite.*row 2"),
        ({"uvw": spoilt(UVW, 1e300)}, "uvw must be finite.*row 2"),
        ({"uvw": UVW * 1j}, "uvw must hold real numbers"),
        ({"vis": VIS[1:]}, r"vis must have shape \(..., 5000\)"),
        ({"vis": 1.0}, "vis must have shape"),
        ({"vis": spoilt(VIS, np.inf)}, "vis must be finite.*index 7"),
        ({"vis": np.ma.masked_greater(VIS.real, 0)}, "masked"),
        ({"sky": POINTS[:, :2]}, r"sky must have shape \(npix, 3\)"),
        ({"sky": POINTS * 1.001}, "unit vectors"),
        ({"sky": np.r_[np.tile([0.0, 0, 1], (600_000, 1)), [[0, 0, 1.1]]]}, "unit vectors.*row 600000"),
        ({"sky": spoilt(POINTS, np.nan)}, "sky must be finite.*row 2"),
        *[({"epsilon": value}, "epsilon must be") for value in (1e-14, 0.5, -1e-3, np.nan, "1e-3", None)],
        *[({"max_memory": value}, "max_memory must be") for value in (0, 1000, -1, np.nan, "1GB")],
        *[({"threads": value}, "threads must be") for value in (0, -1, 1.5)],
        ({"method": "fast"}, "method must be one of"),
        ({"epsilom": 1e-3}, "unknown option 'epsilom'"),
        ({"anisotropy": 0.5}, "anisotropy"),
        ({"method": "monolithic", "uvw": UVW * 1000}, "needs about .* max_memory"),
        ({"vis_chunks": [np.arange(4999)]}, "lacks 4999"),
        ({"sky_chunks": [np.arange(9000), [5]]}, "holds 5 twice"),
        ({"vis_chunks": [np.arange(5001)]}, "outside"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vis2dirty(**{"uvw": UVW, "vis": VIS, "sky": POINTS} | change)


def test_bad_images_and_grids_are_named():
    for image, message in (
        (np.ones((60, 50)), "shape"),
        (np.ones((50, 60), complex), "real"),
        (np.full((50, 60), np.nan), "finite"),
    ):
        with pytest.raises((ValueError, TypeError), match=f"image must.*{message}"):
            dirty2vis(UVW, image, GRID)
    for shape, cell, message in (
        ((0, 4), 1, "shape"),
        (4, 1, "shape"),
        ((4.5, 4), 1, "shape"),
        ((4, 4), 0, "cell"),
        ((4, 4), np.nan, "cell"),
    ):
        with pytest.raises(ValueError, match=message):
            SinGrid(shape, cell)


@pytest.mark.parametrize("method", ["auto", "monolithic"])
def test_a_forked_child_does_not_hang(method):
    uvw = np.random.default_rng(0).normal(0, 60, (6000, 3))
    job = partial(vis2dirty, uvw, np.ones(6000), SinGrid((96, 96), 2e-3), epsilon=1e-4, method=method, threads=2)
    job()
    child = multiprocessing.get_context("fork").Process(target=job)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_one_pixel_of_millions_of_samples():
    """Copying so many into shells would cost more than summing them."""
    random = np.random.default_rng(0)
    few = random.normal(size=(1000, 3)) * 10 ** random.uniform(1, 3, (1000, 1))
    pixel = np.array([[0, 0.6, 0.8]])
    vis = noise(random, len(few))
    dirty = vis2dirty(np.tile(few, (10_000, 1)), np.tile(vis, 10_000), pixel, epsilon=1e-4, max_memory=8e9)
    assert error(dirty, 10_000 * explicit_dirty(few, vis, pixel)) <= 1e-4


@pytest.mark.parametrize(("max_memory", "most"), [(1e7, 1), (4e7, 2)])
def test_pixels_are_made_on_no_more_threads_than_memory_allows(max_memory, most):
    makers = set()

    def vectors(indices):
        makers.add(threading.get_ident())
        return POINTS[indices % len(POINTS)]

    Gridder(UVW, LazyPoints(2_000_000, vectors), epsilon=1e-2, threads=16, max_memory=max_memory).describe()
    assert 0 < len(makers) <= most
