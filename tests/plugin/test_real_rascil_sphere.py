"""The real RASCIL's workflows on a HealpixImage, where it is installed. Written for, and run on, 0.7."""

import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("rascil.workflows", reason="RASCIL is only on SKA's own package index")

from astropy.coordinates import SkyCoord
from distributed import Client, LocalCluster
from rascil import processing_components as components
from rascil import workflows
from rascil.data_models import PolarisationFrame, Skycomponent, SkyModel, import_skymodel_from_hdf5
from rascil.processing_components.skycomponent.operations import restore_skycomponent
from rascil.workflows.rsexecute.execution_support.rsexecute import rsexecute

import rascil_hvox
from builders import LOOPBACK, measurement_set
from reference import error

STOKES_I = PolarisationFrame("stokesI")
CENTRE = SkyCoord(15, -45, unit="deg")
DIRECTIONS = SkyCoord([27, 12, 3], [-38, -47, -54], unit="deg")
FLUX = np.array([3.0, 2, 1])
CLEAN = {"niter": 1000, "nmajor": 4, "fractional_threshold": 0.1, "threshold": 0.003}


@pytest.fixture(autouse=True)
def registered():
    rascil_hvox.register(epsilon=1e-5)
    rsexecute.set_client(use_dask=False)
    yield
    rascil_hvox.unregister()


@pytest.fixture(params=["serial", "workers"])
def anywhere(request):
    if request.param == "serial":
        yield
        return
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        rsexecute.set_client(client)
        yield
        rsexecute.set_client(use_dask=False)


def sources(frequency):
    spectrum = (frequency[:, None] / 1e8) ** -0.7
    return [
        Skycomponent(direction, frequency, flux=flux * spectrum, polarisation_frame=STOKES_I)
        for direction, flux in zip(DIRECTIONS, FLUX, strict=True)
    ]


def observation(phase_error=0.0, channels=5, nside=512):
    """By RASCIL's own direct sum, of sources between pixels."""
    array = components.create_named_configuration("LOWBD2", rmax=150.0)
    vis_list = []
    for frequency in np.linspace(0.9e8, 1.1e8, channels)[:, None]:
        vis = components.create_blockvisibility(
            array,
            np.linspace(-0.6, 0.6, 5),
            frequency,
            CENTRE,
            channel_bandwidth=np.array([5e6]),
            polarisation_frame=STOKES_I,
        )
        vis = components.dft_skycomponent_visibility(vis, sources(frequency))
        gains = components.create_gaintable_from_blockvisibility(vis)
        gains["gain"].data *= np.exp(1j * np.random.default_rng(0).normal(0, phase_error, gains["gain"].shape))
        vis_list.append(components.apply_gaintable(vis, gains))
    return vis_list, [
        rascil_hvox.create_healpix_image_from_visibility(vis, fov="30deg", nside=nside) for vis in vis_list
    ]


def assert_restored(residuals, restored):
    for (residual, _), image in zip(residuals, restored, strict=True):
        truth = image.copy(deep=True)
        truth["pixels"].data[:] = 0
        restore_skycomponent(truth, sources(image.frequency.data), image.attrs["clean_beam"])
        peaks = components.insert_skycomponent(0 * truth, sources(image.frequency.data))["pixels"].data > 0
        np.testing.assert_allclose(image["pixels"].data[peaks], truth["pixels"].data[peaks], rtol=0.03)
        assert abs(residual["pixels"].data).max() < 0.01 * image["pixels"].data.max()


@pytest.mark.parametrize("algorithm", ["hogbom", "msclean", "mmclean"])
def test_the_continuum_pipeline(anywhere, algorithm):
    vis_list, models = observation()
    vis_list = workflows.weight_list_rsexecute_workflow(vis_list, models, weighting="robust")
    graph = workflows.continuum_imaging_skymodel_list_rsexecute_workflow(
        vis_list, models, "ng", algorithm=algorithm, deconvolve_facets=2, restore_facets=2, **CLEAN
    )
    assert_restored(*rsexecute.compute(graph, sync=True)[:2])


@pytest.mark.parametrize("is_healpix", [True, False])
def test_facets_when_the_model_is_a_task(anywhere, is_healpix):
    """As in RASCIL's notebook of pipelines. A grid must come out as it does without the plugin."""
    (vis,), _ = observation(channels=1)
    make = rascil_hvox.create_healpix_image_from_visibility if is_healpix else components.create_image_from_visibility

    def run():
        model = rsexecute.execute(make)(vis, npixel=192, cellsize=0.0025, frequency=[0.9e8], phasecentre=CENTRE)
        facets = {"deconvolve_facets": 2, "deconvolve_overlap": 8, "restore_facets": 2}
        vis_list = workflows.weight_list_rsexecute_workflow([vis.copy(deep=True)], [model], weighting="robust")
        graph = workflows.continuum_imaging_skymodel_list_rsexecute_workflow(
            vis_list, [model], "ng", algorithm="hogbom", threads=1, **facets, **CLEAN
        )
        return rsexecute.compute(graph, sync=True)[:2]

    residuals, restored = run()
    if is_healpix:
        assert restored[0]["pixels"].max() == pytest.approx(3 * 0.9**-0.7, rel=0.05)
        assert abs(residuals[0][0]["pixels"]).max() < 0.03
    else:
        rascil_hvox.unregister()
        np.testing.assert_allclose(restored[0]["pixels"], run()[1][0]["pixels"], atol=1e-9)


