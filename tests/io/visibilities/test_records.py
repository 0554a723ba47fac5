"""What a MeasurementSet records is honoured, refused by name, or warned of; and only the chosen data are imaged."""

import erfa
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from casacore.tables import table

from builders import CENTRE, FREQUENCY, change, column, edit, fatal_warnings, image, measurement_set, visibility
from rascil_hvox import continuum_imaging, create_template, predict_into, read_image, read_measurement_set
from reference import error


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms", noise=0.5)


def dirty(inputs, **options):
    return continuum_imaging(inputs, image(), epsilon=1e-9, **options).dirty["pixels"].values


def restate(path, subtable, name, unit, size):
    change(path, name, lambda values: values / size, subtable)
    with edit(path, subtable) as opened:
        opened.putcolkeyword(name, "QuantumUnits", [unit])


def test_units_are_honoured(ms):
    template = create_template(ms)
    wanted = continuum_imaging(ms, template).dirty
    restate(ms, "SPECTRAL_WINDOW", "CHAN_FREQ", "MHZ", 1e6)
    restate(ms, "SPECTRAL_WINDOW", "CHAN_WIDTH", "kHz", 1e3)
    restate(ms, "ANTENNA", "DISH_DIAMETER", "cm", 0.01)
    restate(ms, "FIELD", "PHASE_DIR", "arcmin", np.radians(1 / 60))
    restate(ms, "", "UVW", "km", 1e3)
    restate(ms, "", "TIME", "d", 86400)
    restate(ms, "", "DATA", "mJy", 1e-3)
    found = continuum_imaging(ms, create_template(ms)).dirty
    assert error(found["pixels"].values, wanted["pixels"].values) < 1e-5
    np.testing.assert_allclose(found["bandwidth"], wanted["bandwidth"])
    assert found.attrs["date_obs"][:21] == wanted.attrs["date_obs"][:21]


def test_a_unit_of_another_kind_is_refused(ms):
    restate(ms, "", "UVW", "lambda", 3)
    with pytest.raises(ValueError, match=r"column UVW .* 'lambda'"):
        dirty(ms)


def test_pyuvdatas_sum_convention_is_honoured_both_ways(ms):
    wanted = dirty(ms)
    change(ms, "DATA", lambda data: data / 2)
    with edit(ms) as opened:
        opened.putkeyword("pyuvdata_polconv", "sum")
    assert error(dirty(ms), wanted) < 1e-12
    assert error(dirty(read_measurement_set(ms)), wanted) < 1e-7
    model = image().assign_attrs(unit="Jy/pixel")
    model["pixels"].values[0, 0, 16, 16] = 3
    predict_into(ms, model)
    np.testing.assert_allclose(column(ms, "MODEL_DATA")[..., [0, 3]].sum(axis=-1), 3, rtol=1e-6)


def test_a_shift_by_chgcentre_is_refused(ms):
    with edit(ms, "FIELD") as fields:
        fields.putkeywords({"WSCLEAN_DL": 0.0, "WSCLEAN_DM": 0.06})
    with pytest.raises(ValueError, match="chgcentre"):
        read_measurement_set(ms)


def test_askaps_beam_offset_draws_a_warning(ms):
    with edit(ms, "OBSERVATION") as observation:
        observation.putcell("TELESCOPE_NAME", 0, "ASKAP")
    with fatal_warnings():
        read_measurement_set(ms)
    change(ms, "BEAM_OFFSET", lambda offsets: offsets + np.radians([0.6, -0.8]), "FEED")
    with pytest.warns(UserWarning, match="beam 0 1deg from"):
        read_measurement_set(ms)


def test_a_placeholder_diameter_draws_a_warning_only_if_it_is_used(ms):
    change(ms, "DISH_DIAMETER", np.ones_like, "ANTENNA")
    with pytest.warns(UserWarning, match="placeholder"):
        create_template(ms, nside=4)
    with fatal_warnings():
        create_template(ms, nside=4, fov=1)


def add_window(path, other):
    """Append another file's rows as a second window."""
    for subtable in "SPECTRAL_WINDOW", "POLARIZATION", "DATA_DESCRIPTION", "":
        if subtable == "DATA_DESCRIPTION":
            for name in "SPECTRAL_WINDOW_ID", "POLARIZATION_ID":
                change(other, name, np.ones_like, subtable)
            change(other, "DATA_DESC_ID", np.ones_like)
        with edit(path, subtable) as target, table(f"{other}/{subtable}".rstrip("/"), ack=False) as origin:
            origin.copyrows(target)


