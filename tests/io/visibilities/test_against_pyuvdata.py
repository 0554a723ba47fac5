"""Files that pyuvdata writes, in their many kinds, and its beams."""

from unittest import mock

import h5py
import healpy
import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from astropy.io import fits
from astropy.time import Time

import rascil_hvox
from builders import column
from rascil_hvox import continuum_imaging, create_healpix_image, invert_hvox, machine, read_visibilities
from rascil_hvox.io.beamfits import read_beam_file
from reference import C, error, noise
from surveys import PLACE, Snapshot, ground_axes, pixel_vectors, scattered_array, write_snapshots

pyuvdata = pytest.importorskip("pyuvdata", reason="pyuvdata is not installed")
pytestmark = pytest.mark.filterwarnings("ignore")

TIMES = Time("2015-03-01T10:00:00").jd + np.array([0, 0.002, 0.004, 0.006])
SPOTS = create_healpix_image(
    64,
    pixels=healpy.ang2pix(64, np.linspace(40, 90, 30), np.linspace(-50, 0, 30), lonlat=True),
    polarisation_frame="stokesIQUV",
)


def drifting(first_antenna=0):
    """Two windows of random data and weights."""
    random = np.random.default_rng(0)
    numbers = first_antenna + np.array([1, 2, 5, 9, 10])
    telescope = pyuvdata.Telescope.new(
        name="test",
        instrument="test",
        location=PLACE,
        antenna_positions=dict(zip(numbers.tolist(), random.normal(0, 30, (5, 3)), strict=True)),
        feeds=["x", "y"],
        x_orientation="east",
        mount_type="fixed",
        update_from_known=False,
    )
    data = pyuvdata.UVData.new(
        freq_array=np.array([100e6, 101e6, 102e6, 130e6, 131e6, 132e6]),
        flex_spw_id_array=np.repeat([0, 1], 3),
        channel_width=1e6,
        polarization_array=np.array([-5, -6, -7, -8]),
        times=TIMES,
        telescope=telescope,
        do_blt_outer=True,
        antpairs=[(a, b) for a in numbers for b in numbers if a < b],
        empty=True,
    )
    data.data_array = np.rint(100 * noise(random, *data.data_array.shape))
    data.nsample_array = random.integers(1, 4, data.data_array.shape).astype(float)
    data.flag_array = random.random(data.data_array.shape) < 0.1
    return data


def phased(**options):
    """To two sources."""
    data = drifting(**options)
    for name, ra, rows in ("one", 1.1, data.time_array < TIMES[2]), ("two", 1.2, data.time_array >= TIMES[2]):
        data.phase(lon=ra, lat=-0.5, cat_name=name, select_mask=rows)
    return data


def expected(data):
    """Stokes I by pyuvdata's conventions: V = sum of I exp(+2 pi i uvw . (s - centre))."""
    weight = (data.nsample_array * ~data.flag_array)[..., :2].min(axis=2)
    vis = weight * data.data_array[..., :2].mean(axis=2)
    dirty = np.zeros(SPOTS.sizes["pixel"])
    directions = pixel_vectors(64, SPOTS["pixel"].values)
    for number, entry in data.phase_center_catalog.items():
        rows = data.phase_center_id_array == number
        ra, dec = entry["cat_lon"], entry["cat_lat"]
        centre = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        east = np.array([-np.sin(ra), np.cos(ra), 0])
        metres = data.uvw_array[rows] @ np.array([east, np.cross(centre, east), centre]) @ (directions - centre).T
        dirty += np.einsum("rc,rpc->p", vis[rows], np.exp(-2j * np.pi * metres[..., None] * data.freq_array / C)).real
    return dirty / weight.sum()


def dirty(path, **options):
    return continuum_imaging(path, SPOTS, **{"field": "all", "epsilon": 1e-8} | options).dirty["pixels"].values[0]


