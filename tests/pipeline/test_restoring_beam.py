"""The restored image has the beam that was chosen, however much CLEAN left in the residual."""

import shutil
import subprocess
import warnings

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from builders import CENTRE, change, column, fatal_warnings, image, pixels
from rascil_hvox import continuum_imaging, create_healpix_image, create_template
from rascil_hvox.options.products import ProductOptions
from rascil_hvox.simulation import generate_array, simulate_measurement_set
from reference import C, healpix_lmn
from surveys import Snapshot, cos2, pixel_vectors, scattered_array, write_snapshots

FREQUENCY = np.array([120e6, 170e6])
# The fitted beams are about 1.1 degrees wide with natural weights, and 0.65 with uniform ones.
MESHES = {"sin": {"size": 96, "scale": "0.2deg"}, "healpix": {"nside": 256, "fov": "20deg", "frame": "galactic"}}
NONE_TAKEN = {"niter": 1, "threshold": 1e3}  # It leaves the whole source in the residual.
ALL_TAKEN = {"niter": 300, "threshold": 1e-5}


def observe(path, fwhm=0.0, noise=0.0):
    """A Gaussian of 1 Jy at the phase centre. Its FWHM is in degrees."""
    array = generate_array(24, 110)
    simulate_measurement_set(path, array, CENTRE, [-2, -1, 0, 1, 2], FREQUENCY, np.eye(3)[2:], [1.0], noise=noise)
    squared = (column(path, "UVW")[:, :2] ** 2).sum(axis=1)[:, None, None] * (FREQUENCY[:, None] / C) ** 2
    change(path, "DATA", lambda data: data * np.exp(-((np.pi * np.radians(fwhm)) ** 2) * squared / np.log(16)))
    return path


@pytest.fixture(scope="module")
def point(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("point") / "obs.ms")


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("extended") / "obs.ms", fwhm=2)


def values(dataset):
    return dataset["pixels"].values


def peaks(dataset):
    return np.nanmax(values(dataset).reshape(dataset.sizes["frequency"], -1), axis=1)


def gaussian(centre, places, major, minor, angle):
    distance = centre.separation(places).deg
    turn = centre.position_angle(places).rad - np.radians(angle)
    return 0.5 ** (4 * distance**2 * ((np.cos(turn) / major) ** 2 + (np.sin(turn) / minor) ** 2))


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
@pytest.mark.parametrize("mesh", MESHES)
def test_kelvin_in_a_wide_beam_is_right_in_every_plane_with_nothing_cleaned(extended, mesh, weighting):
    template = create_template(extended, channels_out=2, **MESHES[mesh])
    options = {"weighting": weighting, "join_channels": True, "restoring_beam": "5deg", "unit": "K"}
    result = continuum_imaging(extended, template, **options, **NONE_TAKEN)
    solid_angle = np.pi / np.log(16) * (np.radians(5) ** 2 + np.radians(2) ** 2)
    for restored in result.image, result.mfs.image:
        kelvin = 1e-26 * (C / restored["frequency"].values) ** 2 / (2 * 1.380649e-23 * solid_angle)
        np.testing.assert_allclose(peaks(restored), kelvin, rtol=0.05)


@pytest.mark.parametrize("beam", ["circular", "1.3deg", "3deg,0.7deg,30deg"])
def test_an_uncleaned_point_keeps_its_peak_and_the_residual_is_left_alone(point, beam):
    template = create_template(point, **MESHES["sin"])
    with fatal_warnings():
        result = continuum_imaging(point, template, restoring_beam=beam, **NONE_TAKEN)
    assert peaks(result.image) == pytest.approx(1, abs=0.02)
    fitted = continuum_imaging(point, template, **NONE_TAKEN)
    np.testing.assert_array_equal(values(fitted.image), values(fitted.residual))
    for name in "dirty", "psf", "residual":
        np.testing.assert_array_equal(values(getattr(result, name)), values(getattr(fitted, name)))
        assert getattr(result, name).attrs["clean_beam"] == fitted.image.attrs["clean_beam"]


def test_a_beam_that_few_of_the_sketched_baselines_see_is_scaled_by_all_of_them(tmp_path):
    ms = tmp_path / "obs.ms"
    hours = np.linspace(-2, 2, 12)
    simulate_measurement_set(
        ms, generate_array(64, 2000), CENTRE, hours, np.linspace(14e7, 15e7, 6), np.eye(3)[2:], [1]
    )
    template = create_template(ms, size=192, scale="0.8arcmin")
    result = continuum_imaging(ms, template, weighting="uniform", restoring_beam="30arcmin", **NONE_TAKEN)
    assert values(result.image)[0, 0, 96, 96] == pytest.approx(1, abs=0.005)


def test_an_uncleaned_point_takes_the_shape_of_an_elliptical_beam(point):
    template = create_template(point, **MESHES["sin"])
    options = {"weighting": "uniform", "restoring_beam": "4deg,2deg,30deg"}
    left, taken = (continuum_imaging(point, template, **options, **depth).image for depth in (NONE_TAKEN, ALL_TAKEN))
    is_in_lobe = values(taken) > 0.3
    np.testing.assert_allclose(values(left)[is_in_lobe], values(taken)[is_in_lobe], atol=0.1)


def test_a_narrow_beam_keeps_the_temperatures_of_the_residual_and_draws_a_warning(extended):
    template = create_template(extended, **MESHES["sin"])
    with pytest.warns(UserWarning, match="CLEAN left 100%"):
        fitted = continuum_imaging(extended, template, unit="K", **NONE_TAKEN)
    with pytest.warns(UserWarning, match='narrower than the PSF.*restoring_beam="1.\\d+deg"'):
        narrow = continuum_imaging(extended, template, unit="K", restoring_beam="0.6deg", **NONE_TAKEN)
    np.testing.assert_allclose(values(narrow.image), values(fitted.image), atol=1e-5 * values(fitted.image).max())


