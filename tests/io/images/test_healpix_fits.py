"""HealpixImage and its files, against healpy."""

import copy
import pickle

import astropy.units as u
import healpy
import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.io import fits

from builders import visibility
from rascil_hvox import HealpixImage, create_healpix_image, predict_hvox, read_healpix_image, write_healpix_image

HERE = SkyCoord(200, 30, unit="deg")


def filled(image):
    image["pixels"].values[:] = np.random.default_rng(0).normal(size=image["pixels"].shape)
    image["pixels"].values[0, 0, 1] = np.nan
    return image


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("order", ["ring", "nested"])
@pytest.mark.parametrize("where", [{}, {"centre": HERE, "fov": 40 * u.deg}, {"pixels": [9, 2, 700]}])
def test_round_trip_and_healpy_reads_it(tmp_path, where, order, frame, suffix):
    image = filled(
        create_healpix_image(
            8, order=order, frame=frame, frequency=[1e8 / 3, 2e8], polarisation_frame="stokesIV", **where
        )
    )
    path = tmp_path / f"map{suffix}"
    write_healpix_image(image, path)
    back = read_healpix_image(path)
    assert type(back) is HealpixImage
    xr.testing.assert_identical(back, image)
    maps, header = healpy.read_map(path, field=None, nest=None, h=True)
    np.testing.assert_array_equal(
        maps[:, image["pixel"].values], np.nan_to_num(image["pixels"].values, nan=healpy.UNSEEN).reshape(4, -1)
    )
    cards = [dict(header)[key] for key in ("ORDERING", "COORDSYS", "HVOXFMT", "BUNIT", "POLCCONV", "FREQ2")]
    assert cards == [order.upper(), "C" if frame == "icrs" else "G", 1, "Jy/pixel", "IAU", 2e8]


def test_format_version_1_stays_readable(tmp_path):
    """The cards are spelt out here, so that a change to the writer cannot hide a break of the reader."""
    columns = [
        fits.Column("PIXEL", "K", array=[5, 40]),
        fits.Column("I_1", "D", "Jy/beam", array=[1, 2]),
        fits.Column("I_2", "D", "Jy/beam", array=[3, 4]),
    ]
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="NESTED",
        NSIDE=2,
        COORDSYS="G",
        INDXSCHM="EXPLICIT",
        CENRA=0.5,
        CENDEC=-0.25,
        HVOXFMT=1,
        BUNIT="Jy/beam",
        POLCCONV="IAU",
        POLNAMES="I",
        NCHAN=2,
        FREQ1=1e8,
        BAND1=2e6,
        FREQ2=1.1e8,
        BAND2=3e6,
        BMAJ=2.0,
        BMIN=1.0,
        BPA=30.0,
    )
    table.writeto(tmp_path / "v1.fits")
    image = read_healpix_image(tmp_path / "v1.fits")
    assert image["pixels"].values.tolist() == [[[1, 2]], [[3, 4]]]
    assert [image[name].values.tolist() for name in ("pixel", "frequency", "bandwidth")] == [
        [5, 40],
        [1e8, 1.1e8],
        [2e6, 3e6],
    ]
    expected = {
        "order": "nested",
        "frame": "galactic",
        "unit": "Jy/beam",
        "ra": 0.5,
        "dec": -0.25,
        "clean_beam": {"bmaj": 2, "bmin": 1, "bpa": 30},
    }
    assert {key: image.attrs[key] for key in expected} == expected
    fits.setval(tmp_path / "v1.fits", "HVOXFMT", value=3, ext=1)
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        read_healpix_image(tmp_path / "v1.fits")


def test_a_tiny_field_at_a_huge_nside_costs_only_its_pixels(tmp_path):
    image = filled(create_healpix_image(2**20, centre=HERE, fov="10arcsec", order="nested"))
    write_healpix_image(image, tmp_path / "tiny.fits")
    assert (tmp_path / "tiny.fits").stat().st_size < 50_000
    xr.testing.assert_identical(read_healpix_image(tmp_path / "tiny.fits"), image)


def test_pickling_copy_and_isel_keep_the_class_and_attributes():
    image = filled(create_healpix_image(8, centre=HERE, fov="40deg", frequency=[1e8, 2e8]))
    for other in (
        pickle.loads(pickle.dumps(image)),
        image.copy(deep=True),
        copy.deepcopy(image),
        image.isel(pixel=slice(3), frequency=[1]),
    ):
        assert type(other) is HealpixImage
        xr.testing.assert_identical(other, image.sel(pixel=other["pixel"], frequency=other["frequency"]))


