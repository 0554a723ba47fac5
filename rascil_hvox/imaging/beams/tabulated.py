"""The primary beam of a beamfits file.

It is interpolated by the file's own kind of interpolation, at the file's own resolution. Cubic splines are slow to
read, so each plane of a grid is resampled once, to a table that is just fine enough to be read bilinearly. Only
if that table would be too large are the splines themselves read.
"""

import math
import os
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.beamfits import BeamGrid, BeamPixels, read_beam_file
from rascil_hvox.messages import warn

from .view import Feeds, View

_TOLERANCE = 1e-4  # Of the peak: how far a table may be from the splines, along each axis. Arbitrary.
_LARGEST_TABLE = 1 << 21  # Values, of a bilinear one. Arbitrary.
_MARGIN = 8  # Steps around a table. The error at a cubic table's edge falls fourfold with each.
_BYTES_KEPT = 1 << 26  # Of tables. Arbitrary.
_FEWEST_KEPT = 4  # Tables, whatever their size: one view reads two feeds at two frequencies.
_BATCH = 1 << 18  # Directions at a time, to bound the memory. Arbitrary.
_WRAPPED = 3  # Columns that are repeated at each end of the azimuths: as many as a cubic spline reaches.
_SLACK = 1e-6  # Radians, for the rounding of a file's axes. Arbitrary.
# How far outside the file's frequencies its first or last plane serves silently, and at all. Arbitrary.
_NEAR = 0.01
_FAR = 0.1
_OTHER_DIPOLE = {"X": "Y", "Y": "X"}


class _BeamTable(NamedTuple):
    """One feed at one frequency, with a peak of 1."""

    values: np.ndarray  # (zenith angle, azimuth), with a margin; or (pixel,), as in the file
    cuts: tuple[int, ...] = (1, 1)  # into how many steps it cuts one of the grid's, along each axis
    order: int = 1  # For 3, the values are the coefficients of cubic splines.


def _cuts(power: np.ndarray) -> tuple[int, ...]:
    """A straight line errs by an eighth of the second difference, which falls as the square of the step."""
    bends = (abs(np.diff(power, 2, axis=axis)).max() for axis in (0, 1))
    return tuple(max(math.ceil(math.sqrt(bend / (8 * _TOLERANCE))), 1) for bend in bends)


def _step(axis: np.ndarray) -> float:
    return float(axis[-1] - axis[0]) / (len(axis) - 1)


def _table_axis(axis: np.ndarray, cuts: int, length: float) -> np.ndarray:
    step = _step(axis) / cuts
    return axis[0] + step * np.arange(-_MARGIN, math.ceil(length / step) + 1 + _MARGIN)


