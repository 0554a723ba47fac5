"""CLEAN takes few major cycles, and holds no residual that it can do without."""

import weakref

import numpy as np
import pytest
from scipy.stats import median_abs_deviation

from builders import image, measurement_set, small_sky
from clean_problem import Problem
from rascil_hvox import continuum_imaging, create_healpix_image
from rascil_hvox.datamodels.pyramid import Pyramid
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.deconvolution.candidates import _with_neighbours
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.deconvolution.interface import Psf
from rascil_hvox.deconvolution.noise import RobustSigma
from rascil_hvox.deconvolution.scales import choose_scales
from rascil_hvox.gridder import Team
from rascil_hvox.options.clean import CleanOptions


def test_no_earlier_residual_is_held_during_a_pass():
    problem = Problem([[[1]]])
    honest = problem.residuals_of
    earlier = []

    def residuals_of(model, cycle):
        assert not any(reference() is not None for reference in earlier)
        residuals = honest(model, cycle)
        earlier.append(weakref.ref(residuals.images))
        return residuals

    problem.residuals_of = residuals_of
    assert problem.cleaned(nmajor=3).cycles == 3


@pytest.mark.parametrize(("threshold", "cycles"), [(0.15, 1), (0.1, 2)])
def test_a_cycle_does_not_end_just_short_of_the_threshold(threshold, cycles):
    found = Problem([[[1]]]).cleaned(mgain=0.8, threshold=threshold)
    assert found.cycles == cycles
    assert 0.85 * threshold < abs(found.residual).max() <= threshold


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_a_pixel_is_given_the_ring_around_it(mesh):
    sky = small_sky(mesh)
    lmn = sky.lmn(np.arange(sky.size))
    for pixel in np.argsort(-lmn[:, 2])[:100:7]:
        distances = np.linalg.norm(lmn - lmn[pixel], axis=1) / sky.pixel_size
        found = _with_neighbours(sky, np.array([pixel]))
        assert set(np.argsort(distances)[:3]) <= set(found)
        assert len(found) >= 6
        assert distances[found].max() < 2.6


@pytest.mark.parametrize("mesh", ["sin", "sphere"])
def test_a_scale_has_every_node_that_holds_its_gaussian(mesh):
    sky = sky_of(image((150, 131), 0.004) if mesh == "sin" else create_healpix_image(32))
    psf = Psf(sky, sketches={}, sumwt=np.ones((1, 1)), frequency=np.ones(1))
    options = CleanOptions(multiscale=True, scales=[size * sky.pixel_size for size in (12, 22, 32)])
    for scale in choose_scales(psf, options, sky.pixel_size, Pyramid(sky), Team(1)):
        nodes = sky.nodes(0.75 * scale.sigma)
        held = sky.tree.integrals(sky.tree.integrand(None), sky.lmn(nodes), scale.sigma) / scale.solid_angle
        np.testing.assert_array_equal(scale.nodes, nodes[abs(held - 1) < 1e-3])


@pytest.mark.parametrize("zeros", [0, 1])
def test_sigma_is_that_of_the_pixels_on_the_sky_that_have_data(zeros):
    sky = sky_of(image((50, 50), 0.05))
    residual = np.random.default_rng(0).normal(3, 2, sky.size)
    seen = np.flatnonzero(sky.visible())
    residual[seen[:zeros]] = 0
    before = residual.copy()
    assert RobustSigma(sky)(residual).sigma == pytest.approx(1.4826 * median_abs_deviation(residual[seen[zeros:]]))
    np.testing.assert_array_equal(residual, before)


def test_divergence_in_the_first_cycle_goes_back_to_the_dirty_image(tmp_path, monkeypatch):
    honest = Clean.deconvolve

    def overshooting(*arguments):
        found = honest(*arguments)
        found.components.flux[:] *= 50
        return found

    monkeypatch.setattr(Clean, "deconvolve", overshooting)
    with pytest.warns(UserWarning, match="diverged in major cycle 1"):
        result = continuum_imaging(measurement_set(tmp_path / "obs.ms"), image(), niter=99)
    dirty = result.dirty["pixels"].values
    assert not result.model["pixels"].values.any()
    np.testing.assert_allclose(result.residual["pixels"], dirty, atol=1e-4 * abs(dirty).max())
