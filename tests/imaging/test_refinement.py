"""Maps of brightness on pixels that are wider than the fringes, against integrals that are known in closed form."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.integrate import quad
from scipy.special import j1

from builders import CENTRE, fatal_warnings, image, uvw_of, visibility
from rascil_hvox import create_healpix_image, predict_hvox
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.imaging import refinement
from rascil_hvox.imaging.refinement import Refinement
from reference import C, error, explicit_vis, grid_lmn, healpix_lmn

AXIS = np.array([0, 0, 1.0])


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_PIXELS", 1 << 18)


def disc(nside, **options):
    return create_healpix_image(nside, centre=SkyCoord(*CENTRE, unit="rad"), fov=1.6, **options)


MAPS = {
    "sphere": lambda **options: create_healpix_image(32, **options),
    "nested galactic disc": lambda **options: disc(32, order="nested", frame="galactic", **options),
    "nside 30": lambda **options: disc(30, **options),
    "grid": lambda **options: image((41, 44), 0.03, **options),
}


def lmn_of(model):
    if "pixel" in model.dims:
        return healpix_lmn(model, *CENTRE)
    return grid_lmn(model["pixels"].shape[2:], float(np.diff(model["y"]).mean()))[0]


def filled(model, values, unit="Jy/sr"):
    model["pixels"].values[:] = np.reshape(values, model["pixels"].shape[2:])
    model.attrs["unit"] = unit
    return model


def blob(model, towards=AXIS, width=0.13):
    return filled(model, np.exp((lmn_of(model) @ towards - 1) / width**2))


def blob_visibility(uvw, towards=AXIS, width=0.13):
    """Over the sphere, the integral of exp(a . s) is 4 pi sinh(z) / z, with z^2 = a . a."""
    z = np.sqrt(((towards / width**2 - 2j * np.pi * uvw) ** 2).sum(axis=1))
    return 2 * np.pi * (np.exp(z - 1 / width**2) - np.exp(-z - 1 / width**2)) / z * np.exp(2j * np.pi * uvw[:, 2])


def baselines(lengths, frequency=(C,), w_share=1.0, **options):
    """In random directions; by default in wavelengths."""
    vis = visibility(frequency=frequency, antennas=1, times=len(lengths), **options)
    directions = np.random.default_rng(1).normal(size=(len(lengths), 3)) * [1, 1, w_share]
    vis["uvw"].values[:, 0] = directions * np.c_[lengths / np.linalg.norm(directions, axis=1)]
    return vis


def predicted(vis, model, **options):
    return predict_hvox(vis, model, epsilon=1e-5, **options)["vis"].values


@pytest.mark.parametrize("name", MAPS)
def test_a_smooth_sky_has_its_own_visibilities_on_baselines_of_every_length(name):
    towards = np.array([0.06, -0.08, np.sqrt(0.99)])
    vis = baselines(np.r_[0, np.linspace(0.1, 55, 1000), np.geomspace(55, 1e6, 30)])
    vis["uvw"].values[-30:, 0, 2] *= 0.01  # Those past the finest level are not seen end on.
    exact = blob_visibility(uvw_of(vis), towards)
    with fatal_warnings():
        made = predicted(vis, blob(MAPS[name](), towards)).ravel()
    assert abs(made - exact).max() < 5e-3 * exact[0].real


def test_a_uniform_sphere_keeps_the_flux_from_where_a_baseline_is_seen_end_on():
    lengths = np.linspace(0.1, 30, 300)
    vis = baselines(lengths)
    exact = 4 * np.pi * np.sinc(2 * lengths) * np.exp(2j * np.pi * uvw_of(vis)[:, 2])
    assert error(predicted(vis, filled(create_healpix_image(4), np.ones(192))).ravel(), exact) < 0.02


@pytest.mark.parametrize("cell", [(1 - 1e-15) / 30, 0.0321])
def test_a_grid_that_reaches_its_horizon_holds_a_hemisphere(cell):
    """With the first cell, some pixels' centres lie on the horizon to within rounding."""
    vis = baselines(np.array([0, 3.2, 16.2, 33.2]), w_share=0)
    made = predicted(vis, filled(image((64, 64), cell), np.ones(64 * 64))).ravel()
    assert abs(made - 2 * np.pi * np.sinc(2 * np.linalg.norm(uvw_of(vis), axis=1))).max() < 0.01 * 2 * np.pi


def test_a_cube_in_kelvin_gives_each_channel_and_polarisation_its_own_sky():
    frequency = np.array([1.0, 1.5]) * C
    model = blob(image((41, 44), 0.03, frame="stokesIV", frequency=frequency))
    kelvin = np.array([[3.0, -1], [2, 0.5]])
    model["pixels"].values *= kelvin[..., None, None]
    model.attrs["unit"] = "K"
    vis = baselines(np.linspace(0, 40, 400), frequency, frame="stokesIV")
    janskys = kelvin * 2 * 1380.649 * np.c_[frequency / C] ** 2
    made = predicted(vis, model)[:, 0] / janskys
    exact = blob_visibility(uvw_of(vis)).reshape(-1, 2, 1)
    assert abs(made - exact).max() < 5e-3 * exact[0, 0, 0].real


