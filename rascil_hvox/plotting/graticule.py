"""Labelled lines of longitude and latitude over a picture.

astropy's WCSAxes would do, but the astropy releases that RASCIL pins cannot import it beside a current matplotlib.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from .picture import Picture

# The numbers in this module are arbitrary: they are what looks well.
_WIDE = 20  # Degrees. Lines across a wider field curve too much to be labelled at its edge.
_LINE = {"color": "0.7", "alpha": 0.6, "linewidth": 0.5}
_TEXT = {
    "color": "white",
    "fontsize": 8,
    "clip_on": True,
    "path_effects": [withStroke(linewidth=1.5, foreground="black")],
}


class _Span(NamedTuple):
    """A range of longitude or of latitude, in degrees."""

    low: float
    high: float


class _View(NamedTuple):
    """The part of the sky that a picture shows, in degrees."""

    longitude: _Span  # It may run below 0 or beyond 360, so that it has no jump.
    latitude: _Span
    middle_longitude: float
    middle_latitude: float

    @property
    def is_wide(self) -> bool:
        return max(span.high - span.low for span in (self.longitude, self.latitude)) > _WIDE


def _view_of(picture: Picture) -> _View:
    rows, columns = picture.values.shape
    middle = picture.wcs.pixel_to_world_values((columns - 1) / 2, (rows - 1) / 2)
    if not np.isfinite(middle).all():
        middle = picture.wcs.wcs.crval
    middle_longitude, middle_latitude = map(float, middle)
    longitude, latitude = picture.world()
    longitude = (longitude - middle_longitude + 180) % 360 - 180 + middle_longitude
    half_cell = abs(picture.wcs.wcs.cdelt[1]) / 2
    return _View(
        longitude=_Span(np.nanmin(longitude) - half_cell, np.nanmax(longitude) + half_cell),
        latitude=_Span(max(np.nanmin(latitude) - half_cell, -90), min(np.nanmax(latitude) + half_cell, 90)),
        middle_longitude=middle_longitude,
        middle_latitude=middle_latitude,
    )


def _levels(span: _Span) -> tuple[np.ndarray, int]:
    """Round values within a span, and the decimals that tell them apart."""
    low, high = span
    steps = [1, 1.5, 3, 6, 10] if high - low > 70 else [1, 2, 5, 10]
    most = 12 if high - low > 300 else 7
    levels = np.asarray(MaxNLocator(most, steps=steps).tick_values(low, high))
    decimals = max(0, -math.floor(math.log10(levels[1] - levels[0]) + 1e-6))
    return levels[(low <= levels) & (levels <= high)], decimals


def _screen(picture: Picture, longitude: Any, latitude: Any) -> np.ndarray:
    """x and y, in the picture's pixels."""
    return np.array(picture.wcs.world_to_pixel_values(*np.broadcast_arrays(longitude, latitude)))


def _draw_line(axes: Any, picture: Picture, longitude: Any, latitude: Any) -> None:
    x, y = _screen(picture, longitude, latitude)
    _, columns = picture.values.shape
    # A jump is where the line leaves one edge of the sky and returns at the other.
    x[1:][abs(np.diff(x)) > columns / 4] = np.nan
    axes.plot(x, y, **_LINE, scalex=False, scaley=False)


def _label_edge(axis: Any, places: np.ndarray, labels: list[str], length: int) -> None:
    inside = np.flatnonzero((places > -0.5) & (places < length - 0.5))
    axis.set_ticks(places[inside], [labels[index] for index in inside])


def _may_label(picture: Picture, x: float, y: float) -> bool:
    """Off the image's own pixels, a wide projection may squeeze many lines together."""
    rows, _ = picture.values.shape
    return 0.02 * rows < y < 0.98 * rows and bool(np.isfinite(picture.values[int(y), int(x)]))


def _draw_meridians(axes: Any, picture: Picture, view: _View) -> None:
    _, columns = picture.values.shape
    levels, decimals = _levels(view.longitude)
    labels = [f"{round(level, decimals) % 360:.{decimals}f}°" for level in levels]
    for level in levels:
        _draw_line(axes, picture, level, np.linspace(*view.latitude, 361))
    if not view.is_wide:
        x, _ = _screen(picture, levels, view.latitude.low)
        _label_edge(axes.xaxis, x, labels, columns)
        return
    axes.xaxis.set_ticks([])
    # The labels keep away from a pole, where the meridians crowd.
    latitude = float(np.clip(view.middle_latitude, *np.interp([0.3, 0.7], [0, 1], view.latitude)))
    for (x, y), label in zip(_screen(picture, levels, latitude).T, labels, strict=True):
        if 0 < x < 0.96 * columns and _may_label(picture, x, y):
            axes.text(x, y, label, ha="left", va="bottom", **_TEXT)


def _draw_parallels(axes: Any, picture: Picture, view: _View) -> None:
    rows, columns = picture.values.shape
    levels, decimals = _levels(view.latitude)
    labels = [f"{level + 0:+.{decimals}f}°" for level in levels]  # Adding 0 turns -0 into +0.
    for level in levels:
        _draw_line(axes, picture, np.linspace(*view.longitude, 361), level)
    if not view.is_wide:
        _, y = _screen(picture, view.longitude.high, levels)
        _label_edge(axes.yaxis, y, labels, rows)
        return
    axes.yaxis.set_ticks([])
    for (x, y), label in zip(_screen(picture, view.middle_longitude, levels).T, labels, strict=True):
        if 0.04 * columns < x < columns and _may_label(picture, x, y):
            axes.text(x, y, label, ha="right", va="top", **_TEXT)


def draw_graticule(axes: Any, picture: Picture) -> None:
    """A narrow field is labelled along its edges, and a wide one on the lines themselves."""
    view = _view_of(picture)
    _draw_meridians(axes, picture, view)
    _draw_parallels(axes, picture, view)
    axes.set_xlabel("Galactic longitude" if picture.is_galactic else "Right ascension (ICRS)")
    axes.set_ylabel("Galactic latitude" if picture.is_galactic else "Declination (ICRS)")
