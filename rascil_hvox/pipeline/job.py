"""One run of continuum imaging: the first pass, the major cycles and the products."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from rascil_hvox.datamodels.attributes import attrs_of
from rascil_hvox.datamodels.healpix import disc_centre
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM, KELVIN
from rascil_hvox.deconvolution.clean_solver import CleanSolver
from rascil_hvox.deconvolution.solver import Solver
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.image_model import warn_of_spectral_frames
from rascil_hvox.imaging.masks import mask_on
from rascil_hvox.imaging.operator import Operator, check_invertible
from rascil_hvox.imaging.runners import CHUNK_SAMPLES, Cluster, parts_of
from rascil_hvox.imaging.templates import require_memory_for
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import log, warn
from rascil_hvox.progress import StageProgress

from .imager import first_images
from .products import Products
from .result import ContinuumResult
from .settings import Settings

# The copies of the image that are held at once, counted: the products, partial sums, and the one made for FITS.
_COPIES_TO_IMAGE = 6
_COPIES_TO_CLEAN = 10
_COPIES_FOR_BEAM = 8  # More: the pixels' vectors, the weight, its root, and one patch's share of those.
# Samples are kept from pass to pass in up to a third as much memory as the gridder may take. Arbitrary.
_STORE_DIVISOR = 3
_SAMPLES_PER_PIXEL = 4  # In a part; see `_part_samples`. Arbitrary.
_SAMPLE_BYTES = 24  # In each polarisation: the data, the weight and the model.


def _check_bands(sources: list[Input], planes: Planes) -> None:
    for band in (band for source in sources for band in source.bands):
        check_invertible(band, planes, WSCLEAN)
        if len(band.correlations) == 1 and band.correlations != planes.polarisation:
            warn(f"the only correlation present is {band.correlations[0]}; it is taken for Stokes I")


def _check_kelvin_frequency(sources: list[Input], planes: Planes) -> None:
    """One plane takes data of any frequency, but a temperature follows from the plane's own."""
    bands = [band for source in sources for band in source.bands]
    low = min((band.frequency - abs(band.width) / 2).min() for band in bands)
    high = max((band.frequency + abs(band.width) / 2).max() for band in bands)
    if len(planes.frequency) == 1 and not low * (1 - 1e-6) <= planes.frequency[0] <= high * (1 + 1e-6):
        raise ValueError(
            f"Kelvin depends on the image's frequency, which is {planes.frequency[0] / 1e6:.6g} MHz, but the data span "
            f"{low / 1e6:.6g} to {high / 1e6:.6g} MHz: make the image with their frequency"
        )


def _part_samples(pixels: int, planes: Planes, store_bytes: int, on_cluster: bool) -> int:
    """Every part repeats the image's FFTs, so a part should have several samples for each pixel, if they fit."""
    if on_cluster:  # To keep all the workers busy, many parts matter more than large ones.
        return max(CHUNK_SAMPLES, pixels)
    wanted = _SAMPLES_PER_PIXEL * max(pixels * len(planes.frequency), CHUNK_SAMPLES)
    fitting = store_bytes // (_SAMPLE_BYTES * len(planes.polarisation))
    return max(CHUNK_SAMPLES, min(wanted, fitting))


def _labelled(template: xr.Dataset, sources: list[Input]) -> xr.Dataset:
    """The template, labelled with what the data say of themselves in place of its own provenance."""
    frames = sorted({source.provenance.specsys for source in sources if source.provenance.specsys})
    if len(frames) > 1 and len(Planes.of(template).frequency) > 1:
        warn(f"the inputs' frequencies are in the frames {' and '.join(frames)}, and are not shifted to one")
    provenance = Provenance.common([source.provenance for source in sources])
    warn_of_spectral_frames(template, provenance.specsys)
    labelled = xr.Dataset.copy(template, deep=False)
    kept = {name: value for name, value in attrs_of(template).items() if name not in Provenance._fields}
    labelled.attrs = kept | provenance.attrs() | {"unit": JY_PER_BEAM, "polarisation_convention": WSCLEAN.stokes}
    return labelled


@dataclass(frozen=True, eq=False)
class ImagingRun:
    """See `continuum_imaging`."""

    template: xr.Dataset
    settings: Settings
    mask: Any
    chunk_samples: int | None
    client: Any
    threads: int | None
    progress: StageProgress | None

    def _check(self, sources: list[Input], sky: Sky, planes: Planes) -> None:
        settings = self.settings
        _check_bands(sources, planes)
        settings.check_against(sky, planes)
        if settings.unit == KELVIN:
            _check_kelvin_frequency(sources, planes)
        settings.response.check([band for source in sources for band in source.bands], planes.polarisation)
        copies = _COPIES_TO_CLEAN if settings.stopping.niter else _COPIES_TO_IMAGE
        if not settings.response.is_uniform:
            copies += _COPIES_FOR_BEAM
        require_memory_for(sky.size, planes, copies=copies)

    def _log(self, planes: Planes) -> None:
        weighting = self.settings.weighting
        log.info(
            "%s in %d frequency plane(s), %s weights, epsilon %g",
            " ".join(planes.polarisation),
            len(planes.frequency),
            f"briggs {weighting.robust:g}" if weighting.scheme == "briggs" else weighting.scheme,
            self.settings.gridding.epsilon,
        )

    def _operator(self, sources: list[Input], sky: Sky, planes: Planes) -> BoundOperator:
        settings = self.settings
        store_bytes = settings.gridding.resources().nbytes // _STORE_DIVISOR
        fitting = _part_samples(sky.size, planes, store_bytes, on_cluster=self.client is not None)
        if not (settings.stopping.niter or settings.weighting.needs_density):  # There is only one pass.
            store_bytes = 0
        return BoundOperator(
            Operator(response=settings.response, convention=WSCLEAN, gridding=settings.gridding),
            parts_of(sources, int(self.chunk_samples or fitting)),
            sky,
            planes,
            weighting=settings.weighting,
            cluster=None if self.client is None else Cluster(self.client, self.threads or 1),
            store_bytes=store_bytes,
            progress=self.progress,
        )

    def run(self, sources: list[Input]) -> ContinuumResult:
        settings = self.settings
        sky = sky_of(self.template, disc_centre(self.template) or sources[0].phase_centres[0])
        planes = Planes.of(self.template)
        self._check(sources, sky, planes)
        mask = mask_on(self.mask, sky, planes)
        template = _labelled(self.template, sources)
        self._log(planes)

        operator = self._operator(sources, sky, planes)
        first = first_images(operator, settings.sketching, settings.beam_cut)
        products = Products(template, first, settings)
        if not settings.stopping.niter:
            return products.dirty()
        solver: Solver = CleanSolver(settings.cleaning, settings.stopping, mask, settings.beam_cut)
        return products.solved(solver.solve(operator, first))
