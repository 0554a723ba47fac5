"""What is done to each part of the data in a pass over them."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.gridder import Team
from rascil_hvox.imaging.beams.horizon import HorizonWatch
from rascil_hvox.imaging.conventions import Convention
from rascil_hvox.imaging.density import Density
from rascil_hvox.imaging.gridding import PlaneGridder
from rascil_hvox.imaging.image_model import Model
from rascil_hvox.imaging.operator import MeasurementOperator
from rascil_hvox.imaging.runners import Task
from rascil_hvox.imaging.samples import StokesSamples, misfit, sum_of_weights
from rascil_hvox.imaging.selection import Selection, select_samples
from rascil_hvox.imaging.weighting import ImagingWeights, Weighting, taper
from rascil_hvox.progress import Halves, Progress, share_of

from .sums import ByPlane, FirstLook, LongestBaseline, Residual

NO_DATA = (
    "there is nothing to image: every sample is flagged in a correlation that it needs, has no weight or no baseline, "
    "or is cut by the uv limits or the taper"
)


@dataclass(eq=False)
class _Loaded:
    selection: Selection
    crosses_horizon: bool
    has_imaging_weights: bool = False


def _load(operator: MeasurementOperator, task: Task) -> _Loaded:
    """A part's samples: those kept by an earlier pass, or else read now."""
    store = task.store
    if store and task.number in store.kept:
        return store.kept[task.number]
    watch = HorizonWatch(operator.sky)
    selection = operator.select(map(watch.seeing, task.part.chunks()), task.part.rows_of_bands())
    loaded = _Loaded(selection, crosses_horizon=watch.is_crossed)
    nbytes = sum(samples.nbytes for batch in loaded.selection.batches.values() for samples in batch)
    if store and nbytes <= store.room:
        store.room -= nbytes
        store.kept[task.number] = loaded
    return loaded


def _weighted(operator: MeasurementOperator, task: Task, weights: dict[int, ImagingWeights], team: Team) -> _Loaded:
    loaded = _load(operator, task)
    if not loaded.has_imaging_weights:
        for plane, batch in loaded.selection.batches.items():
            weights[plane].apply(batch, team)
        loaded.has_imaging_weights = True
    return loaded


def _gridder(operator: MeasurementOperator, batch: list[StokesSamples], progress: Progress | None) -> PlaneGridder:
    return replace(operator, gridding=replace(operator.gridding, progress=progress)).gridder(batch)


def baseline_pass(planes: Planes, task: Task, convention: Convention, limits: Weighting) -> LongestBaseline:
    """The longest baseline in (u, v, w), among the samples that would be imaged."""
    longest = 0.0
    for chunk in task.part.chunks():
        rows_of = {chunk.band: len(chunk.uvw)}
        selection = select_samples([chunk], rows_of, planes, convention, sky=None, allows_single=True)
        for (samples,) in selection.batches.values():
            taper(samples, limits)
            longest = max(longest, samples.longest(axes=3))
    return LongestBaseline(longest)


def density_pass(operator: MeasurementOperator, task: Task) -> ByPlane[Density]:
    batches = _load(operator, task).selection.batches
    return ByPlane({plane: Density.of(batch, operator.sky) for plane, batch in batches.items()})


class Sketching(NamedTuple):
    """How the PSF is sketched."""

    every_polarisation: bool
    by_length: bool
    # Planes that are cleaned together gain from different baselines. Others share them, so that their beams agree.
    planes_differ: bool
    capacity: int  # of each view's sketch, if there is a primary beam


def _sketches(batch: list[StokesSamples], part: int, plane: int, how: Sketching) -> list[Sketch]:
    """For each polarisation. They share their random numbers, and so their baselines, if their weights are alike."""
    drawn = []
    for band, samples in enumerate(batch):
        seed = part, band, plane if how.planes_differ else 0
        weights = samples.weight if how.every_polarisation else samples.weight[:1]
        drawn.append(
            [Sketch.drawn(samples.uvw, samples.scales, weight, seed, by_length=how.by_length) for weight in weights]
        )
    return [reduce(add, of_bands) for of_bands in zip(*drawn, strict=True)]


def first_pass(
    operator: MeasurementOperator, task: Task, weights: dict[int, ImagingWeights], sketching: Sketching
) -> ByPlane[FirstLook]:
    looks = {}
    with Team(operator.gridding.resources().threads) as team:
        loaded = _weighted(operator, task, weights, team)
        selection = loaded.selection
        for step, (plane, batch) in enumerate(selection.batches.items()):
            progress = Halves(share_of(task.progress, step, len(selection.batches)))
            gridder = _gridder(operator, batch, progress)
            dirty = gridder.dirty([samples.vis for samples in batch])
            progress.start_second()
            looks[plane] = FirstLook(
                dirty=Residual(image=dirty, misfit=misfit(batch, None, team)),
                psf=gridder.psf(),
                sumwt=sum_of_weights(batch),
                longest=LongestBaseline(max(samples.longest(axes=2) for samples in batch)),
                sketches=_sketches(batch, task.number, plane, sketching),
            )
    return ByPlane(looks, not_finite=selection.not_finite, crosses_horizon=loaded.crosses_horizon)


def residual_pass(
    operator: MeasurementOperator, task: Task, weights: dict[int, ImagingWeights], model: Model
) -> ByPlane[Residual]:
    residuals = {}
    with Team(operator.gridding.resources().threads) as team:
        batches = _weighted(operator, task, weights, team).selection.batches
        for step, (plane, batch) in enumerate(batches.items()):
            progress = Halves(share_of(task.progress, step, len(batches)))
            gridder = _gridder(operator, batch, progress)
            vis = gridder.predict(model.flux[plane], model.pixels, batch[0].vis.dtype)
            left = misfit(batch, vis, team)  # `vis` now holds the data less the model.
            progress.start_second()
            residuals[plane] = Residual(image=gridder.dirty(vis), misfit=left)
    return ByPlane(residuals)
