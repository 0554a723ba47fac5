"""Planes that are restored together each keep their own beam and components."""

import numpy as np
import pytest

from builders import small_sky
from rascil_hvox.deconvolution.restoring import RestoringBeam, restore


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_a_few_points_are_the_explicit_gaussians(mesh):
    sky = small_sky(mesh)
    widths = np.array([0.01, 0.04, 0.02])
    model = np.zeros((3, 2, sky.size))
    model[:2, :, 2000] = [[1, -2], [3, 0]]
    model[1, 1, 2011] = 5
    lmn = sky.lmn(np.arange(sky.size))
    expected = np.ones(model.shape)
    for channel, pol, pixel in np.argwhere(model):
        squares = ((lmn - lmn[pixel]) ** 2).sum(axis=1)
        expected[channel, pol] += model[channel, pol, pixel] * 0.5 ** (4 * squares / widths[channel] ** 2)
    restored = restore(model, np.ones(model.shape), sky, [RestoringBeam.round(width) for width in widths])
    np.testing.assert_allclose(restored, expected, rtol=0, atol=1e-6)
