"""`rascil-hvox compile`. tests/test_tutorials.py checks that it leaves the tutorials nothing to compile."""

import pytest

from kernel_calls import all_kernels, calls_of_compile, name_of
from rascil_hvox.cli import compile as command
from rascil_hvox.compiled import cache


def test_every_kernel_is_reached():
    """If this fails, add a job to cli/compile_jobs.py. What only kernels call should be a `subroutine`."""
    reached = {name for name, _ in calls_of_compile()}
    assert set(map(name_of, all_kernels())) - reached == set()


@pytest.fixture
def jobs(monkeypatch):
    jobs = {}
    monkeypatch.setattr(command, "JOBS", jobs)
    return jobs


def test_it_says_where_the_cache_is(hvox, jobs, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "cache_folders", lambda source: cache.CacheFolders(tmp_path / source.name, []))
    assert f"into {tmp_path}\n" in hvox("compile").out


def test_it_fails_at_once_if_no_folder_can_be_written(hvox, jobs, monkeypatch):
    jobs["not to be run"] = pytest.fail
    monkeypatch.setattr(cache, "cache_folders", lambda _: cache.CacheFolders(None, []))
    hvox("compile", fails="set NUMBA_CACHE_DIR")


def test_it_fails_if_a_kernel_cannot_be_saved(hvox, jobs, monkeypatch):
    def fill_the_disk(*_):
        raise OSError("No space left on device")

    kernel_cache = all_kernels()[0]._cache
    monkeypatch.setattr(kernel_cache, "failure", None)
    monkeypatch.setattr(kernel_cache, "_save", fill_the_disk)
    jobs["saving"] = lambda _: kernel_cache.save_overload(None, None)
    hvox("compile", fails="No space left on device")
