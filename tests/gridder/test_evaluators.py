"""Upsampled facets, the sheets of a flat array, and blocks that many threads share, against the explicit sum."""

import copy
import gc
import weakref

import numpy as np
import pytest

from rascil_hvox import Gridder, SinGrid, vis2dirty
from rascil_hvox.gridder import limit_threads
from rascil_hvox.gridder.evaluators.tuned import resample
from rascil_hvox.gridder.evaluators.tuned.upsample import UpsampledBlock
from rascil_hvox.gridder.planning import auto
from reference import cap, error, explicit_dirty, explicit_vis, grid_lmn, noise

pytestmark = pytest.mark.usefixtures("dear_direct_sum")


def blocks_of(gridder):
    return gridder._transform.plan.blocks


def check_worst_cases(gridder, uvw, lmn, pixels, epsilon):
    """The longest baselines alone on the hardest pixels, and those pixels alone on all baselines."""
    for sample in abs(uvw).argmax(axis=0):
        vis = np.zeros(len(uvw), complex)
        vis[sample] = 0.6 + 0.8j
        dirty = gridder.invert(vis)
        assert error(dirty.ravel()[pixels], explicit_dirty(uvw[[sample]], vis[[sample]], lmn[pixels])) <= epsilon
    for pixel in pixels[:3]:
        image = np.zeros(dirty.shape)
        image.flat[pixel] = 1
        assert error(gridder.predict(image), explicit_vis(uvw, np.ones(1), lmn[[pixel]])) <= epsilon


@pytest.mark.parametrize("seed", range(12))
def test_a_grid_that_over_resolves_the_baselines_is_upsampled(seed):
    random = np.random.default_rng(seed)
    epsilon = 10 ** random.uniform(-11, -1)
    shape = tuple(random.integers(500, 800, 2))
    grid = SinGrid(shape, 10 ** random.uniform(-3, -0.2) / max(shape))
    longest = 0.5 / grid.cell / random.uniform(4, 30)
    uvw = random.uniform(-1, 1, (2000, 3)) * longest * [1, random.uniform(0.2, 1), 1]
    epsilon = max(epsilon, 2e-15 * longest)
    gridder = Gridder(uvw, grid, epsilon=epsilon, linear=True, threads=seed % 3 + 1)
    assert {type(block) for block in blocks_of(gridder)} == {UpsampledBlock}
    lmn, _ = grid_lmn(shape, grid.cell)
    corners_first = np.r_[0, len(lmn) - 1, shape[1] - 1, np.arange(shape[1]), np.arange(0, len(lmn), shape[1])]
    check_worst_cases(gridder, uvw, lmn, corners_first, epsilon)


@pytest.mark.parametrize("seed", range(18))
def test_a_flat_array_is_gridded_in_its_own_plane_to_the_horizon_and_beyond(seed):
    """The last six arrays are so small that the horizon, and not the fringes, sets the facet's pixels."""
    random = np.random.default_rng(seed)
    is_small = seed >= 12
    epsilon = 10 ** random.uniform(-5 if is_small else -11, -1)
    axes = np.eye(3) if seed % 4 == 0 else np.linalg.qr(random.normal(size=(3, 3)))[0]
    thickness = 0 if seed < 2 else random.uniform(0.05, 2)
    uvw = random.uniform(-1, 1, (40_000, 3)) * [random.uniform(100, 200), 120, thickness] @ axes
    uvw *= 0.1 if is_small else 1
    angle = random.uniform(0, 2 * np.pi, 400)
    z = np.r_[0, 1e-9, -0.02, random.uniform(-0.15, 0.15, 397)]
    near_horizon = np.column_stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])
    lmn = np.r_[near_horizon, cap(random, 9000, np.pi)] @ axes
    gridder = Gridder(uvw, lmn, epsilon=epsilon, linear=True)
    assert any(block.facet.sheets == 2 for block in blocks_of(gridder))
    assert not is_small or len(blocks_of(gridder)) == 1
    check_worst_cases(gridder, uvw, lmn, np.arange(400), epsilon)
    vis = noise(random, len(uvw))
    assert error(gridder.invert(vis)[400:500], explicit_dirty(uvw, vis, lmn[400:500])) <= epsilon


@pytest.mark.parametrize("epsilon", [1e-4, 1e-9])
@pytest.mark.parametrize("mesh", ["grid", "aliased grid", "points"])
def test_many_threads_share_a_block_and_give_the_same_bits_as_one(monkeypatch, mesh, epsilon):
    monkeypatch.setattr(auto, "_TASK_SECONDS", 1e-6)
    random = np.random.default_rng(0)
    uvw = random.normal(size=(150_000, 3)) * 10 ** random.uniform(0, 2, (150_000, 1))  # The core crowds one strip.
    grid = SinGrid((150, 131), 0.003 if mesh == "aliased grid" else 0.001)
    lmn, _ = grid_lmn(grid.shape, grid.cell)
    gridder = Gridder(uvw, lmn if mesh == "points" else grid, epsilon=epsilon, threads=13)
    assert max(block.recipe.load.row_workers for block in blocks_of(gridder)) > 2
    vis = noise(random, len(uvw))
    dirty = gridder.invert(vis)
    predicted = gridder.predict(dirty)
    assert error(dirty.ravel()[::400], explicit_dirty(uvw, vis, lmn[::400])) <= epsilon
    assert error(predicted[::500], explicit_vis(uvw[::500], dirty.ravel(), lmn)) <= epsilon
    with limit_threads(1):
        np.testing.assert_array_equal(gridder.invert(vis), dirty)
        np.testing.assert_array_equal(gridder.predict(dirty), predicted)


