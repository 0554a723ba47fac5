"""SIN FITS files are read as wcslib reads them or refused by name, and written for the next tool."""

import numpy as np
import pytest
import xarray as xr
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS

from builders import image, measurement_set
from rascil_hvox import continuum_imaging, create_template, read_image, write_image
from rascil_hvox.datamodels.directions import angles
from rascil_hvox.datamodels.sky import sky_of
from reference import C

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
SKY = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": 30.0, "CRVAL2": -40.0, "CRPIX1": 5.0, "CRPIX2": 4.0}
SKY |= {"CDELT1": -0.5, "CDELT2": 0.5}
PLANES = {"CTYPE3": "FREQ", "CRVAL3": 1e8, "CDELT3": 1e6, "CRPIX3": 1.0, "CTYPE4": "STOKES", "CRVAL4": 1.0, "CRPIX4": 1}
COS, SIN = np.cos(0.3), np.sin(0.3)


@pytest.fixture
def foreign(tmp_path):
    def write(shape=(1, 1, 6, 8), planes=PLANES, **cards):
        data = np.arange(np.prod(shape), dtype=float).reshape(shape)
        fits.writeto(tmp_path / "given.fits", data, fits.Header(SKY | planes | cards), overwrite=True)
        return tmp_path / "given.fits"

    return write


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CRVAL2": 90.0},
        {"CRVAL2": 90.0, "LONPOLE": 180.0},
        {"CRVAL2": 90.0, "LONPOLE": 70.0},
        {"CRVAL2": -90.0, "LONPOLE": 70.0},
        {"PC01_01": 0.5, "PC02_02": 2.0},
        {"PC001001": 0.5},
        {"CD1_1": -0.2, "CD2_2": 0.3, "CD3_3": 1e6, "CD4_4": 1.0},
        {"CUNIT1": "DEG", "CUNIT2": "Degrees", "EQUINOX": "J2000"},
        {"CUNIT1": "arcsec", "CUNIT2": "arcsec", "EPOCH": 2000.0},
        {"PV2_1": 0.0, "PV2_2": 0.0, "CROTA2": 1e-9},
        {"CDELT1": -1e-7, "CDELT2": 1e-7},
        {"CDELT1": -20.0, "CDELT2": 20.0},
    ],
    ids=str,
)
def test_pixels_are_where_wcslib_has_them(foreign, cards):
    path = foreign(**cards)
    header = fits.getheader(path)
    header.update({key: "deg" for key in ("CUNIT1", "CUNIT2") if "deg" in header.get(key, "").lower()})
    wanted = WCS(header).celestial.wcs_pix2world([[3, 4], [5, 2]], 0)
    sky = sky_of(read_image(path))
    found = np.degrees(angles(sky.lmn(np.array([4 * 8 + 3, 2 * 8 + 5])) @ sky.basis)).T
    np.testing.assert_allclose(found, wanted, atol=1e-4 * np.degrees(sky.pixel_size), rtol=0)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"PC01_01": COS, "PC01_02": -SIN, "PC02_01": SIN, "PC02_02": COS}, "rotated.*PC01_02"),
        ({"PC001002": 0.1}, "rotated.*PC001002"),
        ({"CROTA2": 1.0}, "rotated.*CROTA2"),
        ({"PV1_3": 150.0}, "rotated.*PV1_3"),
        ({"PV1_1": 0.0, "PV1_2": 80.0}, "rotated.*PV1_2"),
        ({"PROJP2": -1.19}, "slanted.*PROJP2"),
        ({"LONPOLE": 0.0}, "rotated.*LONPOLE"),
        ({"CDELT1": 0.5}, "mirrored"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "RA---TAN"),
        ({"EQUINOX": 1950.0}, "FK4"),
        ({"EQUINOX": "B1950"}, "FK4"),
        ({"RADESYS": "FK5", "EQUINOX": 2010.0}, "2010"),
        ({"PC3_1": 0.1}, "mixes"),
        ({"CTYPE3": "VRAD"}, "RESTFRQ"),
        ({"CTYPE3": "TIME"}, "FREQ and STOKES"),
        ({"CUNIT3": "furlong"}, "cannot be understood"),
    ],
    ids=str,
)
def test_what_a_sin_grid_cannot_hold_is_refused_by_name(foreign, cards, message):
    with pytest.raises(ValueError, match=message):
        read_image(foreign(shape=(1, 2, 6, 8), **cards))


