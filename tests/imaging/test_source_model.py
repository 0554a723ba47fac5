"""The visibilities of source lists, against the explicit sum over fine points."""

from dataclasses import replace

import numpy as np
import pytest

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.sources import ShapeFrame, SourceList
from rascil_hvox.gridder import Options
from rascil_hvox.imaging import source_model
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.operator import Operator
from rascil_hvox.imaging.response import Uniform
from reference import C, error, explicit_vis, gaussian_points, lmn_about

CENTRE = 0.3, 0.0  # On the equator, so that the m axis points at the pole.
FREQUENCY = np.array([5e7, 7e7, 9e7])
FWHM = np.sqrt(8 * np.log(2))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sampling(correlations=("XX",), frequency=FREQUENCY):
    uvw = np.random.default_rng(0).normal(0, 1, (301, 3)) * np.geomspace(1, 25, 301)[:, None]
    band = Band(frequency, np.ones(len(frequency)), correlations)
    return Sampling(uvw, *np.zeros((3, len(uvw))), band=band, phase_centre=CENTRE)


def listed(ra, dec, width=0.0):
    ra, dec = np.atleast_1d(ra, dec)
    return SourceList.of_round(
        ra, dec, widths=np.full(len(ra), width), coefficients=np.ones((len(ra), 1)), reference=6e7
    )


def ellipse(place, sigmas, frame):
    """Of 1 Jy, at an angle of 0.6. A point of no flux lies at the phase centre, so the list is of this field."""
    sources = listed(*np.transpose([place, CENTRE]))
    major, minor = np.outer(sigmas, [FWHM, 0])
    stokes = sources.stokes * [[1], [0]]
    return replace(
        sources, major=major, minor=minor, orientation=np.full(2, 0.6), frame=np.full(2, frame), stokes=stokes
    )


def predict(sources, rows, epsilon):
    return Operator(Uniform(), WSCLEAN, Options(epsilon)).predict(source_model.SourceModel(sources), rows)


def summed(lmn, flux):
    return np.stack([explicit_vis(sampling().uvw * hertz / C, flux, lmn) for hertz in FREQUENCY], axis=1)


@pytest.mark.parametrize("epsilon", [1e-5, 1e-9])
@pytest.mark.parametrize("sigma", [1e-4, 0.01, 0.1])
@pytest.mark.parametrize("place", [(0.3, 0.01), (1.2, -0.9), (3.0, 0.5)])
def test_a_round_gaussian_is_exact_anywhere(place, sigma, epsilon):
    vis = predict(listed(*place, sigma * FWHM), sampling(), epsilon)
    # The sum's own error is from its five sigmas.
    assert error(vis[..., 0], summed(*gaussian_points(lmn_about(*place, *CENTRE), [sigma] * 2, steps=121))) < 1e-5


@pytest.mark.parametrize("place", [(0.3, 0.01), (1.2, -0.9)])
def test_an_ellipse_lies_at_its_angle_from_its_own_north(place):
    sigmas = np.array([0.03, 0.01])
    vis = predict(ellipse(place, sigmas, ShapeFrame.SPHERE), sampling(), 1e-5)
    assert error(vis[..., 0], summed(*gaussian_points(lmn_about(*place, *CENTRE), sigmas, 0.6))) < 3e-4


def test_a_shape_that_is_not_absolute_tapers_u_and_v():
    vis = predict(ellipse((1.2, -0.9), [0.03, 0.01], ShapeFrame.UV_PLANE), sampling(), 1e-5)
    u, v, _ = sampling().uvw.T[..., None] * FREQUENCY / C
    spread = (0.03 * (u * np.sin(0.6) + v * np.cos(0.6))) ** 2 + (0.01 * (u * np.cos(0.6) - v * np.sin(0.6))) ** 2
    point = summed(lmn_about(1.2, -0.9, *CENTRE)[None], np.ones(1))
    assert error(vis[..., 0], point * np.exp(-2 * np.pi**2 * spread)) < 1e-5


def test_a_component_of_wsclean_has_its_shape_in_l_and_m():
    x, y = np.reshape(np.meshgrid(*[np.linspace(-5, 5, 41)] * 2), (2, -1))
    flux = np.exp(-0.5 * (x**2 + y**2))
    l, m, _ = lmn_about(0.7, -0.5, *CENTRE)
    l = l + 0.02 * x * np.sin(0.6) + 0.01 * y * np.cos(0.6)
    m = m + 0.02 * x * np.cos(0.6) - 0.01 * y * np.sin(0.6)
    pixels = np.column_stack([l, m, np.sqrt(1 - l**2 - m**2)])
    vis = predict(ellipse((0.7, -0.5), [0.02, 0.01], ShapeFrame.IMAGE_PLANE), sampling(), 1e-5)
    assert error(vis[..., 0], summed(pixels, flux / flux.sum())) < 1e-3


def test_a_component_of_wsclean_behind_the_phase_centre_keeps_its_shape():
    behind, absolute = (ellipse((3, 0.5), [0.02] * 2, frame) for frame in (ShapeFrame.IMAGE_PLANE, ShapeFrame.SPHERE))
    np.testing.assert_array_equal(predict(behind, sampling(), 1e-5), predict(absolute, sampling(), 1e-5))


@pytest.mark.parametrize("frame", [ShapeFrame.UNSTATED, ShapeFrame.IMAGE_PLANE])
def test_a_frame_in_doubt_draws_a_warning_where_it_matters(frame):
    def alone(place, sigma):
        return ellipse(place, [sigma] * 2, frame).take(slice(1))

    predict(alone((0.3, 0.005), 0.02), sampling(), 1e-5)
    predict(alone((0.7, -0.5), 1e-5), sampling(), 1e-5)
    with pytest.warns(UserWarning, match="add OrientationIsAbsolute='true'"):
        predict(alone((0.7, -0.5), 0.02), sampling(), 1e-5)


def test_many_channels_need_no_large_decomposition(monkeypatch):
    """Its cost would be cubic in them. The spectra come in several batches, of which only the last are curved."""
    random = np.random.default_rng(2)
    ra, dec = random.normal(CENTRE, 0.3, (1000, 2)).T
    terms = random.normal(size=(1000, 2))
    terms[:900, 1] = 0
    frequency = np.linspace(5e7, 9e7, 300)
    sizes = []
    svd = np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda a, **options: sizes.append(min(a.shape)) or svd(a, **options))
    monkeypatch.setattr(source_model, "_BATCH_VALUES", 300 * 300)
    monkeypatch.delattr(source_model, "add_direct_sum")
    rows = sampling(frequency=frequency).rows(slice(0, None, 30))
    vis = predict(replace(listed(ra, dec), terms=terms), rows, 1e-5)
    assert max(sizes) == 3
    lmn = np.array([lmn_about(*place, *CENTRE) for place in zip(ra, dec, strict=True)])
    for channel in 0, 111, 299:
        x = frequency[channel] / 6e7 - 1
        expected = explicit_vis(rows.uvw * frequency[channel] / C, 1 + terms @ [x, x**2], lmn)
        assert error(vis[:, channel, 0], expected) < 1e-5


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
