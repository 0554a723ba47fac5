"""Arguments, refusals, and outputs that appear whole or not at all."""

import errno
import os
import re
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import healpy
import numpy as np
import pytest
from astropy.io import fits
from casacore.tables import addImagingColumns, makearrcoldesc, maketabdesc, table

from builders import CENTRE, change, column, edit, image, measurement_set
from rascil_hvox import create_healpix_image, read_image, write_image
from rascil_hvox.angles import parse_angle
from rascil_hvox.cli import console
from rascil_hvox.diffuse_simulation import StationDay
from rascil_hvox.io.images import hdus
from reference import C, error, explicit_vis, healpix_lmn, lmn_about

GRID = "--size 32 --scale 0.005rad"


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.fixture
def model(tmp_path):
    """2 Jy at the phase centre."""
    sky = image().assign_attrs(unit="Jy/pixel")
    sky["pixels"].values[0, 0, 16, 16] = 2
    write_image(sky, tmp_path / "model.fits")
    return tmp_path / "model.fits"


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def columns(path):
    with table(str(path), ack=False) as opened:
        return {name: opened.getcol(name) for name in opened.colnames() if opened.iscelldefined(name, 0)}


@pytest.mark.parametrize(
    "text", ["0.5deg", "30arcmin", "30amin", "1800arcsec", "1.8e3 asec", "30'", ".5 DEG", "1800000mas"]
)
def test_spellings_of_angles(text):
    assert parse_angle(text) == pytest.approx(np.radians(0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--fov 30", "not an angle with a unit"),
        ("--scale 4parsec", "not an angle"),
        ("--fov 400deg", "at most 360deg"),
        ("--nside 0", "positive"),
        ("--mesh sin --nside 8", "--nside is for --mesh healpix"),
        ("--mesh healpix --size 8", "--size is for --mesh sin"),
        ("--size 8 --scale 1deg --fov 3deg", "either"),
        ("--mesh sin --fov 200deg", "at most --fov 180deg"),
        ("--nside 12 --order nested", "power of two"),
        ("--epsilon 1", "epsilon must be"),
        ("--weight natural --robust 0", "--robust is for"),
        ("--threshold bright", "10mJy"),
        ("--niter 1 --gain 3", "gain"),
        ("--nside 1048576 --fov 30deg", "224,789,701,213 pixels"),
        ("--size 900000 --scale 1asec", "810,000,000,000 pixels needs about"),
        ("--niter 1 --mask absent.fits", "no file"),
        ("--threshold 1", "needs --niter"),
        ("--out folder/", "not a folder"),
    ],
)
def test_bad_arguments_are_refused_in_a_line(tmp_path, ms, hvox, options, message):
    hvox("image", ms, "--out", tmp_path / "x", options, fails=message)
    assert names(tmp_path) == ["obs.ms"]


def test_defaults_resolve_the_beam_and_a_coarse_mesh_draws_a_warning(tmp_path, ms, hvox):
    for k, mesh in enumerate(["", "--mesh sin", "--size 40", "--size 64 --fov 10deg"]):
        assert not hvox("image", ms, "--out", tmp_path / f"x{k}", mesh).err
    default = read_image(tmp_path / "x0-psf.fits")
    assert [default.attrs[key] for key in ("frame", "order", "unit")] == ["icrs", "ring", "Jy/beam"]
    assert 0.95 < default["pixels"].values.max() <= 1
    assert "too coarse for the beam" in hvox("image", ms, "--out", tmp_path / "y", "--nside 32").err


def test_outputs_are_replaced_only_when_asked_and_checked_first(tmp_path, ms, hvox):
    (tmp_path / "x-psf.fits").write_text("mine")
    hvox("image", tmp_path / "absent.ms", "--out", tmp_path / "x", fails="pass --overwrite")
    hvox("image", tmp_path / "absent.ms", "--out", tmp_path / "no" / "x", fails="there is no folder")
    assert (tmp_path / "x-psf.fits").read_text() == "mine"
    hvox("image", ms, "--out", tmp_path / "x", GRID, "--overwrite")
    assert fits.getdata(tmp_path / "x-psf.fits").max() == pytest.approx(1)
    hvox("show", tmp_path / "x-psf.fits", "--out", tmp_path / "x-dirty.fits", fails="pass --overwrite")


