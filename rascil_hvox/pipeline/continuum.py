"""`continuum_imaging`: from visibilities to a restored image, on either mesh."""

from typing import Any

import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.datamodels.attributes import attrs_of
from rascil_hvox.datamodels.healpix import disc_centre
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.masks import mask_on
from rascil_hvox.imaging.model import warn_of_spectral_frames
from rascil_hvox.imaging.operator import MeasurementOperator, check_invertible
from rascil_hvox.imaging.templates import require_memory_for
from rascil_hvox.io.visibilities.choice import DataChoice, FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.io.visibilities.formats import open_sources
from rascil_hvox.io.visibilities.source import Source
from rascil_hvox.messages import log, names_unknown_options, warn
from rascil_hvox.progress import StageProgress

from .imager import Imager
from .major import MajorCycles
from .products import Products
from .result import ContinuumResult
from .runners import CHUNK_SAMPLES, make_runner
from .settings import Settings

# Copies of the image: products, partial sums, and the one made for FITS.
_COPIES_TO_IMAGE = 6
_COPIES_TO_CLEAN = 10
_STORE_DIVISOR = 3  # Samples are kept from pass to pass in up to a third as much memory as the gridder may take.
_SAMPLE_BYTES = 24  # In each polarisation: the data, the weight and the model.


def _check_bands(sources: list[Source], planes: Planes) -> None:
    for band in (band for source in sources for band in source.bands):
        check_invertible(band, planes, WSCLEAN)
        if len(band.correlations) == 1 and band.correlations != planes.polarisation:
            warn(f"the only correlation present is {band.correlations[0]}; it is taken for Stokes I")


def _part_samples(pixels: int, planes: Planes, store_bytes: int, on_cluster: bool) -> int:
    """Every part repeats the image's FFTs, so a part should have several samples for each pixel, if they fit."""
    if on_cluster:  # Workers need many parts more than large ones.
        return max(CHUNK_SAMPLES, pixels)
    fitting = store_bytes // (_SAMPLE_BYTES * len(planes.polarisation))
    return max(CHUNK_SAMPLES, min(4 * max(pixels * len(planes.frequency), CHUNK_SAMPLES), fitting))


def _labelled(template: xr.Dataset, sources: list[Source]) -> xr.Dataset:
    """With what the data say of themselves, in place of whatever the template says."""
    frames = sorted({source.provenance.specsys for source in sources if source.provenance.specsys})
    if len(frames) > 1 and len(Planes.of(template).frequency) > 1:
        warn(f"the inputs' frequencies are in the frames {' and '.join(frames)}, and are not shifted to one")
    provenance = Provenance.common([source.provenance for source in sources])
    warn_of_spectral_frames(template, provenance.specsys)
    labelled = xr.Dataset.copy(template, deep=False)
    kept = {name: value for name, value in attrs_of(template).items() if name not in Provenance._fields}
    labelled.attrs = kept | provenance.attrs() | {"unit": JY_PER_BEAM, "polarisation_convention": WSCLEAN.stokes}
    return labelled


