"""What is done to each part of the data in a pass over them. Results add, so that any runner can reduce them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.gridder import Gridder, dirty2vis
from rascil_hvox.imaging.weighting import Density, imaging_weights, uv_cells, within_uv_limits
from rascil_hvox.progress import Progress

from .inputs import Batch, Part
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Context:
    """What stays the same from pass to pass."""

    sky: Sky
    planes: Planes
    settings: Settings
    options: dict[str, Any]  # the gridder's


@dataclass(frozen=True, eq=False)
class Components:
    pixels: np.ndarray  # sorted
    flux: np.ndarray  # (frequency, polarisation, component)

    def with_plane(self, plane: tuple[int, int], pixels: np.ndarray, flux: np.ndarray) -> "Components":
        """These, with more flux in one plane."""
        merged = np.union1d(self.pixels, pixels)
        result = np.zeros((*self.flux.shape[:2], len(merged)))
        result[..., np.searchsorted(merged, self.pixels)] = self.flux
        result[plane][np.searchsorted(merged, pixels)] += flux
        return Components(merged, result)


@dataclass(eq=False)
class Totals:
    """Sums under names such as ("dirty", frequency plane). A part reports only the planes that it has data for."""

    sums: dict[Any, Any] = field(default_factory=dict)
    longest: float = 0.0  # baseline, in wavelengths

    def add(self, key: Any, value: Any) -> None:
        self.sums[key] = self.sums[key] + value if key in self.sums else value

    def __add__(self, other: "Totals") -> "Totals":
        result = Totals(dict(self.sums), max(self.longest, other.longest))
        for key, value in other.sums.items():
            result.add(key, value)
        return result


@dataclass(frozen=True)
class Task:
    """One part's share of a pass."""

    number: int
    part: Part
    progress: Progress | None = None


def share_of(progress: Progress | None, step: int, steps: int) -> Progress | None:
    """Progress within one of several equal steps."""
    return progress and (lambda fraction: progress((step + fraction) / steps))


def _centred(context: Context, batches: list[Batch]) -> Iterator[Batch]:
    while batches:
        batch = batches.pop()
        uvw, shift = context.sky.rephase(batch.uvw, batch.centre)
        yield batch if shift is None else replace(batch, uvw=uvw, vis=batch.vis * shift)


def baseline_pass(planes: Planes, task: Task, settings: Settings) -> Totals:
    totals = Totals()
    for batch in task.part.load(planes)[0]:
        used = batch.uvw[within_uv_limits(np.hypot(batch.uvw[:, 0], batch.uvw[:, 1]), settings)]
        totals.longest = float(np.sqrt((used**2).sum(axis=1).max(initial=totals.longest**2)))
    return totals


def density_pass(context: Context, task: Task) -> Totals:
    totals = Totals()
    for batch in _centred(context, task.part.load(context.planes)[0]):
        totals.add(batch.plane, Density.of(uv_cells(batch.uvw, context.sky), batch.weight))
    return totals


def image_pass(context: Context, task: Task, factors: dict[int, Density], model: Components | None) -> Totals:
    """Unnormalised images of the data less the model; without a model, also the PSF and what CLEAN needs of it."""
    sky, totals, random = context.sky, Totals(), np.random.default_rng(task.number)
    batches, totals.sums["spoilt"] = task.part.load(context.planes)
    count = len(batches)
    for k, batch in enumerate(_centred(context, batches)):
        plane, uvw, vis = batch.plane, batch.uvw, batch.vis
        weight = imaging_weights(uvw, batch.weight, sky, factors.get(plane), context.settings)
        if not weight.all():
            keep = weight.any(axis=0)
            uvw, vis, weight = uvw[keep], vis[:, keep], weight[:, keep]
        if model is not None and (lit := model.flux[plane].any(axis=0)).any():
            vis = vis - dirty2vis(uvw, model.flux[plane][:, lit], sky.lmn(model.pixels[lit]), **context.options)
        gridder = Gridder.borrowing(uvw, sky.mesh, progress=share_of(task.progress, k, count), **context.options)
        totals.add(("misfit", plane), (weight * (vis.real**2 + vis.imag**2)).sum(axis=1))
        if model is not None:
            totals.add(("dirty", plane), sky.from_mesh(gridder.invert(vis * weight)))
            continue
        distinct = weight[:1] if (weight == weight[0]).all() else weight
        images = sky.from_mesh(gridder.invert(np.concatenate([vis * weight, distinct])))
        totals.add(("dirty", plane), images[: len(vis)])
        totals.add(("psf", plane), images[len(vis) :])
        totals.add(("sumwt", plane), weight.sum(axis=1))
        totals.longest = float(np.sqrt((uvw[:, 0] ** 2 + uvw[:, 1] ** 2).max(initial=totals.longest**2)))
        if context.settings.niter:
            luck = 1 - random.random(len(uvw))
            for pol, row in enumerate(weight):
                totals.add(("sketch", plane, pol), Sketch.of(uvw, row, row / luck))
    return totals
