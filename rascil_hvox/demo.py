"""The demo's observation, and an independent check of its image."""

import math
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, basis, frame_axes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.io.visibilities.measurement_set.opening import open_table
from rascil_hvox.simulation import generate_array, simulate_measurement_set, zenith_at

_CENTRE = math.radians(60), math.radians(-30)
_FREQUENCY = np.array([58e6, 60e6, 62e6])
# The observation's numbers, here and below, are arbitrary: they give a good picture in a short time.
SOURCES = 300
SNAPSHOTS = 12


def _beam(cosines: np.ndarray) -> np.ndarray:
    return np.maximum(cosines, 0) ** 2


def _sources(random: np.random.Generator) -> np.ndarray:
    """(l, m, n). Half lie along the Galactic plane."""
    galactic = random.normal(size=(SOURCES, 3))
    galactic[::2, 2] *= 0.04  # Every other source is flattened towards the plane.
    galactic /= np.linalg.norm(galactic, axis=1, keepdims=True)
    return galactic @ frame_axes("galactic") @ basis(*_CENTRE).T


def simulate_demo(path: Path) -> None:
    """A day of snapshots by dipoles, whose beam is cos:2."""
    lmn = _sources(np.random.default_rng(1))
    flux = 30 / np.arange(1, SOURCES + 1) ** 0.6
    hours = np.arange(SNAPSHOTS) * 24 / SNAPSHOTS
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        draft = Path(folder, path.name)
        simulate_measurement_set(
            draft,
            enu=generate_array(stations=64, radius=150),
            centre=_CENTRE,
            hours=hours,
            frequency=_FREQUENCY,
            lmn=lmn,
            flux=flux,
            noise=6.0,
            beam=_beam,
        )
        if path.exists():
            path.replace(Path(folder, "old"))
        draft.replace(path)


def dirty_image_error(path: Path, dirty: xr.Dataset) -> float:
    """The relative error of a naturally weighted image, against the defining sum in NumPy on some of its pixels."""
    with open_table(path) as table:
        data, metres, times = (table.getcol(name) for name in ("DATA", "UVW", "TIME"))
    vis = (data[..., 0] + data[..., 3]) / 2  # I = (XX + YY) / 2
    uvw = metres[:, None] * _FREQUENCY[:, None] / SPEED_OF_LIGHT
    distinct, snapshots = np.unique(times, return_inverse=True)
    zeniths = np.array([basis(*_CENTRE) @ zenith_at(time) for time in distinct])[snapshots]
    sky = sky_of(dirty, _CENTRE)
    values = sky.values(dirty)[0, 0]
    pixels = np.random.default_rng(2).choice(np.flatnonzero(np.isfinite(values)), 100, replace=False)
    exact = []
    for lmn in sky.lmn(pixels):
        beam = _beam((zeniths * lmn).sum(axis=1))
        fringes = np.exp(-2j * np.pi * (uvw * (lmn - [0, 0, 1])).sum(axis=2))
        exact.append((beam * (vis * fringes).real.mean(axis=1)).sum() / (beam**2).sum())
    return float(np.linalg.norm(values[pixels] - exact) / np.linalg.norm(exact))