def test_self_calibration(anywhere):
    """Self-calibration moves the sky a little. With 4 pixels to a beam, a source between them peaks up to 5% low."""
    vis_list, models = observation(phase_error=0.4, channels=3, nside=1024)
    vis_list = workflows.weight_list_rsexecute_workflow(vis_list, models, weighting="robust")
    controls = components.create_calibration_controls()
    controls["T"].update(first_selfcal=0, timeslice="auto")
    graph = workflows.ical_skymodel_list_rsexecute_workflow(
        vis_list, models, "hvox", calibration_context="T", controls=controls, algorithm="hogbom", **CLEAN
    )
    assert_restored(*rsexecute.compute(graph, sync=True)[:2])


def test_other_outputs_and_the_list_workflows(anywhere):
    vis_list, models = observation(channels=3)
    keywords = CLEAN | {"algorithm": "mmclean", "nmoment": 2, "scales": [0]}

    def restored(output):
        graph = workflows.continuum_imaging_skymodel_list_rsexecute_workflow(
            vis_list, models, "hvox", restored_output=output, **keywords
        )
        return rsexecute.compute(graph, sync=True)[1]

    assert restored("integrated")["pixels"].max() == pytest.approx(3, rel=0.03)
    flux, slope = (term["pixels"].data for term in restored("taylor"))
    assert slope.flat[flux.argmax()] / flux.max() == pytest.approx(-0.7, abs=0.05)

    dirty = workflows.residual_list_rsexecute_workflow(vis_list, models)  # Its default context is "2d".
    psf = workflows.invert_list_rsexecute_workflow(vis_list, models, "ng", dopsf=True)
    found = workflows.deconvolve_list_rsexecute_workflow([d[0] for d in dirty], [p[0] for p in psf], models, **keywords)
    left = workflows.residual_list_rsexecute_workflow(vis_list, [found[k] for k in range(3)])
    graph = workflows.restore_list_rsexecute_workflow([found[k] for k in range(3)], psf, left)
    assert rsexecute.compute(graph, sync=True)[1]["pixels"].max() == pytest.approx(3, rel=0.03)


def test_rascils_beams_agree_with_those_on_an_image():
    (vis,), (model,) = observation(channels=1)
    grid = components.create_image_from_visibility(vis, npixel=512, cellsize=0.0012, override_cellsize=False)
    for make in (
        components.create_low_test_beam,
        lambda image, **keywords: components.create_pb(image, "VLA", **keywords),
    ):
        expected = rascil_hvox.resample_image(make(grid, use_local=False), model)
        np.testing.assert_allclose(make(model)["pixels"].data, expected["pixels"].data, atol=1e-3)


@pytest.mark.parametrize("flat_sky", [False, True])
def test_invert_through_a_beam_agrees_with_that_on_an_image(flat_sky):
    (vis,), (model,) = observation(channels=1)
    grid = components.create_image_from_visibility(vis, npixel=1024, cellsize=0.0006, override_cellsize=False)

    def invert(image):
        beam = components.create_pb_generic(image, diameter=5.0, blockage=0.0, use_local=False)
        keywords = {"context": "hvox", "divide_by_n": False, "get_pb": lambda *_: beam, "flat_sky": flat_sky}
        return components.skymodel_calibrate_invert(vis, SkyModel(image=image), **keywords)

    for ours, theirs in zip(invert(model), invert(grid), strict=True):
        assert error(ours["pixels"].data, rascil_hvox.resample_image(theirs, model)["pixels"].data) < 0.01


@pytest.mark.parametrize("mode", ["cip", "ical", "invert"])
def test_rascil_imager_makes_healpix_products(tmp_path, mode):
    measurement_set(tmp_path / "obs.ms", flux=[[0, 0, 4.0]])
    arguments = f"--mode {mode} --ingest_msname obs.ms --use_dask False --nside 1024 --fov 6deg --clean_nmoment 2"
    subprocess.run([sys.executable, "-m", "rascil_hvox", "rascil-imager", *arguments.split()], cwd=tmp_path, check=True)
    (product,) = tmp_path.glob("*dirty.fits" if mode == "invert" else "*restored.fits")
    image = components.import_image_from_fits(str(product))
    assert image.attrs["nside"] == 1024
    np.testing.assert_allclose(image["pixels"].max("pixel"), 4, rtol=0.03)
    if mode != "invert":
        saved = import_skymodel_from_hdf5(next(tmp_path.glob("*skymodel.hdf")))
        assert saved[0].image["pixels"].sum() == pytest.approx(4, rel=0.1)
