"""Benchmark sections that run whole commands."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

import rascil_hvox as hvox
from rascil_hvox.cli.main import main
from rascil_hvox.simulation import simulate_measurement_set

from .cases import CENTRE
from .contest import table_header, table_row, timed
from .layouts import Layout
from .process import in_new_process, resident_bytes

_SMALL_IMAGE = """
import numpy as np, rascil_hvox as hvox
uvw, grid = np.random.default_rng(0).normal(0, 100, (20000, 3)), hvox.SinGrid((256, 256), 1e-3)
hvox.dirty2vis(uvw, hvox.vis2dirty(uvw, uvw[:, 0], grid, epsilon={0}), grid, epsilon={0})
"""


def _seconds(*command: Any, **options: Any) -> float:
    return timed(lambda: subprocess.run(list(map(str, command)), check=True, capture_output=True, **options), 1e-9)[0]


def start_up(layout: Layout, threads: int) -> Iterator[str]:
    yield table_header("a new process, a 256² image and back", "first run (s)", "later runs (s)")
    for name, epsilon in ("float32", 1e-4), ("float64", 1e-12):
        with tempfile.TemporaryDirectory() as cache:
            runs = [
                _seconds(
                    sys.executable, "-c", _SMALL_IMAGE.format(epsilon), env=os.environ | {"NUMBA_CACHE_DIR": cache}
                )
                for _ in range(2)
            ]
        yield table_row(name, *(f"{seconds:.1f}" for seconds in runs))


def _simulate(path: Path, layout: Layout, samples: float, sources: int) -> None:
    stations, random, frequency = layout.stations(1e3), np.random.default_rng(0), np.linspace(140e6, 160e6, 16)
    hours = np.linspace(-2, 2, max(round(samples / len(frequency) / (len(stations) * (len(stations) - 1) / 2)), 2))
    lm = random.uniform(-0.17, 0.17, (sources, 2))
    lmn, flux = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))]), 10 / np.arange(1, sources + 1)
    simulate_measurement_set(path, stations, CENTRE, hours, frequency, lmn, flux, noise=1.0)


def clean_beside_wsclean(layout: Layout, threads: int) -> Iterator[str]:
    yield table_header("5 million samples, 100 sources, 2048²", "time (s)", "residual rms (mJy)", "restored peak (Jy)")
    with tempfile.TemporaryDirectory() as folder:
        _simulate(Path(folder, "obs.ms"), layout, 5e6, 100)
        ours = (
            "--size 2048 --scale 40asec --robust 0 --niter 100000 --mgain 0.8 --auto-threshold 5 "
            f"--epsilon 1e-4 --threads {threads} --overwrite"
        )
        theirs = (
            "-size 2048 2048 -scale 40asec -weight briggs 0 -niter 100000 -mgain 0.8 -auto-threshold 5 "
            f"-use-wgridder -wgridder-accuracy 1e-4 -j {threads}"
        )
        runs = {"hvox": [sys.executable, "-m", "rascil_hvox", "image", "obs.ms", "--out", "hvox", *ours.split()]}
        if shutil.which("wsclean"):
            runs["WSClean"] = ["wsclean", *theirs.split(), "-no-update-model-required", "-name", "WSClean", "obs.ms"]
        _seconds(*runs["hvox"], "--niter", 1, cwd=folder)  # Compiles.
        for name, command in runs.items():
            seconds = _seconds(*command, cwd=folder)
            residual, restored = (
                fits.getdata(Path(folder, f"{name}-{product}.fits")) for product in ("residual", "image")
            )
            yield table_row(name, f"{seconds:.1f}", f"{1e3 * residual.std():.2f}", f"{restored.max():.2f}")


def _dirty_image(path: Path, threads: int) -> tuple[float, int]:
    start = time.perf_counter()
    if main(["image", str(path), "--out", str(path), *f"--fov 30deg --nside 2048 --threads {threads} --quiet".split()]):
        raise RuntimeError("imaging failed")
    return time.perf_counter() - start, resident_bytes()


def file_sizes(layout: Layout, threads: int) -> Iterator[str]:
    yield table_header("dirty image and PSF, HEALPix nside 2048", "time (s)", "peak memory of the process (GB)")
    for millions in 5, 50:
        with tempfile.TemporaryDirectory() as folder:
            _simulate(Path(folder, "obs.ms"), layout, millions * 1e6, 3)
            seconds, peak = in_new_process(_dirty_image, Path(folder, "obs.ms"), threads)
        yield table_row(f"{millions} million samples", f"{seconds:.1f}", f"{peak / 1e9:.2f}")
    with tempfile.TemporaryDirectory() as folder:
        image = hvox.create_healpix_image(8192, centre=SkyCoord(*CENTRE, unit="rad"), fov="1deg")
        path = Path(folder, "disc.fits")
        seconds = (
            timed(lambda: hvox.write_healpix_image(image, path), 1e-9)[0]
            + timed(lambda: hvox.read_healpix_image(path), 1e-9)[0]
        )
    yield f"\nA 1 degree disc at nside 8192 is written and read in {seconds:.2f} s."
