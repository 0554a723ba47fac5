"""The lean compiler gives Python's answers, its kernels can be cached, and Numba's own compiler can take its place."""

import importlib.util
import logging
import subprocess
import sys

import numba
import pytest

from rascil_hvox.compiled import cache, jit, lean

KERNELS = """
from typing import NamedTuple
import numpy as np
from rascil_hvox.compiled.jit import helper, kernel, subroutine

class Record(NamedTuple):
    values: np.ndarray
    limit: int

@subroutine
def clipped(record, k):
    return min(record.values[k], record.limit)

@helper
def scaled(record, k, factor=2, offset=0.0):
    return factor * clipped(record, k) + offset

@subroutine
def greatest(record):
    best = previous = 0.0
    for k in range(len(record.values)):
        value = scaled(record, k, offset=previous)
        previous = value / 4
        best = max(best, value)
    return best

def answer(record):
    return greatest(record) + scaled(record, 0)

answer.__module__ = "rascil_hvox.compiled"
compiled = kernel(answer)
RECORD = Record(np.array([1.0, 7.0, np.nan, 2.0]), 5)
"""
ANSWER = 12.5
TOLD = "rascil_hvox: compiling kernels for this processor; later runs will reuse them, and `rascil-hvox compile` makes"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports the kernels afresh and runs them. Returns whether they came from the cache."""
    path = tmp_path / "some_kernels.py"
    path.write_text(KERNELS)
    monkeypatch.setattr(jit, "KERNELS", [])
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(cache.AppDirs, "user_cache_dir", str(tmp_path / "personal"))

    def run():
        cache.cache_folders.cache_clear()
        cache._announce.cache_clear()
        spec = importlib.util.spec_from_file_location(path.stem, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, path.stem, module)
        spec.loader.exec_module(module)
        assert module.compiled(module.RECORD) == module.answer(module.RECORD) == ANSWER
        return bool(module.compiled.stats.cache_hits)

    yield run
    cache.cache_folders.cache_clear()


def left_to_numba(caplog):
    return [message.split()[1] for message in caplog.messages if message.startswith("leaving")]


def test_this_release_of_numba_suits_it(run, caplog, capsys):
    caplog.set_level(logging.DEBUG, "rascil_hvox")
    run()
    assert jit.lean
    assert left_to_numba(caplog) == []
    assert [message.startswith("compiling kernels") for message in caplog.messages].count(True) == 1
    assert not capsys.readouterr().err


def test_a_new_process_finds_the_subroutines_of_a_kernel_that_numba_compiled(run, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "rascil_hvox")
    monkeypatch.setattr(lean.LeanCompiler, "library_class", None)
    run()
    assert left_to_numba(caplog) == ["answer"]
    script = (
        "import numba, some_kernels as k; numba.config.CACHE_DIR = '';"
        "print(k.compiled(k.RECORD), len(k.compiled.stats.cache_hits), 'numba.np.linalg' in __import__('sys').modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == [str(ANSWER), "1", "False"], done.stderr


def test_numba_can_do_it_all(run, monkeypatch):
    monkeypatch.setattr(jit, "lean", None)
    run()


def test_a_read_only_install_is_used_and_a_user_is_told_of_compiling(run, tmp_path, monkeypatch, capsys):
    assert not run()
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(TOLD)

    monkeypatch.setattr(cache, "_is_writable", lambda _: False)  # Permissions would not stop root.
    assert run()
    assert not capsys.readouterr().err

    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    assert not run()
    assert "every run will" in capsys.readouterr().err
