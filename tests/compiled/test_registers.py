"""Kernels have one form for AVX-512's registers and one for narrower ones. Any processor can run both."""

import os
import subprocess
import sys

import numpy as np

from rascil_hvox import SinGrid, vis2dirty
from rascil_hvox.compiled.emitter import NATIVE_BYTES, register_bytes
from reference import error, explicit_dirty, grid_lmn, noise

SCRIPT = """
import sys
import numpy as np
from rascil_hvox.compiled import emitter

emitter.register_bytes = lambda: int(sys.argv[1])
from rascil_hvox import SinGrid, vis2dirty
from rascil_hvox.gridder.evaluators.tuned import stencil

stencil.register_bytes = emitter.register_bytes
dirty = vis2dirty(np.load("uvw.npy"), np.load("vis.npy"), SinGrid((70, 90), 0.002), epsilon=1e-11, threads=1)
np.save("dirty.npy", dirty)
"""


def test_the_other_width_of_register_gives_the_same_image(tmp_path):
    random = np.random.default_rng(0)
    uvw = random.normal(0, 60, (20_000, 3))
    vis = noise(random, len(uvw))
    np.save(tmp_path / "uvw.npy", uvw)
    np.save(tmp_path / "vis.npy", vis)
    other = NATIVE_BYTES // 2 if register_bytes() == NATIVE_BYTES else NATIVE_BYTES
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", SCRIPT, str(other)], cwd=tmp_path, env=environment, check=True)
    assert list(tmp_path.rglob("rows.invert_rows*")), "The transform was to be gridded."

    dirty = np.load(tmp_path / "dirty.npy")
    grid = SinGrid((70, 90), 0.002)
    lmn, _ = grid_lmn(grid.shape, grid.cell)
    assert error(dirty.ravel()[::29], explicit_dirty(uvw, vis, lmn[::29])) <= 1e-11
    np.testing.assert_array_equal(dirty, vis2dirty(uvw, vis, grid, epsilon=1e-11, threads=1))