@pytest.mark.parametrize(
    ("fault", "message"),
    [(OSError(errno.ENOSPC, "No space left on device"), "No space left"), (KeyboardInterrupt(), "interrupted")],
)
def test_a_failure_while_writing_leaves_the_old_outputs(tmp_path, ms, hvox, monkeypatch, fault, message):
    (tmp_path / "x-dirty.fits").write_text("mine")
    write, written = hdus.write_hdus, []

    def fail_on_the_second(content, file):
        write(content, file)
        written.append(file)
        if len(written) == 2:
            raise fault

    monkeypatch.setattr(hdus, "write_hdus", fail_on_the_second)
    hvox("image", ms, "--out", tmp_path / "x", GRID, "--overwrite", fails=message)
    assert names(tmp_path) == ["obs.ms", "x-dirty.fits"]
    assert (tmp_path / "x-dirty.fits").read_text() == "mine"


def test_long_runs_report_progress(tmp_path, ms, hvox, monkeypatch):
    monkeypatch.setattr(console.Ticker.__init__, "__defaults__", (0.0,))
    assert re.search(r"imaging: \d+%", hvox("image", ms, "--out", tmp_path / "x", GRID, "--chunk-samples 200").out)
    assert not hvox("image", ms, "--out", tmp_path / "y", GRID, "--chunk-samples 200 --quiet").out


def test_the_demo_runs_off_the_network(tmp_path, hvox, monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("a socket was opened"))
    monkeypatch.chdir(tmp_path)
    # A shorter day saves time. The tutorial's test maps the whole one.
    monkeypatch.setattr("rascil_hvox.demo.STATION", StationDay(snapshots=4, sky_nside=32))
    printed = hvox("demo")
    assert not printed.err
    assert float(re.search(r"direct sum: (\S+)", printed.out)[1]) < 1e-5
    kelvins = re.search(r"averages (\S+) K: (\S+) K in the mean, and (\S+) K rms", printed.out).groups()
    true_mean, error_of_mean, rms = map(float, kelvins)
    assert abs(error_of_mean) < rms < 0.005 * true_mean
    written = set(names(tmp_path / "hvox-demo"))
    assert {"demo.ms", "demo-image.fits", "demo-image.png", "demo-components.ecsv"} <= written
    assert {"station.ms", "station-image.fits", "station-image.png", "station-truth.fits"} <= written
    hvox("demo", fails="--overwrite")
    hvox("show http://127.0.0.1/map.fits --out map.png", fails="there is no file")


@pytest.mark.parametrize("name", ["station.ms", "station-truth.fits", "station-image.fits", "station-image.png"])
def test_the_demo_refuses_to_replace_a_file_before_it_starts(tmp_path, hvox, name):
    (tmp_path / name).touch()
    hvox("demo --out", tmp_path, fails="--overwrite")
    assert set(names(tmp_path)) == {name}


