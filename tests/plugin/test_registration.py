"""The registration logic, on a mock with the layout of RASCIL. These always run."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import rascil_hvox
from builders import LOOPBACK, image, visibility
from mock_rascil import LAYOUTS
from rascil_hvox import create_healpix_image, invert_hvox, machine, predict_hvox, register, unregister
from rascil_hvox.plugin import layouts, routing

pytestmark = pytest.mark.skipif(
    any(map(layouts._installed, layouts._DISPATCHERS)), reason="the mock would clash with the real RASCIL"
)


def is_ours(result, **options):
    return np.allclose(
        result[0]["pixels"].values,
        invert_hvox(visibility(), image(), **options)[0]["pixels"].values,
        rtol=0,
        atol=1e-11,
    )


@pytest.mark.parametrize("imported_first", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_both_spellings_reach_hvox_and_nothing_else_changes(install, layout, imported_first):
    get, vis, model = install(layout), visibility(), image()
    early = get("invert") if imported_first else None
    register()
    register()
    invert, predict = early or get("invert"), get("predict")
    assert is_ours(invert(vis, model, context="hvox"))
    assert is_ours(invert(vis, model, True, False, "hvox"), dopsf=True, normalise=False)
    assert is_ours(invert(im=model, vis=vis, gridder="hvox", niter=3))
    assert is_ours(invert(vis, model, context="2d", gridder="hvox", do_wstacking=False), do_wstacking=False)
    assert is_ours(get("invert_ng")(vis, model, gridder="hvox"))
    model["pixels"].values[0, 0, 3, 5] = 1
    np.testing.assert_array_equal(predict(vis, model, "hvox")["vis"].values, predict_hvox(vis, model)["vis"].values)
    assert invert(vis, model, niter=3) == predict(vis, model, "2d", niter=3) == ("ng", {"niter": 3})
    assert list(inspect.signature(invert).parameters)[:3] == ["vis", "im", "dopsf"]
    assert pickle.loads(pickle.dumps(invert)) is invert
    unregister()
    assert invert(vis, model, gridder="hvox") == ("ng", {"gridder": "hvox"})


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_pipeline_that_drops_context_still_gets_hvox(install, layout):
    install(layout)
    register()
    from rascil.workflows.pipelines import forgetful_pipeline

    assert is_ours(forgetful_pipeline(visibility(), image(), "hvox"))
    assert forgetful_pipeline(visibility(), image(), "ng") == ("ng", {})


def test_misspelt_and_conflicting_requests_are_errors(install):
    invert = install("1.x")("invert")
    register()
    for options, message in (
        ({"gridder": "hvx"}, "unknown gridder 'hvx'"),
        ({"gridder": "hvox", "context": "wg"}, "different"),
        ({"gridder": "ng", "context": "hvox"}, "different"),
    ):
        with pytest.raises(ValueError, match=message):
            invert(visibility(), image(), **options)
    with pytest.warns(UserWarning, match="leaves the w term out"):
        invert(visibility(), create_healpix_image(1), context="2d", gridder="hvox")


def test_a_default_epsilon_yields_to_the_calls_own(install):
    invert = install("1.x")("invert")
    register(epsilon=0.1)
    assert is_ours(invert(visibility(), image(), context="hvox"), epsilon=0.1)
    assert not is_ours(invert(visibility(), image(), context="hvox"))
    assert is_ours(invert(visibility(), image(), context="hvox", epsilon=1e-12))


def test_no_rascil_and_an_unknown_one_say_what_to_do(install, hvox):
    with pytest.raises(ImportError, match=r"neither RASCIL nor.*invert_hvox directly"):
        register()
    hvox("rascil-imager --mode invert", fails="neither RASCIL nor")
    install("0.7", "def something_new(): pass")
    with pytest.raises(ImportError, match=r"does not know the layout.*invert_hvox directly"):
        register()


def test_workers_of_earlier_and_later_clients_and_late_workers(install):
    invert = install("1.x")("invert")

    def on_every_worker(client):
        workers = list(client.nthreads())
        return [
            client.submit(invert, visibility(), image(), gridder="hvox", workers=[name], pure=False).result()
            for name in workers
        ]

    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        assert on_every_worker(client)[0][0] == "ng"
        register()
        assert is_ours(*on_every_worker(client))
        assert client.submit(machine.default_threads).result() == 1
        unregister()
        assert on_every_worker(client)[0][0] == "ng"
    register(epsilon=1e-12)
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        cluster.scale(2)
        client.wait_for_workers(2, timeout=60)
        assert list(map(is_ours, on_every_worker(client))) == [True, True]
        assert list(client.run(lambda: routing.rules.defaults).values()) == [{"epsilon": 1e-12}] * 2


def test_workers_are_reached_without_the_private_parts_of_dask(install, monkeypatch):
    invert = install("1.x")("invert")
    start = Client._start
    monkeypatch.setattr(Client, "_start", lambda *args, **kwargs: start(*args, **kwargs))  # No longer a coroutine.
    register()
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        assert is_ours(client.submit(invert, visibility(), image(), gridder="hvox").result())
    unregister()


def test_every_public_name_resolves():
    assert all(callable(getattr(rascil_hvox, name)) for name in rascil_hvox.__all__)


def test_a_late_worker_that_cannot_register_takes_no_tasks(install, tmp_path):
    invert = install("1.x")("invert")
    register()
    with LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        source = Path(inspect.getfile(inspect.unwrap(invert)))
        source.write_text(source.read_text() + "\npredict_ng = None\n")  # A layout that the worker will not know.
        future = client.submit(invert, visibility(), image(), gridder="hvox")
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1"]
        worker = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
        assert "does not know the layout" in worker.stderr
        assert not future.done()
        unregister()
        assert "rascil-hvox" not in cluster.scheduler.worker_plugins


@pytest.mark.parametrize("layout", LAYOUTS)
def test_replace_ng_takes_the_calls_that_name_no_gridder(install, layout):
    invert = install(layout)("invert")
    register(replace_ng=True)
    assert is_ours(invert(visibility(), image()))
    assert invert(visibility(), image(), gridder="ng")[0] == "ng"
    register()
    assert invert(visibility(), image())[0] == "ng"


def test_a_healpix_image_needs_no_context_and_keeps_its_w_term(install):
    get = install("1.x")
    register()
    sphere = create_healpix_image(2)
    expected = invert_hvox(visibility(), sphere)[0]
    for function in "invert", "invert_ng", "residual_workflow":
        assert get(function)(visibility(), sphere)[0].equals(expected)
    assert is_ours(get("residual_workflow")(visibility(), image(), gridder="hvox"), do_wstacking=False)
    for request in {"gridder": "ng"}, {"context": "wg"}:
        with pytest.raises(ValueError, match="no gridder but hvox"):
            get("invert")(visibility(), sphere, **request)


def test_workflows_admit_a_healpix_image(install):
    get = install("1.x")
    register()
    assert get("admits")(create_healpix_image(1))
    assert get("admits")(get("Image")())
    unregister()
    assert not get("admits")(create_healpix_image(1))
