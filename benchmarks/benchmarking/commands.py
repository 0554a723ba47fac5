"""Runs whole commands, ours and WSClean's, on simulated files."""

import math
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casacore.tables import table

from rascil_hvox.io.visibilities.measurement_set.create import tiled_column
from rascil_hvox.io.visibilities.row_file import slices
from rascil_hvox.simulation import simulate_measurement_set

from .cases import CENTRE
from .layouts import Arrays
from .observations import ARCSEC, Track
from .process import in_new_process

# A process inherits its parent's peak memory, so a small one stands between the benchmark and the command.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_LONG_SECONDS = 100
_ROWS_AT_ONCE = 1 << 16


class Usage(NamedTuple):
    seconds: float
    gigabytes: float  # the peak resident


def usage_of(command: list[str], **options: Any) -> Usage:
    start = time.perf_counter()
    run = subprocess.run([sys.executable, "-S", "-c", _MEASURE, *command], capture_output=True, text=True, **options)
    if run.returncode:
        raise OSError(f"{' '.join(command)} failed: {run.stderr}")
    return Usage(seconds=time.perf_counter() - start, gigabytes=int(run.stdout) * 1024 / 1e9)


def simulate(path: Path, arrays: Arrays, track: Track, sources: int = 100) -> None:
    """Four correlations with WEIGHT_SPECTRUM, 1 Jy of noise, and points from 10 Jy down over most of the image."""
    stations = getattr(arrays, track.array).stations(track.radius)
    hours = np.linspace(-track.hours / 2, track.hours / 2, track.times)
    lm = np.random.default_rng(0).uniform(-0.43, 0.43, (sources, 2)) * track.size * track.arcsec * ARCSEC
    lmn = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))])
    flux = 10 / np.arange(1, sources + 1)
    simulate_measurement_set(path, stations, CENTRE, hours, 1e6 * track.megahertz, lmn, flux, noise=1.0)
    cell = len(track.megahertz), 4
    with table(str(path), readonly=False, ack=False) as ms:
        ms.addcols(*tiled_column("WEIGHT_SPECTRUM", "float", cell))
        for rows in slices(range(ms.nrows()), _ROWS_AT_ONCE):
            count = rows.stop - rows.start
            ms.putcol("WEIGHT_SPECTRUM", np.ones((count, *cell), np.float32), rows.start, count)


def hvox_command(track: Track, threads: int, others: Sequence[str], on_healpix: bool = False) -> list[str]:
    """`others` are options without their dashes. A HEALPix disc has as many pixels as the grid, and as large."""
    mesh = f"--size {track.size} --scale {track.arcsec}asec"
    if on_healpix:
        nside = round(math.sqrt(math.pi / 3) / (track.arcsec * ARCSEC))
        mesh = f"--nside {nside} --order ring --fov {2 / math.sqrt(math.pi) * track.size * track.arcsec}asec"
    options = f"{mesh} --robust 0 --epsilon 1e-4 --threads {threads} --overwrite"
    words = " --".join([options, *others]).split()
    return [sys.executable, "-m", "rascil_hvox", "image", "obs.ms", "--out", "hvox", *words]


def wsclean_command(track: Track, threads: int, others: Sequence[str]) -> list[str]:
    options = (
        f"-size {track.size} {track.size} -scale {track.arcsec}asec -weight briggs 0 -make-psf -j {threads} "
        "-use-wgridder -wgridder-accuracy 1e-4 -no-update-model-required -name WSClean"
    )
    return ["wsclean", *" -".join([options, *others]).split(), "obs.ms"]


def require_wsclean() -> None:
    if not shutil.which("wsclean"):
        raise OSError("this section needs wsclean on the path")


def median_usages(commands: dict[str, list[str]], folder: Path) -> dict[str, Usage]:
    """The commands take turns, three times, or fewer for a slow one. Ours first run once, to compile."""
    for command in commands.values():
        if command[0] == sys.executable:
            usage_of(command, cwd=folder)
    usages: dict[str, list[Usage]] = {name: [] for name in commands}
    for _ in range(3):
        for name, command in commands.items():
            if sum(usage.seconds for usage in usages[name]) < _LONG_SECONDS:
                usages[name].append(usage_of(command, cwd=folder))
    return {name: Usage(*np.median(own, axis=0)) for name, own in usages.items()}


@contextmanager
def observed(observe: Callable[..., None], *arguments: Any) -> Iterator[Path]:
    """A temporary folder, in which `observe` has written obs.ms."""
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(observe, Path(folder, "obs.ms"), *arguments)
        yield Path(folder)
