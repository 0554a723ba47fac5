"""The benchmark section on the diffuse sky: both solvers on a station's day, from the file to a map in Kelvin."""

import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import healpy
import numpy as np

from rascil_hvox.diffuse_simulation import StationDay

from .commands import Usage, usage_of
from .layouts import Arrays
from .process import in_new_process
from .timing import table_header, table_row

_DAY = StationDay(dipoles=256, diameter=35.0, frequency=159e6, snapshots=24, noise=100 * math.sqrt(2), sky_nside=128)
_NSIDE = 64
_FWHM = 3.5  # degrees
_NORTHERN_LIMIT = 20.0  # degrees
_ROUNDS = 3
# A script of 40 plain conjugate gradients on `Gridder`. It comes with the tests' reference data.
_PROTOTYPE = Path(__file__).resolve().parents[3] / "shared" / "prototype" / "least_squares.py"
_SOLVERS = {
    "least squares": "--solver least-squares",
    "the same, stopped after 5 iterations": "--solver least-squares --niter 5",
    "multiscale CLEAN": "--niter 100000 --multiscale --auto-mask 3 --auto-threshold 1",
}


def _commands(threads: int) -> dict[str, list[str]]:
    """Each writes map-image.fits."""
    ours = (
        f"-m rascil_hvox image day.ms --out map --overwrite --threads {threads} --fov 360deg --nside {_NSIDE} "
        f"--primary-beam cos:2 --unit K --restoring-beam {_FWHM}deg"
    )
    commands = {name: [sys.executable, *f"{ours} {options}".split()] for name, options in _SOLVERS.items()}
    if _PROTOTYPE.exists():
        options = f"day.ms map-image.fits --noise {_DAY.noise / math.sqrt(2)} --fwhm {_FWHM} --nside {_NSIDE}"
        commands["the prototype script"] = [sys.executable, str(_PROTOTYPE), *options.split()]
    return commands


def _errors(path: Path, truth: np.ndarray) -> tuple[str, str]:
    _, dec = healpy.pix2ang(_NSIDE, np.arange(len(truth)), lonlat=True)
    is_south = dec < _NORTHERN_LIMIT
    error = (healpy.read_map(path) - truth)[is_south] / truth[is_south].mean()
    return f"{error.mean():+.2%}", f"{math.sqrt(np.mean(error**2)):.2%}"


def solvers(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("solver", "time (s)", "peak memory (GB)", "error of the mean", "rms error")
    truth = _DAY.truth(nside=_NSIDE, fwhm=math.radians(_FWHM))
    commands = _commands(threads)
    usages: dict[str, list[Usage]] = {name: [] for name in commands}
    errors = {}
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_DAY.simulate, Path(folder, "day.ms"))
        for _ in range(1 + _ROUNDS):  # The first round compiles.
            for name, command in commands.items():
                usages[name].append(usage_of(command, cwd=folder))
                errors[name] = _errors(Path(folder, "map-image.fits"), truth)
    for name, (_, *timed) in usages.items():
        seconds, gigabytes = np.median(timed, axis=0)
        yield table_row(name, f"{seconds:.1f}", f"{gigabytes:.2f}", *errors[name])
