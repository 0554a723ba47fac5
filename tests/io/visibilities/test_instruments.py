"""What a file says of its instrument counts alike in all three formats. pyuvdata writes them."""

import warnings
from unittest import mock

import h5py
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.time import Time

from builders import column, edit, fatal_warnings
from rascil_hvox import (
    coadd_products,
    continuum_imaging,
    create_healpix_image,
    invert_hvox,
    predict_into,
    read_image,
    read_visibilities,
)
from rascil_hvox.datamodels.configuration import instrument_meta_in
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.options.data import DataChoice
from reference import C, error
from surveys import PLACE, ground_axes, pixel_vectors

pyuvdata = pytest.importorskip("pyuvdata", reason="pyuvdata is not installed")

TIMES = Time("2015-03-01T10:00:00").jd + np.array([-0.02, 0, 0.02])
ZENITHS = np.array([ground_axes(Time(time, format="jd"))[2] for time in TIMES])
PIXEL = healpy.vec2pix(256, *ZENITHS[1])
FREQUENCY = np.array([100e6, 110e6])
STOKES = np.array([2.0, 0.5, -0.3, 0.2])
EAST = (90, 0)


def spot(frame="stokesIQUV"):
    return create_healpix_image(256, pixels=[PIXEL], polarisation_frame=frame)


def correlations(degrees):
    """XX, YY, XY and YX of feeds at these position angles: the brightness matrix, projected on them."""
    i, q, u, v = STOKES
    feeds = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]).T
    return (feeds @ [[i + q, u + 1j * v], [u - 1j * v, i - q]] @ feeds.T)[[0, 1, 0, 1], [0, 1, 1, 0]]


@pytest.fixture(scope="module")
def phased():
    """Four fixed dishes, phased to a source that passes overhead."""
    telescope = pyuvdata.Telescope.new(
        name="test",
        instrument="test",
        location=PLACE,
        antenna_positions=dict(enumerate(np.random.default_rng(0).normal(0, 10, (5, 3)))),
        antenna_diameters=np.array([14.0, 14, 14, 14, 3]),  # The last has no data.
        feeds=["x", "y"],
        x_orientation="north",
        mount_type="fixed",
        update_from_known=False,
    )
    data = pyuvdata.UVData.new(
        freq_array=FREQUENCY,
        polarization_array=np.array([-5, -6, -7, -8]),
        times=TIMES,
        integration_time=10.0,
        telescope=telescope,
        do_blt_outer=True,
        antpairs=[(a, b) for a in range(4) for b in range(a + 1, 4)],
        vis_units="Jy",
        empty=True,
    )
    ra, dec = np.radians(healpy.pix2ang(256, PIXEL, lonlat=True))
    data.phase(lon=ra, lat=dec, cat_name="source")
    data.data_array[:] = correlations((0, 90)).conj()  # pyuvdata conjugates the other antenna.
    return data


@pytest.fixture
def data(phased):
    return phased.copy()


def turn_feeds(data, degrees):
    data.telescope.feed_angle[:] = np.radians(degrees)
    data.data_array[:] = correlations(degrees).conj()


def with_bare_names(*args, parnames, make=fits.GroupData, **kwargs):
    """astropy 8 fails on the spaces with which pyuvdata pads them."""
    return make(*args, parnames=[name.strip() for name in parnames], **kwargs)


def written(data, path, **options):
    with warnings.catch_warnings(), mock.patch.object(fits, "GroupData", with_bare_names):
        warnings.simplefilter("ignore")
        getattr(data, f"write_{path.suffix[1:]}")(str(path), run_check=False, **options)
    return path


@pytest.fixture(params=["ms", "uvfits", "uvh5"])
def write(request, tmp_path):
    return lambda data, name="a": written(data, tmp_path / f"{name}.{request.param}")


def flux(inputs, frame="stokesIQUV", **options):
    with fatal_warnings():
        warnings.filterwarnings("ignore", "the mesh is too coarse")
        return continuum_imaging(inputs, spot(frame), **options).dirty["pixels"].values.ravel()


def first_chunk(path):
    (opened,) = open_inputs(path, DataChoice())
    return next(opened.parts(10**6)[0].chunks())