def test_predict_a_dense_healpix_model_with_blanks(tmp_path, ms, hvox):
    sky = create_healpix_image(16, frame="galactic", order="nested")
    sky["pixels"].values[:] = np.random.default_rng(0).normal(size=3072)
    sky["pixels"].values[..., :99] = np.nan
    write_image(sky, tmp_path / "sky.fits")
    hvox("predict", ms, "--model", tmp_path / "sky.fits")
    uvw = -(column(ms, "UVW")[:, None] * column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW").T / C).reshape(-1, 3)
    exact = explicit_vis(uvw, np.nan_to_num(sky["pixels"].values[0, 0]), healpix_lmn(sky, *CENTRE))
    assert error(column(ms, "MODEL_DATA").reshape(-1, 4), np.outer(exact, [1, 0, 0, 1])) < 1e-5


def test_predict_guesses_neither_unit_nor_frame(tmp_path, ms, hvox):
    healpy.write_map(tmp_path / "sky.fits", np.ones((2, 12)), column_names=["A", "B"], dtype=float)
    command = "predict", ms, "--model", tmp_path / "sky.fits"
    hvox(*command, fails="--frame")
    hvox(*command, "--frame icrs", fails="--model-unit")
    hvox(*command, "--frame icrs --model-unit Jy/pixel", fails="--model-column")
    hvox("image", ms, "--out", tmp_path / "x", GRID)
    hvox("predict", ms, "--model", tmp_path / "x-dirty.fits", fails="is in Jy/beam")
    assert "MODEL_DATA" not in columns(ms)
    hvox(*command, "--frame icrs --model-unit Jy/pixel --model-column B")
    assert abs(column(ms, "MODEL_DATA")).max() > 1


def test_predict_replaces_data_only_when_told_and_other_fields_never(ms, model, hvox):
    addImagingColumns(str(ms), ack=False)
    with edit(ms, "FIELD") as fields:
        fields.copyrows(fields)
    change(ms, "FIELD_ID", lambda ids: np.arange(len(ids)) % 2)
    before = column(ms, "DATA")
    hvox("predict", ms, "--model", model, "--column DATA", fails="--overwrite")
    hvox("predict", ms, "--model", model, "--column UVW --overwrite", fails="does not hold visibilities")
    hvox("predict", ms, "--model", model, "--column A;B", fails="letters, digits")
    hvox("predict", ms, "--model", model)
    np.testing.assert_array_equal(column(ms, "DATA"), before)
    np.testing.assert_allclose(column(ms, "MODEL_DATA"), np.broadcast_to([2, 0, 0, 2], before.shape), atol=1e-6)
    hvox("predict", ms, "--model", model, "--column DATA --overwrite --field 1")
    np.testing.assert_array_equal(column(ms, "DATA")[::2], before[::2])
    np.testing.assert_array_equal(column(ms, "DATA")[1::2], column(ms, "MODEL_DATA")[1::2])


@pytest.mark.parametrize(
    "name", ["ovro_lwa", "lofar_core", "lofar_3c48", "lofar_bda", "paper", "meerkat", "wsrt", "vla"]
)
def test_predict_replaces_a_column_of_real_files(unpack, model, hvox, name):
    path = unpack(name)
    hvox("predict", path, "--model", model)
    hvox("predict", path, "--model", model, "--column DATA --overwrite")
    with table(str(path), ack=False) as opened:
        for row in 0, opened.nrows() // 3, opened.nrows() - 2:
            np.testing.assert_array_equal(opened.getcell("DATA", row), opened.getcell("MODEL_DATA", row))
            np.testing.assert_allclose(opened.getcell("DATA", row), cell_of_the_model(path, opened, row), atol=2e-5)


def cell_of_the_model(path, opened, row):
    """What a row should hold for 2 Jy at CENTRE, from the file's own subtables."""

    def cell(subtable, name, index):
        with table(f"{path}/{subtable}", ack=False) as described:
            return described.getcell(name, index)

    description = opened.getcell("DATA_DESC_ID", row)
    frequency = cell("SPECTRAL_WINDOW", "CHAN_FREQ", cell("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID", description))
    codes = cell("POLARIZATION", "CORR_TYPE", cell("DATA_DESCRIPTION", "POLARIZATION_ID", description))
    lmn = lmn_about(*CENTRE, *cell("FIELD", "PHASE_DIR", opened.getcell("FIELD_ID", row))[0])
    uvw = -opened.getcell("UVW", row) * frequency[:, None] / C
    is_parallel_hand = np.isin(codes, [5, 8, 9, 12])
    return np.outer(explicit_vis(uvw, np.array([2.0]), lmn[None]), is_parallel_hand)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_predict_leaves_the_columns_as_they_were(ms, model, hvox, number):
    hvox("predict", ms, "--model", model)
    change(ms, "MODEL_DATA", lambda data: data + 5)
    before = columns(ms)
    script = f"""
import os, signal, sys
from rascil_hvox.cli import console, main
from rascil_hvox.pipeline import predict

# A shell starts a background job with SIGINT ignored, and its children inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
predict.CHUNK_SAMPLES = 100
console.Ticker.__call__ = lambda *_: os.kill(os.getpid(), {int(number)})
sys.exit(main.main())
"""
    run = subprocess.run(
        [sys.executable, "-c", script, "predict", ms, "--model", model], capture_output=True, text=True, env=os.environ
    )
    assert (run.returncode, run.stderr) == (
        (-9, "") if number == signal.SIGKILL else (130, "rascil-hvox: interrupted\n")
    )
    after = columns(ms)
    np.testing.assert_equal({name: after[name] for name in before} if number == signal.SIGKILL else after, before)
    hvox("predict", ms, "--model", model)
    assert columns(ms).keys() == before.keys()


def test_predict_keeps_other_fields_cell_by_cell_and_in_their_precision(ms, model, hvox):
    with edit(ms, "FIELD") as fields:
        fields.copyrows(fields)
    change(ms, "FIELD_ID", lambda ids: np.arange(len(ids)) // 90)
    with edit(ms) as opened:
        opened.addcols(maketabdesc(makearrcoldesc("MODEL_DATA", 0j, ndim=2, valuetype="dcomplex")))
        opened.putcol("MODEL_DATA", np.full((89, 4, 4), np.pi + 0j), 91, 89)
    for name in "MODEL_DATA", "CORRECTED_DATA":
        hvox("predict", ms, "--model", model, "--field 0 --column", name)
    assert (column(ms, "MODEL_DATA")[91:] == np.pi).all()
    np.testing.assert_array_equal(column(ms, "CORRECTED_DATA")[90:], column(ms, "DATA")[90:])


def test_predict_refuses_first_what_it_could_not_finish_safely(tmp_path, ms, model, hvox):
    before = columns(ms).keys()
    for name in "WEIGHT_SPECTRUM", "data":
        hvox("predict", ms, "--model", model, "--column", name, fails="mistaken for")
    write_image(image().assign_attrs(unit="Jy/pixel").where(False), tmp_path / "blank.fits")
    hvox("predict", ms, "--model", tmp_path / "blank.fits", "--column NEW", fails="every pixel of the model is blank")
    assert columns(ms).keys() == before


def test_likely_slips_draw_a_word(tmp_path, ms, hvox):
    hvox("image", ms, ms, "--out", tmp_path / "x", fails="given twice")
    far = measurement_set(tmp_path / "far.ms", centre=(1.0, -0.5), frequency=[1e8, 3e8])
    assert "does not reach them" in hvox("image", ms, far, "--out", tmp_path / "x", GRID).err
    assert "unevenly spaced" in hvox("image", ms, far, "--out", tmp_path / "y", GRID, "--channels-out 5").err
    healpy.write_map(tmp_path / "mask.fits", np.ones(12), dtype=float)
    cleaning = "image", ms, "--out", tmp_path / "z", GRID, "--niter 5 --mask", tmp_path / "mask.fits"
    hvox(*cleaning, fails="--mask-frame")
    hvox(*cleaning, "--mask-frame galactic")
    assert "left from an earlier run" in hvox("image", ms, "--out", tmp_path / "z", GRID, "--overwrite").err


def test_a_long_run_soon_says_how_long_it_will_take(monkeypatch, caplog):
    clock = iter([0, 30, 31, 40])  # Half a minute of compiling comes before the first step.
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    ticker = console.Ticker()
    with caplog.at_level("INFO", "rascil_hvox"):
        for fraction in 0.001, 0.002, 0.011:
            ticker("imaging", fraction)
    assert caplog.messages[0] == "imaging: 0%, about 17 min left in this pass (31 s into the run)"


def test_an_image_too_large_or_too_fine_names_the_option_that_helps(tmp_path, ms, hvox):
    hvox(
        "image", ms, "--out", tmp_path / "x", "--nside 100000000", fails="a smaller --fov, coarser pixels with --nside"
    )
    assert "--mesh sin" in hvox("image", ms, "--out", tmp_path / "x", "--nside 16384 --fov 0.1deg").err


def test_products_that_the_disk_cannot_hold_are_refused_before_the_work(tmp_path, ms, hvox, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=20000))
    assert "weights" not in hvox("image", ms, "--out", tmp_path / "x", GRID, "--niter 1", fails="of disk").out
    hvox("image", ms, "--out", tmp_path / "x", GRID)


def test_wscleans_spelling_of_briggs_weights_is_answered_with_ours(hvox):
    hvox("image obs.ms --out x --weight briggs 0", fails="--robust (see rascil-hvox image --help)")
