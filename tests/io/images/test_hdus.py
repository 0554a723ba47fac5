"""Our writer of FITS files, against astropy's reader."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from builders import image
from rascil_hvox import create_healpix_image, write_image
from rascil_hvox.io.images import hdus


@pytest.fixture
def small_slabs(monkeypatch):
    monkeypatch.setattr(hdus, "_SLAB_BYTES", 130)


def with_counts(sky, dtype=float):
    """Read-only, and in the other order of axes."""
    values = np.asfortranarray((np.arange(sky["pixels"].size) % 101).reshape(sky["pixels"].shape).astype(dtype))
    values.flags.writeable = False
    return sky.copy(data={"pixels": values})


@pytest.mark.parametrize("dtype", ["f8", "f4", ">f4", "f2", "u1", "i1", "u2", "i4", "i8", "bool"])
def test_pixels_of_any_type_and_order_are_kept(tmp_path, small_slabs, dtype):
    sky = with_counts(image((7, 5), frame="stokesIQUV", frequency=(1e8, 2e8)), dtype)
    write_image(sky, tmp_path / "sky.fits")
    assert (tmp_path / "sky.fits").stat().st_size % 2880 == 0
    with fits.open(tmp_path / "sky.fits") as opened:
        opened.verify("exception")
        np.testing.assert_array_equal(opened[0].data, sky["pixels"].values.swapaxes(0, 1))


def test_complex_pixels_are_refused(tmp_path):
    with pytest.raises(ValueError, match="cannot hold pixels of type complex128"):
        write_image(with_counts(image(), complex), tmp_path / "sky.fits")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_table_is_whole_across_slabs(tmp_path, small_slabs, dtype):
    indices = np.arange(3, 190, 5)
    sky = with_counts(create_healpix_image(4, pixels=indices, frequency=[1e8, 2e8]), dtype)
    sky["pixels"] = sky["pixels"].where(sky["pixels"] != 50)
    write_image(sky, tmp_path / "sky.fits")
    with fits.open(tmp_path / "sky.fits") as opened:
        opened.verify("exception")
        np.testing.assert_array_equal(opened[1].data["PIXEL"], indices)
        for name, plane in zip(("I_1", "I_2"), sky["pixels"].values[:, 0], strict=True):
            np.testing.assert_array_equal(opened[1].data[name], np.nan_to_num(plane, nan=-1.6375e30))


@pytest.mark.parametrize(("suffix", "library"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_a_suffix_chooses_the_compression(tmp_path, suffix, library):
    for name in "sky.fits", f"sky.fits.{suffix}":
        write_image(image(), tmp_path / name)
    assert library.decompress((tmp_path / name).read_bytes()) == (tmp_path / "sky.fits").read_bytes()


def test_a_zip_file_is_refused(tmp_path):
    with pytest.raises(OSError, match=r"use \.gz"):
        write_image(image(), tmp_path / "sky.fits.zip")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_a_cube_is_not_copied(tmp_path, mesh):
    frequency = (1e8, 2e8, 3e8, 4e8)
    sky = image((400, 400), 1e-3, "stokesIQUV", frequency)
    if mesh == "healpix":
        sky = create_healpix_image(128, frequency=frequency, polarisation_frame="stokesIQUV")
    tracemalloc.start()
    try:
        write_image(sky, tmp_path / "sky.fits")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < sky["pixels"].nbytes / 4