def test_feeds_that_lie_east_give_the_iaus_stokes_parameters(data, write):
    turn_feeds(data, EAST)
    path = write(data)
    assert error(flux(path), STOKES) < 1e-4
    assert error(flux(read_visibilities(path)), STOKES) < 1e-4
    assert first_chunk(path).site.x_is_east


@pytest.mark.parametrize("degrees", [(0, 90), EAST, (90, 180), (0, -90)])
def test_a_prediction_is_what_the_feeds_would_measure(data, tmp_path, degrees):
    turn_feeds(data, degrees)
    ms = written(data, tmp_path / "a.ms")
    model = spot().assign_attrs(unit="Jy/pixel")
    model["pixels"].values[0, :, 0] = STOKES
    predict_into(ms, model)
    assert error(column(ms, "MODEL_DATA"), column(ms, "DATA")) < 1e-4
    assert error(flux(ms, data_column="MODEL_DATA"), STOKES) < 1e-4


@pytest.mark.parametrize(("degrees", "mount"), [((45, 135), "fixed"), (EAST, "alt-az")])
def test_feed_angles_that_are_not_applied_matter_only_to_polarisation(data, tmp_path, degrees, mount):
    turn_feeds(data, degrees)
    data.telescope.mount_type = [mount] * 5
    path = written(data, tmp_path / "a.uvh5")
    assert flux(path, "stokesI") == pytest.approx(STOKES[0], rel=1e-4)
    with pytest.raises(UserWarning, match="angles are not applied"):
        flux(path)


def test_a_beam_file_is_not_turned_to_slanted_feeds(data, tmp_path, shared):
    turn_feeds(data, (45, 135))
    with pytest.raises(UserWarning, match="beam file is not turned"):
        beam = shared / "survey/beams/hera_efield_azza.beamfits"
        flux(written(data, tmp_path / "a.uvh5"), "stokesI", primary_beam=beam, channel_range=(0, 1))


def test_rascils_rules_warn_of_feeds_that_lie_east(data, tmp_path):
    turn_feeds(data, EAST)
    (vis,) = read_visibilities(written(data, tmp_path / "a.uvh5"))
    with pytest.warns(UserWarning, match='wrong sign: pass convention="wsclean"'):
        assert invert_hvox(vis, spot())[0]["pixels"].values[0, 1] == pytest.approx(-STOKES[1], rel=1e-4)


def test_a_measurement_set_may_keep_pyuvdatas_conjugation(data, tmp_path):
    assert error(flux(written(data, tmp_path / "a.ms", flip_conj=False)), STOKES) < 1e-4


def test_fixed_dishes_stare_at_the_zenith_though_the_data_are_phased(data, write):
    angles = np.degrees(np.arccos(ZENITHS @ pixel_vectors(256, [PIXEL])[0]))
    power = 0.5 ** np.outer(angles / 6, FREQUENCY / 100e6) ** 2
    data.data_array *= power[np.searchsorted(TIMES, data.time_array - 1e-6), :, None]
    path = write(data)
    for inputs in path, read_visibilities(path):
        assert flux(inputs, "stokesI", primary_beam="gaussian:12deg@100MHz") == pytest.approx(STOKES[0], rel=2e-3)


def test_dishes_of_two_sizes_cannot_share_a_beam(data, write):
    data.telescope.antenna_diameters[0] = 7
    path = write(data)
    flux(path, primary_beam="cos:2")
    with pytest.raises(UserWarning, match="diameters from 7 to 14 m"):
        flux(path, primary_beam="airy")


def test_a_sample_weighs_as_much_as_it_lasted(data, write):
    is_long = data.ant_1_array == 0
    data.integration_time[is_long] = 40
    data.data_array[is_long] = 0
    assert error(flux(write(data)), STOKES / 5) < 1e-4


def test_so_does_a_file_among_others(data, tmp_path):
    short = written(data, tmp_path / "a.uvh5")
    data.integration_time *= 3
    data.data_array *= 0
    assert error(flux([short, written(data, tmp_path / "b.uvh5")]), STOKES / 4) < 1e-4


def test_kelvin_steradians_become_janskys(data, write):
    data.vis_units = "K str"
    data.data_array /= (2 * 1.380649e-23 * 1e26 * (FREQUENCY / C) ** 2)[:, None]
    assert error(flux(write(data)), STOKES) < 1e-4