def test_single_precision_sums_millions_of_samples_in_a_dense_core():
    random = np.random.default_rng(0)
    few = random.normal(0, 4, (3000, 3))
    grid = SinGrid((64, 64), 0.004)
    lmn, _ = grid_lmn(grid.shape, grid.cell)
    dirty = Gridder(np.tile(few, (1500, 1)), grid, epsilon=1e-5).invert(np.full(4_500_000, 0.7))
    assert error(dirty.ravel(), explicit_dirty(few, np.full(3000, 0.7 * 1500), lmn)) <= 1e-5


@pytest.mark.parametrize("mesh", ["grid", "cap", "flat array"])
def test_a_transform_leaves_nothing_for_the_garbage_collector(mesh):
    """A survey makes one for each snapshot, and each would hold its pixels until a collection."""
    random = np.random.default_rng(0)
    uvw = random.normal(size=(5000, 3)) * [20, 20, 0.1 if mesh == "flat array" else 20]
    sky = SinGrid((90, 90), 0.002) if mesh == "grid" else cap(random, 5000, 0.1 if mesh == "cap" else 1.5)
    vis = noise(random, len(uvw))
    vis2dirty(uvw, vis, sky, epsilon=1e-4)  # Compiling makes cycles of its own.
    sky = copy.deepcopy(sky)
    watched = weakref.ref(sky)
    gc.disable()
    try:
        vis2dirty(uvw, vis, sky, epsilon=1e-4)
        del sky
        assert watched() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("epsilon", [1e-4, 1e-9])
@pytest.mark.parametrize("thickness", [0.1, 20])
def test_threads_share_the_points_of_one_block_to_predict(monkeypatch, thickness, epsilon):
    random = np.random.default_rng(0)
    uvw = random.normal(size=(40_000, 3)) * [8, 8, thickness]
    lmn = cap(random, 200_000, 1.5 if thickness < 1 else 0.05)
    image = random.normal(size=len(lmn))
    gridder = Gridder(uvw, lmn, epsilon=epsilon, threads=4)
    (block,) = blocks_of(gridder)
    facets = set()
    interpolate = resample._interpolate

    def noting_the_facet(stencil, points, grid, values, adjoint):
        facets.add(grid.ctypes.data)
        interpolate(stencil, points, grid, values, adjoint)

    monkeypatch.setattr(resample, "_interpolate", noting_the_facet)
    predicted = gridder.predict(image)
    assert len(facets) == block.workers == 4
    assert error(predicted[::400], explicit_vis(uvw[::400], image, lmn)) <= epsilon
    with limit_threads(1):
        np.testing.assert_array_equal(gridder.predict(image), predicted)


@pytest.mark.parametrize("epsilon", np.logspace(-6, -12, 7))
def test_double_precision_samples_that_share_their_cells_are_each_spread(epsilon):
    """In clumps of 1 to 40, so that some fill a group and some reach further along y than their fellows."""
    random = np.random.default_rng(0)
    middles = np.repeat(random.normal(0, 60, (300, 3)), random.integers(1, 41, 300), axis=0)
    uvw = random.permutation(middles + random.normal(size=middles.shape) * [0.2, 3, 0.2])
    grid = SinGrid((70, 90), 0.002)
    lmn, _ = grid_lmn(grid.shape, grid.cell)
    vis = noise(random, len(uvw))
    dirty = vis2dirty(uvw, vis, grid, epsilon=epsilon)
    assert error(dirty.ravel()[::29], explicit_dirty(uvw, vis, lmn[::29])) <= epsilon


@pytest.mark.parametrize("threads", [2, 16, 64])
@pytest.mark.parametrize(("samples", "size"), [(300_000, 4096), (30_000, 3200)])
def test_a_plan_has_memory_for_enough_blocks_to_keep_every_thread_busy(threads, samples, size):
    random = np.random.default_rng(0)
    uvw = random.normal(size=(samples, 3)) * 10 ** random.uniform(1.5, 3.2, (samples, 1))
    grid = SinGrid((size, size), 0.5 / size)
    plan = Gridder(uvw, grid, epsilon=1e-4, threads=threads, max_memory=8e9)._transform.plan
    assert len(plan.blocks) > 8
    for block in plan.blocks:
        alike = sum(other.samples is block.samples for other in plan.blocks)
        at_once = plan.arena_bytes // block.cost.scratch_bytes
        assert at_once >= alike or at_once * block.workers >= threads
