"""Smoothing on any mesh, against the mean over every pixel."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import image
from rascil_hvox import create_healpix_image
from rascil_hvox.datamodels import pixel_tree
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.smoothing import smoothed
from rascil_hvox.gridder import Team

MESHES = {
    "sin": lambda: image((81, 90), 0.002),
    "sin of milliarcseconds": lambda: image((80, 80), 1e-9),
    "healpix across a pole": lambda: create_healpix_image(512, centre=SkyCoord(0, 89, unit="deg"), fov="10deg"),
}


def ellipses(major, minor):
    def at(directions):
        first = np.cross(directions, [0.6, 0.8, 0])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        axes = np.stack([first, np.cross(directions, first), directions], axis=1)
        return pixel_tree.Ellipses(axes, np.tile([major, minor], (len(directions), 1)))

    return at


def explicit_means(sky, values, pixels, at):
    held = np.flatnonzero(np.isfinite(values))
    lmn = sky.lmn(held)
    axes, sigmas = at(sky.lmn(pixels))
    along = np.einsum("kij,kpj->kpi", axes[:, :2], lmn - sky.lmn(pixels)[:, None]) / sigmas[:, None]
    weights = np.exp(-0.5 * (along**2).sum(axis=2)) * sky.solid_angles(lmn)
    return weights @ values[held] / weights.sum(axis=1)


@pytest.mark.parametrize("sigmas", [(2, 0.8), (9, 5)], ids=["directly", "through nodes"])
@pytest.mark.parametrize("mesh", MESHES)
def test_it_is_the_mean_of_the_pixels_that_are_not_blank(mesh, sigmas):
    sky = sky_of(MESHES[mesh]())
    random = np.random.default_rng(0)
    values = 1e-42 * (1 + random.normal(size=sky.size))
    values[np.hypot(*sky.lmn(np.arange(sky.size)).T[:2]) > 20 * sky.pixel_size] = np.nan
    at = ellipses(*np.multiply(sigmas, sky.pixel_size))
    with Team(2) as team:
        found = smoothed(sky, values, at, team)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(values))
    pixels = random.choice(np.flatnonzero(np.isfinite(values)), 100)
    np.testing.assert_allclose(found[pixels], explicit_means(sky, values, pixels, at), atol=1e-45)


@pytest.mark.parametrize(
    "template",
    [
        lambda: image((40, 40), 0.002),
        lambda: image((1, 300), 0.002),
        lambda: image((30, 30), 0.08),
        lambda: create_healpix_image(512, pixels=np.r_[0:400, 2_000_001]),
    ],
    ids=["edges", "a strip", "beyond the horizon", "a lone pixel"],
)
def test_an_even_image_stays_even(template):
    sky = sky_of(template())
    values = 3.0 * sky.visible()
    np.testing.assert_allclose(smoothed(sky, values, ellipses(0.02, 0.015), Team(1)), values, rtol=1e-5)


def test_a_wide_gaussian_takes_no_more_work_than_a_narrow_one(monkeypatch):
    areas = []
    convolve = pixel_tree._convolve

    def counted(sources, values, targets, leaves, roots, reaches, found, sums):
        areas[-1] += (reaches**2).sum() * np.count_nonzero(values[1])  # in proportion to the pairs of pixels in reach
        convolve(sources, values, targets, leaves, roots, reaches, found, sums)

    monkeypatch.setattr(pixel_tree, "_convolve", counted)
    sky = sky_of(image((128, 128), 0.001))
    for sigma in 0.003, 0.012:
        areas.append(0)
        smoothed(sky, np.ones(sky.size), ellipses(sigma, sigma), Team(1))
    assert areas[1] < 1.1 * areas[0]
