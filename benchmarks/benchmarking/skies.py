"""Skies with extended sources and spectra, observed by summing over their fine pixels or points."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from casacore.tables import table

from rascil_hvox import SinGrid, dirty2vis
from rascil_hvox.simulation import simulate_measurement_set

from .cases import CENTRE
from .layouts import Arrays
from .observations import ARCSEC, Track

EXTENDED = Track("stations", radius=1000, times=12, hours=4, megahertz=np.linspace(145, 155, 4), size=1024, arcsec=40)
WIDE_BAND = EXTENDED._replace(megahertz=np.linspace(110, 190, 16), times=6, arcsec=35)


class Blob(NamedTuple):
    """A Gaussian, or a ring of Gaussian section. Lengths are in pixels from the image's middle."""

    flux: float
    x: float
    y: float
    sigma: float
    squash: float = 1.0
    radius: float = 0.0


_BLOBS = (
    Blob(flux=60, x=-210.3, y=150.6, sigma=30),
    Blob(flux=25, x=240.7, y=201.2, sigma=14, squash=0.5),
    Blob(flux=8, x=31.4, y=-12.9, sigma=5),
    Blob(flux=40, x=170.2, y=-215.5, sigma=6, radius=55),
)


def extended_sky(size: int) -> np.ndarray:
    """Jy/pixel: three Gaussians, a ring and twenty points."""
    y, x = np.mgrid[:size, :size] - size // 2
    sky = np.zeros((size, size))
    for blob in _BLOBS:
        distance = np.hypot(x - blob.x, (y - blob.y) / blob.squash)
        shape = np.exp(-0.5 * ((distance - blob.radius) / blob.sigma) ** 2)
        sky += blob.flux * shape / shape.sum()
    rows, columns = np.random.default_rng(1).integers(size // 8, 7 * size // 8, (2, 20))
    sky[rows, columns] += 3 / np.arange(1, 21)
    return sky


def _observe_noise(path: Path, arrays: Arrays, track: Track) -> None:
    stations = getattr(arrays, track.array).stations(track.radius)
    hours = np.linspace(-track.hours / 2, track.hours / 2, track.times)
    simulate_measurement_set(
        path, stations, CENTRE, hours, 1e6 * track.megahertz, np.eye(3)[2:], np.zeros(1), noise=1.0
    )


def _add_stokes_i(ms: table, vis: np.ndarray) -> None:
    data = ms.getcol("DATA")
    data[..., [0, 3]] += vis[..., None]
    ms.putcol("DATA", data)


def observe_extended(path: Path, arrays: Arrays, track: Track) -> None:
    _observe_noise(path, arrays, track)
    grid = SinGrid((track.size, track.size), track.arcsec * ARCSEC)
    with table(str(path), readonly=False, ack=False) as ms:
        sky = extended_sky(track.size)
        _add_stokes_i(ms, dirty2vis(-ms.getcol("UVW"), sky, grid, frequency=1e6 * track.megahertz, epsilon=1e-7))


def observe_spectra(path: Path, arrays: Arrays, track: Track, sources: int = 50) -> None:
    """Points between pixels, from 10 Jy down, with spectral indices from -1.2 to 0.2."""
    _observe_noise(path, arrays, track)
    random = np.random.default_rng(2)
    lm = random.uniform(-0.43, 0.43, (sources, 2)) * track.size * track.arcsec * ARCSEC
    lmn = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))])
    indices = random.permutation(np.linspace(-1.2, 0.2, sources))
    with table(str(path), readonly=False, ack=False) as ms:
        uvw = -ms.getcol("UVW")
        channels = []
        for megahertz in track.megahertz:
            flux = 10 / np.arange(1, sources + 1) * (megahertz / 150) ** indices
            channels.append(dirty2vis(uvw, flux, lmn, frequency=[1e6 * megahertz], epsilon=0))
        _add_stokes_i(ms, np.hstack(channels))