@pytest.mark.parametrize("model", [disc(6), image((9, 8), 0.26)], ids=["healpix", "grid past its horizon"])
def test_every_pixel_keeps_its_flux(model):
    sky = sky_of(model)
    flux = np.random.default_rng(0).normal(size=sky.size) * sky.visible()
    levels = Refinement(sky, flux[None, None])
    fine = levels.sky(2)
    lmn = fine.lmn(np.flatnonzero(fine.visible()))
    parents = sky.nearest(lmn)
    summed = np.bincount(parents + 1, levels.flux(2, plane=0)[0, fine.visible()], minlength=sky.size + 1)
    np.testing.assert_allclose(summed, np.r_[0, flux], atol=1e-12)


@pytest.mark.parametrize("name", ["nside 30", "grid"])
@pytest.mark.parametrize(("unit", "longest"), [("Jy/sr", 14), ("Jy/pixel", 300)])
def test_points_and_maps_that_suit_the_data_are_summed_as_they_are(name, unit, longest):
    model = MAPS[name]()
    lmn = lmn_of(model)
    values = np.random.default_rng(0).normal(size=len(lmn))
    areas = 0.03**2 / lmn[:, 2] if name == "grid" else np.pi / 3 / 30**2
    vis = baselines(np.linspace(0, longest, 50), w_share=0.01)
    with fatal_warnings():
        made = predicted(vis, filled(model, values, unit), divide_by_n=False).ravel()
    assert error(made, explicit_vis(uvw_of(vis), values * (areas if unit == "Jy/sr" else 1), lmn)) < 1e-5


def test_a_long_baseline_that_points_at_a_small_map_does_not_resolve_it():
    model = create_healpix_image(1024, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.02)
    lmn = lmn_of(model)
    values = np.random.default_rng(0).normal(size=len(lmn))
    vis = baselines(np.ones(3))
    vis["uvw"].values[:, 0] = [[100, 0, 2e4], [0, -200, -1e4], [50, 50, 3e3]]
    made = predicted(vis, filled(model, values)).ravel()
    assert error(made, explicit_vis(uvw_of(vis), values * np.pi / 3 / 1024**2, lmn)) < 1e-5


def test_dark_pixels_need_not_resolve_the_fringes():
    model = image((101, 101), 0.01)
    lmn = lmn_of(model)
    values = np.random.default_rng(0).normal(size=len(lmn)) * np.where(lmn[:, 2] > np.cos(0.05), 1, 1e-12)
    vis = baselines(np.ones(1))
    vis["uvw"].values[:] = [10, -5, 500]
    made = predicted(vis, filled(model, values)).ravel()
    assert error(made, explicit_vis(uvw_of(vis), values * 0.01**2 / lmn[:, 2], lmn)) < 1e-5


def test_flux_that_a_baseline_past_the_finest_level_would_see_draws_a_warning():
    vis = baselines(np.ones(1))
    vis["uvw"].values[:] = [2, 0, 100]
    with pytest.warns(UserWarning, match="too large to refine"):
        predicted(vis, blob(MAPS["sphere"]()))


def test_baselines_far_too_long_cost_no_finer_pixels(monkeypatch):
    monkeypatch.setattr(refinement, "_Quartering", None)
    assert not predicted(baselines(np.geomspace(1e4, 1e7, 9), w_share=0.1), blob(MAPS["sphere"]())).any()


def test_a_rough_map_draws_a_warning_and_its_spectra_have_no_steps():
    model = filled(image((8, 8), 0.001), np.eye(64)[36])
    vis = baselines(np.ones(1), frequency=C * np.linspace(400, 2500, 1000))
    vis["uvw"].values[:] = [1, 0, 0]
    with pytest.warns(UserWarning, match="pixels, of 3.44arcmin, are too wide"):
        spectrum = predicted(vis, model).ravel() / 0.001**2
    assert spectrum[0] == pytest.approx(1, rel=1e-4)
    assert abs(spectrum[-1]) < 0.2
    assert abs(np.diff(spectrum)).max() < 0.02


@pytest.mark.filterwarnings("ignore:.*not cut at the horizon")
def test_an_autocorrelation_sees_a_beam_that_is_narrower_than_the_pixels():
    def ring(angle):
        x = np.pi * 30 * np.sin(angle)
        return 2 * np.pi * np.sin(angle) * (2 * j1(x) / x) ** 2

    vis = baselines(np.zeros(1))  # Its dishes are 30 wavelengths across.
    made = predicted(vis, filled(create_healpix_image(8), np.ones(768)), primary_beam="airy", min_elevation=None)
    assert made.item() == pytest.approx(quad(ring, 1e-9, np.pi / 2, limit=200)[0], rel=0.02)
