"""`plot_image`: a picture of one plane, with sky coordinates and a colour bar."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.messages import check_number, encodable, names_unknown_options
from rascil_hvox.options.products import PictureOptions
from rascil_hvox.options.record import documents

from .graticule import draw_graticule
from .picture import Picture, make_picture

_FEWEST_TICKS = 3  # On a colour bar. Arbitrary.


def colour_scale(values: np.ndarray, vmin: float | None, vmax: float | None, stretch: str) -> Normalize:
    shown = values[np.isfinite(values)]
    if not shown.size:
        raise ValueError("the image has no finite pixel to draw")
    low = shown.min() if vmin is None else vmin
    high = shown.max() if vmax is None else vmax
    if not low <= high:
        raise ValueError(f"the colour scale would run from {low:g} to {high:g}: check vmin= and vmax=")
    if stretch == "linear" or low == high:
        return Normalize(low, high)
    noise = np.median(abs(shown - np.median(shown)))
    knee = max(10 * noise, 1e-4 * (high - low))  # The scale is linear below it. Both factors are arbitrary.
    return SymLogNorm(10 ** np.ceil(np.log10(knee)), vmin=low, vmax=high)


def _plain(text: str) -> str:
    """matplotlib would read what is between dollar signs as mathematics."""
    return encodable(text).replace("$", r"\$")


def _read(path: PathLike, frame: str | None) -> xr.Dataset:
    try:
        return read_image(path)
    except ValueError:  # It may not state its frame.
        return read_image(path, frame=frame)


def draw_picture(figure: Figure, picture: Picture, scale: Normalize, *, colours: Any, title: str, unit: str) -> Axes:
    """Draw it on an empty figure, with its graticule, title and colour bar."""
    rows, columns = picture.values.shape
    # Large enough that the axes have a dot for each of the picture's pixels.
    figure.set_size_inches((12, 6) if columns > 1.5 * rows else (8.8, 7.6))
    figure.set_dpi(110)
    axes = figure.add_subplot()
    drawn = axes.imshow(picture.values, origin="lower", cmap=colours, norm=scale, interpolation="nearest")
    draw_graticule(axes, picture)
    axes.set_title(_plain(title))
    bar = figure.colorbar(drawn, shrink=0.85)
    bar.set_label(_plain(unit))
    low, high = bar.ax.get_ylim()
    if sum(low <= tick <= high for tick in bar.get_ticks()) < _FEWEST_TICKS:
        bar.locator = MaxNLocator(steps=[1, 2, 5, 10])  # The scale spans too few powers of ten to be read by them.
        bar.formatter = ScalarFormatter()
    return axes


@names_unknown_options
@documents(PictureOptions)
def plot_image(
    image: xr.Dataset | PathLike,
    *,
    channel: int = PictureOptions.channel,
    pol: str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    stretch: str = PictureOptions.stretch,
    frame: str | None = None,
) -> Figure:
    """Draw one plane of an image. Where several pixels fall on one of the picture's, the strongest is shown.

    Parameters
    ----------
    image : HealpixImage, Image, str or Path
        The image, or a file that `read_image` can read.
    {options}

    Returns
    -------
    matplotlib.figure.Figure
        Not known to pyplot: call its `savefig`, or let a notebook show it.
    """
    pol = PictureOptions.of(locals()).pol  # The record checks them all.
    title = ""
    if isinstance(image, str | os.PathLike):
        title = f"{Path(image).name}: "
        image = _read(image, frame)
    sky = sky_of(image)
    planes = Planes.of(image)
    count = len(planes.frequency)
    check_number("channel=", channel, f"from 0 to {count - 1}", lambda number: number in range(count))
    if pol not in (None, *planes.polarisation):
        raise ValueError(f"the image has no {pol}; it has {' '.join(planes.polarisation)}")
    pol = pol or planes.polarisation[0]
    frequency = planes.frequency[int(channel)]
    title += f"{pol} at {frequency / 1e6:.6g} MHz" if np.isfinite(frequency) else pol

    picture = make_picture(sky, sky.values(image)[int(channel), planes.polarisation.index(pol)], frame)
    figure = Figure(constrained_layout=True)
    scale = colour_scale(picture.values, vmin, vmax, stretch)
    draw_picture(figure, picture, scale, colours="inferno", title=title, unit=image.attrs.get("unit") or "")
    return figure
