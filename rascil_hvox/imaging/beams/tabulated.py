"""The primary beam of a beamfits file.

Each frequency plane that is needed is resampled once, by the file's own kind of interpolation, to a table that is fine
enough to be read bilinearly.
"""

import math
import os
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import map_coordinates

from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.beamfits import BeamGrid, BeamPixels, read_beam_file
from rascil_hvox.messages import warn

from .view import Feeds, View

_STEP = math.radians(0.25)  # For a main lobe 10 degrees wide, the table is then right to 5e-4.
_ZENITH_ANGLES = np.arange(round(math.pi / 2 / _STEP) + 1) * _STEP
_AZIMUTHS = np.arange(round(math.tau / _STEP) + 1) * _STEP
_TABLES_KEPT = 32  # Of 2 MB each. Arbitrary.
_WRAPPED = 3  # Columns that are repeated at each end of the azimuths: as many as a cubic spline reaches.
# How far outside the file's frequencies its first or last plane serves silently, and at all. Arbitrary.
_NEAR = 0.01
_FAR = 0.1
_OTHER_DIPOLE = {"X": "Y", "Y": "X"}


def _from_grid(power: np.ndarray, grid: BeamGrid) -> np.ndarray:
    is_first_turn = grid.azimuth < grid.azimuth[0] + math.tau - 1e-6
    azimuth = grid.azimuth[is_first_turn]
    columns = np.arange(-_WRAPPED, len(azimuth) + _WRAPPED)
    unwrapped = azimuth[columns % len(azimuth)] + math.tau * (columns // len(azimuth))
    spline = RectBivariateSpline(grid.zenith_angle, unwrapped, power[:, columns % len(azimuth)])
    wanted = (_AZIMUTHS - azimuth[0]) % math.tau + azimuth[0]
    order = np.argsort(wanted, kind="stable")
    table = np.empty((len(_ZENITH_ANGLES), len(_AZIMUTHS)))
    table[:, order] = spline(_ZENITH_ANGLES, wanted[order])
    table[grid.zenith_angle[-1] + 1e-6 < _ZENITH_ANGLES] = 0
    return table


def _from_pixels(power: np.ndarray, pixels: BeamPixels) -> np.ndarray:
    import healpy

    sphere = np.zeros(12 * pixels.nside**2)
    sphere[pixels.indices] = power
    return healpy.get_interp_val(sphere, *np.meshgrid(_ZENITH_ANGLES, _AZIMUTHS, indexing="ij"), nest=pixels.is_nested)


def _check_grid(grid: BeamGrid, name: str) -> None:
    steps = np.diff(grid.azimuth)
    has_enough_points = min(len(steps), len(grid.zenith_angle) - 1) >= _WRAPPED
    is_rising = has_enough_points and min(steps[0], np.diff(grid.zenith_angle)[0]) > 0
    if not is_rising or grid.zenith_angle[0] > 1e-6 or np.ptp(grid.azimuth) + 2 * steps[0] < math.tau:
        raise ValueError(f"the beam in {name} must cover every azimuth, from the zenith down, on rising axes")


class Tabulated:
    """Linear in frequency between the file's planes, each with a peak of 1. It is 0 where the file has no pixels."""

    needs_ground = True
    is_steady = False
    has_feeds = True

    def __init__(self, path: PathLike) -> None:
        self._name = os.fspath(path)
        self._file = read_beam_file(path)
        self._tables: dict[tuple[str, int], np.ndarray] = {}
        self.is_chromatic = len(self._file.frequency) > 1
        if isinstance(self._file.mesh, BeamGrid):
            _check_grid(self._file.mesh, self._name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": {}}

    def check_frequencies(self, frequency: np.ndarray) -> None:
        known = self._file.frequency
        excess = max(1 - frequency.min() / known[0], frequency.max() / known[-1] - 1)
        cause = (
            f"the beam in {self._name} is from {known[0] / 1e6:.6g} to {known[-1] / 1e6:.6g} MHz, and the data "
            f"are from {frequency.min() / 1e6:.6g} to {frequency.max() / 1e6:.6g} MHz"
        )
        if excess > _FAR:
            raise ValueError(f"{cause}: use a file that covers them, or fewer channels")
        if excess > _NEAR:
            warn(f"{cause}: its nearest plane serves those outside it")

    def _table(self, feed: str, plane: int) -> np.ndarray:
        table = self._tables.get((feed, plane))
        if table is None:
            power = self._file.power[feed][plane] / self._file.power[feed][plane].max()
            mesh = self._file.mesh
            resampled = _from_grid(power, mesh) if isinstance(mesh, BeamGrid) else _from_pixels(power, mesh)
            if len(self._tables) >= _TABLES_KEPT:
                self._tables.clear()
            table = self._tables[feed, plane] = np.maximum(resampled, 0).astype(np.float32)
        return table

    def _own_feeds(self, feeds: Feeds, view: View) -> list[str]:
        """The file's names for the data's. Where both say which way the X dipole lies, that decides."""
        if {self._file.x_is_east, view.site.x_is_east} == {True, False}:
            feeds = tuple(_OTHER_DIPOLE.get(feed, feed) for feed in feeds)
        missing = set(feeds) - self._file.power.keys()
        if missing:
            raise ValueError(
                f"the beam in {self._name} has the feeds {' '.join(self._file.power)}, and no {min(missing)}"
            )
        return list(feeds or self._file.power)

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        assert view.ground is not None
        east, north, up = rotate(lmn, view.ground.T).T
        zenith_angle = np.minimum(np.arctan2(np.hypot(east, north), up), math.pi / 2)
        places = np.array([zenith_angle, np.arctan2(north, east) % math.tau]) / _STEP
        fractional_plane = np.interp(view.frequency, self._file.frequency, range(len(self._file.frequency)))
        below, share_above = divmod(fractional_plane, 1)
        own = self._own_feeds(feeds, view)
        power = np.zeros(len(lmn))
        for plane, share in (int(below), 1 - share_above), (int(below) + 1, share_above):
            if not share:  # There is no plane above the last.
                continue
            for feed in own:
                power += share / len(own) * map_coordinates(self._table(feed, plane), places, order=1, mode="nearest")
        return power
