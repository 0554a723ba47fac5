"""The transform against the explicit sum."""

from functools import cache

import healpy
import numpy as np
import pytest

from rascil_hvox import Gridder, SinGrid, dirty2vis, vis2dirty
from reference import C, cap, error, explicit_dirty, explicit_vis, grid_lmn, noise

EPSILONS = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12]
TUNED = {"facet", "resampled"}


def disc():
    return np.transpose(healpy.pix2vec(128, healpy.query_disc(128, [0, 0, 1], 0.3)))


# name: the sky, the longest u and v, the longest w, and the evaluator that must serve it when method is "auto"
SKIES = {
    "odd grid": (lambda r: SinGrid((65, 65), 0.006), 60, 30, "facet"),
    "non-square grid": (lambda r: SinGrid((40, 113), 0.004), 90, 30, "facet"),
    "undersampled grid": (lambda r: SinGrid((64, 66), 0.005), 250, 30, "facet"),
    "grid past the horizon": (lambda r: SinGrid((70, 81), 0.03), 12, 3, "facet"),
    "disc": (lambda r: disc(), 30, 20, "resampled"),
    "sphere": (lambda r: np.transpose(healpy.pix2vec(32, np.arange(12288))), 3, 3, "resampled"),
    "horizon patch": (lambda r: cap(r, 4000, 0.1, (1, 0.3, 0)), 60, 60, "resampled"),
    "two patches": (
        lambda r: np.r_[cap(r, 3000, 0.04, (0.5, 0, 1)), cap(r, 3000, 0.03, (-1, 1, -0.5))],
        50,
        50,
        "resampled",
    ),
    "500 scattered": (lambda r: cap(r, 500, 1.0), 20, 10, "direct"),
    "one pixel": (lambda r: cap(r, 1, 1.0), 100, 100, "direct"),
    "w = 0, grid": (lambda r: SinGrid((64, 64), 0.01), 45, 0, "facet"),
    "w = 0, disc": (lambda r: disc(), 30, 0, "resampled"),
}


class Case:
    def __init__(self, uvw, sky, random):
        self.uvw, self.sky = uvw, sky
        self.lmn, self.seen = (
            grid_lmn(sky.shape, sky.cell) if isinstance(sky, SinGrid) else (sky, np.ones(len(sky), bool))
        )
        self.vis, self.image = noise(random, len(uvw)), random.normal(size=self.seen.shape)
        self.dirty = explicit_dirty(uvw, self.vis, self.lmn)
        self.predicted = explicit_vis(uvw, self.image[self.seen], self.lmn)

    def check(self, epsilon, **options):
        """Returns the evaluators that were used."""
        gridder = Gridder(self.uvw, self.sky, epsilon=epsilon, **options)
        dirty = gridder.invert(self.vis)
        tolerance = epsilon or 5e-14
        assert error(dirty[self.seen], self.dirty) <= tolerance
        assert error(gridder.predict(self.image), self.predicted) <= tolerance
        assert not dirty[~self.seen].any()
        assert self.mismatch(gridder) <= max(tolerance, 2e-6 if epsilon >= 1e-5 else 1e-13)
        fixed_pair = Gridder(self.uvw, self.sky, epsilon=epsilon, linear=True, **options)
        assert self.mismatch(fixed_pair) <= (2e-6 if epsilon >= 1e-5 else 1e-13)
        return evaluators(gridder)

    def mismatch(self, gridder):
        """How far the two directions are from adjoint."""
        dirty = gridder.invert(self.vis)
        predicted = gridder.predict(self.image)
        difference = abs(np.vdot(dirty, self.image) - np.vdot(predicted, self.vis).real)
        return difference / (np.linalg.norm(predicted) * np.linalg.norm(self.vis))


@cache
def case(name):
    random, (sky, uv, w, _) = np.random.default_rng(1), SKIES[name]
    return Case(random.uniform(-1, 1, (3000, 3)) * [uv, uv, w], sky(random), random)


def evaluators(gridder):
    return {block.evaluator for block in gridder.blocks}


@pytest.mark.parametrize("name", SKIES)
def test_auto_meets_every_epsilon(name, request):
    expected = SKIES[name][-1]
    if expected in TUNED:
        request.getfixturevalue("dear_direct_sum")
    for epsilon in EPSILONS:
        assert expected in case(name).check(epsilon, threads=2)


