"""Problems shaped as telescopes make them: many channels to a row, and pixels that resolve the beam."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import healpy
import numpy as np

from rascil_hvox import SinGrid
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.simulation import snapshots

from .contest import Problem
from .layouts import Arrays, Layout

ARCSEC = np.pi / 648000


class Track(NamedTuple):
    """An observation of declination 45 degrees, and its image."""

    array: str  # a field of `Arrays`
    radius: float  # metres
    times: int
    hours: float
    megahertz: np.ndarray
    size: int
    arcsec: float

    def problem(self, name: str, arrays: Arrays) -> Problem:
        uvw = getattr(arrays, self.array).track(self.radius, self.times, self.hours)
        grid = SinGrid((self.size, self.size), self.arcsec * ARCSEC)
        return Problem(name, uvw, grid, frequency=1e6 * self.megahertz)


TRACKS = {
    "meerkat-64": Track("dishes", 1e4, 160, 8, np.linspace(1000, 1400, 64), 4096, 1.5),
    "meerkat-1024": Track("dishes", 1e4, 32, 8, np.linspace(856, 1712, 1024), 4096, 1.5),
    "low-16": Track("stations", 1e3, 10, 4, np.linspace(140, 160, 16), 2048, 40),
    "low-256": Track("stations", 3e3, 4, 4, np.linspace(140, 160, 256), 2048, 15),
    "meerkat-8s": Track("dishes", 1e4, 900, 2, 1280 + 0.836 * np.arange(32), 4096, 1.5),
    "low-1s": Track("stations", 1e3, 240, 4 / 60, 150 + 0.781 * np.arange(4), 2048, 40),
}
# Other bands, channel counts and arrays, on which nothing was tuned.
OTHER_TRACKS = {
    "uhf-300": Track("dishes", 1e4, 20, 2, np.linspace(1088, 544, 300), 3000, 3.5),
    "s-band-gaps": Track("dishes", 1e4, 60, 5, np.r_[2000:2100:4, 2300:2350:2, 2700:2900:7], 2560, 0.8),
    "low-4": Track("stations", 1e4, 8, 1, np.linspace(60, 66, 4), 3072, 15),
    "core-96": Track("stations", 400, 3, 0.5, np.linspace(200, 300, 96), 1024, 80),
    "uhf-2s": Track("dishes", 1e4, 450, 0.25, np.linspace(800, 830, 24), 3000, 3.5),
    "core-10s": Track("stations", 400, 180, 0.5, np.linspace(70, 72, 12), 1024, 200),
}


def snapshot(name: str, layout: Layout, hour: float) -> Problem:
    """Stations within 1 km, heights scattered by 1 m, on the hemisphere about a centre at this hour angle."""
    stations = layout.stations(1e3).copy()
    stations[:, 2] = np.random.default_rng(0).normal(0, 1, len(stations))
    (uvw,) = snapshots(stations, layout.latitude, [hour], layout.latitude)
    axes = basis(1.0, layout.latitude)
    sky = np.transpose(healpy.pix2vec(1024, healpy.query_disc(1024, axes[2], np.pi / 2))) @ axes.T
    horizon_to_horizon = SinGrid((2048, 2048), 2 / 2048)
    frequency = np.linspace(59e6, 63.6e6, 48)
    return Problem(name, uvw, sky, peer_grid=horizon_to_horizon, frequency=frequency, is_snapshot=True)


def _makers(tracks: dict[str, Track]) -> dict[str, Callable[[Arrays], Problem]]:
    return {name: partial(track.problem, name) for name, track in tracks.items()}


OBSERVATIONS = _makers(TRACKS) | {
    "zenith": lambda arrays: snapshot("zenith", arrays.stations, hour=0),
    "tilted": lambda arrays: snapshot("tilted", arrays.stations, hour=2.2),
}
OTHER_OBSERVATIONS = _makers(OTHER_TRACKS)
