"""What a MeasurementSet's subtables and keywords say of its antennas, its clock and its names."""

import shutil

import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time

from builders import CENTRE, change, column, edit, fatal_warnings, image, measurement_set
from rascil_hvox import continuum_imaging, create_template, predict_into, read_visibilities
from reference import C, error


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


def dirty(inputs, frame="stokesI", **options):
    with fatal_warnings():
        return continuum_imaging(inputs, image((4, 4), cell=1e-3, frame=frame), **options).dirty["pixels"].values


def name_mounts(ms, mount):
    change(ms, "MOUNT", lambda mounts: [mount] * len(mounts), "ANTENNA")


def test_a_mount_in_capitals_may_be_steered(ms):
    wanted = dirty(ms, primary_beam="airy")
    name_mounts(ms, "FIXED")
    with pytest.raises(UserWarning, match="calls some mounts fixed"):
        dirty(ms, primary_beam="airy")
    change(ms, "TELESCOPE_NAME", lambda _: ["OSKAR 2.8"], "OBSERVATION")
    assert error(dirty(ms, primary_beam="airy"), wanted) < 1e-12
    change(ms, "DISH_DIAMETER", np.ones_like, "ANTENNA")
    with pytest.raises(UserWarning, match="often a placeholder"):
        dirty(ms, primary_beam="airy")


def test_meerkats_feed_angles_draw_a_warning_for_polarisation(ms):
    change(ms, "RECEPTOR_ANGLE", lambda angles: np.full_like(angles, -np.pi / 2), "FEED")
    dirty(ms)
    with pytest.raises(UserWarning, match="parang"):
        dirty(ms, "stokesIQ")


def test_an_older_pyuvdata_says_in_a_keyword_where_x_lies(ms):
    wanted = dirty(ms, "stokesIQUV")
    change(ms, "DATA", lambda data: data[..., ::-1].copy())
    name_mounts(ms, "")
    with edit(ms) as table:
        table.putkeyword("pyuvdata_xorient", "east")
    assert error(dirty(ms, "stokesIQUV"), wanted) < 1e-6


@pytest.mark.parametrize("frame", ["J2000", "AZELGEO"])
def test_dishes_that_point_away_from_their_field_draw_a_warning(ms, frame):
    times = np.unique(column(ms, "TIME"))
    place = EarthLocation(*column(ms, "POSITION", "ANTENNA").mean(axis=0), "m")
    seen = SkyCoord(*CENTRE, unit="rad").transform_to(AltAz(obstime=Time(times / 86400, format="mjd"), location=place))
    directions = np.tile(CENTRE, (4, 1)) if frame == "J2000" else np.column_stack([seen.az.rad, seen.alt.rad])
    with edit(ms, "POINTING") as table:
        table.addrows(12)  # Most are of other fields, at times that the file does not have.
        table.putcolkeyword("DIRECTION", "MEASINFO", {"type": "direction", "Ref": frame})
        table.putcol("TIME", np.r_[times, times + 100, times - 100])
        table.putcol("DIRECTION", np.r_[directions, directions - 0.5, directions - 0.5][:, None])
        table.putcol("TRACKING", np.ones(12, bool))
    dirty(ms, primary_beam="airy")
    change(ms, "DIRECTION", lambda stated: stated + np.radians([0, 2]), "POINTING")
    dirty(ms)
    with pytest.raises(UserWarning, match=r"POINTING table puts the dishes (2|1\.99)"):
        dirty(ms, primary_beam="airy")


def test_a_feed_off_the_axis_draws_a_warning(ms):
    change(ms, "BEAM_OFFSET", lambda offsets: offsets + np.radians([0.6, 0.8]), "FEED")
    with pytest.raises(UserWarning, match="1deg off"):
        dirty(ms, primary_beam="airy")


def test_a_visibility_keeps_the_pointing(ms):
    change(ms, "DELAY_DIR", lambda stated: stated + 0.03, "FIELD")
    assert error(dirty(read_visibilities(ms), primary_beam="airy"), dirty(ms, primary_beam="airy")) < 1e-4


