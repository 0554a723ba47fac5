"""Binds the operator to some inputs and a template, once it is known that they suit each other and the machine."""

from dataclasses import replace
from typing import NamedTuple

from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.drawing import Drawing
from rascil_hvox.imaging.operator import check_invertible
from rascil_hvox.imaging.runners import CHUNK_SAMPLES, Cluster, parts_of
from rascil_hvox.imaging.store import Keeping
from rascil_hvox.imaging.templates import require_memory_for
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import log, warn

from .settings import Settings

# The copies of the image that are held at once, counted: the products, partial sums, and the one made for FITS.
_COPIES_TO_IMAGE = 6
_COPIES_TO_CLEAN = 10
_COPIES_FOR_LEAST_SQUARES = 6  # More: the equations, the direction and its response.
_COPIES_FOR_BEAM = 8  # More: the pixels' vectors, the weight, its root, and one patch's share of those.
_SAMPLES_PER_PIXEL = 4  # In a part; see `_part_samples`. Arbitrary.
_SAMPLE_BYTES = 24  # In each polarisation: the data, the weight and the model.


def _check_bands(opened: list[Input], planes: Planes) -> None:
    for band in (band for each in opened for band in each.bands):
        check_invertible(band, planes, WSCLEAN)
        if len(band.correlations) == 1 and band.correlations != planes.polarisation:
            warn(f"the only correlation present is {band.correlations[0]}; it is taken for Stokes I")


def _part_samples(pixels: int, planes: Planes, store_bytes: int, on_cluster: bool) -> int:
    """Every part repeats the image's FFTs, so a part should have several samples for each pixel, if they fit."""
    if on_cluster:  # To keep all the workers busy, many parts matter more than large ones.
        return max(CHUNK_SAMPLES, pixels)
    wanted = _SAMPLES_PER_PIXEL * max(pixels * len(planes.frequency), CHUNK_SAMPLES)
    fitting = store_bytes // (_SAMPLE_BYTES * len(planes.polarisation))
    return max(CHUNK_SAMPLES, min(wanted, fitting))


def _log(settings: Settings, planes: Planes) -> None:
    weighting = settings.weighting
    log.info(
        "%s in %d frequency plane(s), %s weights, epsilon %g",
        " ".join(planes.polarisation),
        len(planes.frequency),
        f"briggs {weighting.robustness:g}" if weighting.scheme == "briggs" else weighting.scheme,
        settings.operator.gridding.epsilon,
    )


class Binding(NamedTuple):
    operator: BoundOperator  # Its data are less the subtracted models.
    initial_model: Drawing | None


def bind(opened: list[Input], template: PlainImage, settings: Settings, *, iterates: bool = False) -> Binding:
    """`iterates` is for a solver that applies the normal map many times: it gets fixed linear maps, and keeps plans."""
    sky = template.sky(opened[0].phase_centres[0])
    planes = template.planes
    operator = replace(settings.operator, gridding=replace(settings.operator.gridding, linear=iterates))
    running = settings.running
    _check_bands(opened, planes)
    settings.check_against(sky, planes)
    operator.response.check([band for each in opened for band in each.bands], planes.polarisation)
    copies = _COPIES_TO_CLEAN if settings.is_restored else _COPIES_TO_IMAGE
    copies += _COPIES_FOR_LEAST_SQUARES if settings.solving.is_least_squares else 0
    require_memory_for(sky.size, planes, copies=copies if operator.response.is_uniform else copies + _COPIES_FOR_BEAM)
    _log(settings, planes)
    placed = settings.models.placed(opened, sky, planes, operator)

    has_later_passes = iterates or settings.is_restored
    has_later_passes |= settings.products.save_noise and not operator.response.is_uniform
    keeping = Keeping(operator.gridding.max_memory, spills=has_later_passes)
    fitting = _part_samples(sky.size, planes, keeping.room(), on_cluster=running.client is not None)
    bound = BoundOperator(
        replace(operator, subtracted=placed.subtracted),
        parts_of(opened, running.chunk_samples or fitting),
        sky,
        planes,
        weighting=settings.weighting,
        cluster=None if running.client is None else Cluster(running.client, running.threads or 1),
        keeping=keeping if has_later_passes or settings.weighting.needs_density else None,
        keeps_plans=has_later_passes,
        measures_noise=True,
        applies_models=iterates or settings.is_restored or not operator.response.is_uniform,
        progress=running.progress,
    )
    return Binding(operator=bound, initial_model=placed.initial)
