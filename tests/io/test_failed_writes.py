"""A write that fails names the user's file and the cause, and leaves what was there."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from builders import image, largest_file
from rascil_hvox import ContinuumResult, create_healpix_image, write_image
from rascil_hvox.io.spool import open_spool


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["sky.fits", "sky.fits.gz"])
@pytest.mark.parametrize("sky", [image((36, 40)), create_healpix_image(8)], ids=["sin", "healpix"])
def test_an_image_cut_short_anywhere_is_an_error(tmp_path, sky, name):
    """The SIN image fills its last FITS block, so that no padding follows its pixels."""
    path = tmp_path / name
    write_image(sky, path)
    before = contents(tmp_path)
    size = path.stat().st_size
    for room in 10, size // 2, size - 20:
        with largest_file(room), pytest.raises(OSError) as caught:
            write_image(sky, path, overwrite=True)
        assert (str(caught.value), caught.value.errno) == (f"cannot write {path}: File too large", errno.EFBIG)
        assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("large", "ending"),
    [
        ({"psf": image((128, 128))}, "psf.fits"),
        ({"weight": image((128, 128))}, "weight.fits"),
        ({"components": Table({"flux": np.random.default_rng(0).random(2000)})}, "components.ecsv"),
        ({"source_list": "s" * 30000}, "sources.txt"),
    ],
)
def test_the_product_that_fails_is_the_one_named(tmp_path, large, ending):
    small = dict.fromkeys(("dirty", "psf", "model", "residual", "image"), image((4, 4)))
    result = ContinuumResult(**{**small, "sumwt": np.ones((1, 1)), "components": Table({"flux": [1.0]}), **large})
    with largest_file(20000), pytest.raises(OSError, match=f"^cannot write .*/x-{ending}: File too large$"):
        result.write(tmp_path / "x")
    assert not contents(tmp_path)


def test_if_one_file_cannot_be_replaced_none_is(tmp_path, monkeypatch):
    (tmp_path / "x-dirty.fits").write_text("mine")
    replace = Path.replace

    def refuse_the_last(path, target):
        if target.name == "x-weight.fits":
            raise PermissionError(errno.EPERM, os.strerror(errno.EPERM), str(path))
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse_the_last)
    result = ContinuumResult(dirty=image(), psf=image(), weight=image(), sumwt=np.ones((1, 1)))
    with pytest.raises(PermissionError, match=r"x-weight\.fits: Operation not permitted$"):
        result.write(tmp_path / "x", overwrite=True)
    assert contents(tmp_path) == {"x-dirty.fits": b"mine"}
    monkeypatch.undo()
    result.write(tmp_path / "x", overwrite=True)
    assert sorted(contents(tmp_path)) == ["x-dirty.fits", "x-psf.fits", "x-weight.fits"]


@pytest.mark.parametrize("room", [100, 4000, 7900])
def test_a_full_spool_names_its_folder(tmp_path, room):
    with (
        largest_file(room),
        pytest.raises(OSError, match=f"in {tmp_path}: File too large$"),
        open_spool(str(tmp_path), 0) as spool,
    ):
        spool.put(np.zeros(1000))


def test_a_picture_that_cannot_be_written_is_named(tmp_path, hvox):
    write_image(image(), tmp_path / "sky.fits")
    command = "show", tmp_path / "sky.fits", "--out"
    hvox(*command, tmp_path / "two  spaces.xyz", fails="two  spaces.xyz: Format 'xyz' is not supported")
    with largest_file(3000):
        hvox(*command, tmp_path / "sky.png", fails="sky.png: File too large")
    assert list(contents(tmp_path)) == ["sky.fits"]