STEPS = np.arange(3)
VELOCITY = {"CRVAL3": 0.0, "CDELT3": 3e3, "CUNIT3": "KM/S", "RESTFRQ": 1e9}


@pytest.mark.parametrize(
    ("cards", "hertz"),
    [
        ({"CUNIT3": "MHZ", "CRVAL3": 100.0, "CDELT3": -2.0}, 1e8 - 2e6 * STEPS),
        ({"CTYPE3": "FREQ-LOG", "CDELT3": 2e7}, 1e8 * np.exp(0.2 * STEPS)),
        ({"CTYPE3": "FREQ-W2F", "CDELT3": 2e7}, 1e8 / (1 - 0.2 * STEPS)),
        ({"CTYPE3": "VRAD", **VELOCITY}, (3e3 * STEPS * u.km / u.s).to_value(u.Hz, u.doppler_radio(1 * u.GHz))),
        ({"CTYPE3": "VOPT", **VELOCITY}, (3e3 * STEPS * u.km / u.s).to_value(u.Hz, u.doppler_optical(1 * u.GHz))),
        ({"CTYPE3": "FELO-HEL", **VELOCITY}, 1e9 * (1 - 3e6 * STEPS / C)),
        ({"CTYPE3": "WAVE", "CUNIT3": "cm", "CRVAL3": 21.0, "CDELT3": 1.0}, C / (0.21 + 0.01 * STEPS)),
    ],
    ids=lambda value: value["CTYPE3"] if "CTYPE3" in str(value) else "",
)
def test_spectral_axes(foreign, cards, hertz):
    found = read_image(foreign(shape=(1, 3, 6, 8), **cards))
    np.testing.assert_allclose(found["frequency"], hertz, rtol=1e-12)
    np.testing.assert_allclose(found.attrs["channel_bandwidth"], np.diff(hertz).mean(), rtol=0.1)


def test_stokes_may_come_before_frequency(foreign):
    planes = {key[:-1] + {"3": "4", "4": "3"}[key[-1]]: value for key, value in PLANES.items()}
    found = read_image(foreign(shape=(3, 2, 6, 8), planes=planes))
    assert found["polarisation"].values.tolist() == ["I", "Q"]
    np.testing.assert_array_equal(found["pixels"], np.arange(288).reshape(3, 2, 6, 8))


@pytest.mark.parametrize(("shape", "planes"), [((6, 8), {}), ((2, 10001, 1, 2), PLANES | {"CDELT3": 1e3})])
def test_round_trips(tmp_path, foreign, shape, planes):
    given = read_image(foreign(shape, planes))
    write_image(given, tmp_path / "ours.fits")
    xr.testing.assert_allclose(read_image(tmp_path / "ours.fits"), given, rtol=1e-14, atol=0)


@pytest.mark.parametrize(("stored", "blank", "zero"), [("i2", 0, 10), ("i2", -32768, 32768), ("u1", 255, 0)])
def test_blank_marks_a_stored_integer(tmp_path, stored, blank, zero):
    hdu = fits.PrimaryHDU(np.array([[blank, 3]], stored), fits.Header(SKY))
    hdu.header.update(BLANK=blank, BZERO=zero, BSCALE=2)
    hdu.writeto(tmp_path / "scaled.fits")
    np.testing.assert_array_equal(read_image(tmp_path / "scaled.fits")["pixels"].values.ravel(), [np.nan, zero + 6])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = measurement_set(tmp_path_factory.mktemp("cube") / "obs.ms", frequency=[1e8, 1.1e8, 1.5e8])
    return continuum_imaging(path, create_template(path, size=16, scale=0.005, pol="IQ", channels_out=3))


