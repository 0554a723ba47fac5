"""Each odd form of MeasurementSet gives the image of a clean one, or a message that names the cause."""

import shutil
import stat

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import makearrcoldesc, makescacoldesc, maketabdesc, table

from builders import CENTRE, FLUX, FREQUENCY, SOURCES, change, column, edit, image, measurement_set, pixels
from rascil_hvox import invert_hvox, read_measurement_set, sum_invert_results
from reference import C, error, explicit_dirty, grid_lmn, lmn_about

GRID = "--size 32 --scale 0.005rad"
CELL = 0.005


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.fixture
def dirty(hvox, tmp_path):
    def make(path, options=""):
        printed = hvox("image", path, "--out", tmp_path / "x", GRID, "--overwrite --epsilon 1e-9", options)
        make.warnings = printed.err
        return pixels(tmp_path / "x-dirty.fits")

    return make


def true_dirty(path, weight=1.0, frequency=FREQUENCY):
    """IQUV of the simulated sky on a file's baselines, with weights per (row, channel)."""
    uvw = -(column(path, "UVW")[:, None] * frequency[:, None] / C)
    weight = np.broadcast_to(weight, uvw.shape[:2]).ravel()
    uvw = uvw.reshape(-1, 3)
    vis = FLUX @ np.exp(-2j * np.pi * (SOURCES - [0, 0, 1]) @ uvw.T)
    return (explicit_dirty(uvw, vis * weight, grid_lmn((32, 32), CELL)[0]) / weight.sum()).reshape(4, 1, 32, 32)


def same(found, expected):
    assert found.shape == expected.shape
    assert error(found, expected) < 2e-7  # The file holds complex64.


def scripted(path, frame="stokesIQUV", **options):
    results = [invert_hvox(vis, image(frame=frame), divide_by_n=False) for vis in read_measurement_set(path, **options)]
    return sum_invert_results(results)[0]["pixels"].values.swapaxes(0, 1)


def keep_rows(path, rows):
    with table(str(path), ack=False) as opened, opened.selectrows(rows) as chosen:
        chosen.copy(f"{path}.new", deep=True).close()
    shutil.rmtree(path)
    shutil.move(f"{path}.new", path)


def append(path, subtable, source=None):
    """Add to a table the rows of the same table in `source`."""
    with edit(path, subtable) as target, table(f"{source or path}/{subtable}".rstrip("/"), ack=False) as origin:
        origin.copyrows(target)


