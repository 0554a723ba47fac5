"""A fault in the kernel cache costs a compile, and nothing else."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from rascil_hvox.gridder.samples import _take_rows, take_rows
assert take_rows(np.eye(3), np.array([2]), np.empty((1, 3))).tolist() == [[0, 0, 1]]
print("loaded" if _take_rows.stats.cache_hits else "compiled")
"""


@pytest.fixture
def run(tmp_path):
    def run(before="", **variables):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"} | variables
        done = subprocess.run([sys.executable, "-c", before + SCRIPT], env=env, capture_output=True, text=True)
        return done.stdout.strip() or done.stderr

    return run


def flip_a_byte(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("spoil", [lambda _: b"", flip_a_byte])
def test_a_corrupt_file_is_replaced(tmp_path, run, spoil):
    assert run() == "compiled"
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(spoil(path.read_bytes()))
    assert [run(), run()] == ["compiled", "loaded"]


def test_another_releases_files_are_not_loaded_but_cleared_away(tmp_path, run):
    assert run("from rascil_hvox.compiled import jit; jit._source_digest = lambda _: 'older'") == "compiled"
    assert run() == "compiled"
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    "before",
    [
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))",
        "import numba.misc.appdirs as appdirs; del appdirs.AppDirs",
    ],
    ids=["full", "numba has changed"],
)
def test_no_cache_is_needed(run, before):
    assert run(before) == "compiled"


def test_the_interpreter_is_refused_by_name(run):
    assert "unset NUMBA_DISABLE_JIT" in run(NUMBA_DISABLE_JIT="1")