def with_bare_names(*args, parnames, make=fits.GroupData, **kwargs):
    """astropy 8 fails on the spaces with which pyuvdata pads them."""
    return make(*args, parnames=[name.strip() for name in parnames], **kwargs)


def write(data, path):
    if path.suffix == ".uvh5":
        data.write_uvh5(str(path))
    else:
        with mock.patch.object(fits, "GroupData", with_bare_names):
            data.write_uvfits(str(path))
    return path


@pytest.mark.parametrize("suffix", [".uvh5", ".uvfits"])
def test_several_sources_and_windows_and_choices_among_them(tmp_path, suffix):
    data = phased()
    path = write(data, tmp_path / f"a{suffix}")
    assert error(dirty(path, chunk_samples=50)[0], expected(data)) < 1e-5
    some = data.select(catalog_names=["two"], freq_chans=[4, 5], times=TIMES[3:], inplace=False)
    assert error(dirty(path, field="two", spw=1, channel_range=(1, 3), time_range=(3, 9))[0], expected(some)) < 1e-5
    intervals = continuum_imaging(path, SPOTS, field="all", intervals_out=2, epsilon=1e-8)
    assert (
        error(intervals[0].dirty["pixels"].values[0, 0], expected(data.select(times=TIMES[:2], inplace=False))) < 1e-5
    )
    assert len(read_visibilities(path)) == 4
    with pytest.raises(ValueError, match=r"\(one\), . \(two\): choose"):
        dirty(path, field=None)
    assert np.isfinite(dirty(path, primary_beam="cos:1")).any()