def test_a_beam_that_no_baseline_measures_draws_a_warning(point):
    with pytest.warns(UserWarning, match="few baselines are short enough"):
        continuum_imaging(point, image((48, 48)), restoring_beam="8deg", min_uv=15, **NONE_TAKEN)


def test_kelvin_draws_no_warning_if_only_noise_is_left(tmp_path):
    ms = observe(tmp_path / "obs.ms", noise=8)
    with fatal_warnings():
        result = continuum_imaging(ms, image((64, 64), frequency=[145e6]), unit="K", niter=99, auto_threshold=3)
    assert values(result.residual).max() > 0.3 * values(result.dirty).max()


def test_through_a_primary_beam_uncleaned_points_keep_their_peaks_at_every_elevation(tmp_path):
    array = scattered_array(24, 32)
    snapshot = Snapshot.at(0, array)
    vectors = pixel_vectors(64, range(49152))
    template = create_healpix_image(64, frequency=60e6)
    for elevation in 85, 40:
        place = (
            vectors @ snapshot.ground.T @ [np.cos(np.radians(elevation)), 0, np.sin(np.radians(elevation))]
        ).argmax()
        vis = snapshot.observe(vectors[[place]], 1.0, [60e6], cos2)
        ms = write_snapshots(tmp_path / f"{elevation}.ms", array, [snapshot], np.array([60e6]), [vis])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the restoring beam is narrower")  # It is, at the horizon.
            result = continuum_imaging(ms, template, primary_beam="cos:2", restoring_beam="10deg", **NONE_TAKEN)
        assert values(result.image)[0, 0, place] == pytest.approx(1, abs=0.05)
        np.testing.assert_array_equal(np.isnan(values(result.image)), np.isnan(values(result.dirty)))


def test_the_position_angle_runs_from_north_through_east(point, hvox, tmp_path):
    options = "--size 64 --scale 0.2deg --niter 300 --restoring-beam 3deg,100arcmin,-60deg"
    hvox("image", point, "--out", tmp_path / "x", options)
    header = fits.getheader(tmp_path / "x-image.fits")
    assert [header[key] for key in ("BMAJ", "BMIN", "BPA")] == pytest.approx([3, 5 / 3, -60])
    places = WCS(header).celestial.pixel_to_world(*np.mgrid[:64, :64][::-1])
    expected = gaussian(SkyCoord(*CENTRE, unit="rad"), places, 3, 5 / 3, -60)
    np.testing.assert_allclose(pixels(tmp_path / "x-image.fits")[0, 0], expected, atol=1e-3)


def test_on_galactic_pixels_the_position_angle_is_from_icrs_north(tmp_path):
    nside = 256
    held = create_healpix_image(nside, centre=SkyCoord(*CENTRE, unit="rad"), fov="12deg", frame="galactic")
    places = SkyCoord(*healpy.pix2ang(nside, held["pixel"].values, lonlat=True), unit="deg", frame="galactic").icrs
    lmn = healpix_lmn(held, *CENTRE)
    middle = lmn[:, 2].argmax()
    simulate_measurement_set(tmp_path / "obs.ms", generate_array(24, 110), CENTRE, [0], FREQUENCY, lmn[[middle]], [1.0])
    beam = [3 * u.deg, "100arcmin", np.radians(120)]
    restored = continuum_imaging(tmp_path / "obs.ms", held, restoring_beam=beam, **ALL_TAKEN).image
    assert restored.attrs["clean_beam"] == pytest.approx({"bmaj": 3, "bmin": 5 / 3, "bpa": -60})
    np.testing.assert_allclose(values(restored)[0, 0], gaussian(places[middle], places, 3, 5 / 3, 120), atol=2e-3)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_an_elliptical_beam_is_wscleans(point, hvox, tmp_path):
    options = "-size 64 64 -scale 0.2deg -niter 300 -beam-shape 3deg 2deg 30deg -j 1 -no-update-model-required -quiet"
    subprocess.run(["wsclean", "-name", tmp_path / "w", *options.split(), point], check=True, capture_output=True)
    hvox(
        "image", point, "--out", tmp_path / "x", "--size 64 --scale 0.2deg --niter 300 --restoring-beam 3deg,2deg,30deg"
    )
    ours, theirs = (tmp_path / f"{name}-image.fits" for name in "xw")
    np.testing.assert_allclose(pixels(ours), pixels(theirs), atol=5e-3)
    assert fits.getval(ours, "BPA") == pytest.approx(fits.getval(theirs, "BPA"))


@pytest.mark.parametrize("beam", ["30asec, 20asec, 45deg", [30, 20, 162000] * u.arcsec, ("0.5'", "20asec", np.pi / 4)])
def test_three_angles_may_be_given_in_any_way(beam):
    assert ProductOptions(restoring_beam=beam).restoring_beam == pytest.approx(np.radians([1 / 120, 1 / 180, 45]))


@pytest.mark.parametrize(
    ("beam", "message"),
    [
        ("30asec,20asec", "takes one FWHM, or"),
        ("20asec,30asec,0deg", "major axis first"),
        ("30asec,20asec,45", "not an angle with a unit"),
        ("30asec,0asec,45deg", "above 0"),
        ((1e-4, 1e-4, 45), "a bare number is radians"),
    ],
)
def test_a_misshapen_beam_is_refused(beam, message):
    with pytest.raises(ValueError, match=message):
        ProductOptions(restoring_beam=beam)


def test_a_beam_without_clean_draws_a_warning(point):
    with pytest.warns(UserWarning, match="needs niter="):
        continuum_imaging(point, image(), restoring_beam="2deg")
