"""The store gives back what it was given, within its room, and leaves nothing behind."""

import os
import shutil
import tempfile
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from builders import largest_file, open_files
from rascil_hvox.imaging.store import Store
from rascil_hvox.io import spool

KIND = type("Kind", (), {})  # It does not pickle.
ROWS = 10**4


def values(count, shared=None):
    """Each has 80 kB of its own, and all have the same 80 kB of rows."""
    rows = np.arange(float(ROWS))
    return ({"rows": rows, "own": np.full(ROWS, k, np.complex64), "shared": shared} for k in range(count))


def fill(store, number, items, is_final=True):
    with store.lend(number) as shelf:
        return sum(1 for _ in shelf.filled(items, (KIND,), is_final=is_final))


def recall(store, number):
    with store.lend(number) as shelf:
        return list(shelf)


@pytest.mark.parametrize(("room", "on_disk"), [(10**6, 0), (250_000, 3 + 1), (0, 5 + 1)])
def test_values_come_back_and_what_they_share_is_kept_once(tmp_path, room, on_disk):
    store, shared = Store(room, spills=True, folder=str(tmp_path)), KIND()
    fill(store, 7, values(5, shared))
    assert store.nbytes <= min(room, 6 * 81_000)
    assert sum(open_files(tmp_path)) // 80_000 == on_disk
    for _ in range(2):
        recalled = recall(store, 7)
        for found, given in zip(recalled, values(5), strict=True):
            np.testing.assert_array_equal(found["rows"], given["rows"])
            np.testing.assert_array_equal(found["own"], given["own"])
            assert found["shared"] is shared
        assert recalled[-1]["rows"] is recalled[-2]["rows"]
    assert not os.listdir(tmp_path)
    store.close()
    assert store.nbytes == 0
    assert not open_files(tmp_path)


def test_arrays_of_any_layout_come_back(tmp_path):
    square = np.arange(3600.0).reshape(60, 60)
    arrays = [square.T, square[::2], square[:, 0], square[:0], np.array(2j), np.broadcast_to(square > 9, (2, 60, 60))]
    with spool.open_spool(str(tmp_path), 0) as opened:
        for array, place in [(array, opened.put(array)) for array in arrays]:
            found = opened.get(place)
            assert (found.shape, found.dtype) == (array.shape, array.dtype)
            np.testing.assert_array_equal(found, array)


def test_values_pass_through_memory_one_at_a_time(tmp_path):
    store = Store(0, spills=True, folder=str(tmp_path))
    tracemalloc.start()
    fill(store, 0, values(50))
    with store.lend(0) as shelf:
        assert sum(1 for _ in shelf) == 50
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 6 * 80_000


def test_only_values_in_memory_grow_and_only_within_the_room(tmp_path):
    store = Store(200_000, spills=True, folder=str(tmp_path))
    fill(store, 0, values(2))
    with store.lend(0) as shelf:
        held, written = shelf
        assert [shelf.grow(written, 1), shelf.grow(held, 30_000), shelf.grow(held, 30_000)] == [False, True, False]


@pytest.mark.parametrize(("spills", "is_final"), [(False, True), (True, False)])
def test_a_part_that_may_not_spill_is_kept_whole_or_not_at_all(tmp_path, spills, is_final):
    store = Store(250_000, spills, str(tmp_path))
    assert fill(store, 0, values(5), is_final) == 5
    assert (0 in store, store.nbytes, open_files(tmp_path)) == (False, 0, [])


def test_a_part_in_use_is_hidden_and_an_interrupted_one_is_lost():
    store = Store(10**6)
    fill(store, 0, values(2))
    held = store.nbytes
    with store.lend(0):
        assert not recall(store, 0)
        fill(store, 0, values(2))  # As a task that is run twice at once would.
    assert store.nbytes == held
    with suppress(KeyboardInterrupt), store.lend(0):
        raise KeyboardInterrupt
    assert (0 in store, store.nbytes) == (False, 0)


def test_a_failed_write_is_told_once_and_gives_the_disk_back(tmp_path):
    told = []
    store = Store(0, spills=True, folder=str(tmp_path), tell=told.append)
    with largest_file(400_000):
        assert [fill(store, number, values(2)) for number in range(3)] == [2, 2, 2]
    assert not any(number in store for number in range(3))
    assert not open_files(tmp_path)
    (line,) = told
    assert line.endswith(f"{tmp_path}: File too large")


def test_the_disk_is_not_filled(tmp_path, monkeypatch):
    usage, told = shutil.disk_usage(tmp_path), []
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(free=10**9 + 300_000 - sum(open_files(tmp_path)))
    )
    store = Store(0, spills=True, folder=str(tmp_path), tell=told.append)
    for number in range(3):
        fill(store, number, values(2))
    assert [len(recall(store, number)) for number in range(3)] == [2, 0, 0]
    assert len(told) == 1


@pytest.mark.skipif("/dev/shm tmpfs" not in Path("/proc/mounts").read_text(), reason="no folder is known to be memory")
@pytest.mark.parametrize("is_chosen", [False, True])
def test_nothing_is_spilled_to_memory(tmp_path, monkeypatch, is_chosen):
    monkeypatch.setattr(tempfile, "tempdir", "/dev/shm")
    monkeypatch.setattr(spool, "_LARGE_FILES", str(tmp_path))
    monkeypatch.setenv("TMPDIR", "/dev/shm" if is_chosen else "")
    told = []
    store = Store(0, spills=True, tell=told.append)
    fill(store, 0, values(2))
    assert len(open_files(tmp_path)) == (not is_chosen)
    assert ["/dev/shm is in memory" in line for line in told] == [True] * is_chosen