@pytest.mark.filterwarnings("ignore:the planes are unevenly spaced")
@pytest.mark.parametrize("channels", [slice(None), slice(None, None, -1), slice(1, 2), slice(1, 3)], ids=str)
def test_a_cube_that_other_software_cut_keeps_each_planes_frequency_and_beam(tmp_path, result, channels):
    write_image(result.dirty, tmp_path / "whole.fits")
    data, header = fits.getdata(tmp_path / "whole.fits", header=True)
    kept = range(3)[channels]
    header.update(CRVAL3=header["CRVAL3"] + kept[0] * header["CDELT3"], CDELT3=header["CDELT3"] * kept.step)
    fits.writeto(tmp_path / "cut.fits", data[1:, channels], header.copy())
    fits.setval(tmp_path / "cut.fits", "CRVAL4", value=2.0)
    found = read_image(tmp_path / "cut.fits")
    np.testing.assert_array_equal(found["frequency"], result.dirty["frequency"][channels])
    assert found.attrs["clean_beams"] == result.dirty.attrs["clean_beams"][channels]
    assert found["polarisation"].values.tolist() == ["Q"]


def test_a_header_that_other_software_rewrote_overrules_our_cards(tmp_path, result):
    write_image(result.dirty.isel(frequency=[0]), tmp_path / "plane.fits")
    fits.setval(tmp_path / "plane.fits", "BMAJ", value=9.0)
    assert read_image(tmp_path / "plane.fits").attrs["clean_beam"]["bmaj"] == 9
    fits.setval(tmp_path / "plane.fits", "CRVAL3", value=3e8)
    assert read_image(tmp_path / "plane.fits")["frequency"] == 3e8


@pytest.mark.filterwarnings("ignore:the planes are unevenly spaced")
def test_a_dirty_cube_says_when_by_what_and_with_which_beams(tmp_path, result):
    result.write(tmp_path / "x")
    header = fits.getheader(tmp_path / "x-dirty.fits")
    cards = "TELESCOP", "OBJECT", "SPECSYS", "RADESYS", "EQUINOX", "CASAMBM"
    assert [header[key] for key in cards] == ["simulated", "simulated", "TOPOCENT", "FK5", 2000, True]
    assert header["DATE-OBS"].startswith("2023-02-25T")
    beams = fits.getdata(tmp_path / "x-dirty.fits", "BEAMS")
    assert (beams["CHAN"].tolist(), beams["POL"].tolist()) == ([0, 1, 2, 0, 1, 2], [0, 0, 0, 1, 1, 1])
    np.testing.assert_allclose(beams["BMAJ"][:3] * [1, 1.1, 1.5], 3600 * header["BMAJ"], rtol=1e-3)


def test_casas_table_of_beams_is_read(foreign):
    path = foreign(shape=(1, 2, 6, 8))
    columns = {"BMAJ": [36, 72], "BMIN": [18, 18], "BPA": [10, 20]}
    listed = [fits.Column(name, "E", "deg" if name == "BPA" else "arcsec", array=v) for name, v in columns.items()]
    with fits.open(path, "append") as hdus:
        hdus.append(fits.BinTableHDU.from_columns(listed, name="BEAMS"))
    assert read_image(path).attrs["clean_beams"][1] == pytest.approx({"bmaj": 0.02, "bmin": 0.005, "bpa": 20})


def test_a_name_that_is_not_ascii_is_still_written(tmp_path):
    write_image(image().assign_attrs(object="η Car"), tmp_path / "x.fits")
    assert fits.getval(tmp_path / "x.fits", "OBJECT") == "? Car"