def add_spectrum(path):
    with edit(path) as opened:
        opened.addcols(maketabdesc(makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float")))


@pytest.mark.parametrize(
    ("correlations", "pol", "planes"),
    [
        ("XX XY YX YY", "IQUV", [0, 1, 2, 3]),
        ("XX YY XY YX", "IQUV", [0, 1, 2, 3]),
        ("YX YY XX XY", "IQUV", [0, 1, 2, 3]),
        ("RR RL LR LL", "IQUV", [0, 1, 2, 3]),
        ("LL LR RR RL", "IQUV", [0, 1, 2, 3]),
        ("YY XX", "IQ", [0, 1]),
        ("RR LL", "IV", [0, 3]),
        ("XY YX", "V", [3]),
        ("I", "I", [0]),
    ],
)
def test_correlations_in_any_order_and_number(tmp_path, dirty, correlations, pol, planes):
    path = measurement_set(tmp_path / "obs.ms", correlations=correlations.split())
    same(dirty(path, f"--pol {pol}"), true_dirty(path)[planes])
    if planes[0] == 0:
        same(scripted(path, "stokesI"), true_dirty(path)[:1])


def test_circular_feeds_follow_the_iau(tmp_path):
    data = column(
        measurement_set(
            tmp_path / "obs.ms", correlations=["RR", "RL", "LR", "LL"], flux=np.outer([10, 1, 2, 3], [0, 0, 1])
        ),
        "DATA",
    )
    np.testing.assert_allclose(data[0, 0], [13, 1 + 2j, 1 - 2j, 7])


def test_a_lone_parallel_hand_stands_for_stokes_i_with_a_warning(tmp_path, dirty, hvox):
    path = measurement_set(tmp_path / "obs.ms", correlations=["XX"])
    same(dirty(path), true_dirty(path)[:2].sum(axis=0, keepdims=True))
    assert "only correlation present is XX" in dirty.warnings
    hvox("image", path, "--out", tmp_path / "y", "--pol IQUV", fails="correlations present: XX")


def test_windows_of_different_shapes_in_shuffled_rows(tmp_path, ms, dirty):
    frequency = np.array([1.3e8, 1.2e8, 1.1e8])
    other = measurement_set(tmp_path / "other.ms", frequency=frequency, correlations=["YY", "XX"])
    expected = (4 * true_dirty(ms) + 3 * true_dirty(other, frequency=frequency))[:1] / 7
    for subtable in "SPECTRAL_WINDOW", "POLARIZATION":
        for _ in range(2):  # The second copy is a row that nothing uses.
            append(ms, subtable, other)
    change(other, "DATA_DESC_ID", lambda ids: ids + 1)
    for name in "SPECTRAL_WINDOW_ID", "POLARIZATION_ID":
        change(other, name, lambda ids: ids + 1, "DATA_DESCRIPTION")
    append(ms, "DATA_DESCRIPTION", other)
    append(ms, "", other)
    keep_rows(ms, np.random.default_rng(0).permutation(360))
    same(dirty(ms), expected)
    same(dirty(ms, "--chunk-samples 100"), expected)
    same(scripted(ms, "stokesI"), expected)


def test_fields(tmp_path, ms, dirty, hvox):
    expected = true_dirty(ms)[:1]
    other = measurement_set(tmp_path / "other.ms", centre=(0.3, -0.8))
    change(other, "NAME", lambda _: ["it's/a\"name"], "FIELD")
    append(ms, "FIELD", other)
    same(dirty(ms), expected)
    change(other, "FIELD_ID", lambda ids: ids + 1)
    append(ms, "", other)
    hvox("image", ms, "--out", tmp_path / "y", GRID, fails="choose with --field")
    hvox("image", ms, "--out", tmp_path / "y", GRID, "--field 7", fails="no data for field '7'")
    same(dirty(ms, "--field 0"), expected)
    same(dirty(ms, "--field it's/a\"name"), true_dirty(other)[:1])
    assert [vis.attrs["source"] for vis in read_measurement_set(ms)] == ["simulated", "it's/a\"name"]


def test_missing_baselines_swapped_antennas_and_autocorrelations(ms, dirty):
    keep_rows(ms, np.random.default_rng(0).permutation(180)[:150])
    expected = true_dirty(ms, np.c_[np.arange(150) > 0])
    swapped = np.arange(150) % 3 == 1
    first = column(ms, "ANTENNA1")
    second = column(ms, "ANTENNA2")
    second[0] = first[0]
    change(ms, "ANTENNA1", lambda _: np.where(swapped, second, first))
    change(ms, "ANTENNA2", lambda _: np.where(swapped, first, second))
    change(ms, "UVW", lambda uvw: np.where(swapped[:, None], -uvw, uvw))
    change(
        ms,
        "DATA",
        lambda data: (
            np.where(swapped[:, None, None], data[..., [0, 2, 1, 3]].conj(), data)
            + 1e6 * (first == second)[:, None, None]
        ),
    )
    same(dirty(ms, "--pol IQUV"), expected)
    same(scripted(ms), expected)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_weights_of_any_size_and_sign(ms, dirty, scale):
    weight = np.random.default_rng(0).uniform(-0.3, 1, (180, 4)).astype(np.float32)
    weight[:9] = 0
    change(ms, "WEIGHT", lambda _: weight * np.float32(scale))
    expected = true_dirty(ms, np.maximum(np.minimum(weight[:, :1], weight[:, 3:]), 0))[:1]
    same(dirty(ms), expected)
    briggs = dirty(ms, "--robust 0")
    change(ms, "WEIGHT", lambda _: weight)
    same(briggs, dirty(ms, "--robust 0"))


def test_weight_spectrum_with_empty_cells(ms, dirty):
    add_spectrum(ms)
    same(dirty(ms), true_dirty(ms)[:1])
    weight = np.ones((180, 4), np.float32)
    weight[50:] = np.random.default_rng(0).uniform(0, 5, (130, 4))
    with edit(ms) as opened:
        opened.putcol("WEIGHT_SPECTRUM", np.repeat(weight[50:, :, None], 4, axis=2), 50, 130)
    same(dirty(ms), true_dirty(ms, weight)[:1])
    same(scripted(ms), true_dirty(ms, weight))
    same(dirty(ms, "--weight-column WEIGHT"), true_dirty(ms)[:1])


@pytest.mark.parametrize("flagged", [True, False])
def test_flags_and_values_that_are_not_finite(ms, dirty, flagged):
    weight = np.ones((180, 4))
    weight[[3, 5]] = weight[7, 1] = weight[8, 2] = 0
    expected = true_dirty(ms, weight)[:1]
    uvw = column(ms, "UVW")
    data = column(ms, "DATA")
    flags = column(ms, "FLAG")
    uvw[5, 1] = np.nan
    data[3] = 1e9
    data[7, 1, 0] = np.nan
    data[8, 2, 3] = np.inf
    data[9, 0, 1] = np.nan
    flags[5] = flags[7, 1, 0] = flags[8, 2, 3] = flagged
    with edit(ms) as opened:
        for name, values in ("UVW", uvw), ("DATA", data), ("FLAG", flags), ("FLAG_ROW", np.arange(180) == 3):
            opened.putcol(name, values)
    same(dirty(ms), expected)
    assert ("dropped 6 unflagged samples" in dirty.warnings) != flagged
    with pytest.warns(UserWarning, match=f"flagged {1 if flagged else 19} values"):
        same(scripted(ms, "stokesI"), expected)


def test_a_cube_with_descending_channels_and_one_flagged(tmp_path, dirty):
    path = measurement_set(tmp_path / "obs.ms", frequency=FREQUENCY[::-1])
    change(path, "FLAG", lambda flags: flags | (np.arange(4) == 0)[:, None])
    cube = dirty(path, "--channels-out 4")
    assert "no unflagged data for plane 3" in dirty.warnings
    assert not cube[0, 3].any()
    for plane in range(3):
        same(cube[:, [plane]], true_dirty(path, frequency=FREQUENCY[[plane]])[:1])
    np.testing.assert_allclose(
        WCS(fits.getheader(tmp_path / "x-dirty.fits"), fix=False).spectral.pixel_to_world_values(range(4)), FREQUENCY
    )


def set_frame(path, frame, direction, per_row=False):
    with edit(path, "FIELD") as field:
        field.putcol("PHASE_DIR", np.reshape(direction, (1, 1, 2)))
        info = {"type": "direction", "Ref": frame}
        if per_row:
            field.addcols(maketabdesc(makescacoldesc("PhaseDir_Ref", 0)))
            field.putcell("PhaseDir_Ref", 0, 77)
            info = {
                "type": "direction",
                "VarRefCol": "PhaseDir_Ref",
                "TabRefTypes": ["J2000", frame],
                "TabRefCodes": np.array([0, 77], np.uint32),
            }
        field.putcolkeyword("PHASE_DIR", "MEASINFO", info)


def sky_position(path, x, y):
    return np.radians(WCS(fits.getheader(path), fix=False).celestial.pixel_to_world_values(x, y))


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize(("frame", "astropy_frame"), [("ICRS", "icrs"), ("B1950", "fk4"), ("GALACTIC", "galactic")])
def test_phase_centre_frames(tmp_path, ms, dirty, frame, astropy_frame, per_row):
    there = SkyCoord(*CENTRE, unit="rad").transform_to(astropy_frame).spherical
    set_frame(ms, frame, [there.lon.rad, there.lat.rad], per_row)
    same(dirty(ms), true_dirty(ms)[:1])
    np.testing.assert_allclose(sky_position(tmp_path / "x-dirty.fits", 16, 16), CENTRE, atol=1e-10)


def test_uvw_towards_galactic_north(ms, dirty):
    expected = true_dirty(ms)[:1]
    centre = SkyCoord(*CENTRE, unit="rad")
    angle = centre.position_angle(SkyCoord(0, 90, unit="deg", frame="galactic")).rad
    change(
        ms, "UVW", lambda uvw: uvw @ [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )
    with edit(ms) as opened:
        opened.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "GALACTIC"})
    same(dirty(ms), expected)


@pytest.mark.parametrize("centre", [(-2.0, 0.3), (0.0, 0.0), (1.0, np.pi / 2), (1.0, -np.pi / 2)])
def test_awkward_phase_centres(tmp_path, ms, dirty, hvox, centre):
    set_frame(ms, "J2000", centre)
    same(dirty(ms), true_dirty(ms)[:1])
    np.testing.assert_allclose(
        lmn_about(*sky_position(tmp_path / "x-dirty.fits", 10, 12), *centre), SOURCES[0], atol=1e-9
    )
    hvox("image", ms, "--out", tmp_path / "h", "--fov 10deg --nside 512")
    found = fits.getdata(tmp_path / "h-dirty.fits", 1)
    import healpy

    peak = np.radians(healpy.pix2ang(512, found["PIXEL"][found["I"].argmax()], lonlat=True))
    np.testing.assert_allclose(lmn_about(*peak, *centre), SOURCES[0], atol=0.003)


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("frame", ["AZELGEO", "SUN", "APP"])
def test_a_frame_that_cannot_be_honoured_is_refused_by_name(tmp_path, ms, hvox, frame, per_row):
    set_frame(ms, frame, CENTRE, per_row)
    hvox("image", ms, "--out", tmp_path / "x", fails=f"frame {frame}")


def test_a_read_only_file_with_an_awkward_name_is_not_touched(tmp_path, ms, dirty, monkeypatch):
    expected = true_dirty(ms)[:1]
    path = ms.rename(tmp_path / "mon obs é'; \".ms")
    files = sorted([path, *path.rglob("*")])
    for item in files:
        item.chmod(item.stat().st_mode & ~(stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))
    before = [item.read_bytes() for item in files if item.is_file()]
    same(dirty(path), expected)
    assert [item.read_bytes() for item in sorted(path.rglob("*")) if item.is_file()] == before
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.ms").symlink_to(path)
    same(dirty("link.ms/"), expected)


def test_what_is_missing_is_named_and_nothing_written(tmp_path, ms, hvox):
    def refused(path, options, message):
        hvox("image", path, "--out", tmp_path / "x", options, fails=message)
        assert [item.name for item in tmp_path.iterdir()] == ["obs.ms"]

    refused(tmp_path / "absent.ms", "", "no MeasurementSet")
    refused(tmp_path, "", "not a MeasurementSet")
    refused(ms / "FIELD", "", "no column UVW")
    refused(ms, "--data-column DATA;x", "no column DATA;x; its data columns are DATA")
    refused(ms, "--data-column UVW", "does not hold visibilities")
    refused(ms, "--channels-out 5", "4 distinct channel")
    refused(ms, "--min-uv 1e6", "uv limits")
    change(ms, "FLAG", lambda flags: flags | True)
    refused(ms, GRID, "every sample is flagged")
    (ms / "table.dat").write_bytes((ms / "table.dat").read_bytes()[:100])
    refused(ms, "", "cannot read")


@pytest.mark.parametrize("latitude", [np.pi / 2, -np.pi / 2])
def test_a_galactic_pole_with_galactic_uvw(tmp_path, ms, hvox, latitude):
    set_frame(ms, "GALACTIC", [0.7, latitude])
    with edit(ms) as opened:
        opened.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "GALACTIC"})
    hvox("image", ms, "--out", tmp_path / "x", "--size 128 --scale 0.001rad")
    y, x = np.unravel_index(pixels(tmp_path / "x-dirty.fits").argmax(), (128, 128))
    peak = SkyCoord(*sky_position(tmp_path / "x-dirty.fits", x, y), unit="rad").galactic
    np.testing.assert_allclose(lmn_about(peak.l.rad, peak.b.rad, 0.7, latitude), SOURCES[0], atol=0.003)


def test_no_signal_and_no_baselines_are_noticed(tmp_path, ms, dirty, hvox):
    change(ms, "DATA", lambda data: data * 0)
    assert not dirty(ms).any()
    assert "every unflagged visibility is zero" in dirty.warnings
    change(ms, "UVW", lambda uvw: uvw * 0)
    hvox("image", ms, "--out", tmp_path / "y", GRID, fails="no baseline")
