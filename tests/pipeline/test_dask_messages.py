"""What the user hears of a cluster: its workers' warnings, and that it has no workers."""

import threading
import warnings
from contextlib import contextmanager

import pytest
from distributed import Client, LocalCluster

from builders import LOOPBACK, change, image, measurement_set
from rascil_hvox import continuum_imaging
from rascil_hvox.imaging import cluster as cluster_module
from rascil_hvox.imaging.runners import Cluster, make_runner
from rascil_hvox.imaging.worker_warnings import holding_warnings


@contextmanager
def heard(then=lambda message: None):
    """The warnings that reach this thread. The workers here are threads too, and what they show does not count."""
    messages = []

    def note(message, category, *_):
        if threading.current_thread() is threading.main_thread():
            messages.append((str(message), category))
            then(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("default")
        warnings.showwarning = note
        yield messages


@pytest.fixture
def client():
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_each_warning_of_a_serial_run_comes_once_in_every_run(tmp_path, client):
    ms = measurement_set(tmp_path / "obs.ms")
    change(ms, "TIME", lambda time: time + 7200)  # The horizon cannot then be placed.
    options = {"primary_beam": "airy", "chunk_samples": 400, "weighting": "uniform"}
    with heard() as serial:
        continuum_imaging(ms, image(), **options)
    assert any("horizon" in message for message, _ in serial)
    for _ in range(2):
        with heard() as spread:
            continuum_imaging(ms, image(), client=client, **options)
        assert sorted(spread) == sorted(set(serial))


def doubtful_count(context, task):
    warnings.warn("doubtful", RuntimeWarning, stacklevel=1)
    return 1


def test_the_warnings_of_other_libraries_keep_their_class(client):
    with heard() as messages:
        warnings.simplefilter("always")
        assert make_runner(None, "abc", Cluster(client)).reduce(doubtful_count, progress=None) == 3
    assert messages == [("doubtful", RuntimeWarning)]


def test_a_worker_does_not_skip_what_it_said_to_an_earlier_run():
    with heard() as shown:
        for _ in range(2):
            with holding_warnings() as held:
                doubtful_count(None, None)
            assert held == [("doubtful", RuntimeWarning)]
        warnings.warn("not a task's", stacklevel=1)
    assert shown == [("not a task's", UserWarning)]


@pytest.mark.parametrize("lost_after", [0, 1], ids=["from the start", "mid-run"])
def test_a_lack_of_workers_is_told_and_waited_out(client, monkeypatch, lost_after):
    monkeypatch.setattr(cluster_module, "_PATIENCE", 0.05)
    runner = make_runner(None, "abc", Cluster(client))
    rescue = threading.Timer(30, client.cluster.scale, [1])  # So that silence fails the test, and does not hang it.
    rescue.start()
    with heard(then=lambda message: "no workers" in message and client.cluster.scale(1)) as messages:
        for number in range(2):
            if number == lost_after:
                client.cluster.scale(0)
                client.sync(client.cluster._correct_state)
            assert runner.reduce(lambda context, task: task.number, progress=None) == 3
    rescue.cancel()
    assert sum(f"{client.scheduler.address} has no workers" in message for message, _ in messages) == 1
