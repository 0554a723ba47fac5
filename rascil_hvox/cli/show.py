"""`rascil-hvox show`: a picture of one plane, with sky coordinates and a colour bar."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.io.atomic import replacing
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.plotting.graticule import draw_graticule
from rascil_hvox.plotting.picture import make_picture

from .console import log


def _plane(image: xr.Dataset, channel: int, pol: str | None) -> tuple[int, str]:
    planes = Planes.of(image)
    if not 0 <= channel < planes.shape[0]:
        raise ValueError(f"--channel must be from 0 to {planes.shape[0] - 1}, not {channel}")
    if pol not in (None, *planes.polarisation):
        raise ValueError(f"the image has no {pol}; it has {' '.join(planes.polarisation)}")
    index, frequency = planes.polarisation.index(pol) if pol else 0, planes.frequency[channel]
    return index, planes.polarisation[index] + (f" at {frequency / 1e6:.6g} MHz" if np.isfinite(frequency) else "")


def _colour_scale(values: np.ndarray, args: Namespace) -> Normalize:
    shown = values[np.isfinite(values)]
    if not shown.size:
        raise ValueError(f"{args.image} has no finite pixel to draw")
    low, high = shown.min() if args.vmin is None else args.vmin, shown.max() if args.vmax is None else args.vmax
    if not low <= high:
        raise ValueError(f"the colour scale would run from {low:g} to {high:g}: check --vmin and --vmax")
    if args.stretch == "linear" or low == high:
        return Normalize(low, high)
    knee = max(10 * np.median(abs(shown - np.median(shown))), 1e-4 * (high - low))
    return SymLogNorm(10 ** np.ceil(np.log10(knee)), vmin=low, vmax=high)


def draw(args: Namespace) -> Figure:
    image = read_image(args.image, frame=args.frame)
    sky, (pol, label) = sky_of(image), _plane(image, args.channel, args.pol)
    picture = make_picture(sky, sky.values(image)[args.channel, pol])
    rows, columns = picture.values.shape
    figure = Figure((12, 6) if columns > 1.5 * rows else (8.8, 7.6), dpi=110, constrained_layout=True)
    axes = figure.add_subplot()
    drawn = axes.imshow(
        picture.values,
        origin="lower",
        cmap="inferno",
        norm=_colour_scale(picture.values, args),
        interpolation="nearest",
    )
    draw_graticule(axes, picture)
    axes.set_title(f"{Path(args.image).name}: {label}".replace("$", r"\$"))
    figure.colorbar(drawn, shrink=0.85).set_label((image.attrs.get("unit") or "").replace("$", r"\$"))
    return figure


def run(args: Namespace) -> None:
    if not Path(args.out).suffix:
        raise ValueError(f"--out needs a suffix such as .png, which {args.out} lacks")
    with replacing([args.out], args.overwrite, "--overwrite") as (draft,):
        draw(args).savefig(draft)
    log.info("wrote %s", args.out)
