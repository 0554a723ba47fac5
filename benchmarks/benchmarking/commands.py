"""Benchmark sections that run whole commands."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from rascil_hvox.simulation import simulate_measurement_set

from .cases import CENTRE
from .layouts import Arrays
from .observations import ARCSEC, TRACKS, Track
from .process import in_new_process
from .timing import table_header, table_row

_SMALL_IMAGE = """
import numpy as np, rascil_hvox as hvox
uvw, grid = np.random.default_rng(0).normal(0, 100, (20000, 3)), hvox.SinGrid((256, 256), 1e-3)
hvox.dirty2vis(uvw, hvox.vis2dirty(uvw, uvw[:, 0], grid, epsilon={0}), grid, epsilon={0})
"""
# A process inherits its parent's peak memory, so a small one stands between the benchmark and the command.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_CLEAN = "niter 100000", "mgain 0.8", "auto-threshold 5"


class Usage(NamedTuple):
    seconds: float
    gigabytes: float  # the peak resident


def usage_of(command: list[str], **options: Any) -> Usage:
    start = time.perf_counter()
    run = subprocess.run([sys.executable, "-S", "-c", _MEASURE, *command], capture_output=True, text=True, **options)
    if run.returncode:
        raise OSError(f"{' '.join(command)} failed: {run.stderr}")
    return Usage(seconds=time.perf_counter() - start, gigabytes=int(run.stdout) * 1024 / 1e9)


def start_up(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("a new process, a 256² image and back", "first run (s)", "later runs (s)")
    for name, epsilon in ("float32", 1e-4), ("float64", 1e-12):
        command = [sys.executable, "-c", _SMALL_IMAGE.format(epsilon)]
        with tempfile.TemporaryDirectory() as cache:
            runs = [usage_of(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}) for _ in range(2)]
        yield table_row(name, *(f"{run.seconds:.1f}" for run in runs))


def simulate(path: Path, arrays: Arrays, track: Track, sources: int = 100) -> None:
    """Four correlations, 1 Jy of noise, and point sources from 10 Jy down over most of the image."""
    stations = getattr(arrays, track.array).stations(track.radius)
    hours = np.linspace(-track.hours / 2, track.hours / 2, track.times)
    lm = np.random.default_rng(0).uniform(-0.43, 0.43, (sources, 2)) * track.size * track.arcsec * ARCSEC
    lmn = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))])
    flux = 10 / np.arange(1, sources + 1)
    simulate_measurement_set(path, stations, CENTRE, hours, 1e6 * track.megahertz, lmn, flux, noise=1.0)


def hvox_command(track: Track, threads: int, others: Sequence[str]) -> list[str]:
    """`others` are options without their dashes."""
    options = (
        f"--size {track.size} --scale {track.arcsec}asec --robust 0 --epsilon 1e-4 --threads {threads} --overwrite"
    )
    words = " --".join([options, *others]).split()
    return [sys.executable, "-m", "rascil_hvox", "image", "obs.ms", "--out", "hvox", *words]


def wsclean_command(track: Track, threads: int, others: Sequence[str]) -> list[str]:
    options = (
        f"-size {track.size} {track.size} -scale {track.arcsec}asec -weight briggs 0 -make-psf -j {threads} "
        "-use-wgridder -wgridder-accuracy 1e-4 -no-update-model-required -name WSClean"
    )
    return ["wsclean", *" -".join([options, *others]).split(), "obs.ms"]


def _beside_wsclean(name: str, folder: Path, track: Track, threads: int, cleaning: bool) -> str:
    options = _CLEAN if cleaning else ()
    ours = hvox_command(track, threads, options)
    usage_of(ours, cwd=folder)  # It compiles, and the file is read once.
    commands = {"WSClean": wsclean_command(track, threads, options), "hvox": ours}
    rounds = [[usage_of(command, cwd=folder) for command in commands.values()] for _ in range(1 if cleaning else 3)]
    theirs, mine = (Usage(*each) for each in np.median(rounds, axis=0))
    product = "residual" if cleaning else "dirty"
    rms = [fits.getdata(folder / f"{prefix}-{product}.fits").std(dtype=float) for prefix in commands]
    return table_row(
        f"{name}, {'CLEAN to 5 sigma' if cleaning else 'dirty image and PSF'}",
        f"{theirs.seconds:.1f}, {mine.seconds:.1f}",
        f"{theirs.gigabytes:.2f}, {mine.gigabytes:.2f}",
        f"{1e3 * rms[0]:.4g}, {1e3 * rms[1]:.4g}",
        f"{theirs.seconds / mine.seconds:.1f}x",
    )


def beside_wsclean(arrays: Arrays, threads: int) -> Iterator[str]:
    if not shutil.which("wsclean"):
        raise OSError("this section needs wsclean on the path")
    yield table_header(
        "WSClean, hvox", "time (s)", "peak memory (GB)", "rms of the dirty or residual image (mJy)", "ratio"
    )
    for name in "low-16", "meerkat-64":
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(simulate, Path(folder, "obs.ms"), arrays, TRACKS[name])
            for cleaning in False, True:
                yield _beside_wsclean(name, Path(folder), TRACKS[name], threads, cleaning)


def file_sizes(arrays: Arrays, threads: int) -> Iterator[str]:
    """How the command's time and memory grow with the file, and with the polarisations."""
    yield table_header("dirty image and PSF", "time (s)", "peak memory (GB)")
    for name, track in ("low-16", TRACKS["low-16"]), ("ten times as long", TRACKS["low-16"]._replace(times=100)):
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(simulate, Path(folder, "obs.ms"), arrays, track, 3)
            for pol in "I", "IQUV":
                command = hvox_command(track, threads, [f"pol {pol}"])
                usage = min(usage_of(command, cwd=folder) for _ in range(2))
                yield table_row(f"{name}, {pol}", f"{usage.seconds:.1f}", f"{usage.gigabytes:.2f}")
