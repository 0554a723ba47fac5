"""Weighting, called alone. tests/pipeline compares it with WSClean's."""

import numpy as np
import pytest

from builders import small_sky
from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.gridder import Team
from rascil_hvox.imaging import density
from rascil_hvox.imaging.density import cells_per_wavelength
from rascil_hvox.imaging.samples import StokesSamples
from rascil_hvox.imaging.weighting import ImagingWeights
from rascil_hvox.options.weighting import Weighting
from reference import C


def samples_at(uvw, frequency, weight):
    band = Band(frequency, np.ones(len(frequency)), ("I",))
    sampling = Sampling(uvw, *np.zeros((3, len(uvw))), band=band, phase_centre=(0.0, 0.0))
    return StokesSamples(sampling, vis=weight + 0j, weight=weight)


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_uniform_weights_sum_to_one_in_every_occupied_cell(mesh):
    random = np.random.default_rng(0)
    sky = small_sky(mesh)
    batch = [
        samples_at(random.normal(0, 20, (200, 3)), frequency, random.uniform(0.1, 2, (1, 200, len(frequency))))
        for frequency in (np.array([1e8, 2e8]), np.array([3e8, 2.5e8, 1e8]))
    ]
    uniform = Weighting(weighting="uniform", rank_filter=0)
    with Team(1) as team:
        ImagingWeights(uniform, sky, density.Density.of(batch, sky, team), team).apply(batch, team)
    uv = np.concatenate([(each.uvw[:, None, :2] * each.frequency[:, None] / C).reshape(-1, 2) for each in batch])
    cells = np.floor(uv * np.sign(uv[:, 1:]) * cells_per_wavelength(sky))
    slots = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    assert 10 < slots.max() < 500
    np.testing.assert_allclose(np.bincount(slots, np.concatenate([each.weight.ravel() for each in batch])), 1)


@pytest.mark.parametrize("longest", [30, 1e7])
def test_densities_add_and_hold_baselines_of_any_length(monkeypatch, longest):
    """The longer ones would need far too large a grid, and are hashed a part at a time."""
    monkeypatch.setattr(density, "_LARGEST_TABLE", 1 << 11)
    random = np.random.default_rng(1)
    sky = small_sky("sin")
    uvw = random.normal(size=(3000, 3)) * longest ** random.random((3000, 1))
    weight = random.random((2, 3000, 1)) * (random.random((2, 3000, 1)) < 0.8)
    halves = [samples_at(uvw[k::2].copy(), np.array([C]), weight[:, k::2].copy()) for k in (0, 1)]
    found = density.Density.of(halves[:1], sky, Team(2)) + density.Density.of(halves[1:], sky, Team(2))
    used = weight.any(axis=(0, 2))
    x, y = np.floor(uvw[used, :2] * np.sign(uvw[used, 1:2]) * cells_per_wavelength(sky)).astype(int).T
    cells, slots = np.unique(y * 2**32 + x, return_inverse=True)
    np.testing.assert_array_equal(found.cells, cells)
    np.testing.assert_allclose(found.sums, [np.bincount(slots, plane[used, 0]) for plane in weight])


def test_the_rank_filter_averages_a_window_of_sixteen_cells_a_side():
    random = np.random.default_rng(2)
    y, x = np.nonzero(random.random((40, 50)) < 0.4)
    factors = 10 ** random.uniform(-20, 0, (1, len(x)))
    with Team(1) as team:
        means = density.Density(y * 2**32 + x - 25, factors).local_means(factors, empty_is_one=False, team=team)
    near = (abs(x - x[:, None] + 0.5) < 8) & (abs(y - y[:, None] + 0.5) < 8)
    np.testing.assert_allclose(means[0], near @ factors[0] / near.sum(axis=1), rtol=1e-8)
