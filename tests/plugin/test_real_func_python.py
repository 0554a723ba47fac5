"""Against the real ska-sdp-func-python and ska-sdp-datamodels, where they are installed."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("ska_sdp_func_python", reason="ska-sdp-func-python is only on SKA's own package index")

from astropy.coordinates import SkyCoord
from ska_sdp_datamodels.calibration import create_gaintable_from_visibility
from ska_sdp_datamodels.configuration import create_named_configuration
from ska_sdp_datamodels.image import Image, create_image
from ska_sdp_datamodels.science_data_model import PolarisationFrame
from ska_sdp_datamodels.sky_model import SkyModel
from ska_sdp_datamodels.visibility import Visibility, create_visibility
from ska_sdp_func_python.imaging import invert_visibility, predict_visibility, weight_visibility
from ska_sdp_func_python.sky_model import skymodel_calibrate_invert, skymodel_predict_calibrate

import rascil_hvox
from builders import measurement_set
from no_ducc import forbidden
from reference import error

CENTRE = SkyCoord(15, -45, unit="deg")
IN_NGS_PLACE = """
import sys, pytest, no_ducc, rascil_hvox
from ska_sdp_func_python.imaging import ng
ng.invert_ng, ng.predict_ng = rascil_hvox.invert_hvox, rascil_hvox.predict_hvox
with no_ducc.forbidden():
    sys.exit(pytest.main([sys.argv[1], "-q", "-p", "no:cacheprovider", "-o", "addopts="]))
"""


@pytest.fixture(autouse=True)
def registered():
    rascil_hvox.register()
    yield
    rascil_hvox.unregister()


def observation(vis_frame, image_frame):
    frequency, array = np.array([1e8, 1.1e8]), create_named_configuration("LOWBD2", rmax=200.0)
    vis = create_visibility(
        array,
        np.array([-0.5, 0, 0.4]),
        frequency,
        CENTRE,
        np.full(2, 1e7),
        polarisation_frame=PolarisationFrame(vis_frame),
    )
    model = create_image(
        128, 0.002, CENTRE, PolarisationFrame(image_frame), frequency=1e8, channel_bandwidth=1e7, nchan=2
    )
    model["pixels"].data[:] = np.random.default_rng(0).normal(size=model["pixels"].shape)
    return vis, model


def test_its_own_tests_of_ng_pass_on_hvox(tmp_path):
    if "FUNC_PYTHON_SOURCE" not in os.environ:
        pytest.skip("FUNC_PYTHON_SOURCE does not name a checkout of ska-sdp-func-python")
    (tests,) = Path(os.environ["FUNC_PYTHON_SOURCE"]).rglob("test_imaging_ng.py")
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    run = subprocess.run(
        [sys.executable, "-c", IN_NGS_PLACE, tests], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert "3 passed" in run.stdout


@pytest.mark.parametrize("request_", [{"gridder": "hvox"}, {"context": "hvox"}])
@pytest.mark.parametrize(
    "frames",
    [
        ("stokesI", "stokesI"),
        ("linear", "stokesIQUV"),
        ("circular", "stokesIQUV"),
        ("linearnp", "stokesIQ"),
        ("circularnp", "stokesIV"),
    ],
)
def test_sky_models_agree_with_ng(frames, request_):
    vis, model = observation(*frames)
    gains = create_gaintable_from_visibility(vis)
    gains["gain"].data *= np.exp(1j * np.random.default_rng(1).normal(0, 0.3, gains["gain"].shape))
    sky = SkyModel(image=model, gaintable=gains)
    theirs = skymodel_predict_calibrate(vis, sky, context="ng", docal=True)
    their_image, their_sumwt = skymodel_calibrate_invert(theirs, sky, context="ng", docal=True)
    with forbidden():
        ours = skymodel_predict_calibrate(vis, sky, docal=True, **request_)
        our_image, our_sumwt = skymodel_calibrate_invert(theirs, sky, docal=True, **request_)
    assert (type(ours), type(our_image)) == (Visibility, Image)
    assert error(ours["vis"].data, theirs["vis"].data) < 1e-9
    assert error(our_image["pixels"].data, their_image["pixels"].data) < 1e-9
    np.testing.assert_allclose(our_sumwt, their_sumwt, rtol=1e-12)


def test_imaging_weights_survive_predict_and_isel_works():
    vis, model = observation("stokesI", "stokesI")
    vis = weight_visibility(vis, model, weighting="robust", robustness=-1.0)
    ours = invert_visibility(predict_visibility(vis, model, context="hvox"), model, context="hvox")[0]
    assert error(ours["pixels"].data, invert_visibility(predict_visibility(vis, model), model)[0]["pixels"].data) < 1e-9
    assert predict_visibility(vis.isel(time=[0]), model, context="hvox").copy(deep=True).sizes["time"] == 1


def test_a_measurement_set_comes_as_the_real_class(tmp_path):
    (vis,) = rascil_hvox.read_measurement_set(measurement_set(tmp_path / "obs.ms"))
    model = create_image(64, 0.005, vis.phasecentre, PolarisationFrame("stokesIQUV"), nchan=1)
    assert type(vis) is Visibility
    assert (vis.visibility_acc.nants, vis.configuration.configuration_acc.nants) == (10, 10)
    ours = invert_visibility(vis, model, context="hvox")[0]
    assert error(ours["pixels"].data, invert_visibility(vis, model)[0]["pixels"].data) < 1e-9
    rascil_hvox.write_image(ours, tmp_path / "dirty.fits")
    back = rascil_hvox.read_image(tmp_path / "dirty.fits")
    assert type(back) is Image
    np.testing.assert_allclose(back.image_acc.wcs.wcs.crval[:2], model.image_acc.wcs.wcs.crval[:2])
