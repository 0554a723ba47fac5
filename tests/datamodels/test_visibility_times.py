"""A Visibility's times reach a primary beam as the middle of each integration, wherever it came from."""

import numpy as np
import pytest
from casacore.tables import table

from builders import image, measurement_set, visibility
from rascil_hvox import predict_hvox, read_measurement_set
from rascil_hvox.datamodels.visibility import chunk_of
from surveys import PLACE


@pytest.fixture(params=[None, "0.2.5", "1.4.1", "1.10.0"])
def gives_starts(request, tmp_path, monkeypatch):
    """Records a release of ska-sdp-datamodels as installed, and says whether its reader moves the times."""
    if request.param:
        record = tmp_path / f"ska_sdp_datamodels-{request.param}.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: ska-sdp-datamodels\nVersion: {request.param}\n")
        monkeypatch.syspath_prepend(tmp_path)
    return request.param in (None, "0.2.5")


def test_a_simulations_beam_is_taken_at_its_own_time():
    vis = visibility(times=1)
    vis["integration_time"].data[:] = 100
    vis.attrs["configuration"].attrs["location"] = PLACE
    model = image((4, 4))
    model["pixels"].data[:] = 1
    asked = set()

    def beam(directions, frequency, time):
        asked.add(time)
        return np.ones(len(directions))

    predict_hvox(vis, model, primary_beam=beam, min_elevation="-90deg", epsilon=1e-5)
    assert asked == {vis["time"].item()}


@pytest.mark.parametrize("meta", [{"MSV2": {"FIELD_ID": 0}}, {"text": "{'MSV2': {'FIELD_ID': 0}}"}])
def test_rascils_reader_gives_starts_before_release_1_4(gives_starts, meta):
    vis = visibility(times=1).assign_attrs(meta=meta)
    vis["integration_time"].data[:] = 8
    assert set(chunk_of(vis).time - vis["time"].item()) == {4 if gives_starts else 0}


def test_our_reader_follows_the_installed_release(gives_starts, tmp_path):
    path = measurement_set(tmp_path / "obs.ms")
    with table(str(path), readonly=False, ack=False) as rows:
        rows.putcol("INTERVAL", np.full(len(rows), 8.0))
        midpoints = np.unique(rows.getcol("TIME"))
    (vis,) = read_measurement_set(path)
    vis.attrs["meta"] = None  # As from UVFITS or UVH5.
    np.testing.assert_array_equal(vis["time"], midpoints - 4 * gives_starts)
    np.testing.assert_allclose(np.unique(chunk_of(vis).time), midpoints, rtol=0, atol=1e-5)
