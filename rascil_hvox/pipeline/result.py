"""What continuum imaging returns, and the files that it becomes."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any, Generic, TypeVar

import numpy as np

from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.deferred import table, xr
from rascil_hvox.gridder import Options, Team
from rascil_hvox.io.atomic import Draft, PathLike, replacing
from rascil_hvox.io.images.formats import image_hdus
from rascil_hvox.io.images.hdus import write_fits
from rascil_hvox.io.images.weight_fits import Blanked, weight_hdus
from rascil_hvox.messages import log, warn

AnyImage = TypeVar("AnyImage", "xr.Dataset", PlainImage)

_IMAGES = ("dirty", "psf", "model", "residual", "image", "weight", "noise")
_TABLES = {"components": "components.ecsv", "source_list": "sources.txt"}
PRODUCTS = (*_IMAGES, "mfs", *_TABLES)  # by their names in a `ContinuumResult`


def product_paths(prefix: PathLike, products: Collection[str]) -> dict[str, str]:
    """The file of each product, by its name. "mfs" stands for the whole band's copy of each image."""
    images = [name for name in _IMAGES if name in products]
    endings = {name: f"{name}.fits" for name in images}
    if "mfs" in products:
        endings |= {f"mfs.{name}": f"MFS-{name}.fits" for name in images}
    endings |= {name: ending for name, ending in _TABLES.items() if name in products}
    return {name: f"{os.fspath(prefix)}-{ending}" for name, ending in endings.items()}


@dataclass(frozen=True, eq=False)
class Outcome(Generic[AnyImage]):
    """The products of a run, with its images as Datasets or as plain ones. `ContinuumResult` describes them."""

    dirty: AnyImage
    psf: AnyImage
    sumwt: np.ndarray
    model: AnyImage | None = None
    residual: AnyImage | None = None
    image: AnyImage | None = None
    components: table.Table | None = None
    iterations: int = 0
    major_cycles: int = 0
    diverged: bool = False
    mfs: Outcome[AnyImage] | None = None
    source_list: str | None = None
    weight: AnyImage | None = None
    _blanked: Blanked | None = field(default=None, repr=False)
    _noise_scales: np.ndarray | None = field(default=None, repr=False)  # see `weight_fits.py`
    noise: AnyImage | None = None
    chi_squared: np.ndarray | None = None


class ContinuumResult(Outcome["xr.Dataset"]):
    """What `continuum_imaging` returns. If nothing is restored, `model`, `residual` and `image` are None.

    Attributes
    ----------
    dirty, psf, residual : Image or HealpixImage
        Of the template's class and shape, in Jy/beam. The PSF is of a source at the centre or, if that is blank, at
        the most sensitive pixel. Each has the fitted beam in its attributes `clean_beam` and `clean_beams`.
    image : Image or HealpixImage
        The restored image: likewise, but with the restoring beam, and in Kelvin with unit="K".
    sumwt : (nchan, npol) float
        The sum of the imaging weights in each plane.
    model : Image or HealpixImage
        In Jy/pixel.
    components : astropy.table.Table
        Of CLEAN, and otherwise None. With `ra` and `dec` in degrees, `flux` in Jy, `frequency` in Hz, and `stokes`.
        If there are Gaussians, also `fwhm` in degrees, which is 0 for a point.
    iterations : int
        The number of the solver's iterations, over all planes.
    major_cycles : int
        The number of major cycles, or of least squares' passes over the data.
    diverged : bool
        Whether some plane stopped early, with its best model so far.
    mfs : ContinuumResult, optional
        With `join_channels`: the five images of the whole band, each the weighted mean of the planes.
    source_list : str, optional
        With `save_source_list`: the components, in the text format of WSClean and DP3.
    weight : Image or HealpixImage, optional
        With `primary_beam` or `min_elevation`: the sum of the imaging weights times the beam squared.
    noise : Image or HealpixImage, optional
        With `save_noise`: the standard deviation of the thermal noise in `dirty` and `residual`, in Jy/beam.
    chi_squared : (nchan, npol) float, optional
        Of least squares: the residual visibilities' weighted power, over that of the measured noise.
    """

    def write(self, prefix: PathLike, *, overwrite: bool = False) -> None:
        """Write PREFIX-dirty.fits and the other products, as `rascil-hvox image` does: all of them, or none.

        Parameters
        ----------
        prefix : str or Path
            The start of the files' names.
        overwrite : bool
            Replace files that exist.
        """
        write_products(self, prefix, overwrite, threads=Options().resources().threads)


def as_datasets(outcome: Outcome[PlainImage], template: xr.Dataset) -> ContinuumResult:
    images = {name: image.like(template) for name in _IMAGES if (image := getattr(outcome, name)) is not None}
    mfs = outcome.mfs and as_datasets(outcome.mfs, template)
    products: dict[str, Any] = vars(outcome) | images | {"mfs": mfs}
    return ContinuumResult(**products)


def _write_text(text: str, draft: Draft) -> None:
    with draft.writing() as path:
        path.write_text(text, encoding="utf-8")


def _write_table(components: table.Table, draft: Draft) -> None:
    with draft.writing() as path:
        components.write(path, format="ascii.ecsv")


def _writer(outcome: Outcome[Any], name: str) -> Callable[[Draft], None]:
    product = attrgetter(name)(outcome)
    if name == "components":
        return partial(_write_table, product)
    if name == "source_list":
        return partial(_write_text, product)
    if name.endswith("weight"):
        owner = outcome.mfs if outcome.mfs and name.startswith("mfs.") else outcome
        return partial(write_fits, weight_hdus(product, owner._blanked, owner._noise_scales))
    return partial(write_fits, image_hdus(product))


def write_products(outcome: Outcome[Any], prefix: PathLike, overwrite: bool, threads: int) -> None:
    """Side by side: all of them, or none."""
    paths = product_paths(prefix, [name for name in PRODUCTS if getattr(outcome, name) is not None])
    writers = [_writer(outcome, name) for name in paths]
    with replacing(list(paths.values()), overwrite) as drafts, Team(threads) as team:
        team.map(lambda number: writers[number](drafts[number]), range(len(drafts)))
    log.info("wrote %s", ", ".join(paths.values()))
    possible = product_paths(prefix, PRODUCTS)
    others = [path for name, path in possible.items() if name not in paths]
    stale = list(filter(os.path.exists, others))
    if stale:
        warn(f"left from an earlier run, and not replaced: {', '.join(stale)}")
