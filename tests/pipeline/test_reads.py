"""However many passes a run makes, it reads each part at most twice: here or on workers, in any memory."""

import logging
import tempfile
import threading
import time
from collections import Counter
from weakref import WeakValueDictionary

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, fire_and_forget

from builders import FREQUENCY, LOOPBACK, image, measurement_set, open_files
from rascil_hvox import MeasurementOperator, continuum_imaging
from rascil_hvox.imaging import store, worker_store
from rascil_hvox.imaging.runners import Cluster, make_runner
from rascil_hvox.io import overflow
from rascil_hvox.io.visibilities.file_input import FilePart
from reference import error

PARTS = 4
MOST_SHARE = worker_store._MOST_SHARE
WEIGHTED = {"robust": 0, "chunk_samples": 180}
CLEAN = WEIGHTED | {"niter": 100, "mgain": 0.5, "nmajor": 3, "auto_threshold": 0}


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    return measurement_set(tmp_path_factory.mktemp("reads") / "obs.ms")


@pytest.fixture(scope="module")
def expected(ms):
    result = continuum_imaging(ms, image(), **CLEAN)
    assert result.major_cycles == 3
    return result.image["pixels"].values


@pytest.fixture
def reads(monkeypatch):
    """By each part's rows. The workers here are threads, so theirs count too."""
    counts, chunks = Counter(), FilePart.chunks
    monkeypatch.setattr(FilePart, "chunks", lambda part: counts.update([part.rows]) or chunks(part))
    return counts


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


@pytest.fixture
def no_room(monkeypatch):
    """A small `max_memory` would change the plans too."""
    monkeypatch.setattr(store, "_STORE_DIVISOR", 10**15)
    monkeypatch.setattr(overflow, "_LARGE_BYTES", 100)


@pytest.fixture
def client(scratch, monkeypatch, request):
    """Its workers are threads of this process. Each has one thread for tasks, unless the test asks for more."""
    monkeypatch.setattr(worker_store, "_holdings", WeakValueDictionary())
    monkeypatch.setattr(worker_store, "_MOST_SHARE", 2)  # Tasks this short may all fall to one worker.
    threads = getattr(request, "param", 1)
    settings = {
        "temporary-directory": str(scratch),
        "distributed.scheduler.work-stealing-interval": "30ms",
        "distributed.worker.profile.enabled": False,
    }
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, threads_per_worker=threads, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def soon(condition):
    """Workers hear of things a moment after the client has said them."""
    deadline = time.monotonic() + 10
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


@pytest.mark.parametrize(
    ("options", "most"),
    [({"robust": None, "taper": 0.01}, 1), ({"primary_beam": "airy", "join_channels": True}, 2)],
    ids=["tapered", "many patches"],
)
def test_parts_from_disk_give_the_same_bits(ms, reads, scratch, request, options, most):
    template = image(frequency=FREQUENCY.reshape(2, 2).mean(axis=1))
    options = CLEAN | options | {"chunk_samples": 360, "nmajor": 2}
    in_memory = continuum_imaging(ms, template, **options)
    assert set(reads.values()) == {1}
    reads.clear()
    request.getfixturevalue("no_room")
    from_disk = continuum_imaging(ms, template, **options)
    assert set(reads.values()) == {most}
    np.testing.assert_array_equal(from_disk.image["pixels"], in_memory.image["pixels"])


def test_a_dirty_image_writes_nothing(ms, scratch, no_room):
    continuum_imaging(ms, image(), progress=lambda *_: open_files(scratch) and pytest.fail("spilled"), **WEIGHTED)


