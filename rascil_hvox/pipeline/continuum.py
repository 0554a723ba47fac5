"""`continuum_imaging`: from visibilities to a restored image, on either mesh."""

from typing import Any

import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.io.visibilities.choice import DataChoice, FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.messages import names_unknown_options
from rascil_hvox.progress import StageProgress

from .intervals import image_intervals
from .job import ImagingRun
from .result import ContinuumResult as ContinuumResult  # Pickles of release 79ee0d0 look for it here.
from .settings import Settings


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
    primary_beam: Any = None,
    min_elevation: Any = None,
    beam_cut: float = defaults.BEAM_CUT,
    unit: str = defaults.UNIT,
    intervals_out: int | None = None,
    epsilon: float = defaults.PIPELINE_EPSILON,
    threads: int | None = None,
    max_memory: float | None = None,
    chunk_samples: int | None = None,
    client: Any = None,
    progress: StageProgress | None = None,
) -> Any:
    """Weight, image, CLEAN and restore, by WSClean's rules on both meshes: no 1/n, and IAU Stokes parameters.

        dirty = Re sum of W V exp(+2 pi i (u l + v m + w (n - 1))) / sum of W

    Parameters
    ----------
    inputs : Visibility, path, or a list of them
        Files (MeasurementSet, UVFITS, UVH5) are read a part at a time.
        A Visibility's imaging weights count as its data weights.
    template : HealpixImage or Image
        Gives the pixels and the planes; see `create_template`.
    field : int, str or a list of them, optional
        The fields to image, by number or name, or "all". A file with several fields needs it.
    data_column : str, optional
        Of a MeasurementSet. By default CORRECTED_DATA if it exists, or else DATA.
    weight_column : {"WEIGHT", "WEIGHT_SPECTRUM"}, optional
        Of a MeasurementSet. By default WEIGHT_SPECTRUM where it has values.
    spw : int or list of int, optional
        The spectral windows of a file; by default all.
    channel_range : (int, int), optional
        The first channel of each window, counted from 0, and the one after the last.
    time_range : (int, int), optional
        The first time step of each input, counted from 0, and the one after the last.
    weighting : {"natural", "uniform", "briggs"}
        How samples are weighted by their density in the uv plane.
    robust : float
        Briggs's parameter, for weighting="briggs": about -2 is uniform, and about 2 natural.
    rank_filter : float
        A uv cell's weight is limited to this many times the mean of its neighbours'; 0 for no limit.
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
        The same, in units of the residual's measured noise. The higher of the two thresholds holds.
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
        New components need a peak of this many sigmas. Below that, CLEAN goes on to the thresholds only at the
        components that it has. 0 for no automatic mask.
    local_rms : bool
        Measure the noise around each pixel, and compare peaks by it.
    no_negative : bool
        No component of Stokes I or of a parallel hand ends with a negative flux.
    join_channels : bool
        Find peaks in the weighted mean of the frequency planes, and take a flux in each. The result then has `mfs`.
    fit_spectral_pol : int, optional
        With joined channels, hold each spectrum to a polynomial of this many terms.
    save_source_list : bool
        Give the components as a source list for WSClean and DP3, in the result's `source_list`.
    restoring_beam : angle or "circular", optional
        A round beam of this FWHM, or of the fitted beam's area, in place of the fitted beam.
    primary_beam : str, path or callable, optional
        "cos:P" of the zenith angle; "airy" or "airy:13.5m"; "gaussian:1.2deg@1.4GHz"; or a beamfits file. Or a
        function of ICRS unit vectors (n, 3), a frequency in Hz and an MJD in seconds, which returns the power (n,),
        with a peak of 1. The images are then in true flux, and the result has `weight`.
    min_elevation : angle, optional
        Below it the beam is 0; by default 0 if there is a primary beam. Alone, it gives a beam of 1 above it.
    beam_cut : float
        With a primary beam, pixels are blank where the weight is under the square of this times its peak.
    unit : {"Jy/beam", "K"}
        Of the restored image. Kelvin is Rayleigh-Jeans, over the restoring beam's solid angle at each pixel.
    intervals_out : int, optional
        Image this many intervals apart, each with an equal number of the data's times.
    epsilon : float
        The relative error of each transform.
    threads : int, optional
        By default the job's cores; on a Dask worker, 1.
    max_memory : float, optional
        The gridder's working memory, in bytes; by default a quarter of the job's.
    chunk_samples : int, optional
        How many samples (a row's channel is one) are gridded at a time.
    client : distributed.Client, optional
        Its workers then make the passes over the data.
    progress : callable, optional
        Called with the name of a pass and the fraction done.

    Returns
    -------
    ContinuumResult
        The images, each of the template's class and shape, and the components.
        With `intervals_out`, a list of results, which holds None for an interval that has nothing to image.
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
    sources = open_inputs(inputs, data)
    job = ImagingRun(
        template=template,
        settings=settings,
        mask=mask,
        chunk_samples=chunk_samples,
        client=client,
        threads=threads,
        progress=progress,
    )
    if intervals_out is None:
        return job.run(sources)
    return list(image_intervals(job.run, sources, intervals_out))