@pytest.mark.parametrize("name", SKIES)
@pytest.mark.parametrize("epsilon", [1e-1, 1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("method", ["paper", "monolithic", "direct"])
def test_other_methods_meet_epsilon(name, method, epsilon):
    used = case(name).check(epsilon, method=method, direct_below=0, max_memory=4e9)
    assert used == {"direct" if method == "direct" else "finufft"}


@pytest.mark.parametrize("method", ["auto", "paper", "monolithic", "direct"])
def test_epsilon_zero_is_the_direct_sum(method):
    assert case("disc").check(0, method=method) == {"direct"}


@pytest.mark.parametrize("name", ["undersampled grid", "grid past the horizon", "two patches"])
def test_paper_meets_epsilon_over_many_mixed_blocks(name):
    options = {"method": "paper", "epsilon": 1e-4, "max_memory": 1.2e7, "anisotropy": 2}
    sizes = [block.samples * block.pixels for block in Gridder(case(name).uvw, case(name).sky, **options).blocks]
    assert case(name).check(direct_below=np.mean(sizes), **options) == {"direct", "finufft"}


@pytest.mark.parametrize("method", ["auto", "paper", "direct"])
@pytest.mark.parametrize("name", ["grid past the horizon", "disc"])
def test_own_partitions(name, method):
    random, problem = np.random.default_rng(2), case(name)
    vis_chunks = np.array_split(random.permutation(3000), 2)
    sky_chunks = np.array_split(np.arange(problem.seen.size), 3)
    options = {"method": method, "vis_chunks": vis_chunks, "sky_chunks": sky_chunks, "direct_below": 0}
    gridder = Gridder(problem.uvw, problem.sky, **options)
    assert len(gridder.blocks) == 6 if method == "paper" else len(gridder.blocks) >= 6
    assert max(block.samples for block in gridder.blocks) <= 1500
    problem.check(1e-6, **options)


@pytest.mark.parametrize("method", ["auto", "paper", "monolithic", "direct"])
@pytest.mark.parametrize("name", ["odd grid", "disc"])
def test_without_the_w_term(name, method):
    problem = case(name)
    flat = Case(problem.uvw * [1, 1, 0], problem.sky, np.random.default_rng(3))
    flat.uvw = problem.uvw
    flat.check(1e-6, w_term=False, method=method)
    assert problem.uvw[:, 2].all()


@pytest.mark.parametrize("seed", range(60))
def test_random_geometries(seed, dear_direct_sum):
    """Any shape, scale, budget and thread count; baselines over four decades, off centre, and not isotropic."""
    random = np.random.default_rng(seed)
    width, epsilon = 10 ** random.uniform(-4, 0.3), 10 ** random.uniform(-11, -1)
    uvw = (
        random.normal(size=(700, 3)) * 10 ** random.uniform(-4, 0, (700, 1)) * 10 ** random.uniform(-1, 1.2, 3) / width
    )
    uvw += random.normal(size=3) / width * (seed % 3 == 0)
    epsilon = max(epsilon, 2e-15 * abs(uvw).max())  # The rounding of n, in the explicit sum.
    shape = tuple(random.integers(1, 70, 2))
    sky = (
        SinGrid(shape, width / max(shape))
        if seed % 2
        else cap(random, 1500, width, random.normal(size=3) if seed % 4 else (0, 0, 1))
    )
    options = {"epsilon": epsilon, "threads": int(random.integers(1, 6)), "max_memory": 10 ** random.uniform(6.7, 9)}
    Case(uvw, sky, random).check(**options)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("name", ["odd grid", "disc", "sphere", "horizon patch"])
def test_the_worst_sample_and_pixel_alone_meet_epsilon(name, epsilon, dear_direct_sum):
    """Errors peak for the longest baselines and the outermost pixels, where noise-like inputs would hide them."""
    problem = case(name)
    gridder = Gridder(problem.uvw, problem.sky, epsilon=epsilon, linear=True)  # Or a lone pixel is summed directly.
    assert evaluators(gridder) <= TUNED
    samples = [*abs(problem.uvw).argmax(axis=0), np.linalg.norm(problem.uvw, axis=1).argmax()]
    for vis, dirty in zip(np.eye(3000)[samples], gridder.invert(np.eye(3000)[samples]), strict=True):
        assert error(dirty[problem.seen], explicit_dirty(problem.uvw[vis > 0], np.ones(1), problem.lmn)) <= epsilon
    for pixel in (*problem.lmn.argmax(axis=0), *problem.lmn.argmin(axis=0)):
        image = np.zeros(problem.seen.shape)
        image.flat[pixel] = 1
        assert error(gridder.predict(image), explicit_vis(problem.uvw, np.ones(1), problem.lmn[[pixel]])) <= epsilon


def test_epsilon_holds_for_a_sky_that_is_resolved_out():
    random, grid = np.random.default_rng(4), SinGrid((96, 96), 0.002)
    angle = random.uniform(0, 2 * np.pi, 3000)
    uvw = np.column_stack([np.cos(angle), np.sin(angle), 0.1 * np.sin(3 * angle)]) * random.uniform(60, 200, (3000, 1))
    lmn = grid_lmn(grid.shape, grid.cell)[0]
    image = np.exp(-(lmn[:, 0] ** 2 + lmn[:, 1] ** 2) / (2 * 0.015**2))
    exact = explicit_vis(uvw, image, lmn)
    assert np.linalg.norm(exact) < 1e-4 * np.linalg.norm(image) * np.sqrt(3000)
    assert error(dirty2vis(uvw, image.reshape(96, 96), grid, epsilon=1e-4), exact) <= 1e-4


def test_a_linear_gridder_treats_sparse_and_dense_images_alike(dear_direct_sum):
    problem = case("odd grid")
    gridder = Gridder(problem.uvw, problem.sky, epsilon=1e-1, linear=True)
    sparse = np.zeros(problem.sky.shape)
    sparse[3, 60] = 50
    apart = gridder.predict(sparse) + gridder.predict(problem.image)
    assert error(apart, gridder.predict(sparse + problem.image)) < 2e-6


def test_single_precision_sums_a_million_equal_samples():
    uvw, grid = np.tile([[3.3, -7.1, 2.0], [0, 0, 0]], (500_000, 1)), SinGrid((64, 64), 0.004)
    gridder = Gridder(uvw, grid, epsilon=1e-5)
    assert evaluators(gridder) == {"facet"}
    exact = explicit_dirty(uvw[:2], np.full(2, 0.7 * 500_000), grid_lmn(grid.shape, grid.cell)[0])
    assert error(gridder.invert(np.full(len(uvw), 0.7)).ravel(), exact) <= 1e-5


@pytest.mark.parametrize("scale", [1e-200, 1e-45, 1e45, 1e200])
def test_any_scale_survives_single_precision(scale):
    problem = case("odd grid")
    gridder = Gridder(problem.uvw, problem.sky, epsilon=1e-4)
    assert error(gridder.invert(problem.vis * scale).ravel() / scale, problem.dirty) <= 1e-4
    assert error(gridder.predict(problem.image * scale) / scale, problem.predicted) <= 1e-4


def test_a_dense_core_and_a_few_long_baselines_are_gridded_apart():
    random, sky = np.random.default_rng(5), disc()
    uvw = np.r_[random.normal(0, 10, (150_000, 3)), random.normal(0, 1e5, (20, 3))]
    vis, gridder = noise(random, len(uvw)) * np.r_[np.ones(150_000), np.full(20, 100)], Gridder(uvw, sky, threads=1)
    assert evaluators(gridder) == {"resampled", "direct"}
    assert error(gridder.invert(vis)[::100], explicit_dirty(uvw, vis, sky[::100])) <= 1e-6


def test_signs_and_axes_against_ducc():
    wgridder, problem = pytest.importorskip("ducc0.wgridder"), case("undersampled grid")
    ny, nx = problem.sky.shape
    cell = problem.sky.cell
    ducc = wgridder.ms2dirty(
        problem.uvw * [-1, 1, -1], np.array([C]), problem.vis[:, None], None, nx, ny, cell, cell, 0, 0, 1e-12, True
    )
    assert (
        error(
            vis2dirty(problem.uvw, problem.vis, problem.sky, epsilon=1e-12).ravel() / problem.lmn[:, 2], ducc.T.ravel()
        )
        < 2e-12
    )
