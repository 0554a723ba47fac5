"""An image plane as screen pixels with their sky coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np
from astropy.wcs import WCS

from rascil_hvox.datamodels.directions import angles, basis, frame_axes, rotate
from rascil_hvox.datamodels.sky import HealpixSky, SinSky, Sky
from rascil_hvox.io.images.sin_fits import celestial_header

_SIDE = 660  # Screen pixels across a picture. With no more than the figure has, a point source is never skipped.
_BATCH = 1 << 20


@dataclass(frozen=True, eq=False)
class Picture:
    values: np.ndarray  # NaN where there is no pixel
    wcs: WCS

    def world(self) -> np.ndarray:
        """Longitude and latitude of every screen pixel, in degrees; NaN off the sky."""
        return np.array(self.wcs.pixel_to_world_values(*np.indices(self.values.shape)[::-1]))

    @property
    def is_galactic(self) -> bool:
        return self.wcs.wcs.ctype[0].startswith("GLON")


def _healpix_canvas(sky: HealpixSky, frame: str, to_lmn: np.ndarray) -> Picture:
    """An equal-area view of a field from above its middle, or Mollweide's of what is much more than a hemisphere."""
    vectors = rotate(sky.outline(), to_lmn.T)
    longitude, latitude = map(float, angles(vectors.mean(axis=0)))
    chord = np.sqrt(((vectors - basis(longitude, latitude)[2]) ** 2).sum(axis=1)).max() * 1.02 + sky.pixel_size
    whole, wcs = chord > 1.75, WCS(naxis=2)
    shape = (_SIDE * 3 // 4, _SIDE * 3 // 2) if whole else (_SIDE, _SIDE)
    cell = math.degrees(2 * (math.sqrt(2) if whole else chord) / shape[0])
    axes = ("GLON-", "GLAT-") if frame == "galactic" else ("RA---", "DEC--")
    wcs.wcs.ctype = [axis + ("MOL" if whole else "ZEA") for axis in axes]
    wcs.wcs.crval = [180 * (frame == "icrs"), 0] if whole else np.degrees([longitude, latitude])
    wcs.wcs.crpix, wcs.wcs.cdelt = [(shape[1] + 1) / 2, (shape[0] + 1) / 2], [-cell, cell]
    return Picture(np.full(shape, np.nan), wcs)


def _keep_strongest(places: np.ndarray, values: np.ndarray, screen: np.ndarray) -> None:
    stronger = np.flatnonzero(~(abs(values) <= abs(screen[places])) & ~np.isnan(values))
    order = stronger[np.argsort(abs(values[stronger]))]
    screen[places[order]] = values[order]


def _healpix_picture(sky: HealpixSky, values: np.ndarray, frame: str) -> Picture:
    to_lmn = frame_axes(frame) @ sky.basis.T
    picture = _healpix_canvas(sky, frame, to_lmn)
    screen, (longitude, latitude) = picture.values.reshape(-1), np.radians(picture.world()).reshape(2, -1)
    on_sky = np.flatnonzero(np.isfinite(longitude + latitude))
    vectors = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    places = sky.nearest(rotate(vectors[on_sky], to_lmn))
    screen[on_sky] = np.where(places >= 0, values[places], np.nan)
    if math.degrees(sky.pixel_size) < 2 * picture.wcs.wcs.cdelt[1]:
        for start in range(0, sky.size, _BATCH):
            pixels = np.arange(start, min(start + _BATCH, sky.size))
            world = np.degrees(angles(rotate(sky.lmn(pixels), to_lmn.T)))
            x, y = np.rint(picture.wcs.world_to_pixel_values(*world)).astype(int)
            _keep_strongest(np.ravel_multi_index((y, x), picture.values.shape, mode="clip"), values[pixels], screen)
    return picture


def _sin_picture(sky: SinSky, values: np.ndarray) -> Picture:
    geometry, step = sky.geometry, -(-max(sky.shape) // _SIDE)
    image = np.where(sky.visible(), values, np.nan).reshape(sky.shape)
    for axis in 0, 1:
        high, low = (
            extreme.reduceat(image, np.arange(0, image.shape[axis], step), axis) for extreme in (np.fmax, np.fmin)
        )
        image = np.where(high >= -low, high, low)
    (column, row), (dl, dm) = geometry.reference, geometry.cell
    geometry = replace(
        geometry, cell=(dl * step, dm * step), reference=((column + 0.5) / step - 0.5, (row + 0.5) / step - 0.5)
    )
    return Picture(image, WCS(celestial_header(geometry)))


def make_picture(sky: Sky, values: np.ndarray, frame: str | None = None) -> Picture:
    """Where several pixels fall on one of the screen's, it shows the value of greatest magnitude.

    A HEALPix map is drawn in `frame`; by default in its own.
    """
    if isinstance(sky, HealpixSky):
        return _healpix_picture(sky, values, frame or sky.frame)
    assert isinstance(sky, SinSky)
    return _sin_picture(sky, values)
