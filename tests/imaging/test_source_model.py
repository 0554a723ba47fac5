"""The visibilities of source lists, against the explicit sum over fine points."""

from dataclasses import replace

import numpy as np
import pytest

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options
from rascil_hvox.imaging import source_model
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.operator import Operator
from rascil_hvox.imaging.response import Uniform
from reference import C, error, explicit_vis, gaussian_points, lmn_about

CENTRE = 0.3, 0.0  # On the equator, so that the m axis points at the pole.
FREQUENCY = np.array([5e7, 7e7, 9e7])


def sampling(correlations=("XX",), frequency=FREQUENCY):
    uvw = np.random.default_rng(0).normal(0, 1, (301, 3)) * np.geomspace(1, 25, 301)[:, None]
    band = Band(frequency, np.ones(len(frequency)), correlations)
    return Sampling(uvw, *np.zeros((3, len(uvw))), band=band, phase_centre=CENTRE)


def listed(ra, dec, width=0.0):
    ra, dec = np.atleast_1d(ra, dec)
    return SourceList.of_round(
        ra, dec, widths=np.full(len(ra), width), coefficients=np.ones((len(ra), 1)), reference=6e7
    )


def predict(sources, rows, epsilon):
    return Operator(Uniform(), WSCLEAN, Options(epsilon)).predict(source_model.SourceModel(sources), rows)


def summed(lmn, flux):
    return np.stack([explicit_vis(sampling().uvw * hertz / C, flux, lmn) for hertz in FREQUENCY], axis=1)


@pytest.mark.parametrize("epsilon", [1e-5, 1e-9])
@pytest.mark.parametrize("sigma", [1e-4, 0.01, 0.1])
@pytest.mark.parametrize("place", [(0.3, 0.01), (1.2, -0.9), (3.0, 0.5)])
def test_a_round_gaussian_is_exact_anywhere(place, sigma, epsilon):
    vis = predict(listed(*place, sigma * np.sqrt(8 * np.log(2))), sampling(), epsilon)
    # The sum's own error is from its five sigmas.
    assert error(vis[..., 0], summed(*gaussian_points(lmn_about(*place, *CENTRE), [sigma] * 2, steps=121))) < 1e-5


@pytest.mark.parametrize("place", [(0.3, 0.01), (1.2, -0.9)])
def test_an_ellipse_lies_at_its_angle_from_its_own_north(place):
    sigmas = np.array([0.03, 0.01])
    major, minor = sigmas[:, None] * np.sqrt(8 * np.log(2))
    sources = replace(listed(*place), major=major, minor=minor, orientation=np.array([0.6]))
    vis = predict(sources, sampling(), 1e-5)
    assert error(vis[..., 0], summed(*gaussian_points(lmn_about(*place, *CENTRE), sigmas, 0.6))) < 3e-4


def test_an_orientation_that_is_not_absolute_is_the_angle_in_the_image():
    sources = replace(listed(1.2, -0.9), orientation=np.array([0.6]), is_from_north=np.array([False]))
    major, _, towards = source_model._shapes(sources, CENTRE).axes[0]
    assert np.arctan2(*major[:2]) == pytest.approx(0.6)
    assert major @ towards == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(("count", "is_gridded"), [(30, False), (4000, True)])
def test_polarised_points_have_their_spectra_by_either_way(count, is_gridded, monkeypatch):
    random = np.random.default_rng(1)
    ra, dec = random.normal(CENTRE, 0.3, (count, 2)).T
    stokes = random.normal(size=(count, 4)) * [1, 1, 0, 1]
    indices = random.uniform(-1.2, 0.2, (count, 1))
    sources = replace(listed(ra, dec), stokes=stokes, terms=indices, is_logarithmic=np.ones(count, bool))
    if is_gridded:
        monkeypatch.delattr(source_model, "add_direct_sum")
    frequency = np.linspace(5e7, 9e7, 12)
    rows = sampling(("XX", "XY", "YX", "YY"), frequency)
    vis = predict(sources, rows, 1e-5)
    lmn = np.array([lmn_about(*place, *CENTRE) for place in zip(ra, dec, strict=True)])
    for channel, hertz in enumerate(frequency):
        i, q, _, v = explicit_vis(rows.uvw * hertz / C, (stokes * (hertz / 6e7) ** indices).T, lmn)
        assert error(vis[:, channel], np.column_stack([i + q, 1j * v, -1j * v, i - q])) < 1e-5
