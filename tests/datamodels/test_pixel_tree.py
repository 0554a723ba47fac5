"""Sums of Gaussians through the tree, against sums over every pixel."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import image
from rascil_hvox import create_healpix_image
from rascil_hvox.datamodels.pixel_tree import Gaussians
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.gridder import Team

MESHES = {
    "sin": lambda: image((45, 70), 0.005),
    "sin beyond the horizon": lambda: image((50, 50), 0.05),
    "sin of milliarcseconds": lambda: image((40, 40), 1e-9),
    "one pixel": lambda: create_healpix_image(8, pixels=[77]),
    "whole sphere": lambda: create_healpix_image(16, order="nested"),
    "nside 1": lambda: create_healpix_image(1),
    "odd nside at a pole": lambda: create_healpix_image(101, centre=SkyCoord(0, 85, unit="deg"), fov="40deg"),
    "scattered": lambda: create_healpix_image(32, pixels=np.random.default_rng(0).permutation(12288)[:2000]),
}


@pytest.fixture(params=MESHES)
def sky(request):
    return sky_of(MESHES[request.param]())


@pytest.mark.parametrize("pixels_wide", [0.9, 6])
def test_integrals_are_the_sums_over_all_pixels(sky, pixels_wide):
    random = np.random.default_rng(1)
    visible = np.flatnonzero(sky.visible())
    lmn = sky.lmn(visible)
    values = 1e-40 * random.normal(size=sky.size)
    centres = lmn[random.integers(len(lmn), size=300)]
    sigma = pixels_wide * sky.pixel_size
    shapes = np.exp(-0.5 * ((centres[:, None] - lmn) ** 2).sum(axis=2) / sigma**2)
    expected = shapes @ (values[visible] * sky.solid_angles(lmn))
    with Team(2) as team:
        found = sky.tree.integrals(sky.tree.integrand(values), centres, sigma, team)
    np.testing.assert_allclose(found, expected, atol=2e-5 * abs(expected).max(), rtol=0)


def test_gaussians_of_any_form_are_added_to_every_plane(sky):
    random = np.random.default_rng(2)
    visible = np.flatnonzero(sky.visible())
    lmn = sky.lmn(visible)
    centres = lmn[random.integers(len(lmn), size=20)]
    peaks = random.normal(size=(3, 20))
    root = random.normal(size=(3, 3)) / (4 * sky.pixel_size)
    reaches = random.uniform(2, 9, 20) * sky.pixel_size
    differences = centres[:, None] - lmn
    is_reached = np.linalg.norm(differences, axis=2) < reaches[:, None]
    expected = np.ones((3, sky.size))
    expected[:, visible] += peaks @ (np.exp(-0.5 * ((differences @ root) ** 2).sum(axis=2)) * is_reached)
    images = np.ones((3, sky.size))
    sky.tree.add_gaussians(images, [Gaussians(centres, peaks, root @ root.T, reaches)])
    np.testing.assert_allclose(images, expected, atol=3e-6, rtol=0)


@pytest.mark.parametrize("mesh", ["sin", "whole sphere", "odd nside at a pole"])
def test_nodes_are_spread_evenly(mesh):
    sky = sky_of(MESHES[mesh]())
    nodes = sky.nodes(4 * sky.pixel_size)
    assert len(nodes) == pytest.approx(sky.size / 16, rel=0.1)
    distances = np.linalg.norm(sky.lmn(np.arange(sky.size))[:, None] - sky.lmn(nodes), axis=2)
    assert np.percentile(distances.min(axis=1), 95) < 3.2 * sky.pixel_size