def _from_grid(power: np.ndarray, grid: BeamGrid) -> _BeamTable:
    """Down to the horizon, or to the file's last row, and once around."""
    from scipy.interpolate import make_interp_spline  # A run without a beam file need not wait for these.
    from scipy.ndimage import spline_filter

    azimuth = grid.azimuth[grid.azimuth < grid.azimuth[0] + math.tau - _SLACK]
    columns = np.arange(-_WRAPPED, len(azimuth) + _WRAPPED)
    unwrapped = azimuth[columns % len(azimuth)] + math.tau * (columns // len(azimuth))
    wrapped = power[:, columns % len(azimuth)]
    depth = min(grid.zenith_angle[-1], math.pi / 2) - grid.zenith_angle[0]
    above = wrapped[: np.searchsorted(grid.zenith_angle, math.pi / 2) + _WRAPPED]
    cuts = _cuts(above)
    order = 1
    if math.prod(cuts) * above.size > _LARGEST_TABLE:
        cuts, order = (1, 1), 3
    down, around = cuts
    table = make_interp_spline(grid.zenith_angle, wrapped)(_table_axis(grid.zenith_angle, down, length=depth))
    table = make_interp_spline(unwrapped, table, axis=1)(_table_axis(grid.azimuth, around, length=math.tau))
    values = table if order == 1 else spline_filter(table, order, mode="mirror")
    return _BeamTable(np.ascontiguousarray(values, np.float32), cuts, order)


def _on_grid(tables: list[_BeamTable], grid: BeamGrid, zenith_angle: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """(table, direction)."""
    from scipy.ndimage import map_coordinates

    rows = (zenith_angle - grid.zenith_angle[0]) / _step(grid.zenith_angle)
    columns = (azimuth - grid.azimuth[0]) % math.tau / _step(grid.azimuth)
    places = np.array([rows, columns])
    power = [
        map_coordinates(values, places * np.c_[[*cuts]] + _MARGIN, order=order, mode="mirror", prefilter=False)
        for values, cuts, order in tables
    ]
    return np.array(power) * (zenith_angle <= grid.zenith_angle[-1] + _SLACK)


def _check_grid(grid: BeamGrid, name: str) -> None:
    steps = np.diff(grid.azimuth)
    has_enough_points = min(len(steps), len(grid.zenith_angle) - 1) >= _WRAPPED
    is_rising = has_enough_points and min(steps[0], np.diff(grid.zenith_angle)[0]) > 0
    if not is_rising or grid.zenith_angle[0] > _SLACK or np.ptp(grid.azimuth) + 2 * steps[0] < math.tau:
        raise ValueError(f"the beam in {name} must cover every azimuth, from the zenith down, on rising axes")


class Tabulated:
    """Linear in frequency between the file's planes, each with a peak of 1. It is 0 where the file has no pixels."""

    needs_ground = True
    is_steady = False
    has_feeds = True

    def __init__(self, path: PathLike) -> None:
        self._name = os.fspath(path)
        self._file = read_beam_file(path)
        self._tables: dict[tuple[str, int], _BeamTable] = {}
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

    def _table(self, feed: str, plane: int) -> _BeamTable:
        table = self._tables.get((feed, plane))
        if table is None:
            power = self._file.power[feed][plane] / self._file.power[feed][plane].max()
            mesh = self._file.mesh
            table = _from_grid(power, mesh) if isinstance(mesh, BeamGrid) else _BeamTable(power)
            kept = list(self._tables.items())
            while len(kept) >= _FEWEST_KEPT and sum(each.values.nbytes for _, each in kept) > _BYTES_KEPT:
                del kept[0]
            self._tables = dict(kept) | {(feed, plane): table}
        return table

    @cached_property
    def _rising_pixels(self) -> np.ndarray:
        assert isinstance(self._file.mesh, BeamPixels)
        return np.argsort(self._file.mesh.indices)

    def _on_pixels(
        self, tables: list[_BeamTable], pixels: BeamPixels, zenith_angle: np.ndarray, azimuth: np.ndarray
    ) -> np.ndarray:
        """(table, direction). No whole sphere is made: a narrow beam's file holds a small part of a very large one."""
        import healpy

        indices, weights = healpy.get_interp_weights(pixels.nside, zenith_angle, azimuth, nest=pixels.is_nested)
        rising = self._rising_pixels
        places = rising.take(np.searchsorted(pixels.indices, indices, sorter=rising), mode="clip")
        weights *= pixels.indices[places] == indices
        return np.array([(table.values[places] * weights).sum(axis=0) for table in tables])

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
        fractional_plane = np.interp(view.frequency, self._file.frequency, range(len(self._file.frequency)))
        below, share_above = divmod(fractional_plane, 1)
        own = self._own_feeds(feeds, view)
        planes = {int(below): 1 - share_above, int(below) + 1: share_above}
        # There is no plane above the last.
        shares = {(feed, plane): share / len(own) for plane, share in planes.items() if share for feed in own}
        tables = [self._table(feed, plane) for feed, plane in shares]
        mesh = self._file.mesh
        power = np.empty(len(lmn))
        for first in range(0, len(lmn), _BATCH):
            batch = slice(first, first + _BATCH)
            east, north, up = rotate(lmn[batch], view.ground.T).T
            zenith_angle = np.minimum(np.arctan2(np.hypot(east, north), up), math.pi / 2)
            azimuth = np.arctan2(north, east) % math.tau
            if isinstance(mesh, BeamGrid):
                read = _on_grid(tables, mesh, zenith_angle, azimuth)
            else:
                read = self._on_pixels(tables, mesh, zenith_angle, azimuth)
            power[batch] = np.einsum("t,tk->k", list(shares.values()), np.maximum(read, 0))
        return power
