"""`continuum_imaging`: from visibilities to a restored image, on either mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.units import JY_PER_BEAM, KELVIN
from rascil_hvox.deconvolution.clean_solver import CleanSolver
from rascil_hvox.deconvolution.least_squares import MOST_ITERATIONS, LeastSquaresSolver
from rascil_hvox.deconvolution.solver import FirstImages, NoSolver, Solver, Start
from rascil_hvox.deferred import xr
from rascil_hvox.gridder import reusing_arenas
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.drawing import Drawing
from rascil_hvox.imaging.image_model import PixelFlux, warn_of_spectral_frames
from rascil_hvox.imaging.masks import mask_on
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import names_unknown_options, warn
from rascil_hvox.options.clean import CleanOptions
from rascil_hvox.options.data import FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.products import ProductOptions
from rascil_hvox.options.record import documents
from rascil_hvox.options.running import RunOptions
from rascil_hvox.options.solving import SolverOptions
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.pages import return_freed_memory
from rascil_hvox.progress import StageProgress

from .binding import Binding, bind
from .imager import first_images
from .intervals import Intervals
from .models import beam_label
from .noise import MeasuredNoise
from .products import Products
from .result import ContinuumResult as ContinuumResult  # Pickles of release 79ee0d0 look for it here.
from .result import Outcome, as_datasets
from .settings import RECORDS, Settings

_WORSE = 1.1  # An initial model draws a warning if it raises the misfit by this factor. Arbitrary.


def _check_kelvin_frequency(opened: list[Input], planes: Planes) -> None:
    """One plane takes data of any frequency, but a temperature follows from the plane's own."""
    bands = [band for each in opened for band in each.bands]
    low = min((band.frequency - abs(band.width) / 2).min() for band in bands)
    high = max((band.frequency + abs(band.width) / 2).max() for band in bands)
    if len(planes.frequency) == 1 and not low * (1 - 1e-6) <= planes.frequency[0] <= high * (1 + 1e-6):
        raise ValueError(
            f"Kelvin depends on the image's frequency, which is {planes.frequency[0] / 1e6:.6g} MHz, but the data span "
            f"{low / 1e6:.6g} to {high / 1e6:.6g} MHz: make the image with their frequency"
        )


def _labelled(template: PlainImage, opened: list[Input], instrument: InstrumentOptions) -> PlainImage:
    """The template, labelled with the beam and what the data say of themselves, in place of its own provenance."""
    frames = sorted({each.provenance.specsys for each in opened if each.provenance.specsys})
    if len(frames) > 1 and len(template.planes.frequency) > 1:
        warn(f"the inputs' frequencies are in the frames {' and '.join(frames)}, and are not shifted to one")
    provenance = Provenance.common([each.provenance for each in opened])._replace(primary_beam=beam_label(instrument))
    warn_of_spectral_frames(template.planes, template.attrs.get("specsys"), provenance.specsys)
    kept = {name: value for name, value in template.attrs.items() if name not in Provenance._fields}
    attrs = kept | provenance.attrs() | {"unit": JY_PER_BEAM, "polarisation_convention": WSCLEAN.stokes}
    return replace(template, attrs=attrs)


def _solver(settings: Settings, mask: np.ndarray) -> Solver:
    if settings.solving.is_least_squares:
        return LeastSquaresSolver(settings.solving.prior_rms, settings.cleaning.niter or MOST_ITERATIONS, mask)
    if not settings.is_cleaned:
        return NoSolver()
    products = settings.products
    return CleanSolver(settings.cleaning, mask, products.beam_cut, is_for_kelvin=products.unit == KELVIN)


def _start(operator: BoundOperator, first: FirstImages, initial_model: Drawing | None) -> Start:
    if initial_model is None:
        return Start(model=None, residuals=first.dirty)
    model = initial_model.image(operator.sky)
    residuals = first.residuals_of(operator, PixelFlux(model), stage="initial model")
    if residuals.misfit.sum() > _WORSE * first.dirty.misfit.sum():
        warn("the initial model fits the data worse than an empty sky does: check its unit, its frame and the beam")
    return Start(model=model, residuals=residuals, drawing=initial_model)


def image_opened(opened: list[Input], template: PlainImage, settings: Settings) -> Outcome[PlainImage]:
    if settings.products.unit == KELVIN:
        _check_kelvin_frequency(opened, template.planes)
    binding = bind(opened, template, settings, iterates=settings.solving.is_least_squares)
    with closing(binding.operator):
        return _image_bound(binding, opened, template, settings)