def test_only_beams_need_the_tables_of_antennas(ms):
    wanted = dirty(ms)
    for subtable in "ANTENNA", "FEED", "POINTING":
        shutil.rmtree(ms / subtable)
    assert error(dirty(ms), wanted) < 1e-12
    with pytest.raises(ValueError, match=r"obs\.ms have no positions"):
        dirty(ms, primary_beam="cos:2")


def test_only_antennas_with_data_set_the_field(ms):
    with edit(ms, "ANTENNA") as table:
        table.addrows(20)
        table.putcol("DISH_DIAMETER", np.full(20, 100.0), 10, 20)
    assert create_template(ms, nside=64).sizes == create_template(ms, nside=64, fov=2 * C / 1e8 / 30).sizes


@pytest.mark.parametrize("stretch", [1, 100])
def test_without_a_diameter_a_field_is_chosen(ms, stretch):
    change(ms, "DISH_DIAMETER", np.zeros_like, "ANTENNA")
    change(ms, "UVW", lambda uvw: uvw * stretch)
    fov = min(512 * C / 1.06e8 / np.linalg.norm(column(ms, "UVW"), axis=1).max(), np.pi)
    with pytest.warns(UserWarning, match="no dish diameter, so a field of .* is chosen"):
        assert create_template(ms, nside=64).sizes == create_template(ms, nside=64, fov=fov).sizes


@pytest.mark.parametrize("scale", ["tai", "tt"])
def test_times_become_utc(ms, scale):
    (before,) = read_visibilities(ms)
    change(ms, "TIME", lambda times: getattr(Time(times / 86400, format="mjd"), scale).mjd * 86400)
    with edit(ms) as table:
        table.putcolkeyword("TIME", "MEASINFO", {"type": "epoch", "Ref": scale.upper()})
    np.testing.assert_allclose(read_visibilities(ms)[0]["time"], before["time"], rtol=0, atol=1e-3)


def test_a_column_in_kelvin_is_written_as_it_is_read(ms):
    model = image().assign_attrs(unit="Jy/pixel")
    model["pixels"].values[0, 0, 16, 16] = 3
    with edit(ms) as table:
        table.putcolkeyword("DATA", "QuantumUnits", "mK str")
    predict_into(ms, model, "DATA", overwrite=True)
    assert column(ms, "DATA")[0, 0, 0] == pytest.approx(3e3 / (2 * 1380.649 * (1e8 / C) ** 2), rel=1e-4)
    assert dirty(ms)[0, 0, 2, 2] == pytest.approx(3, rel=1e-4)
    with edit(ms) as table:
        table.putcolkeyword("DATA", "QuantumUnits", "mK")
    with pytest.raises(UserWarning, match="in mK, which is taken for Jy"):
        dirty(ms)


def test_names_in_latin_1_are_text(ms):
    for subtable, old in ("FIELD", b"simulated"), ("OBSERVATION", b"simulated"), ("ANTENNA", b"S000"):
        for path in (ms / subtable).glob("table.f*"):
            path.write_bytes(path.read_bytes().replace(old, b"\xe9" + old[1:]))
    (vis,) = read_visibilities(ms, field="éimulated")
    assert vis.attrs["configuration"].attrs["name"] == "éimulated"
    assert vis.attrs["configuration"]["names"].values[0] == "é000"


@pytest.mark.parametrize(
    ("subtable", "name", "value"),
    [("", "DATA_DESC_ID", 3), ("POLARIZATION", "CORR_TYPE", 10), ("DATA_DESCRIPTION", "POLARIZATION_ID", 3)],
)
def test_an_error_names_the_file(ms, subtable, name, value):
    change(ms, name, lambda values: np.full_like(values, value), subtable)
    for read in dirty, read_visibilities:
        with pytest.raises(ValueError, match=r"obs\.ms"):
            read(ms)
