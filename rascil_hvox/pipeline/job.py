"""One run of continuum imaging: the first pass, the major cycles and the products."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from rascil_hvox.datamodels.attributes import attrs_of
from rascil_hvox.datamodels.healpix import disc_centre
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM, KELVIN
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.deconvolution.major import MajorCycles
from rascil_hvox.imaging.beams.operator import BeamedOperator
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.image_model import warn_of_spectral_frames
from rascil_hvox.imaging.masks import mask_on
from rascil_hvox.imaging.operator import MeasurementOperator, check_invertible
from rascil_hvox.imaging.runners import CHUNK_SAMPLES, make_runner
from rascil_hvox.imaging.sensitivity import is_seen
from rascil_hvox.imaging.templates import require_memory_for
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import log, warn
from rascil_hvox.progress import StageProgress

from .beamed_imager import BeamedImager
from .imager import Imager
from .products import Products
from .result import ContinuumResult
from .settings import Settings

# The copies of the image that are held at once, counted: the products, partial sums, and the one made for FITS.
_COPIES_TO_IMAGE = 6
_COPIES_TO_CLEAN = 10
_COPIES_FOR_BEAM = 8  # More: the pixels' vectors, the weight, the gain, and one view's share of those.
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

    def _check(self, sources: list[Input], operator: MeasurementOperator) -> None:
        settings = self.settings
        _check_bands(sources, operator.planes)
        settings.check_against(operator.sky, operator.planes)
        if settings.unit == KELVIN:
            _check_kelvin_frequency(sources, operator.planes)
        copies = _COPIES_TO_CLEAN if settings.stopping.niter else _COPIES_TO_IMAGE
        if settings.beam:
            settings.beam.check_bands(band for source in sources for band in source.bands)
            settings.beam.feeds_of(operator.planes.polarisation, ())  # Refuses planes that the beam cannot serve.
            copies += _COPIES_FOR_BEAM
        require_memory_for(operator.sky.size, operator.planes, copies=copies)

    def _log(self, planes: Planes) -> None:
        weighting = self.settings.weighting
        log.info(
            "%s in %d frequency plane(s), %s weights, epsilon %g",
            " ".join(planes.polarisation),
            len(planes.frequency),
            f"briggs {weighting.robust:g}" if weighting.scheme == "briggs" else weighting.scheme,
            self.settings.gridding.epsilon,
        )

    def _imager(self, sources: list[Input], operator: MeasurementOperator) -> Imager:
        settings = self.settings
        store_bytes = settings.gridding.resources().nbytes // _STORE_DIVISOR
        fitting = _part_samples(operator.sky.size, operator.planes, store_bytes, on_cluster=self.client is not None)
        samples = int(self.chunk_samples or fitting)
        if not (settings.stopping.niter or settings.weighting.needs_density):  # There is only one pass.
            store_bytes = 0
        beamed = None if settings.beam is None else BeamedOperator(operator, settings.beam)
        runner = make_runner(
            beamed or operator, sources, samples, client=self.client, threads=self.threads, store_bytes=store_bytes
        )
        if beamed is None:
            return Imager(operator, runner, settings.weighting, self.progress)
        return BeamedImager(beamed, runner, settings, self.progress)

    def run(self, sources: list[Input]) -> ContinuumResult:
        settings = self.settings
        sky = sky_of(self.template, disc_centre(self.template) or sources[0].phase_centres[0])
        planes = Planes.of(self.template)
        operator = MeasurementOperator(sky=sky, planes=planes, convention=WSCLEAN, gridding=settings.gridding)
        self._check(sources, operator)
        allowed = mask_on(self.mask, sky, planes)
        template = _labelled(self.template, sources)
        self._log(planes)

        imager = self._imager(sources, operator)
        first = imager.first_images(settings.sketching)
        products = Products(template, first, settings)
        if not settings.stopping.niter:
            return products.dirty()

        if first.sensitivity:
            allowed = allowed & is_seen(first.sensitivity.gain**2, settings.beam_cut)
            log.info("CLEAN reports flux times the relative sensitivity; the files will hold true flux")
        cycles = MajorCycles(
            deconvolver=Clean(first.psf, planes.polarisation, settings.cleaning, settings.gridding),
            sky=sky,
            planes=planes,
            mask=allowed,
            stopping=settings.stopping,
            epsilon=settings.gridding.epsilon,
            dirty=first.dirty,
        )
        cycles.run(imager.residuals)
        return products.cleaned(cycles, allowed)
