"""`rascil-hvox show`: a picture of one plane, with sky coordinates and a colour bar."""

import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.visualization.wcsaxes.frame import EllipticalFrame, RectangularFrame
from astropy.wcs import WCS
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure

from ..files.atomic import replacing
from ..files.images import read_image
from ..files.sin_fits import celestial_header
from ..imaging.sky import HealpixSky, SinSky, sky_of
from ..models.directions import angles, basis, frame_axes, rotate
from ..models.planes import Planes
from .console import log

_SIDE = 660  # Screen pixels across a picture. With no more than the figure has, a point source is never skipped.
_BATCH = 1 << 20


def _strongest(places: np.ndarray, values: np.ndarray, picture: np.ndarray) -> None:
    """Let each screen pixel show the value of greatest magnitude among those that fall on it."""
    shown = np.flatnonzero(~(abs(values) <= abs(picture[places])) & ~np.isnan(values))
    order = shown[np.argsort(abs(values[shown]))]
    picture[places[order]] = values[order]


def _healpix_wcs(sky: HealpixSky) -> tuple[WCS, tuple[int, int]]:
    """A zenithal view of a field, or Mollweide's of what is much more than a hemisphere."""
    vectors = rotate(sky.lmn(np.unique(np.linspace(0, sky.size - 1, 1 << 16).astype(int))), sky.to_lmn.T)
    longitude, latitude = angles(vectors.mean(axis=0))
    chord = np.sqrt(((vectors - basis(longitude, latitude)[2]) ** 2).sum(axis=1)).max() * 1.02 + sky.pixel_size
    whole, wcs = chord > 1.75, WCS(naxis=2)
    shape = (_SIDE * 3 // 4, _SIDE * 3 // 2) if whole else (_SIDE, _SIDE)
    cell = math.degrees(2 * (math.sqrt(2) if whole else chord) / shape[0])
    axes = ("GLON-", "GLAT-") if sky.frame == "galactic" else ("RA---", "DEC--")
    wcs.wcs.ctype = [axis + ("MOL" if whole else "ZEA") for axis in axes]
    wcs.wcs.crval = [180 * (sky.frame == "icrs"), 0] if whole else np.degrees([longitude, latitude])
    wcs.wcs.crpix, wcs.wcs.cdelt = [(shape[1] + 1) / 2, (shape[0] + 1) / 2], [-cell, cell]
    return wcs, shape


def _healpix_picture(sky: HealpixSky, values: np.ndarray) -> tuple[np.ndarray, WCS]:
    wcs, shape = _healpix_wcs(sky)
    longitude, latitude = np.radians(wcs.pixel_to_world_values(*np.indices(shape)[::-1].reshape(2, -1)))
    on_sky, picture = np.flatnonzero(np.isfinite(longitude + latitude)), np.full(math.prod(shape), np.nan)
    vectors = np.column_stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    picture[on_sky] = np.append(values, np.nan)[sky.nearest(rotate(vectors[on_sky], frame_axes(sky.frame) @ sky.basis.T))]
    if math.degrees(sky.pixel_size) < 2 * wcs.wcs.cdelt[1]:
        for start in range(0, sky.size, _BATCH):
            pixels = np.arange(start, min(start + _BATCH, sky.size))
            x, y = np.rint(wcs.world_to_pixel_values(*np.degrees(angles(rotate(sky.lmn(pixels), sky.to_lmn.T))))).astype(int)
            _strongest(np.ravel_multi_index((y, x), shape, mode="clip"), values[pixels], picture)
    return picture.reshape(shape), wcs


def _sin_picture(sky: SinSky, values: np.ndarray) -> tuple[np.ndarray, WCS]:
    geometry, step = sky.geometry, -(-max(sky.shape) // _SIDE)
    image = np.where(sky.visible(), values, np.nan).reshape(sky.shape)
    for axis in 0, 1:
        high, low = (extreme.reduceat(image, np.arange(0, image.shape[axis], step), axis) for extreme in (np.fmax, np.fmin))
        image = np.where(high >= -low, high, low)
    (column, row), (dl, dm) = geometry.reference, geometry.cell
    geometry = replace(geometry, cell=(dl * step, dm * step), reference=((column + 0.5) / step - 0.5, (row + 0.5) / step - 0.5))
    return image, WCS(celestial_header(geometry))


def _plane(image: xr.Dataset, channel: int, pol: str | None) -> tuple[int, str]:
    planes = Planes.of(image)
    if not 0 <= channel < planes.shape[0]:
        raise ValueError(f"--channel must be from 0 to {planes.shape[0] - 1}, not {channel}")
    if pol not in (None, *planes.polarisation):
        raise ValueError(f"the image has no {pol}; it has {' '.join(planes.polarisation)}")
    index, frequency = planes.polarisation.index(pol) if pol else 0, planes.frequency[channel]
    return index, planes.polarisation[index] + (f" at {frequency / 1e6:.6g} MHz" if np.isfinite(frequency) else "")


def draw(args: Namespace) -> Figure:
    image = read_image(args.image, frame=args.frame)
    sky, (pol, label) = sky_of(image), _plane(image, args.channel, args.pol)
    values = sky.values(image)[args.channel, pol]
    picture, wcs = _healpix_picture(sky, values) if isinstance(sky, HealpixSky) else _sin_picture(sky, values)  # type: ignore[arg-type]
    shown = picture[np.isfinite(picture)]
    if not shown.size:
        raise ValueError(f"{args.image} has no finite pixel to draw")
    low, high = (extreme(shown) if given is None else given for extreme, given in ((np.min, args.vmin), (np.max, args.vmax)))
    if low > high:
        raise ValueError(f"the colour scale would run backwards, from {low:g} to {high:g}: check --vmin and --vmax")
    knee = max(5 * np.median(abs(shown - np.median(shown))), 1e-4 * (high - low), 1e-300)
    norm = AsinhNorm(knee, low, high) if args.stretch == "asinh" else Normalize(low, high)

    whole, galactic = wcs.wcs.ctype[0].endswith("MOL"), wcs.wcs.ctype[0].startswith("GLON")
    figure = Figure((13.5, 6.5) if whole else (9.5, 8), dpi=110, layout="constrained")
    axes = figure.add_subplot(projection=wcs, frame_class=EllipticalFrame if whole else RectangularFrame)
    drawn = axes.imshow(picture, origin="lower", cmap="inferno", norm=norm, interpolation="nearest")
    names = ("Galactic longitude", "Galactic latitude") if galactic else ("Right ascension (ICRS)", "Declination (ICRS)")
    coordinates = axes.coords  # type: ignore[attr-defined]
    coordinates.grid(color="0.6", alpha=0.6, linewidth=0.5)
    if not whole:  # Otherwise, with a pole near the lower edge, the labels gather there.
        coordinates[0].set_ticks(number=8)
        coordinates[0].set_ticklabel_position("bt")
    coordinates[0].set_ticklabel(color="white" if whole else "black", exclude_overlapping=True)
    for coordinate, name in zip(coordinates, names, strict=True):
        coordinate.set_axislabel(" " if whole else name)
    title = f"{Path(args.image).name}: {label}" + (f" ({'galactic' if galactic else 'ICRS'})" if whole else "")
    figure.suptitle(title, parse_math=False)
    figure.colorbar(drawn, shrink=0.85).set_label(image.attrs.get("unit") or "", parse_math=False)
    return figure


def run(args: Namespace) -> None:
    if not Path(args.out).suffix:
        raise ValueError(f"--out needs a suffix such as .png, which {args.out} lacks")
    with replacing([args.out], args.overwrite, "--overwrite") as (draft,):
        draw(args).savefig(draft)
    log.info("wrote %s", args.out)
