"""`create_template` chooses the command's pixels, and its errors speak of keywords."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from builders import CENTRE, FLUX, FREQUENCY, SOURCES, column, fatal_warnings, measurement_set, pixels
from rascil_hvox import continuum_imaging, create_template, read_image
from rascil_hvox.options.pixels import PixelOptions
from reference import C, error, explicit_dirty, explicit_vis, grid_lmn, healpix_lmn
from surveys import tangent_axes, vectors


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("", {}),
        ("--mesh sin --pol IV --channels-out 2", {"mesh": "sin", "pol": "IV", "channels_out": 2}),
        ("--size 20 12 --fov 5deg", {"size": (20, 12), "fov": 5 * u.deg}),
        ("--frame galactic --max-uv 10", {"frame": "galactic", "max_uv": 10}),
    ],
)
def test_it_has_the_pixels_and_planes_of_the_commands_image(ms, hvox, tmp_path, options, keywords):
    hvox("image", ms, "--out", tmp_path / "x", options)
    template = create_template(ms, **keywords)
    dirty = read_image(tmp_path / "x-dirty.fits")
    for name in template.coords:
        assert template[name].values.tolist() == pytest.approx(dirty[name].values.tolist())


def test_defaults_follow_the_dishes_and_the_longest_baseline(ms):
    x = create_template(ms, mesh="sin")["x"].values
    cell = x[1] - x[0]
    assert 1 / cell == pytest.approx(3 * np.linalg.norm(column(ms, "UVW"), axis=1).max() * 1.06e8 / C)
    assert len(x) * cell == pytest.approx(2 * np.sin(C / 1e8 / 30), abs=2 * cell)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mesh": "sin", "nside": 8}, 'nside= is for mesh="healpix"'),
        ({"size": 8, "scale": "1deg", "fov": "3deg"}, "either scale= or fov="),
        ({"size": 0}, "size must be"),
        ({"size": 2.5}, "size must be"),
        ({"nside": 0}, "nside must be"),
        ({"mesh": "tan"}, "mesh must be one of"),
        ({"pol": "IX"}, "pol must be one of"),
        ({"fov": 30}, "radians"),
        ({"centre": "05h34m32s"}, "centre must be a right ascension and a declination"),
        ({"centre": "83:38:00 22:00:52"}, "centre must be a right ascension"),
        ({"centre": "10deg 95deg"}, "centre must be a right ascension"),
        ({"centre": "5m 3kg"}, "centre must be a right ascension"),
        ({"centre": (1.2, 0.3)}, "centre must be one SkyCoord"),
        ({"nsides": 8}, "did you mean nside"),
    ],
)
def test_bad_keywords_are_named(ms, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        create_template(ms, **keywords)


@pytest.mark.parametrize(
    "centre",
    [
        "00h58m30s -00d30m36s",
        "00:58:30, -00:30:36",
        "00:58:30.0 -00.30.36.0",
        "00 58 30 -00 30 36",
        "14.625deg -0.51deg",
        "14.625,-0.51",
        SkyCoord(14.625, -0.51, unit="deg").galactic,
    ],
)
def test_a_centre_may_be_written_in_many_ways(centre):
    found = PixelOptions(centre=centre).centre.icrs
    assert [found.ra.deg, found.dec.deg] == pytest.approx([14.625, -0.51])


def axes_about(direction):
    return tangent_axes(vectors(SkyCoord(*direction, unit="rad")))


@pytest.mark.parametrize("mesh", [{"size": (24, 20), "scale": "0.3deg"}, {"nside": 128, "fov": "6deg"}])
def test_an_image_about_another_centre_is_the_explicit_sum(ms, mesh):
    centre = np.radians([17.5, -43])
    with fatal_warnings():
        result = continuum_imaging(ms, create_template(ms, centre="01h10m00s -43d00m00s", **mesh))
    own = healpix_lmn(result.dirty, *centre) if "nside" in mesh else grid_lmn((20, 24), np.radians(0.3))[0]
    assert own.mean(axis=0)[:2] == pytest.approx([0, 0], abs=3e-3)
    to_phase_centre = axes_about(centre) @ axes_about(CENTRE).T
    uvw = (-column(ms, "UVW")[:, None] * FREQUENCY[:, None] / C).reshape(-1, 3)
    for made, lmn, flux in (result.dirty, SOURCES, FLUX[0]), (result.psf, to_phase_centre[2:], np.ones(1)):
        expected = explicit_dirty(uvw, explicit_vis(uvw, flux, lmn), own @ to_phase_centre) / len(uvw)
        assert error(made["pixels"].values.ravel(), expected) < 1e-4


def test_a_centre_moves_the_default_field_and_a_given_one_is_not_widened(ms, tmp_path):
    both = [ms, measurement_set(tmp_path / "north.ms", centre=(CENTRE[0], CENTRE[1] + 0.1))]
    options = {"mesh": "sin", "scale": "0.5deg"}
    assert create_template(both, centre="16 -44", **options).sizes == create_template(both, **options).sizes
    assert create_template(both, centre="16 -44", fov="9.9deg", **options).sizes["x"] == 20


@pytest.mark.parametrize("mesh", ["--size 16 --scale 0.25deg", "--nside 256 --fov 4deg"])
def test_an_image_that_misses_the_field_draws_a_warning(ms, hvox, tmp_path, mesh):
    """The field reaches 5.7 degrees from Dec -45, and the image 2 degrees from its centre."""
    assert "misses" not in hvox("image", ms, "--out", tmp_path / "near", mesh, "--centre 15deg,-38deg").err
    assert "check --centre" in hvox("image", ms, "--out", tmp_path / "far", mesh, "--centre 15deg,-36.5deg").err


def test_pointings_that_share_a_centre_add_up_to_the_mosaic(hvox, tmp_path):
    """The centre lies outside the first pointing's primary beam, so its PSF is of a source at the pointing."""
    paths = [measurement_set(tmp_path / f"{dec}.ms", centre=np.radians([15, dec])) for dec in (-45, -39)]
    options = "--centre 01h00m00s,-38d00m00s --size 40 64 --scale 0.4deg --primary-beam gaussian:5deg@100MHz"
    hvox("image", *paths, "--out", tmp_path / "mosaic", options)
    for name, path in zip("ab", paths, strict=True):
        assert "warning" not in hvox("image", path, "--out", tmp_path / name, options).err
    hvox("coadd", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "sum")
    np.testing.assert_allclose(pixels(tmp_path / "sum-dirty.fits"), pixels(tmp_path / "mosaic-dirty.fits"), atol=1e-3)
    wcs = WCS(fits.getheader(tmp_path / "a-psf.fits")).celestial
    pointing = wcs.world_to_array_index(SkyCoord(15, -45, unit="deg"))
    weight = pixels(tmp_path / "a-weight.fits")[0, 0]
    assert weight[pointing] == pytest.approx(weight.max(), rel=0.01)
    assert pixels(tmp_path / "a-psf.fits")[0, 0].flat[weight.argmax()] == pytest.approx(1, abs=1e-3)