def test_a_run_goes_on_without_a_disk(ms, expected, reads, tmp_path, monkeypatch, no_room, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with caplog.at_level(logging.INFO, "rascil_hvox"):
        result = continuum_imaging(ms, image(), **CLEAN)
    np.testing.assert_array_equal(result.image["pixels"], expected)
    assert set(reads.values()) == {2 + 3}
    assert caplog.text.count("will be read again in every pass") == 1


@pytest.mark.parametrize(("on_workers", "stop"), [(False, KeyboardInterrupt), (True, KeyboardInterrupt), (True, None)])
def test_nothing_is_left_after_an_interruption_or_an_error(
    ms, scratch, no_room, request, monkeypatch, on_workers, stop
):
    def progress(stage, fraction):
        if stage == "major cycle 1":
            assert open_files(scratch)
            if stop:
                raise stop
            monkeypatch.setattr(overflow.Series, "read", lambda *_: 1 / 0)

    client = request.getfixturevalue("client") if on_workers else None
    with pytest.raises(
        stop or ZeroDivisionError
    ) as caught:  # Its traceback holds the run's frames, as a console's would.
        continuum_imaging(ms, image(), client=client, progress=progress, **CLEAN)
    assert soon(lambda: not open_files(scratch) and not worker_store._holdings), caught


@pytest.mark.parametrize(("client", "spills"), [(1, False), (2, True)], indirect=["client"])
def test_workers_keep_their_parts_and_a_lost_one_costs_only_its_own(ms, expected, reads, client, request, spills):
    if spills:
        request.getfixturevalue("no_room")
    before = Counter()
    lost = []

    def lose_a_worker(stage, fraction):
        if stage == "major cycle 2" and fraction == 1 and not lost:
            before.update(reads)
            holding = next(iter(worker_store._holdings.values()))
            lost.extend(number for number in range(PARTS) if number in holding.store)
            (worker,) = (each for each in client.cluster.workers.values() if each.address == holding.address)
            client.sync(worker.close)
            worker.data.clear()  # As the end of its process would.

    result = continuum_imaging(ms, image(), client=client, progress=lose_a_worker, **CLEAN)
    assert error(result.image["pixels"].values, expected) < 1e-5
    assert sorted(before.values()) == [1 + spills] * PARTS
    assert len(reads - before) == len(lost) > 0
    assert soon(lambda: not worker_store._holdings)


@pytest.mark.skipif(dask.__version__ < "2023.4", reason="beside zict 3, it cannot read back anything that it spills")
def test_dask_counts_what_is_kept_and_may_take_it_back(ms, reads, client):
    operator = MeasurementOperator(ms, image(), client=client, **WEIGHTED)
    first = operator.normal(operator.dirty())
    kept = sum(holding.store.nbytes for holding in worker_store._holdings.values())
    tasks = client.cluster.scheduler.tasks
    assert soon(lambda: sum(task.nbytes for key, task in list(tasks.items()) if "claim" in key) >= kept > 720 * 12)
    assert set(reads.values()) == {1}

    def spill_all(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()

    client.run(spill_all)
    assert soon(lambda: not worker_store._holdings)
    np.testing.assert_array_equal(operator.normal(operator.dirty()), first)
    assert set(reads.values()) == {2}
    del operator
    assert soon(lambda: not worker_store._holdings)


class Counted:
    copies = 0

    def __reduce__(self):
        Counted.copies += threading.current_thread() is threading.main_thread()
        return Counted, ()


def test_an_argument_that_passes_share_is_sent_once(client):
    runner, weights = make_runner(None, "ab", Cluster(client)), Counted()
    copies = []
    for model in 1.0, 2.0, 3.0:
        assert runner.reduce(lambda context, task, weights, model: model, weights, model, progress=None) == 2 * model
        copies.append(Counted.copies)
    assert copies[0] == copies[-1] > 0


def count_misses(context, task, seconds):
    time.sleep(seconds[task.number])
    with task.store.lend(task.number) as shelf:
        return 0 if shelf.is_whole else len(list(shelf.filled([None], (), is_final=False)))


def test_an_idle_worker_takes_no_parts_from_one_that_has_its_share(client):
    runner = make_runner(None, range(8), Cluster(client), store.Keeping())
    runner._homes.settle(dict(zip(range(8), sorted([*client.nthreads()] * 4), strict=True)))
    seconds = [0.3] * 4 + [0] * 4
    assert runner.reduce(count_misses, seconds, progress=None) == 8
    assert [sum(k in each.store for k in range(8)) for each in worker_store._holdings.values()] == [4, 4]


def test_a_worker_that_is_busy_as_a_pass_ends_keeps_its_parts(client):
    runner, address = make_runner(None, "a", Cluster(client), store.Keeping()), min(client.nthreads())
    runner._homes.settle({0: address})

    def occupy(fraction):
        fire_and_forget(client.submit(time.sleep, 0.4, workers=[address], pure=False))

    assert [runner.reduce(count_misses, [0], progress=occupy) for _ in range(2)] == [1, 0]


def test_a_new_worker_is_given_parts(client, monkeypatch):
    monkeypatch.setattr(worker_store, "_MOST_SHARE", MOST_SHARE)
    runner = make_runner(None, range(8), Cluster(client), store.Keeping())
    runner._homes.settle(dict.fromkeys(range(8), min(client.nthreads())))
    for _ in range(2):
        runner.reduce(count_misses, [0.2] * 8, progress=None)
    counts = [sum(number in each.store for number in range(8)) for each in worker_store._holdings.values()]
    assert len(counts) == 2
    assert sum(counts) == 8