@pytest.fixture(scope="module")
def three_formats(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    data = phased()
    data.reorder_blts("baseline")
    data.write_ms(str(folder / "a.ms"))
    return folder / "a.ms", write(data, folder / "a.uvfits"), write(data, folder / "a.uvh5")


@pytest.mark.parametrize(
    ("choice", "shapes"),
    [
        ({"spw": 1}, [(2, 3)] * 2),
        ({"channel_range": (1, 9), "time_range": (1, 4)}, [(1, 2), (1, 2), (2, 2), (2, 2)]),
        ({"field": "two", "spw": [0], "channel_range": (0, 1), "time_range": (1, 3)}, [(1, 1)]),
    ],
)
def test_one_choice_gives_one_result_in_all_three_formats(three_formats, choice, shapes):
    ms, *others = three_formats
    wanted = read_visibilities(ms, **choice)
    assert [(vis.sizes["time"], vis.sizes["frequency"]) for vis in wanted] == shapes
    for path in others:
        for found, vis in zip(read_visibilities(path, **choice), wanted, strict=True):
            np.testing.assert_array_equal(found["frequency"], vis["frequency"])
            np.testing.assert_allclose(found["time"], vis["time"], rtol=0, atol=1e-2)
            for name in "uvw", "vis":
                assert error(found[name].values, vis[name].values) < 1e-6
        assert error(dirty(path, chunk_samples=25, **choice), dirty(ms, chunk_samples=25, **choice)) < 1e-5


@pytest.mark.parametrize("number", range(3))
def test_the_advice_for_a_file_that_does_not_fit_works(three_formats, number, monkeypatch):
    path = three_formats[number]
    monkeypatch.setattr(machine, "total_memory", lambda: 10_000)
    with pytest.raises(MemoryError, match="channel_range= or time_range="):
        read_visibilities(path)
    assert len(read_visibilities(path, channel_range=(0, 1), time_range=(0, 1))) == 2


def test_the_formats_agree_in_every_stokes_parameter_and_in_any_order_of_rows(tmp_path):
    data = phased()
    data.pol_convention = "sum"
    data.vis_units = "Jy"
    fits_image = dirty(write(data, tmp_path / "a.uvfits"))
    assert error(fits_image[0], 2 * expected(data)) < 1e-5
    data.reorder_blts("baseline")
    assert error(dirty(write(data, tmp_path / "a.uvh5"), chunk_samples=50), fits_image) < 1e-5


@pytest.mark.parametrize("is_driftscan", [False, True])
def test_a_drift_is_phased_as_pyuvdata_does(tmp_path, is_driftscan):
    data = drifting()
    if is_driftscan:
        data.phase(lon=0, lat=np.pi / 2, phase_frame="altaz", cat_type="driftscan", cat_name="up")
    path = write(data, tmp_path / "a.uvh5")
    data.phase_to_time(Time(np.median(TIMES), format="jd"))
    assert error(dirty(path)[0], expected(data)) < 2e-3


def test_integers_in_uvh5(tmp_path):
    data = phased()
    data.data_array = np.rint(data.data_array)
    data.write_uvh5(str(tmp_path / "a.uvh5"), data_write_dtype=np.dtype([("r", "<i4"), ("i", "<i4")]))
    assert error(dirty(tmp_path / "a.uvh5")[0], expected(data)) < 1e-7


@pytest.mark.parametrize("first_antenna", [0, 300])
def test_integers_and_baseline_numbers_in_uvfits(tmp_path, first_antenna):
    """The file is rewritten with 32-bit integers, and with BASELINE alone to name the antennas."""
    path = write(phased(first_antenna=first_antenna), tmp_path / "a.uvfits")
    with fits.open(path) as hdus:
        groups = hdus[0].data
        header = hdus[0].header.copy()
        start = hdus.fileinfo(1)["hdrLoc"]
        raw = np.asarray(groups.view(np.ndarray).tolist(), object)[:, :-1].astype(float)
        values = groups.data.reshape(len(groups), -1)
    names = [header[f"PTYPE{k + 1}"] for k in range(raw.shape[1])]
    if "BASELINE" not in names:  # pyuvdata leaves it out beyond 255 antennas.
        first = names.index("ANTENNA1")
        raw[:, first] = 2048 * raw[:, first] + raw[:, names.index("ANTENNA2")] + 65536
        header[f"PTYPE{first + 1}"] = "BASELINE"
    steps = np.where((raw == np.rint(raw)).all(axis=0), 1, abs(raw).max(axis=0) / 2e9 + 1e-300)
    for k, step in enumerate(steps, 1):
        header[f"PSCAL{k}"] = step
        header[f"PTYPE{k}"] = header[f"PTYPE{k}"].replace("ANTENNA", "OTHER")
    header.update(BITPIX=32, BSCALE=1e-5)
    stored = np.rint(np.hstack([raw / steps, values / 1e-5])).astype(">i4").tobytes()
    content = header.tostring().encode() + stored + bytes(-len(stored) % 2880) + path.read_bytes()[start:]
    (tmp_path / "b.uvfits").write_bytes(content)
    for ours, theirs in zip(*map(read_visibilities, (tmp_path / "b.uvfits", path)), strict=True):
        assert ours.attrs["configuration"]["names"].equals(theirs.attrs["configuration"]["names"])
        assert error(ours["vis"].values, theirs["vis"].values) < 1e-6
        assert (
            error(invert_hvox(ours, SPOTS)[0]["pixels"].values, invert_hvox(theirs, SPOTS)[0]["pixels"].values) < 1e-5
        )


def test_a_b1950_source_is_moved_and_its_baselines_turned(tmp_path):
    data = drifting()
    data.phase(lon=1.1, lat=-0.5, cat_name="one", phase_frame="fk4", epoch=1950)
    path = write(data, tmp_path / "a.uvfits")
    data.phase(lon=1.1, lat=-0.5, cat_name="two")
    assert error(dirty(path)[0], expected(data)) < 5e-3


def beam_power(beam, directions, snapshot, frequency):
    """(hand, direction), each with a peak of 1; by pyuvdata, at astropy's azimuths."""
    places = SkyCoord(*healpy.vec2ang(directions, lonlat=True), unit="deg")
    places = places.transform_to(AltAz(obstime=snapshot.time, location=PLACE))
    beam = beam.efield_to_power(calc_cross_pols=False, inplace=False)
    beam.data_array /= beam.data_array.max(axis=tuple(range(3, beam.data_array.ndim)), keepdims=True)
    is_up = places.alt.deg > (0 if beam.pixel_coordinate_system == "az_za" else 63)
    azimuth = (np.pi / 2 - places.az.rad[is_up]) % (2 * np.pi)
    power = np.zeros((2, len(directions)))
    if beam.pixel_coordinate_system == "healpix":  # pyuvdata interpolates only whole spheres.
        spheres = np.zeros((2, 12 * beam.nside**2))
        spheres[:, beam.pixel_array] = beam.data_array[0, :, 0].real
        power[:, is_up] = [healpy.get_interp_val(sphere, places.zen.rad[is_up], azimuth) for sphere in spheres]
        return power
    where = {"az_array": azimuth, "za_array": places.zen.rad[is_up], "freq_array": np.array([frequency])}
    power[:, is_up] = beam.interp(**where, freq_interp_kind="linear", check_azza_domain=False)[0][0, :, 0].real
    return power


@pytest.mark.parametrize(
    ("name", "frequency", "options"),
    [("azza", [100e6, 100.6e6], ""), ("healpix", [150e6], "--min-elevation 63deg")],
)
def test_the_global_sky_in_kelvin_through_heras_beam(shared, tmp_path, hvox, name, frequency, options):
    beam_path = shared / f"survey/beams/hera_efield_{name}.beamfits"
    with h5py.File(shared / "survey/skies/gsm_nside32.hdf5") as file:
        kelvin = file["data"][0, :, 0]
    healpy.write_map(tmp_path / "gsm.fits", kelvin, coord="C", column_units="K", dtype=float)
    array = scattered_array(5, 15)  # The map's own pixels resolve its fringes.
    snapshot = Snapshot.at(11, array)
    frequency = np.array(frequency)
    path = write_snapshots(tmp_path / "a.ms", array, [snapshot], frequency, [np.zeros((10, len(frequency)))])
    hvox("predict", path, "--model", tmp_path / "gsm.fits", "--primary-beam", beam_path, options)

    beam = pyuvdata.UVBeam.from_file(str(beam_path))
    directions = pixel_vectors(32, range(len(kelvin)))
    for channel, hertz in enumerate(frequency):
        janskys = kelvin * 2 * 1.380649e3 * (hertz / C) ** 2 * healpy.nside2pixarea(32)
        hands = snapshot.fringes(directions, hertz) @ (beam_power(beam, directions, snapshot, hertz) * janskys).T
        assert error(hands[:, 0], hands[:, 1]) > 0.03
        assert error(column(path, "MODEL_DATA")[:, channel], hands) < 0.005


def test_a_beam_file_images_each_hand_and_refuses_what_it_cannot_do(shared, tmp_path):
    beam = shared / "survey/beams/hera_efield_azza.beamfits"
    array = scattered_array(6, 20)
    snapshot = Snapshot.at(0, array)
    path = write_snapshots(tmp_path / "a.ms", array, [snapshot], np.array([1e8]), [np.zeros((15, 1))])
    sky = rascil_hvox.create_template(path, fov="40deg", nside=64)
    sky["pixels"].values[0, 0, 500] = 2
    rascil_hvox.predict_into(path, sky, "DATA", overwrite=True, primary_beam=beam)
    for pol in "I", "XX", "YY":
        template = rascil_hvox.create_template(path, fov="40deg", nside=64, pol=pol)
        result = continuum_imaging(path, template, primary_beam=beam, beam_cut=0)
        assert result.dirty["pixels"].values[0, 0, 500] == pytest.approx(2, rel=1e-4)
    with pytest.raises(ValueError, match="Q through a beamfits file would need its full Jones matrix"):
        continuum_imaging(path, rascil_hvox.create_template(path, fov="40deg", pol="IQ"), primary_beam=beam)
    with pytest.raises(ValueError, match="from 150 to 150 MHz, and the data are from 100"):
        continuum_imaging(path, sky, primary_beam=shared / "survey/beams/hera_efield_healpix.beamfits")


@pytest.mark.parametrize("spec", ["airy:14m", "gaussian:12deg@100MHz"])
def test_dishes_of_a_drift_scan_point_at_the_zenith_of_each_time(tmp_path, spec):
    data = drifting()
    data.time_array = TIMES[0] + 20 * (data.time_array - TIMES[0])  # An hour apart.
    data.set_lsts_from_time_array()
    data.flag_array[:] = False
    data.nsample_array[:] = 1
    path = write(data, tmp_path / "a.uvh5")
    zeniths = np.array([ground_axes(Time(time, format="jd"))[2] for time in np.unique(data.time_array)])
    template = create_healpix_image(1024, pixels=np.sort(healpy.vec2pix(1024, *zeniths.T)))
    weight = continuum_imaging(path, template, primary_beam=spec).weight["pixels"].values
    np.testing.assert_allclose(weight, data.Nbls * data.Nfreqs, rtol=0.01)


@pytest.mark.parametrize("suffix", [".uvh5", ".uvfits"])
def test_a_moving_source_is_refused_only_if_it_is_chosen(tmp_path, suffix):
    data = phased()
    path = write(data, tmp_path / f"a{suffix}")
    if suffix == ".uvh5":
        with h5py.File(path, "r+") as file:
            entry = file[f"Header/phase_center_catalog/{data.phase_center_id_array[0]}"]
            del entry["cat_type"]
            entry["cat_type"] = np.bytes_("ephem")
    else:
        with fits.open(path, mode="update") as hdus:
            hdus[0].header["RADESYS"] = "FK5"
            hdus["AIPS SU"].data["EPOCH"] = np.where(hdus["AIPS SU"].data["SOURCE"] == "one", -1, 2000)
    fixed = data.select(catalog_names=["two"], inplace=False)
    assert error(dirty(path, field="two")[0], expected(fixed)) < 1e-5
    with pytest.raises(ValueError, match=r"'one' (moves|has apparent)"):
        dirty(path)


def test_a_lower_sideband_descends_even_if_its_width_is_positive(tmp_path):
    """As casacore writes it."""
    path = write(phased(), tmp_path / "a.uvfits")
    with fits.open(path, mode="update") as hdus:
        hdus[0].header["CDELT4"] = -1e6
        hdus["AIPS FQ"].data["SIDEBAND"] = [[-1, 1]]
    lower, upper = (each["frequency"].values for each in read_visibilities(path, field="one"))
    assert sorted(lower) == [98e6, 99e6, 100e6]
    assert sorted(upper) == [130e6, 131e6, 132e6]


def test_a_table_of_flags_is_not_passed_over_in_silence(tmp_path):
    path = write(phased(), tmp_path / "a.uvfits")
    flags = fits.BinTableHDU.from_columns([fits.Column("SOURCE", "J", array=[0])], name="AIPS FG")
    fits.append(path, flags.data, flags.header)
    with pytest.warns(UserWarning, match="AIPS FG"):
        read_visibilities(path)


def test_feeds_that_are_named_east_and_north_say_how_they_lie(shared, tmp_path):
    with fits.open(shared / "survey/beams/hera_efield_azza.beamfits") as hdus:
        hdus[0].header.update(FEEDLIST="[n, e]", XORIENT="north")
        hdus.writeto(tmp_path / "named.beamfits")
    named = read_beam_file(tmp_path / "named.beamfits")
    original = read_beam_file(shared / "survey/beams/hera_efield_azza.beamfits")
    assert named.x_is_east
    np.testing.assert_array_equal(named.power["X"], original.power["Y"])
