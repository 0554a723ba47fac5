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
from ska_sdp_datamodels.sky_model import SkyComponent, SkyModel, export_skymodel_to_hdf5, import_skymodel_from_hdf5
from ska_sdp_datamodels.visibility import Visibility, create_visibility
from ska_sdp_func_python.image import deconvolve_cube, deconvolve_list, fit_psf, restore_cube
from ska_sdp_func_python.imaging import (
    create_image_from_visibility,
    invert_visibility,
    predict_visibility,
    sum_invert_results,
    weight_visibility,
)
from ska_sdp_func_python.sky_component import insert_skycomponent
from ska_sdp_func_python.sky_model import skymodel_calibrate_invert, skymodel_predict_calibrate

import rascil_hvox
from builders import measurement_set
from no_ducc import forbidden
from reference import error

CENTRE = SkyCoord(15, -45, unit="deg")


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


@pytest.mark.parametrize("mode", ["replace", "compare"])
def test_its_own_tests_of_ng_pass_on_hvox(tmp_path, mode):
    if "FUNC_PYTHON_SOURCE" not in os.environ:
        pytest.skip("FUNC_PYTHON_SOURCE does not name a checkout of ska-sdp-func-python")
    (tests,) = Path(os.environ["FUNC_PYTHON_SOURCE"]).rglob("test_imaging_ng.py")
    command = [sys.executable, "-m", "pytest", tests, "--hvox", mode, "-p", "no:cacheprovider", "-o", "addopts="]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "3 passed" in run.stdout, run.stdout + run.stderr
    differences = [
        float(line.split()[2]) for line in run.stdout.splitlines() if line.startswith(("invert_", "predict_"))
    ]
    assert len(differences) == (2 if mode == "compare" else 0)
    assert max(differences, default=0) < 1e-9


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


def sphere_observation():
    """The data, an empty cube, and two sources."""
    vis, _ = observation("stokesI", "stokesI")
    model = rascil_hvox.create_healpix_image_from_visibility(vis, fov="30deg", nside=512, nchan=2)
    sources = [
        SkyComponent(
            direction, vis.frequency.data, flux=np.full((2, 1), flux), polarisation_frame=PolarisationFrame("stokesI")
        )
        for direction, flux in ((SkyCoord(25, -38, unit="deg"), 2.0), (SkyCoord(12, -47, unit="deg"), 1.0))
    ]
    return vis, model, sources


@pytest.mark.parametrize("algorithm", ["hogbom", "msclean", "mmclean"])
def test_its_functions_clean_and_restore_on_healpix(algorithm):
    vis, model, sources = sphere_observation()
    sky = insert_skycomponent(model.copy(deep=True), sources)
    vis = weight_visibility(predict_visibility(vis, sky), model, weighting="robust", robustness=0.0)
    assert vis.imaging_weight.data.std() > 0.3 * vis.imaging_weight.data.mean()
    halves = [part for _, part in vis.groupby("time", squeeze=False)]
    dirty, psf = (sum_invert_results([invert_visibility(part, model, dopsf) for part in halves])[0] for dopsf in (0, 1))
    keywords = {"algorithm": algorithm, "niter": 2000, "fractional_threshold": 0.002, "nmoment": 1}
    components, residual = deconvolve_cube(dirty, psf, **keywords)
    assert components.equals(deconvolve_list([dirty], [psf], **keywords)[0][0])
    assert abs(residual["pixels"]).max() < 0.02
    lit = sky["pixels"].data > 0
    for restored in restore_cube(components, psf, residual), restore_cube(components, None, residual, fit_psf(psf)):
        np.testing.assert_allclose(restored["pixels"].data[lit], sky["pixels"].data[lit], rtol=0.03)


def test_a_healpix_sky_model_has_beams_and_is_saved(tmp_path):
    vis, model, sources = sphere_observation()
    beam = model.copy(deep=True)
    beam["pixels"].data[:] = 0.5
    sky = SkyModel(image=insert_skycomponent(model, sources[0]), components=sources[1:], mask=beam)
    plain = skymodel_predict_calibrate(vis, SkyModel(image=sky.image, components=sky.components))
    seen = skymodel_predict_calibrate(vis, sky, get_pb=lambda *_: beam)
    assert error(seen["vis"].data, plain["vis"].data / 4) < 1e-9
    dirty, _ = skymodel_calibrate_invert(seen, sky, get_pb=lambda *_: beam)
    assert error(dirty["pixels"].data, invert_visibility(plain, model)[0]["pixels"].data) < 1e-9

    export_skymodel_to_hdf5(sky, tmp_path / "sky.h5")
    assert import_skymodel_from_hdf5(tmp_path / "sky.h5").image.identical(sky.image)
    sky.image.image_acc.export_to_fits(fits_file=tmp_path / "sky.fits")
    assert rascil_hvox.read_image(tmp_path / "sky.fits").identical(sky.image)
    rascil_hvox.unregister()
    with pytest.raises(ValueError, match=r"call rascil_hvox\.register"):
        import_skymodel_from_hdf5(tmp_path / "sky.h5")


def test_ng_takes_a_template_of_ours(tmp_path):
    (vis,) = rascil_hvox.read_measurement_set(measurement_set(tmp_path / "obs.ms", noise=0.1))
    grid = rascil_hvox.create_template(vis, size=64, scale="15arcmin")
    assert isinstance(grid, Image)
    ours, theirs = (invert_visibility(vis, grid, context=context)[0]["pixels"].data for context in ("hvox", "ng"))
    assert error(ours, theirs) < 1e-10


@pytest.mark.parametrize(
    "keywords",
    [{}, {"cellsize": 0.1}, {"nchan": 3, "frequency": [0.9e8], "channel_bandwidth": 2e7, "phasecentre": CENTRE}],
)
def test_a_disc_has_the_planes_and_the_field_of_its_template(keywords):
    vis, _ = observation("stokesI", "stokesI")
    grid = create_image_from_visibility(vis, npixel=32, **keywords)
    disc = rascil_hvox.create_healpix_image_from_visibility(vis, npixel=32, **keywords)
    np.testing.assert_allclose(disc["frequency"], grid["frequency"])
    cell = np.radians(grid.image_acc.wcs.wcs.cdelt[1])
    pixel = np.sqrt(np.pi / 3) / disc.attrs["nside"]
    assert cell / 2 < pixel <= cell
    assert disc.sizes["pixel"] * pixel**2 == pytest.approx(np.pi / 2 * (32 * cell) ** 2, rel=0.03)
