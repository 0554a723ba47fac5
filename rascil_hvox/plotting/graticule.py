"""Labelled lines of longitude and latitude over a picture.

astropy's WCSAxes would do, but the astropy releases that RASCIL pins cannot import it beside a current matplotlib.
"""

import math
from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from .picture import Picture

_WIDE = 20  # Degrees. Lines across a wider field curve too much to be labelled at its edge.
_LINE = {"color": "0.7", "alpha": 0.6, "linewidth": 0.5}
_TEXT = {
    "color": "white",
    "fontsize": 8,
    "clip_on": True,
    "path_effects": [withStroke(linewidth=1.5, foreground="black")],
}


def _levels(low: float, high: float) -> tuple[np.ndarray, int]:
    """Round values between two angles, and the decimals that tell them apart."""
    steps = [1, 1.5, 3, 6, 10] if high - low > 70 else [1, 2, 5, 10]
    levels = np.asarray(MaxNLocator(12 if high - low > 300 else 7, steps=steps).tick_values(low, high))
    return levels[(low <= levels) & (levels <= high)], max(0, -math.floor(math.log10(levels[1] - levels[0]) + 1e-6))


def _screen(picture: Picture, longitude: Any, latitude: Any) -> np.ndarray:
    return np.array(picture.wcs.world_to_pixel_values(*np.broadcast_arrays(longitude, latitude)))


def draw_graticule(axes: Any, picture: Picture) -> None:
    (longitude, latitude), (rows, columns) = picture.world(), picture.values.shape
    middle = [float(angle) for angle in picture.wcs.pixel_to_world_values((columns - 1) / 2, (rows - 1) / 2)]
    middle = middle if np.isfinite(middle).all() else list(picture.wcs.wcs.crval)
    longitude = (longitude - middle[0] + 180) % 360 - 180 + middle[0]
    half = abs(picture.wcs.wcs.cdelt[1]) / 2
    ranges = [(np.nanmin(angle) - half, np.nanmax(angle) + half) for angle in (longitude, latitude)]
    ranges[1] = max(ranges[1][0], -90), min(ranges[1][1], 90)
    wide = max(high - low for low, high in ranges) > _WIDE
    label_latitude = float(np.clip(middle[1], *np.interp([0.3, 0.7], [0, 1], ranges[1])))
    for k, axis in enumerate((axes.xaxis, axes.yaxis)):
        levels, decimals = _levels(*ranges[k])
        labels = [
            f"{level + 0:+.{decimals}f}°" if k else f"{round(level, decimals) % 360:.{decimals}f}°" for level in levels
        ]
        along = np.linspace(*ranges[1 - k], 361)
        for level in levels:
            x, y = _screen(picture, *((along, level) if k else (level, along)))
            # A jump is where the line leaves one edge of the sky and returns at the other.
            x[1:][abs(np.diff(x)) > columns / 4] = np.nan
            axes.plot(x, y, **_LINE, scalex=False, scaley=False)
        places = (
            _screen(picture, middle[0], levels)
            if k
            else _screen(picture, levels, label_latitude if wide else ranges[1][0])
        )
        if wide:
            axis.set_ticks([])
            for (x, y), label in zip(places.T, labels, strict=True):
                if 0.04 * columns * k < x < columns * (0.96 + 0.04 * k) and 0.02 * rows < y < 0.98 * rows:
                    axes.text(x, y, label, ha="right" if k else "left", va="top" if k else "bottom", **_TEXT)
        else:
            places = _screen(picture, ranges[0][1], levels) if k else places
            inside = np.flatnonzero((places[k] > -0.5) & (places[k] < picture.values.shape[1 - k] - 0.5))
            axis.set_ticks(places[k][inside], [labels[index] for index in inside])
    axes.set_xlabel("Galactic longitude" if picture.is_galactic else "Right ascension (ICRS)")
    axes.set_ylabel("Galactic latitude" if picture.is_galactic else "Declination (ICRS)")
