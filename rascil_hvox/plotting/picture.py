"""An image plane as screen pixels with their sky coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np
from astropy.wcs import WCS

from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.datamodels.directions import angles, basis, frame_axes, rotate
from rascil_hvox.datamodels.sky import HealpixSky, SinSky, Sky
from rascil_hvox.io.images.sin_fits import celestial_header

_SIDE = 660  # Screen pixels across a picture. With no more than the figure has, a point source is never skipped.
_BATCH = 1 << 20  # Pixels placed at once. Arbitrary: it bounds the temporary arrays.
_MARGIN = 1.02  # About a field. Arbitrary.
_WIDEST_CHORD = 1.75  # 122 degrees from the middle; a field that reaches further is drawn as the whole sky. Arbitrary.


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
    middle = basis(longitude, latitude)[2]
    chord = np.sqrt(((vectors - middle) ** 2).sum(axis=1)).max() * _MARGIN + sky.pixel_size
    if chord > _WIDEST_CHORD:
        projection = "MOL"
        rows, columns = _SIDE * 3 // 4, _SIDE * 3 // 2
        half_height = math.sqrt(2)  # of Mollweide's ellipse
        centre = [180.0 if frame == "icrs" else 0.0, 0.0]
    else:
        projection = "ZEA"
        rows = columns = _SIDE
        half_height = chord  # In this projection a radius is the chord.
        centre = [math.degrees(longitude), math.degrees(latitude)]
    cell = math.degrees(2 * half_height / rows)
    axes = ("GLON-", "GLAT-") if frame == "galactic" else ("RA---", "DEC--")
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [axis + projection for axis in axes]
    wcs.wcs.crval = centre
    wcs.wcs.crpix = [(columns + 1) / 2, (rows + 1) / 2]
    wcs.wcs.cdelt = [-cell, cell]
    return Picture(np.full((rows, columns), np.nan), wcs)


def _keep_strongest(places: np.ndarray, values: np.ndarray, screen: np.ndarray) -> None:
    """Put each value in its place on the flat screen, unless a stronger one is there. The strongest go last."""
    stronger = np.flatnonzero(~(abs(values) <= abs(screen[places])) & ~np.isnan(values))  # Any value beats NaN.
    order = stronger[np.argsort(abs(values[stronger]))]
    screen[places[order]] = values[order]


def _healpix_picture(sky: HealpixSky, values: np.ndarray, frame: str) -> Picture:
    to_lmn = frame_axes(frame) @ sky.basis.T
    picture = _healpix_canvas(sky, frame, to_lmn)
    screen = picture.values.reshape(-1)
    longitude, latitude = np.radians(picture.world()).reshape(2, -1)
    on_sky = np.flatnonzero(np.isfinite(longitude + latitude))
    vectors = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    places = sky.nearest(rotate(vectors[on_sky], to_lmn))
    screen[on_sky] = np.where(places >= 0, values[places], np.nan)
    # Pixels not much larger than the screen's may have fallen between its samples.
    if math.degrees(sky.pixel_size) < 2 * picture.wcs.wcs.cdelt[1]:
        for start in range(0, sky.size, _BATCH):
            pixels = np.arange(start, min(start + _BATCH, sky.size))
            world = np.degrees(angles(rotate(sky.lmn(pixels), to_lmn.T)))
            x, y = np.rint(picture.wcs.world_to_pixel_values(*world)).astype(int)
            _keep_strongest(np.ravel_multi_index((y, x), picture.values.shape, mode="clip"), values[pixels], screen)
    return picture


def _sin_picture(sky: SinSky, values: np.ndarray) -> Picture:
    geometry = sky.geometry
    step = ceil_div(max(sky.shape), _SIDE)  # pixels to one of the screen's
    image = np.where(sky.visible(), values, np.nan).reshape(sky.shape)
    for axis in 0, 1:
        starts = np.arange(0, image.shape[axis], step)
        high = np.fmax.reduceat(image, starts, axis)
        low = np.fmin.reduceat(image, starts, axis)
        image = np.where(high >= -low, high, low)
    column, row = geometry.reference
    dl, dm = geometry.cell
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
