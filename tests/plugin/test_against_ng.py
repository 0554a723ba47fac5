"""Against the recorded outputs of RASCIL's invert_ng and predict_ng."""

import numpy as np
import pytest

from rascil_hvox import (
    invert_hvox,
    predict_hvox,
    read_hdf5_image,
    read_hdf5_visibility,
    read_image,
    read_measurement_set,
)
from rascil_hvox.datamodels.visibility import DIMS
from reference import error

CASES = [
    "01_stokesI_wide", "02_mfs", "03_cube", "04_linear_iquv", "05_circular_iquv", "06_flags_robust", "07_offset_centre",
    "08_no_wstacking", "09_linear_to_I_flags", "10_cube_binned",
]  # fmt: skip
DEFAULTS_DIFFER = {"07_offset_centre", "09_linear_to_I_flags"}


@pytest.mark.parametrize(
    ("name", "match_ng"),
    [(name, match) for name in CASES for match in (True, False) if match or name not in DEFAULTS_DIFFER],
)
def test_recorded_case(shared, name, match_ng):
    folder = shared / "rascil" / name
    vis = read_hdf5_visibility(folder / "vis.h5")
    model = read_hdf5_image(folder / "model.h5")
    expected = np.load(folder / "expected.npz")
    vis["imaging_weight"] = DIMS, expected["imaging_weight"]
    options = {"do_wstacking": bool(expected["do_wstacking"]), "match_ng": match_ng}
    for key in "dirty", "psf":
        image, sumwt = invert_hvox(vis, model, dopsf=key == "psf", **options)
        assert error(image["pixels"].values, expected[key]) < 1e-11
        np.testing.assert_allclose(sumwt, expected["sumwt"], rtol=1e-13)
    if "predicted" in expected:
        assert error(predict_hvox(vis, model, **options)["vis"].values, expected["predicted"]) < 1e-11


@pytest.mark.parametrize("name", ["small", "edited"])
def test_a_measurement_set_reads_as_in_rascil(shared, unpack, name):
    (vis,) = read_measurement_set(unpack(f"rascil/ms/{name}"), weight_column="WEIGHT", autocorrelations=True)
    theirs = read_hdf5_visibility(shared / f"rascil/ms/{name}_read_back.h5")
    for key in (
        "vis",
        "weight",
        "flags",
        "uvw",
        "time",
        "frequency",
        "channel_bandwidth",
        "integration_time",
        "antenna1",
        "antenna2",
    ):
        np.testing.assert_array_equal(vis[key].values, theirs[key].values, key)
    dirty = invert_hvox(vis, read_hdf5_image(shared / "rascil/ms/model.h5"), match_ng=True)[0]
    assert error(dirty["pixels"].values, np.load(shared / f"rascil/ms/{name}_read_back.npz")["dirty"]) < 1e-9


def test_rascils_fits_reads_as_its_hdf5(shared):
    folder = shared / "rascil/04_linear_iquv"
    image, model = read_image(folder / "dirty.fits"), read_hdf5_image(folder / "model.h5")
    np.testing.assert_array_equal(image["pixels"].values, np.load(folder / "expected.npz")["dirty"])
    for axis in "x", "y", "frequency":
        np.testing.assert_allclose(image[axis].values, model[axis].values, rtol=1e-14)
    assert list(image["polarisation"].values) == ["I", "Q", "U", "V"]
    assert image.attrs["clean_beam"] == {"bmaj": 0.6, "bmin": 0.4, "bpa": -30}
