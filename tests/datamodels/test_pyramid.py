"""Smoothing through squares of pixels, against sums over every pixel."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import image
from rascil_hvox import create_healpix_image
from rascil_hvox.datamodels import pixel_tree
from rascil_hvox.datamodels.pyramid import Pyramid
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.gridder import Team

MESHES = {
    "sin": lambda: image((181, 203), 0.002),
    "wide sin": lambda: image((180, 180), 0.007),
    "sin beyond the horizon": lambda: image((200, 200), 0.011),
    "sin of milliarcseconds": lambda: image((180, 180), 1e-9),
    "whole sphere": lambda: create_healpix_image(64, order="nested"),
    "odd nside at a pole": lambda: create_healpix_image(301, centre=SkyCoord(0, 85, unit="deg"), fov="40deg"),
}
PIXELS_WIDE = 1.0, 2.1, 4.1, 6, 8.3, 12


@pytest.mark.parametrize("mesh", MESHES)
def test_each_width_is_near_the_sum_over_all_pixels(mesh):
    """White noise aliases the most. The centres are well inside the image, as those of CLEAN's scales are."""
    sky = sky_of(MESHES[mesh]())
    random = np.random.default_rng(0)
    visible = np.flatnonzero(sky.visible())
    lmn = sky.lmn(visible)
    values = 1e-30 * random.normal(size=sky.size)
    inner = lmn if mesh == "whole sphere" else lmn[np.hypot(lmn[:, 0], lmn[:, 1]) < 45 * sky.pixel_size]
    centres = inner[random.integers(len(inner), size=40)]
    squares = ((centres[:, None] - lmn) ** 2).sum(axis=2)
    sigmas = sky.pixel_size * np.array(PIXELS_WIDE)
    with Team(2) as team:
        found = list(Pyramid(sky).means(values, [(centres, sigma) for sigma in sigmas], team))
    for means, sigma in zip(found, sigmas, strict=True):
        shapes = np.exp(-np.minimum(squares / (2 * sigma**2), 50)) / (2 * np.pi * sigma**2)
        expected = shapes @ (values[visible] * sky.solid_angles(lmn))
        assert np.linalg.norm(means - expected) < 0.02 * np.linalg.norm(expected)


def test_three_widths_take_less_work_than_one_sum_over_the_pixels(monkeypatch):
    sky = sky_of(MESHES["sin"]())
    areas = []
    gather = pixel_tree._gather

    def counted(spheres, values, centres, sigma, *rest):
        areas.append(len(centres) * sigma**2 * values.size)
        gather(spheres, values, centres, sigma, *rest)

    monkeypatch.setattr(pixel_tree, "_gather", counted)
    wanted = [(sky.lmn(sky.nodes(0.75 * sigma)), sigma) for sigma in sky.pixel_size * np.array([5, 10, 20])]
    list(Pyramid(sky).means(None, wanted, Team(1)))
    centres, sigma = wanted[0]
    assert sum(areas) < len(centres) * sigma**2 * sky.size
