"""Absurd counts, long series, and names that the console cannot show."""

import io
import sys

import pytest

from builders import edit, image, measurement_set
from rascil_hvox import write_image
from rascil_hvox.cli import image as image_command
from rascil_hvox.cli.main import main
from rascil_hvox.imaging.beams import beam
from rascil_hvox.io.visibilities.file_input import FilePart
from rascil_hvox.messages import log

GRID = "--size 32 --scale 0.005rad"


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    path = measurement_set(tmp_path_factory.mktemp("limits") / "obs.ms")
    with edit(path, "FIELD") as fields:
        fields.putcell("NAME", 0, "η Car")
    return path


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--intervals-out", "the data have 4"),
        ("--channels-out", "4 distinct channel"),
        ("--workers", "more processes than fit"),
        ("--size", "a smaller --size"),
        ("--nside", "from 1 to 2**29"),
        ("--niter 1 --join-channels --fit-spectral-pol", "needs as many planes"),
    ],
)
def test_an_absurd_count_is_refused_before_the_data_are_read(tmp_path, ms, hvox, monkeypatch, option, message):
    monkeypatch.setattr(FilePart, "chunks", lambda _: pytest.fail("the data were read"))
    monkeypatch.setattr("distributed.LocalCluster", lambda **_: pytest.fail("workers were started"))
    name = image_command.interval_prefix
    monkeypatch.setattr(
        image_command, "interval_prefix", lambda out, k: name(out, k) if k < 4 else pytest.fail("named")
    )
    hvox("image", ms, "--out", tmp_path / "x", option, 10**12, fails=message)


def test_a_limit_may_be_any_number(tmp_path, ms, hvox):
    assert not hvox("image", ms, "--out", tmp_path / "x", GRID, "--threads", 10**12, "--chunk-samples", 10**30).err


def test_a_series_is_checked_first_and_what_it_leaves_is_told(tmp_path, ms, hvox):
    for name in "x-t0001-psf.fits", "x-t00010-psf.fits", "x-t10000-psf.fits", "x-target.fits":
        (tmp_path / name).write_text("mine")
    command = "image", ms, "--out", tmp_path / "x", GRID, "--intervals-out 2"
    assert "weights" not in hvox(*command, fails="x-t0001-psf.fits exists").out
    assert "x-t00010-psf.fits, and 1 more" in hvox(*command, "--overwrite").err


def test_a_series_does_not_load_its_beam_for_each_interval(tmp_path, ms, hvox, monkeypatch):
    loads = []
    load = beam.pattern_of
    monkeypatch.setattr(beam, "pattern_of", lambda given: loads.append(given) or load(given))
    hvox("image", ms, "--out", tmp_path / "x", GRID, "--intervals-out 4 --primary-beam airy")
    assert len(loads) < 4


@pytest.mark.parametrize("encoding", ["ascii", "utf-8"])
def test_a_console_shows_what_it_can_of_a_name(tmp_path, ms, monkeypatch, capsys, encoding):
    monkeypatch.setattr(log, "propagate", False)  # The workers of pytest cannot report text that is not UTF-8.
    shown = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown, encoding))
    assert main(["image", str(ms), "--out", str(tmp_path / "caf\udce9"), *GRID.split()]) == 0
    assert not capsys.readouterr().err
    assert "η Car".encode(encoding, "backslashreplace") in shown.getvalue()
    assert rb"caf\udce9-dirty.fits" in shown.getvalue()
    assert (tmp_path / "caf\udce9-dirty.fits").exists()


def test_a_file_whose_name_is_not_utf8_is_drawn(tmp_path, hvox):
    write_image(image(), tmp_path / "caf\udce9.fits")
    hvox("show", tmp_path / "caf\udce9.fits", "--out", tmp_path / "x.png")
