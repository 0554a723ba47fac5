"""What continuum imaging returns, and the files that it becomes."""

import math
import os
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from astropy.table import Table

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.attributes import SHAPE_KEYS, Beams, with_beams
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.units import JY_PER_PIXEL
from rascil_hvox.deconvolution.interface import Psf
from rascil_hvox.deconvolution.restoring import RestoringBeam, restore
from rascil_hvox.io.atomic import PathLike, replacing
from rascil_hvox.io.component_table import component_table
from rascil_hvox.io.images.formats import image_hdus
from rascil_hvox.messages import log, warn

from .major import MajorCycles

_GRATING_LOBE = 0.8  # Of the PSF's peak. Arbitrary.


def product_paths(prefix: PathLike, cleaned: bool) -> dict[str, str]:
    """The file of each product, by its name in a `ContinuumResult`."""
    images = ("dirty", "psf", "model", "residual", "image") if cleaned else ("dirty", "psf")
    paths = {name: f"{os.fspath(prefix)}-{name}.fits" for name in images}
    if cleaned:
        paths["components"] = f"{os.fspath(prefix)}-components.ecsv"
    return paths


@dataclass(frozen=True, eq=False)
class ContinuumResult:
    """What `continuum_imaging` returns. Without CLEAN, `model`, `residual`, `image` and `components` are None.

    Attributes
    ----------
    dirty, psf, residual, image : Image or HealpixImage
        Of the template's class and shape, in Jy/beam. The PSF is of a source at the centre; `image` is restored.
        Each has the fitted beam in its attributes `clean_beam` and `clean_beams`.
    sumwt : (nchan, npol) float
        The sum of the imaging weights in each plane.
    model : Image or HealpixImage
        In Jy/pixel.
    components : astropy.table.Table
        With `ra` and `dec` in degrees, `flux` in Jy, `frequency` in Hz, and `stokes`.
    iterations, major_cycles : int
    diverged : bool
        Whether some plane stopped early, with its best model so far.
    """

    dirty: xr.Dataset
    psf: xr.Dataset
    sumwt: np.ndarray
    model: xr.Dataset | None = None
    residual: xr.Dataset | None = None
    image: xr.Dataset | None = None
    components: Table | None = None
    iterations: int = 0
    major_cycles: int = 0
    diverged: bool = False

    def write(self, prefix: PathLike, *, overwrite: bool = False) -> None:
        """Write PREFIX-dirty.fits and the other products, as `rascil-hvox image` does: all of them, or none.

        Parameters
        ----------
        prefix : str or Path
            The start of the files' names.
        overwrite : bool
            Replace files that exist.
        """
        paths = product_paths(prefix, cleaned=self.components is not None)
        with replacing(list(paths.values()), overwrite) as drafts:
            for name, draft in zip(paths, drafts, strict=True):
                product = getattr(self, name)
                if isinstance(product, Table):
                    product.write(draft, format="ascii.ecsv")
                else:
                    image_hdus(product).writeto(draft)
        log.info("wrote %s", ", ".join(paths.values()))
        others = [path for name, path in product_paths(prefix, cleaned=True).items() if name not in paths]
        stale = list(filter(os.path.exists, others))
        if stale:
            warn(f"left from an earlier run, and not replaced: {', '.join(stale)}")


def _warn_of_grating_lobes(image: xr.Dataset, psf: Psf, mask: np.ndarray, beams: list[RestoringBeam]) -> None:
    channel, pol = min(psf.sketches)
    lobes = np.flatnonzero((psf.sky.values(image)[channel, pol] > _GRATING_LOBE) & mask[channel, pol])
    main_lobe = beams[channel].response(psf.sky.lmn(lobes) - [0, 0, 1])
    if (main_lobe < 0.01).any():
        warn(
            f"the PSF has sidelobes above {_GRATING_LOBE:.0%} of its peak, so CLEAN may have put sources on them: "
            "pass a mask"
        )


def beams_on_icrs_axes(beams: list[RestoringBeam], sky: Sky) -> Beams | None:
    if not beams:
        return None
    shapes = [[shape[key] for key in SHAPE_KEYS] for shape in map(RestoringBeam.at_centre, beams)]
    return Beams(shapes=np.array(shapes), forms=np.array([sky.basis.T @ beam.form @ sky.basis for beam in beams]))


def with_clean_products(
    result: ContinuumResult, cycles: MajorCycles, psf: Psf, mask: np.ndarray, beams: list[RestoringBeam]
) -> ContinuumResult:
    sky = psf.sky
    planes = Planes.of(result.dirty)
    _warn_of_grating_lobes(result.psf, psf, mask, beams)
    major, minor = (format_angle(math.radians(beams[0].at_centre()[key])) for key in ("bmaj", "bmin"))
    log.info("restoring beam at the centre: %s by %s", major, minor)
    model = cycles.model.image(sky)
    restored = restore(model, cycles.residual, sky, beams)
    # Without a major cycle the residual is still the dirty image's own array.
    return replace(
        result,
        model=sky.filled(with_beams(result.dirty, None), model, unit=JY_PER_PIXEL),
        residual=sky.filled(result.dirty, cycles.residual if cycles.cycles else cycles.residual.copy()),
        image=sky.filled(result.dirty, restored),
        components=component_table(cycles.model, sky, planes),
        iterations=int(cycles.iterations.sum()),
        major_cycles=cycles.cycles,
        diverged=cycles.diverged,
    )
