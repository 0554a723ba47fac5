"""Chooses the pixels of an image from what is known of the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox import machine
from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels import healpix
from rascil_hvox.datamodels.antenna import PLACEHOLDER_DIAMETER
from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, Direction, angles, basis, ra_dec
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.messages import log, warn
from rascil_hvox.options.pixels import PixelOptions

_PIXELS_TRIED = 1 << 16  # In seeking the pixel that is nearest to a phase centre. Arbitrary.
_FRINGES_ACROSS = 512  # A field that no dish diameter sets holds so many of the finest fringe. Arbitrary.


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
        """Twice the longest wavelength over the dish diameter. Without one, as much sky as a modest image holds."""
        if not self.dish_diameter or not self.dish_diameter > 0:
            fov = min(_FRINGES_ACROSS / self.longest_baseline(), math.pi)
            warn(
                f"the data state no dish diameter, so a field of {format_angle(fov)} is chosen: for another, pass fov="
            )
            return fov
        if self.dish_diameter == PLACEHOLDER_DIAMETER:
            warn("the dish diameter is 1 m, which is often a placeholder, and makes the field too wide: pass fov=")
        lowest = min(band.frequency.min() for band in self.bands)
        return min(2 * SPEED_OF_LIGHT / lowest / self.dish_diameter, math.pi)


def require_memory_for(pixels: int, planes: Planes, copies: int) -> None:
    """Refuse an image of which this many float64 copies would not fit, beside its pixels' coordinates."""
    machine.require_memory(
        8.0 * pixels * (2 + copies * math.prod(planes.shape)),
        what=f"an image of {pixels:,} pixels",
        remedy="pass a smaller size=, a smaller fov=, coarser pixels with nside= or scale=, or a lower max_uv=",
    )


class _Placement(NamedTuple):
    centre: Direction
    spread: float  # radians, by which the field's radius is widened to cover several phase centres

    @staticmethod
    def of(choice: PixelOptions, observation: Observation) -> "_Placement":
        middle, spread = observation.centre_and_spread()
        if choice.centre is None:
            return _Placement(middle, spread)
        # A field that is given does not depend on the data, so that images of different data can share it.
        return _Placement(ra_dec(choice.centre), spread=0.0 if choice.fov else spread)


def _distance_to(sky: Sky, directions: Sequence[Direction]) -> float:
    """About the least angle between any of the directions and the image; 0 if the image holds one."""
    lmn = np.array([basis(*direction)[2] for direction in set(directions)]) @ sky.basis.T
    if (sky.nearest(lmn) >= 0).any():
        return 0.0
    tried = sky.lmn(np.linspace(0, sky.size - 1, min(sky.size, _PIXELS_TRIED)).astype(int))
    tried = np.r_[tried[np.isfinite(tried[:, 2])], [[0, 0, 1]]]
    chord = min(np.linalg.norm(tried - each, axis=1).min() for each in lmn)
    return 2 * math.asin(min(chord / 2, 1))


def _warn_if_off_the_field(sky: Sky, observation: Observation) -> None:
    """Antennas of unknown size may see a whole hemisphere."""
    has_dishes = (observation.dish_diameter or 0) > PLACEHOLDER_DIAMETER
    radius = observation.field_of_view() / 2 if has_dishes else math.pi / 2
    distance = _distance_to(sky, observation.phase_centres)
    if distance > radius:
        middle, _ = observation.centre_and_spread()
        warn(
            f"the image comes no nearer than {format_angle(distance)} to a phase centre, and so misses the data's "
            f"field, which reaches {format_angle(radius)}: check centre= against their {_position(middle)}"
        )


def _position(direction: Direction) -> str:
    ra, dec = map(math.degrees, direction)
    return f"RA {ra % 360:.6f}, Dec {dec:.6f}"


def _healpix_template(choice: PixelOptions, observation: Observation, planes: Planes) -> tuple[PlainImage, str]:
    """The template, and a description for the log."""
    order, frame = choice.order_and_frame
    healpix.check_scheme(1 if choice.nside is None else choice.nside, order, frame)
    centre, spread = _Placement.of(choice, observation)
    fov = min((choice.fov or observation.field_of_view()) + 2 * spread, 2 * math.pi)
    nside = choice.nside or healpix.nside_for(observation.longest_baseline())
    require_memory_for(healpix.disc_pixel_count(nside, fov), planes, copies=1)
    scheme = healpix.chosen_scheme(nside, planes, order, frame, disc=(centre, fov))
    description = (
        f"HEALPix, nside {nside} ({format_angle(healpix.pixel_size(nside))}), {order}, {frame}, "
        f"a {format_angle(fov)} disc of {len(scheme.indices):,} pixels"
    )
    return PlainImage.empty(scheme, planes, disc_centre=centre), description


def _sin_template(choice: PixelOptions, observation: Observation, planes: Planes) -> tuple[PlainImage, str]:
    """The template, and a description for the log."""
    centre, spread = _Placement.of(choice, observation)

    def width() -> float:
        """Of the field, in direction cosines."""
        radius = (choice.fov or observation.field_of_view()) / 2 + spread
        return 2 * math.sin(min(radius, math.pi / 2))

    if choice.size:  # Before the data are read for their longest baseline.
        require_memory_for(choice.size[0] * choice.size[-1], planes, copies=1)
    if choice.size and choice.fov:
        cell = width() / max(choice.size)
    else:
        cell = choice.scale or 1 / (healpix.PIXELS_PER_FRINGE * observation.longest_baseline())
    sides = choice.size or (2 * math.ceil(width() / cell / 2),)  # By default square, and even.
    columns = int(sides[0])
    rows = int(sides[-1])
    if choice.centre is None and spread > math.asin(min(max(sides) * cell / 2, 1)):
        warn(
            f"the grid lies between phase centres that are up to {format_angle(spread)} away, and does not reach "
            "them: use fov="
        )
    require_memory_for(rows * columns, planes, copies=1)
    geometry = SinGeometry.centred((rows, columns), cell, centre)
    return PlainImage.empty(geometry, planes), f"SIN grid, {columns} x {rows} pixels of {format_angle(cell)}"


def make_template(choice: PixelOptions, observation: Observation, planes: Planes) -> PlainImage:
    """An image of zeros, which covers the chosen field about every phase centre, unless a centre is chosen."""
    make = _healpix_template if choice.chosen_mesh == "healpix" else _sin_template
    template, description = make(choice, observation, planes)
    centre = _Placement.of(choice, observation).centre
    log.info("mesh: %s, about %s", description, _position(centre))
    if choice.centre is not None:
        _warn_if_off_the_field(template.sky(centre), observation)
    return template