@names_unknown_options
def continuum_imaging(
    inputs: Any,
    template: xr.Dataset,
    *,
    field: FieldChoice = None,
    data_column: str | None = None,
    weight_column: str | None = None,
    spw: WindowChoice = None,
    channel_range: RangeChoice = None,
    time_range: RangeChoice = None,
    weighting: str = defaults.WEIGHTING,
    robust: float = defaults.ROBUST,
    rank_filter: float = defaults.RANK_FILTER,
    taper: Any = None,
    min_uv: float = defaults.MIN_UV,
    max_uv: float = defaults.MAX_UV,
    niter: int = defaults.NITER,
    gain: float = defaults.GAIN,
    mgain: float = defaults.MGAIN,
    threshold: float = defaults.THRESHOLD,
    auto_threshold: float = defaults.AUTO_THRESHOLD,
    nmajor: int = defaults.NMAJOR,
    mask: Any = None,
    multiscale: bool = False,
    scales: Any = None,
    scale_bias: float = defaults.SCALE_BIAS,
    auto_mask: float = defaults.AUTO_MASK,
    local_rms: bool = False,
    no_negative: bool = False,
    join_channels: bool = False,
    fit_spectral_pol: int | None = None,
    save_source_list: bool = False,
    restoring_beam: Any = None,
    epsilon: float = defaults.PIPELINE_EPSILON,
    threads: int | None = None,
    max_memory: float | None = None,
    chunk_samples: int | None = None,
    client: Any = None,
    progress: StageProgress | None = None,
) -> ContinuumResult:
    """Weight, image, CLEAN and restore, by WSClean's rules on both meshes: no 1/n, and IAU Stokes parameters.

        dirty = Re sum of W V exp(+2 pi i (u l + v m + w (n - 1))) / sum of W

    Parameters
    ----------
    inputs : Visibility, path, or a list of them
        MeasurementSets are read a part at a time. A Visibility's imaging weights count as its data weights.
    template : HealpixImage or Image
        Gives the pixels and the planes; see `create_template`.
    field, data_column, weight_column
        For MeasurementSets, as in `read_measurement_set`. A file with several fields needs `field`.
    spw, channel_range, time_range
        Likewise. The two ranges also serve a Visibility.
    weighting : {"natural", "uniform", "briggs"}
    robust : float
        Briggs's parameter, for weighting="briggs".
    rank_filter : float
        The most that a uv cell's weight may be over the mean of its neighbours'; 0 for no limit.
    taper : angle, optional
        The FWHM on the sky of a Gaussian taper: a Quantity, a string such as "10arcmin", or radians.
    min_uv, max_uv : float
        Limits on the uv distance, in wavelengths.
    niter : int
        The most iterations in each plane, or in each set of joined planes; 0 for no CLEAN.
    gain : float
        The share of a peak that an iteration takes.
    mgain : float
        The share of the peak that a major cycle cleans.
    threshold : float
        The residual peak at which CLEAN stops, in Jy/beam.
    auto_threshold : float
        The same, in measured sigmas. The higher of the two holds.
    nmajor : int
        The most major cycles.
    mask : array or image, optional
        CLEAN looks where it is not zero. An array has the shape of the template, or of one of its planes; an image
        may be on any mesh.
    multiscale : bool
        Look for round Gaussians of several sizes, as well as points.
    scales : list of angles, optional
        Their sizes, with 0 for points. A Gaussian's FWHM is 0.44 of its size. By default they double from four beams.
    scale_bias : float
        Each doubling of the size divides a peak by this, so a lower value favours larger scales.
    auto_mask : float
        New components need this many sigmas. CLEAN goes on down to the thresholds at those that it has. 0 for no mask.
    local_rms : bool
        Measure the noise around each pixel, and compare peaks by it.
    no_negative : bool
        No component of Stokes I or of a parallel hand ends with a negative flux.
    join_channels : bool
        Find peaks in the weighted mean of the frequency planes, and take a flux in each. The result then has `mfs`.
    fit_spectral_pol : int, optional
        With joined channels, hold each spectrum to a polynomial of this many terms.
    save_source_list : bool
        The result then has `source_list`.
    restoring_beam : angle or "circular", optional
        A round beam of this FWHM, or of the fitted beam's area, in place of the fitted beam.
    epsilon, threads, max_memory
        As for `Gridder`.
    chunk_samples : int, optional
        How many samples (a row's channel is one) are gridded at a time.
    client : distributed.Client, optional
        Its workers then make the passes over the data.
    progress : callable, optional
        Called with the name of a pass and the fraction done.

    Returns
    -------
    ContinuumResult
    """
    settings = Settings.of(locals())  # The keywords, as nothing else is bound yet.
    data = DataChoice(
        field=field,
        data_column=data_column,
        weight_column=weight_column,
        spw=spw,
        channel_range=channel_range,
        time_range=time_range,
    )
    sources = open_sources(inputs, data)
    sky = sky_of(template, disc_centre(template) or sources[0].phase_centres[0])
    planes = Planes.of(template)
    _check_bands(sources, planes)
    settings.check_against(sky, planes)
    require_memory_for(sky.size, planes, copies=_COPIES_TO_CLEAN if niter else _COPIES_TO_IMAGE)
    allowed = mask_on(mask, sky, planes)
    template = _labelled(template, sources)
    log.info(
        "%s in %d frequency plane(s), %s weights, epsilon %g",
        " ".join(planes.polarisation),
        len(planes.frequency),
        f"briggs {robust:g}" if weighting == "briggs" else weighting,
        epsilon,
    )

    operator = MeasurementOperator(sky=sky, planes=planes, convention=WSCLEAN, gridding=settings.gridding)
    store_bytes = settings.gridding.resources().nbytes // _STORE_DIVISOR
    samples = int(chunk_samples or _part_samples(sky.size, planes, store_bytes, on_cluster=client is not None))
    runner = make_runner(operator, sources, samples, client, threads, store_bytes)
    imager = Imager(operator, runner, settings.weighting, progress)
    first = imager.first_images(settings.sketching)
    products = Products(template, first, settings)
    if not niter:
        return products.dirty()

    cycles = MajorCycles(
        deconvolver=Clean(first.psf, planes.polarisation, settings.cleaning, settings.gridding),
        sky=sky,
        planes=planes,
        mask=allowed,
        stopping=settings.stopping,
        epsilon=epsilon,
        dirty=first.dirty,
    )
    cycles.run(imager.residuals)
    return products.cleaned(cycles, allowed)