def test_atomic_times_become_utc(data, tmp_path):
    data.timesys = "IAT"
    found = first_chunk(written(data, tmp_path / "a.uvh5")).time[0]
    assert found == pytest.approx(Time(TIMES[0], format="jd", scale="tai").utc.mjd * 86400, rel=0, abs=1e-3)


@pytest.mark.parametrize(("frame", "epoch"), [("fk4", 1950), ("fk5", 2015)])
def test_uvh5_may_be_phased_in_another_frame(data, tmp_path, frame, epoch):
    near = SkyCoord(*healpy.pix2ang(256, PIXEL, lonlat=True), unit="deg").transform_to(frame).spherical
    data.phase(lon=near.lon.rad + 0.2, lat=near.lat.rad, cat_name="aside", phase_frame=frame, epoch=epoch)
    assert error(flux(written(data, tmp_path / "a.uvh5")), STOKES) < 1e-3


def test_a_drift_stays_one_in_memory_and_steerable_dishes_are_doubted(data, tmp_path):
    data.unproject_phase()
    data.telescope.mount_type = ["other"] * 5
    path = written(data, tmp_path / "a.uvh5")
    assert error(flux(read_visibilities(path), primary_beam="airy"), flux(path, primary_beam="airy")) < 1e-4
    data.telescope.mount_type = ["alt-az"] * 5
    with pytest.raises(UserWarning, match="can point elsewhere"):
        flux(written(data, tmp_path / "b.uvh5"), primary_beam="airy")
    with h5py.File(path, "r+") as file:
        file["Header/lst_array"][...] += 0.1
    with pytest.raises(UserWarning, match=r"sidereal times .* 137\d s"):
        flux(path)


@pytest.mark.parametrize("suffix", ["uvfits", "uvh5"])
@pytest.mark.parametrize("name", ["Région".encode("latin-1"), "Régio".encode()])
def test_names_are_text_in_any_encoding(data, tmp_path, suffix, name):
    data.telescope.name = "source"
    data.telescope.antenna_names = ["source", *"bcde"]
    path = written(data, tmp_path / f"a.{suffix}")
    path.write_bytes(path.read_bytes().replace(b"source", name))
    text = "Région" if name[2:3] == b"g" else "Régio"
    (vis,) = read_visibilities(path, field=text)
    assert vis.attrs["configuration"].attrs["name"] == vis.attrs["configuration"]["names"].values[0] == text


def test_an_older_pyuvdata_kept_its_conjugation_without_saying_so(data, tmp_path):
    older = written(data, tmp_path / "older.ms", flip_conj=False)
    with edit(older) as table:
        table.removekeyword("pyuvdata_flip_conj")
    np.testing.assert_allclose(flux(older), flux(written(data, tmp_path / "newer.ms")), atol=1e-5)


def test_what_a_visibility_knows_of_its_instrument_survives_as_text(data, tmp_path):
    """RASCIL's HDF5 holds `meta` as its repr."""
    turn_feeds(data, (90, 0))
    data.unproject_phase()
    (vis,) = read_visibilities(written(data, tmp_path / "drift.uvh5"))
    meta = vis.attrs["meta"]
    assert meta.keys() == {"FEED_ANGLES", "DRIFTING"}
    assert instrument_meta_in(str(meta | {"other": 1})) == meta
    assert instrument_meta_in("__import__('os').getcwd()") == {}


def test_runs_of_different_integration_times_add_up_to_one_run(data, tmp_path):
    paths = [written(data, tmp_path / "short.uvh5")]
    data.integration_time *= 5
    data.data_array *= 4
    paths.append(written(data, tmp_path / "long.uvh5"))
    for path in paths:
        continuum_imaging(path, spot("stokesI"), min_elevation=0).write(path.with_suffix(""))
    coadd_products([path.with_suffix("") for path in paths], tmp_path / "sum")
    at_once = continuum_imaging(paths, spot("stokesI"), min_elevation=0).dirty["pixels"].values
    assert error(read_image(tmp_path / "sum-dirty.fits")["pixels"].values, at_once) < 1e-5


def test_a_new_column_in_another_unit_than_the_data_draws_a_warning(data, tmp_path):
    data.vis_units = "K str"
    model = spot("stokesI")
    model["pixels"].values[:] = 1
    with pytest.warns(UserWarning, match="MODEL_DATA .* will be in Jy, and DATA is not"):
        predict_into(written(data, tmp_path / "kelvin.ms"), model)
