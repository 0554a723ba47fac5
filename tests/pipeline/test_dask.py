"""Worker processes give the serial result."""

import os
import signal

import numpy as np
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster

from builders import CENTRE, FREQUENCY, LOOPBACK, image, pixels
from rascil_hvox import MeasurementOperator, continuum_imaging
from rascil_hvox.imaging.passes import Sums
from rascil_hvox.imaging.quantities import Residual
from rascil_hvox.io.visibilities.file_input import FilePart
from rascil_hvox.simulation import generate_array, simulate_measurement_set
from reference import cap, error

OPTIONS = {"weighting": "briggs", "niter": 600, "chunk_samples": 4000}


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("dask") / "obs.ms"
    simulate_measurement_set(
        path,
        generate_array(40, 120),
        CENTRE,
        np.linspace(-2, 2, 9),
        FREQUENCY,
        cap(random, 9, 0.2),
        random.random(9),
        noise=0.3,
    )
    return path


@pytest.fixture
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("kill", [False, True])
def test_two_workers_give_the_serial_result_and_read_their_own_rows(ms, client, monkeypatch, kill):
    serial, victims = continuum_imaging(ms, image((96, 96)), **OPTIONS), list(client.run(os.getpid).values())[:kill]

    def kill_a_worker(stage, fraction):
        if stage == "major cycle 1" and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(FilePart, "chunks", lambda self: pytest.fail("the client read visibilities"))
    result = continuum_imaging(ms, image((96, 96)), client=client, progress=kill_a_worker, **OPTIONS)
    assert not victims
    for name in "dirty", "psf", "model", "residual", "image":
        assert error(getattr(result, name)["pixels"].values, getattr(serial, name)["pixels"].values) < 1e-5


def test_workers_give_the_serial_normal_map_through_a_beam(ms, client):
    options = {"robust": 0, "primary_beam": "airy:20m", "chunk_samples": 9000}
    serial, spread = (MeasurementOperator(ms, image(), client=each, **options) for each in (None, client))
    assert error(spread.normal(spread.dirty()), serial.normal(serial.dirty())) < 1e-6


def test_the_command_with_workers_and_with_a_scheduler(ms, client, hvox, tmp_path):
    for name, where in {
        "serial": "",
        "local": "--workers 2",
        "given": f"--scheduler {client.scheduler.address}",
    }.items():
        printed = hvox(
            "image", ms, "--out", tmp_path / name, "--mesh sin --fov 20deg --niter 100 --chunk-samples 9000", where
        )
        assert not printed.err
        assert error(pixels(tmp_path / f"{name}-image.fits"), pixels(tmp_path / "serial-image.fits")) < 1e-5


def test_each_worker_plans_within_its_own_limit(ms):
    def memory_of_plans(dask_worker):
        """Notes, on the worker, the budget of every plan that it makes."""
        from rascil_hvox.gridder import route

        dask_worker.budgets = []
        original = route.make_plan

        def noting(bands, mesh, options, *others):
            dask_worker.budgets.append(options.resources().nbytes)
            return original(bands, mesh, options, *others)

        route.make_plan = noting

    with (
        LocalCluster(n_workers=1, threads_per_worker=2, memory_limit=4e9, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        client.run(memory_of_plans)
        continuum_imaging(ms, image(), client=client)
        (budgets,) = client.run(lambda dask_worker: set(dask_worker.budgets)).values()
    assert budgets == {5e8}


def test_dask_is_told_the_size_of_sums_and_images():
    assert sizeof(Sums({("residual", 0): Residual(image=np.zeros(10**6), fit=None)})) > 8e6
    assert sizeof(image((1000, 1000))) > 8e6


def test_workers_give_the_serial_multiscale_model_in_joined_planes(ms, client):
    options = OPTIONS | {"multiscale": True, "scales": ["1.5deg", "3deg"], "join_channels": True, "fit_spectral_pol": 2}
    template = image((96, 96), frequency=FREQUENCY)
    serial = continuum_imaging(ms, template, **options)
    result = continuum_imaging(ms, template, client=client, **options)
    assert serial.components["fwhm"].any()
    for name in "model", "residual", "image":
        assert error(getattr(result.mfs, name)["pixels"].values, getattr(serial.mfs, name)["pixels"].values) < 1e-5
