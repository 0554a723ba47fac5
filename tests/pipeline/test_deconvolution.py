"""Multiscale CLEAN, masks, joined channels and source lists recover known skies."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import gaussian_filter

from builders import CENTRE, change, column, fatal_warnings, image, measurement_set, pixels
from rascil_hvox import continuum_imaging, create_healpix_image, predict_into, read_image
from rascil_hvox.simulation import generate_array, simulate_measurement_set
from reference import error, gaussian_points, grid_lmn, healpix_lmn

HOURS = np.linspace(-1.5, 1.5, 8)
SHAPE, CELL = (128, 128), 0.003
DEEP = {"weighting": "briggs", "niter": 100000, "auto_mask": 4, "auto_threshold": 1}
WIDE_BAND = np.linspace(110e6, 190e6, 8)
needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")


def observe(path, lmn, flux, frequency=(140e6, 150e6), radius=110, stations=48, **options):
    array = generate_array(stations, radius)
    simulate_measurement_set(path, array, CENTRE, HOURS, np.array(frequency), lmn, flux, **options)
    return path


def direction(degrees, angle):
    sine = np.sin(np.radians(degrees))
    return np.array([sine * np.cos(angle), sine * np.sin(angle), np.cos(np.radians(degrees))])


def values(dataset):
    return dataset["pixels"].values


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """A file, and its sky: two Gaussians, a ring and two points."""
    y, x = np.mgrid[:128, :128]
    shapes = [
        np.exp(-0.5 * ((x - 40.3) ** 2 + (y - 85.6) ** 2) / 7**2),
        np.exp(-0.5 * ((x - 90.7) ** 2 / 4**2 + (y - 92.2) ** 2 / 2.5**2)),
        np.exp(-0.5 * (np.hypot(x - 80, y - 42) - 13) ** 2 / 2.5**2),
    ]
    sky = sum(flux * shape / shape.sum() for flux, shape in zip([30, 10, 20], shapes, strict=True))
    sky[[30, 66], [30, 64]] += 2, 1
    sky[sky < 1e-7] = 0
    lit = np.flatnonzero(sky)
    path = tmp_path_factory.mktemp("extended") / "obs.ms"
    return observe(path, grid_lmn(SHAPE, CELL)[0][lit], sky.ravel()[lit], noise=0.2), sky


@pytest.fixture(scope="module")
def multiscale(extended):
    return continuum_imaging(extended[0], image(SHAPE, CELL), multiscale=True, save_source_list=True, **DEEP)


def smoothed_error(model, sky):
    return error(gaussian_filter(model.squeeze(), 2.5), gaussian_filter(sky, 2.5))


def test_scales_keep_the_flux_and_the_shapes_with_far_fewer_components(extended, multiscale):
    ms, sky = extended
    points = continuum_imaging(ms, image(SHAPE, CELL), **DEEP)
    assert values(multiscale.model).sum() == pytest.approx(sky.sum(), rel=0.01)
    assert smoothed_error(values(multiscale.model), sky) < 0.01
    assert len(multiscale.components) < 0.5 * len(points.components)
    assert multiscale.components["flux"].sum() == pytest.approx(values(multiscale.model).sum(), rel=1e-5)
    assert "fwhm" not in points.components.colnames


@needs_wsclean
def test_the_model_is_as_near_the_sky_as_wscleans(extended, multiscale, tmp_path):
    ms, sky = extended
    options = (
        f"-j 1 -abs-mem 2 -use-wgridder -no-update-model-required -size 128 128 -scale {CELL}rad -weight briggs 0 "
        "-niter 100000 -mgain 0.8 -auto-mask 4 -auto-threshold 1 -multiscale -name w -temp-dir ."
    )
    subprocess.run(["wsclean", *options.split(), ms], check=True, capture_output=True, cwd=tmp_path)
    assert smoothed_error(values(multiscale.model), sky) < 1.1 * smoothed_error(pixels(tmp_path / "w-model.fits"), sky)


def test_the_saved_list_predicts_what_the_model_image_does(extended, multiscale, tmp_path):
    ms = shutil.copytree(extended[0], tmp_path / "obs.ms")
    multiscale.write(tmp_path / "x")
    predict_into(ms, tmp_path / "x-sources.txt", "LIST")
    predict_into(ms, tmp_path / "x-model.fits", "IMAGE")
    assert "GAUSSIAN" in multiscale.source_list
    assert error(column(ms, "LIST"), column(ms, "IMAGE")) < 1e-3


def test_given_scales_are_the_only_ones_used(extended, hvox, tmp_path):
    hvox(
        "image",
        extended[0],
        "--out",
        tmp_path / "x",
        "--size 128 --scale 0.003rad --niter 300 --multiscale --scales 0 3deg",
    )
    np.testing.assert_allclose(
        np.unique(Table.read(tmp_path / "x-components.ecsv")["fwhm"]), [0, 3 * 0.4415], rtol=1e-3
    )


def test_a_lower_bias_favours_larger_scales(extended):
    def point_flux(bias):
        table = continuum_imaging(
            extended[0], image(SHAPE, CELL), weighting="uniform", niter=600, multiscale=True, scale_bias=bias
        ).components
        return abs(table["flux"][table["fwhm"] == 0]).sum()

    assert point_flux(0.5) < 0.7 * point_flux(0.9)


def test_sources_of_every_size_keep_their_flux_across_a_wide_disc(tmp_path):
    sigmas = np.radians([0, 0, 0.5, 1, 2, 3, 3])
    centres = [direction(*place) for place in [(18, 0.3), (55, 1), (40, 2), (55, 3), (45, 4.1), (55, 5.3), (12, 3.3)]]
    flux = np.array([5, 5, 10, 20, 40, 60, 60])
    parts = [
        gaussian_points(centre, [sigma] * 2, steps=61 if sigma else 3)
        for centre, sigma in zip(centres, sigmas, strict=True)
    ]
    lmn = np.concatenate([lmn for lmn, _ in parts])
    fluxes = np.concatenate([total * shares for total, (_, shares) in zip(flux, parts, strict=True)])
    ms = observe(tmp_path / "obs.ms", lmn, fluxes, frequency=[58e6, 62e6], stations=64, noise=0.3)
    template = create_healpix_image(128, centre=SkyCoord(*CENTRE, unit="rad"), fov="150deg")
    result = continuum_imaging(ms, template, multiscale=True, **DEEP | {"auto_mask": 3})
    directions = healpix_lmn(template, *CENTRE)
    for centre, sigma, total in zip(centres, sigmas, flux, strict=True):
        around = np.linalg.norm(directions - centre, axis=1) < 4 * sigma + np.radians(3)
        assert values(result.model)[0, 0, around].sum() == pytest.approx(total, rel=0.02)
    noise = observe(tmp_path / "noise.ms", lmn[:1], [0.0], frequency=[58e6, 62e6], stations=64, noise=0.3)
    expected = values(continuum_imaging(noise, template, weighting="briggs").dirty).std()
    assert values(result.residual).std() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
@pytest.mark.parametrize("local_rms", [False, True])
def test_noise_alone_yields_no_significant_flux(tmp_path, weighting, local_rms):
    ms = observe(tmp_path / "obs.ms", np.eye(3)[2:], [0.0], noise=1.0)
    options = DEEP | {"weighting": weighting, "local_rms": local_rms}
    result = continuum_imaging(ms, image((256, 256), CELL), multiscale=True, **options)
    assert abs(values(result.model)).sum() < 30 * values(result.dirty).std()
    assert values(result.residual).std() > 0.98 * values(result.dirty).std()


def test_the_mask_lets_clean_go_deep_only_where_it_found_something(tmp_path):
    places = [40 * 128 + 30, 90 * 128 + 100]
    ms = observe(tmp_path / "obs.ms", grid_lmn(SHAPE, CELL)[0][places], [1.0, 0.1], noise=1.0)
    options = {"weighting": "briggs", "niter": 5000}
    shallow = continuum_imaging(ms, image(SHAPE, CELL), auto_threshold=5, **options)
    masked = continuum_imaging(ms, image(SHAPE, CELL), auto_mask=5, auto_threshold=0.5, **options)
    is_lit = values(masked.model) != 0
    sigma = values(masked.residual).std()
    assert is_lit.sum() <= np.count_nonzero(values(shallow.model)) + 2
    assert abs(values(masked.residual)[is_lit]).max() < 0.6 * sigma
    assert values(shallow.residual)[is_lit].max() > 4 * sigma


def test_local_rms_spares_a_noisy_patch_and_finds_a_faint_source_elsewhere(tmp_path):
    random = np.random.default_rng(3)
    lmn = grid_lmn((400, 400), CELL)[0].reshape(400, 400, 3)
    clutter = lmn[:160:2, :160:2].reshape(-1, 3)
    flux = np.r_[random.normal(0, 0.01, len(clutter)), 0.04]
    ms = observe(tmp_path / "obs.ms", np.r_[clutter, lmn[330, 330][None]], flux, radius=160, stations=64, noise=0.1)
    options = {"weighting": "briggs", "niter": 2000, "auto_threshold": 5}
    plain, local = (
        values(continuum_imaging(ms, image((400, 400), CELL), local_rms=flag, **options).model)[0, 0]
        for flag in (False, True)
    )
    assert np.count_nonzero(plain[:160, :160]) > 100
    assert np.count_nonzero(local[:160, :160]) < 5
    assert local[328:333, 328:333].sum() > 0.01


@pytest.mark.parametrize("options", [{}, {"multiscale": True}, {"join_channels": True, "fit_spectral_pol": 2}])
def test_no_negative_leaves_none_in_stokes_i_and_spares_q(tmp_path, options):
    lmn = np.array([direction(3, 1), direction(5, 4)])
    frequency = [130e6, 140e6, 150e6]
    ms = observe(tmp_path / "obs.ms", lmn, [[3, -0.3], [-1, 0]], frequency, stations=24, noise=0.5)
    template = image((96, 96), CELL, "stokesIQ", frequency)
    free, held = (
        values(continuum_imaging(ms, template, niter=1500, auto_threshold=2, no_negative=flag, **options).model)
        for flag in (False, True)
    )
    assert free[:, 0].min() < -0.05
    assert held[:, 0].min() == 0
    assert held[:, 1].min() < -0.2


@pytest.fixture
def wide_band(tmp_path):
    """Two sources on pixels, one rising and one falling; and their fluxes in each channel."""
    places = [40 * 128 + 30, 90 * 128 + 100]
    spectra = np.array([[3.0], [1.0]]) * (WIDE_BAND / 150e6) ** np.array([[-1.2], [0.2]])
    lmn = grid_lmn(SHAPE, CELL)[0][places]
    ms = observe(tmp_path / "obs.ms", lmn[:1], [1.0], WIDE_BAND, stations=24)
    other = observe(tmp_path / "other.ms", lmn[1:], [1.0], WIDE_BAND, stations=24)
    change(ms, "DATA", lambda data: data * spectra[0, :, None] + column(other, "DATA") * spectra[1, :, None])
    return ms, places, spectra


@pytest.mark.parametrize("terms", [None, 5])
def test_joined_planes_have_each_sources_spectrum_or_its_polynomial(wide_band, terms):
    ms, places, spectra = wide_band
    template = image(SHAPE, CELL, frequency=WIDE_BAND)
    result = continuum_imaging(ms, template, niter=9999, threshold=1e-4, join_channels=True, fit_spectral_pol=terms)
    offsets = WIDE_BAND / 150e6 - 1
    fitted = (
        [np.polyval(np.polyfit(offsets, spectrum, terms - 1), offsets) for spectrum in spectra] if terms else spectra
    )
    np.testing.assert_allclose(values(result.model).reshape(8, -1)[:, places].T, fitted, atol=0.01)
    assert abs(values(result.mfs.residual)).max() < 1e-4
    np.testing.assert_allclose(values(result.mfs.image).ravel()[places], spectra.mean(axis=1), rtol=0.003)


@pytest.mark.parametrize("mesh", ["--size 128 --scale 0.003rad", "--fov 25deg --nside 256"])
def test_the_mfs_images_are_those_of_one_plane_and_the_list_has_the_spectra(wide_band, hvox, tmp_path, mesh):
    ms = wide_band[0]
    hvox("image", ms, "--out", tmp_path / "one", mesh, "--robust 0")
    joined = "--channels-out 8 --join-channels --fit-spectral-pol 4 --save-source-list --multiscale"
    hvox("image", ms, "--out", tmp_path / "x", mesh, "--robust 0 --niter 2000 --threshold 1mJy", joined)
    for name in "dirty", "psf":
        one, mfs = read_image(tmp_path / f"one-{name}.fits"), read_image(tmp_path / f"x-MFS-{name}.fits")
        assert error(values(mfs), values(one)) < 2e-5
        assert mfs["frequency"].values == pytest.approx(one["frequency"].values)
        assert mfs.attrs["clean_beam"]["bmaj"] == pytest.approx(one.attrs["clean_beam"]["bmaj"], rel=0.02)
    hvox("predict", ms, "--model", tmp_path / "x-sources.txt", "--column LIST")
    hvox("predict", ms, "--model", tmp_path / "x-model.fits", "--column IMAGE")
    assert error(column(ms, "LIST"), column(ms, "IMAGE")) < 1e-4
    assert error(column(ms, "LIST"), column(ms, "DATA")) < 0.02


def test_too_few_terms_give_the_least_squares_line(wide_band):
    ms, places, spectra = wide_band
    template = image(SHAPE, CELL, frequency=WIDE_BAND)
    result = continuum_imaging(ms, template, niter=9999, threshold=5e-3, join_channels=True, fit_spectral_pol=2)
    lines = [np.polyval(np.polyfit(WIDE_BAND, spectrum, 1), WIDE_BAND) for spectrum in spectra]
    np.testing.assert_allclose(values(result.model).reshape(8, -1)[:, places].T, lines, atol=0.01)


def with_q(path, lmn, flux, spectrum, **options):
    """Sources whose Q, for each Jy of I, has this spectrum."""
    ms = observe(path, lmn, flux, WIDE_BAND, stations=24, correlations=["XX", "YY"], **options)
    change(ms, "DATA", lambda data: data * (1 + np.outer(spectrum, [1, -1])))
    return ms


def test_an_extended_q_that_turns_across_the_band_is_cleaned_with_scales(tmp_path):
    spectrum = 0.2 * np.cos(np.arange(8) * np.pi * 3 / 4)
    lmn, shares = gaussian_points(direction(1, 1), [0.012] * 2, steps=15)
    ms = with_q(tmp_path / "obs.ms", lmn, 10 * shares, spectrum)
    template = image((64, 64), CELL, "stokesIQ", WIDE_BAND)
    with fatal_warnings():
        result = continuum_imaging(ms, template, niter=2000, threshold=5e-3, join_channels=True, multiscale=True)
    np.testing.assert_allclose(values(result.model)[:, 1].sum(axis=(1, 2)), 10 * spectrum, atol=0.05)


def test_only_a_q_that_the_polynomial_cannot_follow_draws_a_warning(tmp_path):
    def clean(name, spectrum):
        ms = with_q(tmp_path / name, np.eye(3)[2:], [1.0], spectrum, noise=0.01)
        template = image((32, 32), CELL, "stokesIQ", WIDE_BAND)
        continuum_imaging(ms, template, niter=200, auto_threshold=3, join_channels=True, fit_spectral_pol=2)

    with fatal_warnings():
        clean("smooth.ms", 0.2 * (WIDE_BAND / 150e6) ** -2)
    with pytest.warns(UserWarning, match="image Q without fit_spectral_pol="):
        clean("turning.ms", 0.2 * np.cos(np.arange(8) * np.pi * 3 / 4))


def test_the_log_gives_true_flux_through_a_beam_and_names_the_limit_as_an_option(tmp_path, hvox):
    ms = observe(
        tmp_path / "obs.ms", grid_lmn((64, 64), CELL)[0][[32 * 64 + 52]], [2.0], [140e6, 145e6, 150e6], stations=24
    )
    change(ms, "FLAG", lambda flag: flag | (np.arange(3) == 1)[:, None])
    options = "--size 64 --scale 0.003rad --channels-out 3 --primary-beam gaussian:7deg@145MHz --niter 5"
    log = hvox("image", ms, "--out", tmp_path / "x", options).out
    model, residual = (values(read_image(tmp_path / f"x-{name}.fits"))[[0, 2], 0] for name in ("model", "residual"))
    assert float(re.findall(r"model (\S+) Jy", log)[-1]) == pytest.approx(model.sum() / 2, rel=1e-5)
    peak = re.search(r"--niter 5 iterations; the residual peaks at (\S+)", log)[1]
    assert float(peak) == pytest.approx(residual[:, 32, 52].max(), rel=0.005)


def test_a_plane_without_data_takes_no_part_in_the_join(wide_band):
    ms, places, spectra = wide_band
    change(ms, "FLAG", lambda flag: flag | (np.arange(8) == 2)[:, None])
    template = image(SHAPE, CELL, frequency=WIDE_BAND)
    with pytest.warns(UserWarning, match="no unflagged data for plane 2"):
        result = continuum_imaging(
            ms, template, niter=9999, threshold=1e-4, join_channels=True, fit_spectral_pol=4, save_source_list=True
        )
    np.testing.assert_allclose(
        values(result.mfs.model).ravel()[places], np.delete(spectra, 2, 1).mean(axis=1), rtol=0.003
    )
    assert float(result.source_list.splitlines()[1].split(",")[4]) == pytest.approx(3, rel=0.003)


@pytest.mark.parametrize("choice", ["1.5deg", "circular"])
def test_a_chosen_restoring_beam_is_round_and_is_the_one_drawn(tmp_path, hvox, choice):
    lmn = grid_lmn(SHAPE, CELL)[0]
    ms = observe(tmp_path / "obs.ms", lmn[[40 * 128 + 30]], [2.0], stations=24)
    options = "--size 128 --scale 0.003rad --niter 500"
    hvox("image", ms, "--out", tmp_path / "fitted", options)
    hvox("image", ms, "--out", tmp_path / "x", options, "--restoring-beam", choice)
    fitted, header = (fits.getheader(tmp_path / f"{name}-image.fits") for name in ("fitted", "x"))
    width = np.sqrt(fitted["BMAJ"] * fitted["BMIN"]) if choice == "circular" else 1.5
    assert [header["BMAJ"], header["BMIN"]] == pytest.approx([width, width])
    distance = np.degrees(np.linalg.norm(lmn - lmn[40 * 128 + 30], axis=1))
    np.testing.assert_allclose(
        pixels(tmp_path / "x-image.fits").ravel(), 2 * 0.5 ** (2 * distance / width) ** 2, atol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scales 0 2deg", "--scales needs --multiscale"),
        ("--multiscale --scales 0 20arcmin", "at least 4.5 pixels"),
        ("--multiscale --scales 50deg", "none of --scales fits"),
        ("--multiscale --scale-bias 0", "scale_bias"),
        ("--auto-mask 2 --auto-threshold 3", "--auto-mask must be above --auto-threshold"),
        ("--fit-spectral-pol 2", "needs --join-channels"),
        ("--join-channels --fit-spectral-pol 3 --channels-out 2", "needs as many planes"),
        ("--save-source-list --channels-out 2", "needs --join-channels and --fit-spectral-pol"),
        ("--save-source-list --pol IQUV", "Stokes I alone"),
        ("--restoring-beam 40deg", "at most 15 degrees"),
    ],
)
def test_options_that_cannot_work_are_refused_by_name(tmp_path, hvox, options, message):
    ms = measurement_set(tmp_path / "obs.ms")
    hvox("image", ms, "--out", tmp_path / "x", "--size 32 --scale 0.005rad --niter 10", options, fails=message)
    assert not list(tmp_path.glob("x-*"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ovro_lwa", "--fov 180deg --multiscale --local-rms"),
        ("wsrt", "--size 128 --scale 15asec --multiscale --no-negative"),
        ("lofar_3c48", "--size 256 --multiscale --robust 0"),
    ],
)
def test_real_observations_clean_without_diverging(unpack, hvox, tmp_path, name, options):
    printed = hvox(
        "image", unpack(name), "--out", tmp_path / "x", options, "--niter 3000 --auto-mask 3 --auto-threshold 1"
    )
    assert "diverged" not in printed.err
    dirty, residual = (np.nanstd(values(read_image(tmp_path / f"x-{name}.fits"))) for name in ("dirty", "residual"))
    assert residual < dirty
