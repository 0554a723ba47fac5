"""Files that release 79ee0d0 wrote open whole.

Those in released/ are the restored images and the components of a CLEAN of `builders.measurement_set`, in Stokes I and
V and two frequency planes. expected.json holds what that release had in memory when it wrote them.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from builders import CENTRE, FLUX, FREQUENCY, SOURCES, change, measurement_set
from rascil_hvox import ContinuumResult, HealpixImage, SinGrid, continuum_imaging, create_template, read_image
from rascil_hvox.simulation import generate_array, snapshots
from reference import C

FOLDER = Path(__file__).parent / "released"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("mesh", ["healpix", "sin"])
def test_an_image_keeps_its_pixels_coordinates_and_attributes(mesh):
    image = read_image(FOLDER / f"{mesh}.fits")
    expected = EXPECTED[mesh]
    assert image["pixels"].values.tolist() == expected["pixels"]
    for name, values in expected["coords"].items():
        assert image[name].values.tolist() == (pytest.approx(values, rel=1e-15) if name in "xy" else values), name
    for name, value in expected["attrs"].items():
        found = np.asarray(image.attrs[name]).tolist()
        if name == "beam_forms":  # The file holds one triangle of a matrix that is symmetric to rounding.
            np.testing.assert_allclose(found, value, rtol=1e-12)
        else:
            assert found == (pytest.approx(value, rel=1e-15) if isinstance(value, float) else value), name


def released_observation(path):
    """That release simulated baselines from hour angles alone."""
    measurement_set(path)
    metres = np.concatenate(list(snapshots(generate_array(10, 120), CENTRE[1], [-2, -1, 0.5, 2])))
    turns = (metres[:, None] * FREQUENCY[:, None] / C) @ (SOURCES - [0, 0, 1]).T
    i, q, u, v = np.moveaxis(np.exp(-2j * np.pi * turns) @ FLUX.T, -1, 0)
    change(path, "UVW", lambda _: -metres)
    change(path, "DATA", lambda _: np.stack([i + q, u + 1j * v, u - 1j * v, i - q], axis=-1))
    return path


def test_todays_products_are_the_released_ones(tmp_path):
    """But for one component, which that release put on the second highest pixel of the residual."""
    ms = released_observation(tmp_path / "obs.ms")
    template = create_template(ms, size=(4, 3), scale=0.005, pol="IV", channels_out=2)
    continuum_imaging(ms, template, niter=4).write(tmp_path / "x")
    is_same_plane = np.array([[True, True], [False, True]])
    image = read_image(tmp_path / "x-image.fits")["pixels"].values
    np.testing.assert_allclose(image[is_same_plane], np.array(EXPECTED["sin"]["pixels"])[is_same_plane], atol=1e-5)
    released = Table.read(FOLDER / "components.ecsv")
    today = Table.read(tmp_path / "x-components.ecsv")
    assert today.meta == released.meta
    is_same_row = np.arange(len(released)) != 5
    for name, values in EXPECTED["components"].items():
        assert released[name].tolist() == values
        assert today[name][is_same_row].tolist() == pytest.approx(released[name][is_same_row].tolist(), abs=1e-5)
        assert today[name].unit == released[name].unit
    before = continuum_imaging(ms, template, niter=3).residual["pixels"].values[1, 0]
    second, highest = np.sort(before, axis=None)[-2:]
    assert today["flux"][5] == pytest.approx(0.1 * highest, abs=1e-5)
    assert released["flux"][5] == pytest.approx(0.1 * second, abs=1e-5)


@pytest.mark.parametrize(
    ("module", "kind"),
    [("models.healpix", HealpixImage), ("pipeline.continuum", ContinuumResult), ("gridder.meshes", SinGrid)],
)
def test_pickles_find_their_classes(module, kind):
    assert pickle.loads(f"crascil_hvox.{module}\n{kind.__name__}\n.".encode()) is kind
