"""The demo's two observations, and an independent check of each one's image."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import healpy
import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, basis, frame_axes
from rascil_hvox.datamodels.healpix import create_healpix_image
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.units import KELVIN
from rascil_hvox.diffuse_simulation import StationDay
from rascil_hvox.io.visibilities.measurement_set.opening import open_table
from rascil_hvox.simulation import dipole_beam, generate_array, simulate_measurement_set, zenith_at

_CENTRE = math.radians(60), math.radians(-30)
_FREQUENCY = np.array([58e6, 60e6, 62e6])
# The observation's numbers, here and below, are arbitrary: they give a good picture in a short time.
SOURCES = 300
SNAPSHOTS = 12
STATION = StationDay()
STATION_NSIDE = 32
STATION_FWHM = 8  # Degrees, of the restoring beam.
NORTHERN_LIMIT = 20  # Degrees of declination. The map is checked south of it, where the station sees the sky well.


@contextmanager
def _replacing_folder(path: Path) -> Iterator[Path]:
    """Gives the path of a draft, which takes the folder's place once it is complete."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        draft = Path(folder, path.name)
        yield draft
        if path.exists():
            path.replace(Path(folder, "old"))
        draft.replace(path)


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
    with _replacing_folder(path) as draft:
        simulate_measurement_set(
            draft,
            enu=generate_array(stations=64, radius=150),
            centre=_CENTRE,
            hours=hours,
            frequency=_FREQUENCY,
            lmn=lmn,
            flux=flux,
            noise=6.0,
            beam=dipole_beam,
        )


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
        beam = dipole_beam((zeniths * lmn).sum(axis=1))
        fringes = np.exp(-2j * np.pi * (uvw * (lmn - [0, 0, 1])).sum(axis=2))
        exact.append((beam * (vis * fringes).real.mean(axis=1)).sum() / (beam**2).sum())
    return float(np.linalg.norm(values[pixels] - exact) / np.linalg.norm(exact))


def simulate_station(path: Path) -> None:
    """A day of snapshots of the diffuse sky by a filled station, whose beam is cos:2."""
    with _replacing_folder(path) as draft:
        STATION.simulate(draft)


def station_truth() -> xr.Dataset:
    """The sky that the station observes, on its map's pixels and at its map's resolution."""
    truth = create_healpix_image(STATION_NSIDE, frequency=[STATION.frequency])
    truth["pixels"].values[0, 0] = STATION.truth(nside=STATION_NSIDE, fwhm=math.radians(STATION_FWHM))
    truth.attrs["unit"] = KELVIN
    return truth


class MapErrors(NamedTuple):
    """In Kelvin, south of `NORTHERN_LIMIT`."""

    true_mean: float
    of_mean: float
    rms: float


def station_map_errors(image: xr.Dataset, truth: xr.Dataset) -> MapErrors:
    """Both maps cover the whole sphere, in ICRS and ring order."""
    _, declination = healpy.pix2ang(STATION_NSIDE, truth["pixel"].values, lonlat=True)
    south = declination < NORTHERN_LIMIT
    mapped, true = (sky["pixels"].values[0, 0, south] for sky in (image, truth))
    error = mapped - true
    return MapErrors(true_mean=true.mean(), of_mean=error.mean(), rms=math.sqrt(np.mean(error**2)))
