"""Deconvolving and restoring, called alone on images that the explicit sum makes."""

import numpy as np
import pytest

from builders import small_sky
from rascil_hvox.datamodels.components import Components
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.deconvolution.interface import Limits, Psf
from rascil_hvox.deconvolution.restoring import fit_restoring_beams, restore
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.gridder import Options
from rascil_hvox.options.clean import CleanOptions
from reference import explicit_dirty, explicit_vis

PIXELS = [700, 2000]
FLUX = np.array([[[2.0, 0.5]], [[1.0, -1.5]], [[3.0, 3.0]]])  # (frequency, polarisation, source)


@pytest.fixture(params=["sin", "healpix"])
def problem(request):
    random = np.random.default_rng(0)
    sky = small_sky(request.param)
    uvw = random.normal(0, 25, (500, 3))
    lmn = sky.lmn(np.arange(sky.size))
    dirty = explicit_dirty(uvw, explicit_vis(uvw, FLUX, lmn[PIXELS]), lmn) / len(uvw)
    sketch = Sketch.drawn(uvw, np.ones(1), np.ones((len(uvw), 1)), seed=[0])
    return dirty, Psf(
        sky=sky,
        sketches=dict.fromkeys([(0, 0), (1, 0), (2, 0)], sketch),
        sumwt=np.ones((3, 1)),
        frequency=np.array([1e8, 2e8, 3e8]),
    )


def cleaned(dirty, psf):
    clean = Clean(psf, ("I",), CleanOptions(mgain=1, threshold=1e-3), Options())
    limits = Limits(iterations=dict(zip(clean.groups, [999, 999, 0], strict=True)))
    return clean.deconvolve(dirty, np.ones(dirty.shape, bool), limits, Components.none((3, 1)))


def test_each_plane_is_cleaned_within_its_own_limits(problem):
    dirty, psf = problem
    before = dirty.copy()
    model = cleaned(dirty, psf).components.image(psf.sky)
    np.testing.assert_allclose(model[:2, :, PIXELS], FLUX[:2], atol=0.01)
    assert not model[2].any()
    np.testing.assert_array_equal(dirty, before)


def test_a_restored_source_peaks_at_its_flux_above_the_residual(problem):
    dirty, psf = problem
    beams = fit_restoring_beams(psf, count=3)
    restored = restore(cleaned(dirty, psf).components.image(psf.sky), np.ones(dirty.shape), psf.sky, beams)
    np.testing.assert_allclose(restored[:2, :, PIXELS], 1 + FLUX[:2], atol=0.01)
    # Gaussian baselines make a Gaussian PSF.
    assert np.radians(beams[0].at_centre()["bmaj"]) == pytest.approx(np.sqrt(2 * np.log(2)) / (np.pi * 25), rel=0.1)
