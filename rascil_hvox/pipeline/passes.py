"""What is done to each part of the data in a pass over them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.visibility import wavelengths
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.imaging.conventions import Convention
from rascil_hvox.imaging.gridding import PlaneGridder
from rascil_hvox.imaging.model import Model
from rascil_hvox.imaging.operator import MeasurementOperator, Selection, select_samples
from rascil_hvox.imaging.samples import StokesSamples, sum_of_weights
from rascil_hvox.imaging.weighting import Density, ImagingWeights, Weighting
from rascil_hvox.progress import share_of

from .runners import Task
from .sums import ByPlane, FirstLook, LongestBaseline, Residual

NO_DATA = (
    "there is nothing to image: every sample is flagged in a correlation that it needs, has no weight or no baseline, "
    "or is cut by the uv limits or the taper"
)


class _WeightedPlane(NamedTuple):
    number: int
    batch: list[StokesSamples]
    gridder: PlaneGridder


def baseline_pass(planes: Planes, task: Task, convention: Convention, limits: Weighting) -> LongestBaseline:
    """In (u, v, w), of the samples that would be imaged."""
    longest = 0.0
    for chunk in task.part.chunks():
        for batch in select_samples([chunk], planes, convention, sky=None).batches.values():
            longest = max(longest, *(limits.tapered(samples).longest(axes=3) for samples in batch))
    return LongestBaseline(longest)


def density_pass(operator: MeasurementOperator, task: Task) -> ByPlane[Density]:
    batches = operator.select(task.part.chunks()).batches
    return ByPlane({plane: Density.of(batch, operator.sky) for plane, batch in batches.items()})


def _weighted_planes(
    operator: MeasurementOperator, task: Task, selection: Selection, weights: dict[int, ImagingWeights]
) -> Iterator[_WeightedPlane]:
    """It empties `selection`, so that each plane's samples are freed once they are used."""
    numbers = list(selection.batches)
    for step, number in enumerate(numbers):
        batch = [weights[number].apply(samples) for samples in selection.batches.pop(number)]
        gridding = replace(operator.gridding, progress=share_of(task.progress, step, len(numbers)))
        yield _WeightedPlane(number, batch, replace(operator, gridding=gridding).gridder(batch))


def _residual(plane: _WeightedPlane, vis: list[np.ndarray]) -> Residual:
    misfits = [
        (samples.weight * (values.real**2 + values.imag**2)).sum(axis=(1, 2))
        for samples, values in zip(plane.batch, vis, strict=True)
    ]
    return Residual(image=plane.gridder.dirty(vis), misfit=np.sum(misfits, axis=0))


def _sketches(batch: list[StokesSamples], seed: int) -> list[Sketch]:
    used = [samples.weight.any(axis=0) for samples in batch]
    members = list(zip(batch, used, strict=True))
    uvw = np.concatenate([wavelengths(samples.uvw, samples.frequency)[mask.ravel()] for samples, mask in members])
    weights = np.hstack([samples.weight[:, mask] for samples, mask in members])
    return [Sketch.drawn(uvw, weight, np.random.default_rng(seed)) for weight in weights]


def first_pass(
    operator: MeasurementOperator, task: Task, weights: dict[int, ImagingWeights], cleaning: bool
) -> ByPlane[FirstLook]:
    selection = operator.select(task.part.chunks())
    looks = {}
    for plane in _weighted_planes(operator, task, selection, weights):
        looks[plane.number] = FirstLook(
            dirty=_residual(plane, [samples.vis for samples in plane.batch]),
            psf=plane.gridder.psf(),
            sumwt=sum_of_weights(plane.batch),
            longest=LongestBaseline(max(samples.longest(axes=2) for samples in plane.batch)),
            sketches=_sketches(plane.batch, seed=task.number) if cleaning else [],
        )
    return ByPlane(looks, not_finite=selection.not_finite)


def residual_pass(
    operator: MeasurementOperator, task: Task, weights: dict[int, ImagingWeights], model: Model
) -> ByPlane[Residual]:
    residuals = {}
    for plane in _weighted_planes(operator, task, operator.select(task.part.chunks()), weights):
        predicted = plane.gridder.predict(model.flux[plane.number], model.pixels)
        left = [samples.vis - values for samples, values in zip(plane.batch, predicted, strict=True)]
        residuals[plane.number] = _residual(plane, left)
    return ByPlane(residuals)
