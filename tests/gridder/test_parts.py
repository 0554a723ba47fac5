"""The gridder's building blocks, each against an independent statement of what it does."""

import itertools

import numba
import numpy as np
import pytest

from rascil_hvox.gridder.evaluators.tuned import fft
from rascil_hvox.gridder.evaluators.tuned.kernels import design
from rascil_hvox.gridder.evaluators.tuned.layout import lanes_of
from rascil_hvox.gridder.planning.cubemap import FACES, Lattice, bin_points, warp
from rascil_hvox.gridder.planning.paper import box_sides, partition
from rascil_hvox.gridder.runs import Runs
from reference import error


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-7), (np.float64, 7e-16)])
def test_fft_is_numpys(dtype, tolerance):
    random = np.random.default_rng(0)
    compiled_fft = numba.njit(lambda strip, plan: fft.fft(strip, plan))  # Only compiled code can call it.
    for size in fft.SIZES[(fft.SIZES >= 16) & (fft.SIZES <= 3000)].tolist():
        data = random.normal(size=(size, 2, lanes_of(dtype))).astype(dtype)
        expected = np.fft.ifft(data[:, 0] + 1j * data[:, 1].astype(float), axis=0) * size
        compiled_fft(data.reshape(-1), fft.plan_fft(size, dtype))
        assert error((data[:, 0] + 1j * data[:, 1])[fft.output_slots(size, np.arange(size))], expected) < tolerance


@pytest.mark.parametrize("tolerance", [2e-2, 2e-5, 3e-9, 2e-13])
def test_kernels_meet_their_tolerance_between_the_points_they_were_fitted_on(tolerance):
    kernels = [design(support, tolerance) for support in range(1, 17)] + [
        design(support, tolerance, False) for support in (16, 32)
    ]
    t = np.linspace(-0.5, 0.5, 41)
    for kernel in filter(None, kernels):
        f = np.linspace(0, 0.5 / kernel.oversampling, 301)[:, None]
        taps = np.array([np.polyval(column, t) for column in kernel.taps.T])
        cells = np.exp(2j * np.pi * f * (np.arange(kernel.support) - (kernel.support - 1) / 2))
        approximation = np.polyval(kernel.grid_correction, (2 * kernel.oversampling * f) ** 2) * (cells @ taps)
        assert abs(approximation - np.exp(2j * np.pi * f * t)).max() <= tolerance


@pytest.mark.parametrize("anisotropy", [1, 3])
def test_algorithm_1_fills_the_budget_within_the_anisotropy_limit(anisotropy):
    uvw_extent, sky_extent = np.array([4000.0, 3000, 900]), np.array([0.5, 0.4, 0.07])
    h, eta = box_sides(uvw_extent, sky_extent, 5e7, 2, anisotropy)
    shares = np.r_[h / uvw_extent, eta / sky_extent]
    assert 16 * 2**3 * np.prod(h * eta) == pytest.approx(5e7)
    assert shares.max() <= min(1, anisotropy * shares.min()) * (1 + 1e-9)
    np.testing.assert_allclose(
        np.r_[box_sides(uvw_extent, sky_extent, 1e15, 2, anisotropy)], np.r_[uvw_extent, sky_extent]
    )


@pytest.mark.parametrize("seed", range(5))
def test_algorithm_2_leaves_boxes_that_fit_and_cannot_be_fused(seed):
    random = np.random.default_rng(seed)
    points, sides = random.standard_t(3, (400, 3)), random.uniform(1, 4, 3)
    chunks = partition(points, sides)
    np.testing.assert_array_equal(np.sort(np.concatenate(chunks)), np.arange(400))
    assert all((np.ptp(points[chunk], axis=0) <= sides * 1.000001).all() for chunk in chunks)
    assert not any((np.ptp(points[np.r_[a, b]], axis=0) <= sides).all() for a, b in itertools.combinations(chunks, 2))
    assert len(chunks) < len(np.unique((points - points.min(axis=0)) // sides, axis=0))


@pytest.mark.parametrize("seed", range(5))
def test_runs_behave_as_the_index_array_they_stand_for(seed):
    random = np.random.default_rng(seed)
    indices = np.flatnonzero(random.random(500) < random.uniform(0.3, 1))
    runs = Runs.from_indices(indices)
    values = random.normal(size=500)
    taken = np.empty(len(indices))
    np.testing.assert_array_equal(np.concatenate([part.indices() for part in runs.sections(37)]), indices)
    np.testing.assert_array_equal(runs.at(np.arange(3, 90, 7)), indices[3:90:7])
    runs.take(values, 2.0, taken)
    np.testing.assert_array_equal(taken, 2 * values[indices])
    assert runs.survey(values) == pytest.approx(((values[indices] ** 2).sum(), len(indices)))
    runs.add(taken, -0.5, values)
    np.testing.assert_array_equal(np.flatnonzero(values == 0), indices)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_point_on_the_far_edge_of_a_lattice_opens_no_cell_of_its_own(count):
    ones = np.ones((len(FACES), 2))
    lattice = Lattice.of(
        np.eye(3), origins=0 * ones, pitches=ones * warp(0.5) / count, counts=count * ones, is_flat=True
    )
    l = 0.5 + np.array([-1e-3, -1e-12, -1e-16, 0, 1e-16, 1e-3])
    assert bin_points(np.column_stack([l, l, 0 * l]), lattice).cells.sizes.tolist() == [len(l)]
