"""Against the real RASCIL, where it is installed. Written for, and run on, 0.7."""

import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rascil.workflows", reason="RASCIL is only on SKA's own package index")

from astropy.coordinates import SkyCoord
from astropy.io import fits
from distributed import Client, LocalCluster
from rascil import processing_components as components
from rascil import workflows
from rascil.data_models import PolarisationFrame
from rascil.workflows.rsexecute.execution_support.rsexecute import rsexecute

import rascil_hvox
from builders import LOOPBACK, measurement_set
from no_ducc import forbidden
from reference import error

ROOT = Path(__file__).parents[2]
CLEAN = {"niter": 200, "nmajor": 2, "gain": 0.3, "fractional_threshold": 0.1, "threshold": 0.01, "psf_support": 32}
PIPELINES = {
    "hogbom": {"algorithm": "hogbom"},
    "multiscale": {"algorithm": "msclean", "scales": [0, 3]},
    "mmclean with facets": {
        "algorithm": "mmclean",
        "scales": [0],
        "nmoment": 2,
        "deconvolve_facets": 2,
        "deconvolve_overlap": 8,
        "psf_support": 16,
    },
    "ical": {"algorithm": "hogbom", "calibration_context": "T", "do_selfcal": True},
}


@pytest.fixture(autouse=True)
def registered():
    rascil_hvox.register()
    rsexecute.set_client(use_dask=False)
    yield
    rascil_hvox.unregister()


def observation(corrupt=False):
    array = components.create_named_configuration("LOWBD2", rmax=200.0)
    centre = SkyCoord(15, -45, unit="deg")
    vis_list = []
    models = []
    for frequency in np.linspace(0.9e8, 1.1e8, 5):
        vis = components.create_blockvisibility(
            array,
            np.linspace(-0.6, 0.6, 3),
            np.array([frequency]),
            centre,
            channel_bandwidth=np.array([5e6]),
            polarisation_frame=PolarisationFrame("stokesI"),
        )
        models.append(components.create_image_from_visibility(vis, npixel=128, cellsize=0.002, override_cellsize=False))
        sky = models[-1].copy(deep=True)
        sky["pixels"].data[0, 0, [40, 70, 90], [45, 80, 30]] = 3, 2, 1
        vis_list.append(rascil_hvox.predict_hvox(vis, sky, epsilon=0))
        if corrupt:
            gains = components.create_gaintable_from_blockvisibility(vis)
            gains["gain"].data *= np.exp(1j * np.random.default_rng(0).normal(0, 0.2, gains["gain"].shape))
            vis_list[-1] = components.apply_gaintable(vis_list[-1], gains)
    return vis_list, models


def restored(name, **request):
    options, (vis_list, models) = CLEAN | PIPELINES[name] | {"context": "ng"} | request, observation(name == "ical")
    if name == "ical":
        controls = components.create_calibration_controls()
        controls["T"].update(first_selfcal=0, timeslice="auto")
        graph = workflows.ical_skymodel_list_rsexecute_workflow(vis_list, models, controls=controls, **options)
    else:
        graph = workflows.continuum_imaging_skymodel_list_rsexecute_workflow(vis_list, models, **options)
    return np.array([image["pixels"].data for image in rsexecute.compute(graph, sync=True)[1]])


restored_by_ng = cache(restored)


@contextmanager
def cluster_without_ducc():
    local = LOOPBACK | {"preload": [str(ROOT / "tests/no_ducc.py")]}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        rsexecute.set_client(client)
        yield client
        rsexecute.set_client(use_dask=False)


@pytest.mark.parametrize("name", PIPELINES)
def test_pipelines_give_ngs_restored_image(name):
    expected = restored_by_ng(name)
    assert expected.max() > 2
    for request in {"gridder": "hvox"}, {"context": "hvox"}:
        with forbidden():
            assert error(restored(name, **request), expected) < 1e-6
        with cluster_without_ducc():
            assert error(restored(name, **request), expected) < 1e-6


def test_the_guard_against_ducc_works():
    with forbidden(), pytest.raises(AssertionError, match="ducc"):
        restored("hogbom")
    with cluster_without_ducc(), pytest.raises(AssertionError, match="ducc"):
        restored("hogbom")


def test_list_workflows_take_a_healpix_template():
    vis_list = observation()[0][:3]
    model = rascil_hvox.create_healpix_image_from_visibility(vis_list[0], fov="10deg")
    model["pixels"].data[0, 0, 1234] = 2
    with cluster_without_ducc():
        predicted = rsexecute.compute(
            workflows.predict_list_rsexecute_workflow(vis_list, [model] * 3, context="hvox"), sync=True
        )
        dirty = workflows.invert_list_rsexecute_workflow(predicted, [model] * 3, context="hvox")
        total, sumwt = rsexecute.compute(workflows.sum_invert_results_rsexecute(dirty), sync=True)
        residuals = rsexecute.compute(
            workflows.residual_list_rsexecute_workflow(predicted, [model] * 3, context="hvox"), sync=True
        )
    assert type(total) is rascil_hvox.HealpixImage
    assert total["pixels"].data[0, 0, 1234] == pytest.approx(2, abs=1e-9)
    assert sumwt == pytest.approx(3 * vis_list[0]["weight"].data.sum())
    assert abs(rascil_hvox.sum_invert_results(residuals)[0]["pixels"].data).max() < 1e-9


@pytest.mark.parametrize("on_dask", [False, True])
def test_rascil_imager_cleans_a_measurement_set(tmp_path, on_dask):
    path = measurement_set(tmp_path / "obs.ms", flux=[[0, 0, 4.0]])
    arguments = (
        f"--epsilon 1e-6 --mode cip --ingest_msname {path} --ingest_dd 0 --ingest_vis_nchan 4 "
        "--ingest_chan_per_blockvis 4 "
        "--imaging_npixel 128 --imaging_cellsize 0.002 --clean_algorithm hogbom --clean_nmajor 3 --clean_niter 200 "
        "--clean_threshold 0.001 --clean_psf_support 32 --clean_nmoment 1 --clean_restored_output list"
    ).split()
    script = "import sys, no_ducc; no_ducc.dask_setup(None); from rascil_hvox.cli.main import main; sys.exit(main())"
    with cluster_without_ducc() as client:
        rascil_hvox.unregister()  # The command has to reach the workers by itself.
        where = ["--dask_scheduler", client.scheduler.address] if on_dask else ["--use_dask", "False"]
        subprocess.run(
            [sys.executable, "-c", script, "rascil-imager", *arguments, *where], cwd=ROOT / "tests", check=True
        )
    ours = fits.getdata(next(tmp_path.glob("*restored.fits")), memmap=False)
    assert ours[0, 0, 64, 64] == pytest.approx(4, rel=0.01)
    subprocess.run(
        [sys.executable, "-m", "rascil.apps.rascil_imager", *arguments[2:], "--use_dask", "False"],
        cwd=tmp_path,
        check=True,
    )
    assert 0 < error(ours, fits.getdata(next(tmp_path.glob("*restored.fits")))) < 1e-6


@pytest.mark.parametrize("script", ["rascil_continuum.py", "rascil_continuum_dask.py", "rascil_healpix.py"])
def test_the_example_pipelines_run(tmp_path, script):
    run = subprocess.run([sys.executable, ROOT / "workflows" / script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert rascil_hvox.read_image(tmp_path / "restored.fits")["pixels"].max() == pytest.approx(3, rel=0.05)
