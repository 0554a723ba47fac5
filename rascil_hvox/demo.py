"""The demo's observation, and an independent check of its image."""

import math
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.io.visibilities.measurement_set.opening import open_table
from rascil_hvox.simulation import generate_array, simulate_measurement_set

_CENTRE = math.radians(60), math.radians(-30)
_FREQUENCY = np.array([58e6, 60e6, 62e6])
SOURCES = 150


def simulate_demo(path: Path) -> None:
    random = np.random.default_rng(1)
    n, angle = random.uniform(math.cos(math.radians(57)), 1, SOURCES), random.uniform(0, 2 * math.pi, SOURCES)
    lmn = np.column_stack([np.sqrt(1 - n * n) * np.cos(angle), np.sqrt(1 - n * n) * np.sin(angle), n])
    flux = 10 / np.arange(1, SOURCES + 1) ** 0.7
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        draft = Path(folder, path.name)
        simulate_measurement_set(
            draft, generate_array(64, 180), _CENTRE, np.linspace(-1, 1, 12), _FREQUENCY, lmn, flux, noise=2.0
        )
        if path.exists():
            path.replace(Path(folder, "old"))
        draft.replace(path)


def dirty_image_error(path: Path, dirty: xr.Dataset) -> float:
    """Of a naturally weighted image, against the defining sum in plain NumPy on some of its pixels."""
    with open_table(path) as table:
        data, metres = table.getcol("DATA"), table.getcol("UVW")
    vis = (data[..., 0] + data[..., 3]).ravel() / 2
    uvw = (metres[:, None] * _FREQUENCY[:, None] / SPEED_OF_LIGHT).reshape(-1, 3)
    sky = sky_of(dirty)
    pixels = np.random.default_rng(2).choice(sky.size, 200, replace=False)
    exact = np.array(
        [(vis * np.exp(-2j * np.pi * (uvw * (lmn - [0, 0, 1])).sum(axis=1))).real.mean() for lmn in sky.lmn(pixels)]
    )
    return float(np.linalg.norm(sky.values(dirty)[0, 0, pixels] - exact) / np.linalg.norm(exact))