def test_an_existing_file_is_kept(tmp_path):
    (tmp_path / "map.fits").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite"):
        write_healpix_image(create_healpix_image(1), tmp_path / "map.fits")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nside": 0}, "nside"),
        ({"nside": 6, "order": "nested"}, "power of two"),
        ({"order": "nest"}, "order"),
        ({"frame": "fk4"}, "frame"),
        ({"pixels": [48]}, "from 0 to 47"),
        ({"pixels": [1, 1]}, "twice"),
        ({"pixels": [0.5]}, "integer"),
        ({"fov": "1deg"}, "centre"),
        ({"centre": HERE, "fov": 30}, "radians"),
        ({"centre": HERE, "fov": "30"}, "unit"),
        ({"polarisation_frame": "I"}, "frame"),
        ({"frequency": -1}, "frequency"),
        ({"nside": 2**20}, "13,194,139,533,312 pixels"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        create_healpix_image(**{"nside": 2} | arguments)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_healpys_files(tmp_path, nest, partial, dtype):
    """nside 16 is stored 1024 pixels to a row."""
    sky = np.arange(3072).astype(dtype)
    blank = np.arange(3072) % 7 == (0 if dtype != np.int32 else 9)
    sky = np.where(blank, healpy.UNSEEN, sky).astype(dtype)
    healpy.write_map(
        tmp_path / "map.fits.gz", sky, nest=nest, partial=partial, coord="G", dtype=dtype, column_units="JY/PIXEL"
    )
    image = read_healpix_image(tmp_path / "map.fits.gz")
    assert [image.attrs[key] for key in ("nside", "order", "frame", "unit")] == [
        16,
        "nested" if nest else "ring",
        "galactic",
        "Jy/pixel",
    ]
    np.testing.assert_array_equal(image["pixels"].values[0, 0], np.where(blank, np.nan, sky)[image["pixel"].values])
    assert image.sizes["pixel"] == (~blank | (not partial)).sum()
    assert predict_hvox(visibility(), image)["vis"].values[0, 0, 0, 0] == pytest.approx(sky[~blank].sum(dtype=float))


@pytest.mark.parametrize(
    ("spelling", "frame"),
    [(word, "icrs") for word in ("C", "Q", "cel", "Equatorial", "ICRS")]
    + [("G", "galactic"), ("galactic", "galactic")],
)
def test_spellings_of_the_frame(tmp_path, spelling, frame):
    healpy.write_map(tmp_path / "map.fits", np.ones(12), extra_header=[("COORDSYS", spelling)], dtype=float)
    assert read_healpix_image(tmp_path / "map.fits").attrs["frame"] == frame


def test_unreadable_files_are_named(tmp_path):
    healpy.write_map(tmp_path / "ecliptic.fits", np.ones(3072), coord="E", dtype=float)
    (tmp_path / "short.fits").write_bytes((tmp_path / "ecliptic.fits").read_bytes()[:9000])
    (tmp_path / "text.fits").write_text("hello")
    fits.writeto(tmp_path / "grid.fits", np.ones((3, 3)))
    for name, message in (
        ("ecliptic", "ecliptic.;"),
        ("short", "cut short"),
        ("text", "not a FITS"),
        ("grid", "no HEALPix"),
        ("absent", "no file"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            read_healpix_image(tmp_path / f"{name}.fits")


@pytest.mark.parametrize(("name", "blank"), [("wmap_w_iqu", 0), ("wmap_w_iqu_masked", 4686)])
def test_wmap_needs_its_frame_named(shared, name, blank):
    path = shared / f"observed/healpix/{name}.fits"
    with pytest.raises(ValueError, match=r"COORDSYS.*frame="):
        read_healpix_image(path)
    image = read_healpix_image(path, frame="galactic")
    assert list(image["polarisation"].values) == ["I", "Q", "U"]
    assert np.isnan(image["pixels"].values[0, 0]).sum() == blank
    np.testing.assert_array_equal(
        image["pixels"].values[0], healpy.ma(healpy.read_map(path, field=None)).filled(np.nan)
    )
    np.testing.assert_array_equal(
        read_healpix_image(path, frame="galactic", columns=1)["pixels"].values[0, 0], image["pixels"].values[0, 1]
    )


def test_gaia_gadf_and_multi_order(shared):
    folder = shared / "observed/healpix"
    gaia = read_healpix_image(folder / "gaia_density.fits")
    assert (gaia.attrs["frame"], gaia.attrs["order"]) == ("icrs", "nested")
    np.testing.assert_allclose(
        healpy.pix2ang(64, gaia["pixels"].values.argmax(), nest=True, lonlat=True), [270.7, -32.8], atol=0.05
    )
    gadf = read_healpix_image(folder / "gadf_cmap_explicit.fits")
    table = fits.getdata(folder / "gadf_cmap_explicit.fits", 1)
    assert (gadf.attrs["frame"], gadf.sizes["pixel"]) == ("galactic", 91)
    np.testing.assert_array_equal(gadf["pixel"].values, table["PIX"])
    np.testing.assert_array_equal(gadf["pixels"].values[:, 0], [table[name] for name in table.names[1:]])
    with pytest.raises(ValueError, match="multi-order"):
        read_healpix_image(folder / "bayestar_multiorder.fits")


def test_chosen_columns_keep_their_labels(tmp_path):
    image = filled(create_healpix_image(1, frequency=[1e8, 2e8], polarisation_frame="linear"))
    write_healpix_image(image, tmp_path / "cube.fits")
    found = read_healpix_image(tmp_path / "cube.fits", columns=["XY_2", "XY_1"])
    xr.testing.assert_equal(found, image.sel(frequency=[2e8, 1e8], polarisation=["XY"]))
    with pytest.raises(ValueError, match="not the same polarisations"):
        read_healpix_image(tmp_path / "cube.fits", columns=["XX_1", "YY_2"])


def test_a_cube_with_more_planes_than_a_table_has_columns(tmp_path):
    frequency = 1e8 + 1e3 * np.arange(260)
    image = filled(create_healpix_image(1, frequency=frequency, polarisation_frame="stokesIQUV"))
    write_healpix_image(image, tmp_path / "cube.fits")
    xr.testing.assert_identical(read_healpix_image(tmp_path / "cube.fits"), image)
    np.testing.assert_array_equal(healpy.read_map(tmp_path / "cube.fits", field=41, hdu=2), image["pixels"][-1, -1])


def test_a_null_marks_a_stored_integer(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("I", "I", null=4, array=np.arange(12))])
    table.header.update(NSIDE=1, ORDERING="RING", COORDSYS="C", TSCAL1=2)
    table.writeto(tmp_path / "scaled.fits")
    found = read_healpix_image(tmp_path / "scaled.fits")["pixels"].values.ravel()
    np.testing.assert_array_equal(found[:6], [0, 2, 4, 6, np.nan, 10])