def _image_bound(
    binding: Binding, opened: list[Input], template: PlainImage, settings: Settings
) -> Outcome[PlainImage]:
    operator, initial_model = binding
    mask = mask_on(settings.cleaning.mask, operator.sky, operator.planes)
    labelled = _labelled(template, opened, settings.instrument)
    first = first_images(operator, settings.sketching, settings.products.beam_cut)
    seconds = min(each.unit_exposure for each in opened)
    if seconds < math.inf:  # Runs are added up by their noise, so theirs must not depend on their own unit of time.
        first = first._replace(variance=first.variance / seconds)
    products = Products(labelled, first, settings)
    solution = None
    if settings.is_restored:
        with reusing_arenas(operator.operator.gridding.resources().nbytes):
            solution = _solver(settings, mask).solve(operator, first, _start(operator, first, initial_model))
    noise = MeasuredNoise.of(first, solution)
    noise.report(is_saved=settings.products.save_noise)
    variances = noise.variances(operator, solution) if settings.products.save_noise else None
    operator.close()  # Its samples make room for the products.
    return_freed_memory()
    result = products.dirty() if solution is None else products.solved(solution)
    if settings.solving.is_least_squares:
        noise.report_fit()
        result = replace(result, chi_squared=noise.chi_squared)
    return result if variances is None else products.with_noise(result, variances)


@names_unknown_options
@documents(*RECORDS)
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
    weighting: str | None = None,
    robust: float | None = None,
    rank_filter: float = Weighting.rank_filter,
    taper: Any = None,
    min_uv: float = Weighting.min_uv,
    max_uv: float = Weighting.max_uv,
    subtract: Any = None,
    initial_model: Any = None,
    model_unit: str | None = None,
    model_column: Sequence[str | int] | str | int | None = None,
    model_frame: str | None = None,
    solver: str = SolverOptions.solver,
    prior_rms: Any = None,
    niter: int = CleanOptions.niter,
    gain: float = CleanOptions.gain,
    mgain: float = CleanOptions.mgain,
    threshold: float | str = CleanOptions.threshold,
    auto_threshold: float = CleanOptions.auto_threshold,
    nmajor: int = CleanOptions.nmajor,
    mask: Any = None,
    multiscale: bool = False,
    scales: Any = None,
    scale_bias: float = CleanOptions.scale_bias,
    auto_mask: float = CleanOptions.auto_mask,
    local_rms: bool = False,
    no_negative: bool = False,
    join_channels: bool = False,
    fit_spectral_pol: int | None = None,
    save_source_list: bool = False,
    save_noise: bool = False,
    restoring_beam: Any = None,
    primary_beam: Any = None,
    min_elevation: Any = None,
    beam_cut: float = ProductOptions.beam_cut,
    unit: str = ProductOptions.unit,
    intervals_out: int | None = None,
    epsilon: float = RunOptions.epsilon,
    threads: int | None = None,
    max_memory: float | str | None = None,
    chunk_samples: int | None = None,
    client: Any = None,
    progress: StageProgress | None = None,
) -> Any:
    """Weight, image, deconvolve and restore, by WSClean's rules on both meshes: no 1/n, and IAU Stokes parameters.

        dirty = Re sum of W V exp(+2 pi i (u l + v m + w (n - 1))) / sum of W

    An angle is a Quantity, a string such as "10arcmin", or radians.

    Parameters
    ----------
    inputs : Visibility, path, or a list of them
        Files (MeasurementSet, UVFITS, UVH5) are read a part at a time.
        A Visibility's imaging weights count as its data weights.
    template : HealpixImage or Image
        Gives the pixels and the planes; see `create_template`.
    {options}

    Returns
    -------
    ContinuumResult
        The images, each of the template's class and shape, and the components.
        With `intervals_out`, a list of results, which holds None for an interval that has nothing to image.
    """
    keywords = dict(locals())
    del keywords["inputs"], keywords["template"]
    settings = Settings.of(keywords)
    settings.warn_of_idle_options()
    opened = open_inputs(inputs, settings.data, settings.running.threads)
    image = partial(image_opened, template=PlainImage.of_template(template), settings=settings)
    count = settings.products.intervals_out
    if count is None:
        return as_datasets(image(opened), template)
    return [result and as_datasets(result, template) for result in Intervals(opened, count).results(image)]