def test_a_window_of_autocorrelations_changes_nothing(tmp_path, ms):
    options = {"size": 8, "scale": 0.01, "pol": "IQ", "channels_out": 2}
    wanted = continuum_imaging(ms, create_template(ms, **options)).dirty
    radiometer = measurement_set(tmp_path / "other.ms", frequency=[1.8e11, 1.9e11], correlations=["XX"])
    change(radiometer, "ANTENNA2", lambda _: column(radiometer, "ANTENNA1"))
    add_window(ms, radiometer)
    found = continuum_imaging(ms, create_template(ms, **options)).dirty
    assert found.identical(wanted)
    inputs = [*read_measurement_set(ms, spw=0), visibility(frequency=[1.8e11], antennas=1)]
    in_memory = create_template(inputs, **options)
    np.testing.assert_array_equal(in_memory["frequency"], wanted["frequency"])
    predict_into(ms, found.assign_attrs(unit="Jy/pixel"))
    with table(str(ms), ack=False) as opened:
        assert opened.getcell("MODEL_DATA", 0).all(axis=0)[0]
        assert not opened.getcell("MODEL_DATA", 200).any()


def test_spw_chooses_windows(tmp_path, ms, hvox):
    other = measurement_set(tmp_path / "other.ms", frequency=[2e8, 2.1e8])
    wanted = dirty(other)
    add_window(ms, other)
    assert error(dirty(ms, spw=1), wanted) < 1e-12
    assert [vis.sizes["frequency"] for vis in read_measurement_set(ms, spw=[0])] == [4]
    assert [vis.sizes["frequency"] for vis in read_measurement_set(ms, channel_range=(2, 9))] == [2]
    hvox("image", ms, "--out", tmp_path / "x", "--spw 1 --spw 2", fails="--spw may be 0, 1")


@pytest.mark.parametrize("in_memory", [False, True])
def test_ranges_give_what_flags_would(ms, in_memory):
    inputs = read_measurement_set(ms) if in_memory else ms
    found = dirty(inputs, channel_range=(1, 3), time_range=(2, 99), chunk_samples=100)
    flags = np.ones((4, 45, 4, 4), bool)
    flags[2:, :, 1:3] = False
    change(ms, "FLAG", lambda _: flags.reshape(180, 4, 4))
    assert error(found, dirty(ms)) < 1e-8


def test_the_commands_ranges_set_the_planes_and_the_date(tmp_path, ms, hvox):
    hvox("image", ms, "--out", tmp_path / "x", "--size 8 --scale 1amin --channel-range 2 4 --time-range 3 4")
    found = read_image(tmp_path / "x-dirty.fits")
    assert found["frequency"] == FREQUENCY[2:].mean()
    seconds = (np.datetime64(found.attrs["date_obs"]) - np.datetime64("1858-11-17")) / np.timedelta64(1, "s")
    assert seconds == pytest.approx(column(ms, "TIME").max(), abs=2e-3)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--channel-range 3 3", "--channel-range takes"),
        ("--time-range -1 3", "--time-range takes"),
        ("--channel-range 4 9", "none of the 4 channels"),
        ("--time-range 4 9", "none of the 4 times"),
    ],
)
def test_an_empty_range_is_refused(tmp_path, ms, hvox, option, message):
    hvox("image", ms, "--out", tmp_path / "x", option, fails=message)


def test_a_simulated_files_uvw_follow_from_its_antennas_and_times(ms):
    """By the hour angle and declination of date, which share no code with the simulation's matrices."""
    days = column(ms, "TIME") / 86400
    of_date = SkyCoord(*CENTRE, unit="rad", frame="fk5").transform_to(
        SkyCoord(0, 0, unit="rad", frame="fk5", equinox="J2023.15").frame, merge_attributes=False
    )
    hour = erfa.gmst82(erfa.DJM0, days) - of_date.ra.rad
    dec = of_date.dec.rad
    towards = np.column_stack(
        [np.cos(dec) * np.cos(hour), -np.cos(dec) * np.sin(hour), np.full_like(hour, np.sin(dec))]
    )
    positions = column(ms, "POSITION", "ANTENNA")
    baselines = positions[column(ms, "ANTENNA2")] - positions[column(ms, "ANTENNA1")]
    uvw = column(ms, "UVW")
    assert error(uvw[:, 2], (baselines * towards).sum(axis=1)) < 3e-4  # Nutation is left out.
    assert error(uvw[:, 0], baselines[:, 0] * np.sin(hour) + baselines[:, 1] * np.cos(hour)) < 3e-3  # North precesses.
    site = EarthLocation.from_geocentric(*positions.mean(axis=0), "m")
    local_hours = (np.degrees(hour[::45]) + site.lon.deg + 180) % 360 / 15 - 12
    np.testing.assert_allclose(local_hours, [-2, -1, 0.5, 2], atol=1e-3)
    assert column(ms, "ANTENNA_ID", "FEED").tolist() == list(range(10))
