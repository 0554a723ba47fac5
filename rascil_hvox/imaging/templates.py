"""Chooses the pixels of an image from what is known of the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rascil_hvox import machine
from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels import healpix
from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, Direction, angles, basis
from rascil_hvox.datamodels.image import SinGeometry, make_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.messages import log, warn
from rascil_hvox.options.pixels import PixelOptions

_PLACEHOLDER_DIAMETER = 1.0  # Metres. OSKAR writes it for every station.


@dataclass(frozen=True)
class Observation:
    """What the choice of pixels needs to know of the data."""

    phase_centres: Sequence[Direction]
    bands: Sequence[Band]
    dish_diameter: float | None  # metres
    longest_baseline: Callable[[], float]  # wavelengths. It reads the data, so it is asked only if it is needed.

    def planes(self, count: int, polarisation: tuple[str, ...]) -> Planes:
        frequency = np.concatenate([band.frequency for band in self.bands])
        width = np.concatenate([band.width for band in self.bands])
        return Planes.spanning(frequency, width, count, polarisation)

    def centre_and_spread(self) -> tuple[Direction, float]:
        """The middle of the phase centres, and how far the farthest is from it."""
        vectors = np.array([basis(*centre)[2] for centre in sorted(set(self.phase_centres))])
        if np.ptp(vectors, axis=0).max() < 1e-14:
            return self.phase_centres[0], 0.0
        ra, dec = map(float, angles(vectors.mean(axis=0)))
        cosines = np.clip(vectors @ basis(ra, dec)[2], -1, 1)
        return (ra, dec), float(np.arccos(cosines).max())

    def field_of_view(self) -> float:
        """Twice the longest wavelength over the dish diameter."""
        if not self.dish_diameter or not self.dish_diameter > 0:
            raise ValueError("the antennas have no dish diameter to choose a field of view from: pass fov=")
        if self.dish_diameter == _PLACEHOLDER_DIAMETER:
            warn("the dish diameter is 1 m, which is often a placeholder, and makes the field too wide: pass fov=")
        lowest = min(band.frequency.min() for band in self.bands)
        return min(2 * SPEED_OF_LIGHT / lowest / self.dish_diameter, math.pi)


def require_memory_for(pixels: int, planes: Planes, copies: int) -> None:
    """Refuse an image of which this many float64 copies would not fit, beside its pixels' coordinates."""
    machine.require_memory(
        8.0 * pixels * (2 + copies * math.prod(planes.shape)),
        what=f"an image of {pixels:,} pixels",
        remedy="pass a smaller fov=, coarser pixels with nside= or scale=, or max_uv= to leave out long baselines",
    )


def _healpix_template(choice: PixelOptions, observation: Observation, planes: Planes) -> tuple[xr.Dataset, str]:
    """The template, and a description for the log."""
    order, frame = choice.order_and_frame
    healpix.check_scheme(1 if choice.nside is None else choice.nside, order, frame)
    centre, spread = observation.centre_and_spread()
    fov = min((choice.fov or observation.field_of_view()) + 2 * spread, 2 * math.pi)
    nside = choice.nside or healpix.nside_for(observation.longest_baseline())
    require_memory_for(healpix.disc_pixel_count(nside, fov), planes, copies=1)
    template = healpix.empty_healpix_image(nside, planes, order, frame, disc=(centre, fov))
    description = (
        f"HEALPix, nside {nside} ({format_angle(healpix.pixel_size(nside))}), {order}, {frame}, "
        f"a {format_angle(fov)} disc of {template.sizes['pixel']:,} pixels"
    )
    return template, description


def _sin_template(choice: PixelOptions, observation: Observation, planes: Planes) -> tuple[xr.Dataset, str]:
    """The template, and a description for the log."""
    centre, spread = observation.centre_and_spread()

    def width() -> float:
        """Of the field, in direction cosines."""
        radius = (choice.fov or observation.field_of_view()) / 2 + spread
        return 2 * math.sin(min(radius, math.pi / 2))

    if choice.size and choice.fov:
        cell = width() / max(choice.size)
    else:
        cell = choice.scale or 1 / (healpix.PIXELS_PER_FRINGE * observation.longest_baseline())
    sides = choice.size or (2 * math.ceil(width() / cell / 2),)  # By default square, and even.
    columns = int(sides[0])
    rows = int(sides[-1])
    if spread > math.asin(min(max(sides) * cell / 2, 1)):
        warn(
            f"the grid lies between phase centres that are up to {format_angle(spread)} away, and does not reach "
            "them: use fov="
        )
    require_memory_for(rows * columns, planes, copies=1)
    geometry = SinGeometry.centred((rows, columns), cell, centre)
    template = make_image(np.zeros((*planes.shape, rows, columns)), geometry, planes)
    return template, f"SIN grid, {columns} x {rows} pixels of {format_angle(cell)}"


def make_template(choice: PixelOptions, observation: Observation, planes: Planes) -> xr.Dataset:
    """An image of zeros, which covers the chosen field about every phase centre."""
    make = _healpix_template if choice.chosen_mesh == "healpix" else _sin_template
    template, description = make(choice, observation, planes)
    (ra, dec), _ = observation.centre_and_spread()
    log.info("mesh: %s, about RA %.6f, Dec %.6f", description, math.degrees(ra) % 360, math.degrees(dec))
    return template
