"""Tiny jobs that between them reach every kernel, with each type of array that files and the public functions give it.

Their numbers are arbitrary. `tests/cli/test_compile.py` names any kernel that they miss.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import healpy
import numpy as np

import rascil_hvox as hvox
from rascil_hvox.simulation import generate_array, simulate_measurement_set, snapshots

from . import image, predict
from .arguments import build_parser

_EPSILONS = 1e-4, 1e-10  # One for each precision.
_REALS = np.float32, np.float64
_CENTRE = math.radians(60), math.radians(-30)
# All of these together are enough samples for nodes in time.
_STATIONS = generate_array(stations=16, radius=20)
_HOURS = np.linspace(0, 0.01, 36)
_FREQUENCY = np.linspace(60e6, 61e6, 32)
_SOURCES = """Format = Name, Type, Ra, Dec, I, MajorAxis, MinorAxis, Orientation
point, POINT, 60deg, -30deg, 1, , ,
gaussian, GAUSSIAN, 61deg, -30deg, 1, 3000, 2000, 0
"""
_FEW = "--time-range 0 3 --channel-range 0 4"
_ONE_CHANNEL = "--time-range 0 3 --channel-range 0 1"  # Its weights are then laid out as a WEIGHT_SPECTRUM is.
_IMAGES = (
    "--size 48 --scale 30arcmin --robust 0 --niter 5",
    f"{_FEW} --size 48 --scale 30arcmin --robust 0 --taper 1deg --centre 61deg,-30deg --niter 20",
    f"{_FEW} --size 48 --scale 30arcmin --weight uniform --channels-out 2 --join-channels --niter 20 --multiscale",
    f"{_FEW} --nside 16 --fov 180deg --primary-beam cos:2 --niter 20 --auto-threshold 3 --restoring-beam 12deg",
    "--time-range 0 3 --size 256 --scale 5arcmin --primary-beam airy --niter 5",
    f"{_ONE_CHANNEL} --nside 16 --fov 180deg --min-elevation 0deg --niter 20 --multiscale --auto-mask 3",
    f"{_FEW} --nside 4 --fov 180deg --primary-beam cos:2 --solver least-squares --niter 2 --unit K --save-noise",
)


def _there_and_back(uvw: np.ndarray, sky: Any, epsilon: float, frequency: np.ndarray | None = None) -> None:
    gridder = hvox.Gridder(uvw, sky, frequency=frequency, epsilon=epsilon, threads=1)
    shape = len(uvw) if frequency is None else (len(uvw), len(frequency))
    gridder.predict(gridder.invert(np.ones(shape, complex)))


def _transforms(_: Path, epsilon: float) -> None:
    """Shapes for which the planner chooses each kind of block."""
    uvw = np.random.default_rng(0).normal(size=(4000, 3))
    sphere = np.column_stack(healpy.pix2vec(32, np.arange(12 * 32**2)))
    pole = sphere[:100]
    flat = uvw * [3, 3, 1e-3]
    core_and_outliers = np.concatenate([np.tile(5 * uvw, (5, 1)), 300 * uvw[:400]])
    _there_and_back(100 * uvw, hvox.SinGrid((64, 64), 1e-3), epsilon)
    _there_and_back(5 * uvw, hvox.SinGrid((256, 256), 1e-3), epsilon)
    _there_and_back(core_and_outliers, hvox.SinGrid((512, 512), 5e-4), epsilon)
    _there_and_back(uvw, sphere, epsilon)
    _there_and_back(flat, sphere, epsilon)
    _there_and_back(uvw, pole, epsilon, frequency=np.linspace(1e8, 1.01e8, 128))


def _arrays(_: Path, times: int) -> None:
    """Data, weights and results of either precision, at either accuracy."""
    uvw = np.concatenate(list(snapshots(_STATIONS, _CENTRE[1], _HOURS[:times])))
    grid = hvox.SinGrid((32, 32), 1e-3)
    shape = len(uvw), len(_FREQUENCY)
    for given, weighted, result, epsilon in itertools.product(_REALS, _REALS, _REALS, _EPSILONS):
        if result is np.float32 and epsilon == min(_EPSILONS):
            continue
        weight = np.ones(shape, weighted)
        gridder = hvox.Gridder(uvw, grid, frequency=_FREQUENCY, weight=weight, dtype=result, epsilon=epsilon, threads=1)
        gridder.invert(np.ones(shape, given) + 0j)
        gridder.predict(np.ones(grid.shape, given))
        gridder.predict(np.pad(np.ones((1, 1), given), (0, grid.shape[0] - 1)))


def _observation(folder: Path) -> str:
    path = folder / "obs.ms"
    if not path.exists():
        simulate_measurement_set(
            path,
            enu=_STATIONS,
            centre=_CENTRE,
            hours=[-3.0, *_HOURS],  # A beam divides the first from the rest.
            frequency=_FREQUENCY,
            lmn=np.array([[0.0, 0.0, 1.0]]),
            flux=np.ones(1),
            noise=0.1,
        )
    return str(path)


def _commands(folder: Path, epsilon: float) -> None:
    parser = build_parser()
    ms = _observation(folder)
    running = ["--epsilon", str(epsilon), "--threads", "1", "--overwrite"]
    for options in _IMAGES:
        image.run(parser.parse_args(["image", ms, "--out", str(folder / "sky"), *options.split(), *running]))
    sources = folder / "sources.txt"
    sources.write_text(_SOURCES)
    for model in sources, folder / "sky-model.fits":
        predict.run(parser.parse_args(["predict", ms, "--model", str(model), *running]))


def _rascil(folder: Path) -> None:
    (read,) = hvox.read_measurement_set(_observation(folder), time_range=(0, 3), channel_range=(0, 4))
    grid = hvox.create_template(read, size=32, scale="30arcmin")
    hemisphere = hvox.create_healpix_image_from_visibility(read, nside=8, fov="180deg", nchan=1)
    for real, epsilon in itertools.product(_REALS, _EPSILONS):
        vis = read.assign(vis=read["vis"].astype(np.result_type(real, np.complex64)))
        hvox.invert_hvox(vis, grid, dopsf=True, epsilon=epsilon, threads=1)
        for template, beam in (grid, None), (hemisphere, "cos:2"):
            dirty, _ = hvox.invert_hvox(vis, template, epsilon=epsilon, threads=1, primary_beam=beam)
            hvox.predict_hvox(vis, dirty.fillna(0), epsilon=epsilon, threads=1, primary_beam=beam)


JOBS: dict[str, Callable[[Path], None]] = {
    "transforms in float32": partial(_transforms, epsilon=max(_EPSILONS)),
    "transforms in float64": partial(_transforms, epsilon=min(_EPSILONS)),
    "arrays of mixed precision": partial(_arrays, times=1),
    "nodes in time": partial(_arrays, times=len(_HOURS)),
    "imaging, CLEAN and predict in float32": partial(_commands, epsilon=max(_EPSILONS)),
    "imaging, CLEAN and predict in float64": partial(_commands, epsilon=min(_EPSILONS)),
    "RASCIL's functions": _rascil,
}
