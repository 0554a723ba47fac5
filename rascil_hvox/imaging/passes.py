"""One part's share of a pass over the data: its patches are read or recalled, weighted, and added to some sums."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, is_dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.site import Site
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team, reusing_arenas
from rascil_hvox.io.visibilities.inputs import Part
from rascil_hvox.progress import Progress, Steps

from .condensing import Condensing
from .operator import Operator, Patch
from .overlap import Job, Overlap
from .preparing import prepared
from .quantities import Addition, Quantity, Visit
from .runners import Task
from .samples import StokesSamples
from .store import Shelf
from .weighting import ImagingWeights

# Of a patch, in the passes whose progress matters: a dirty image and a PSF, or a predict and an invert.
_TRANSFORMS = 2
_SHARED = Operator, Sky, Site, Steps  # Patches only refer to these, so the store neither counts nor writes them.


def _array_bytes(value: Any) -> int:
    """Of the arrays in records, lists and dicts, however deep."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict):
        return _array_bytes(list(value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_array_bytes, value))
    return _array_bytes(vars(value)) if is_dataclass(value) else 0


@dataclass(eq=False)
class Sums:
    """What a pass yields. Sums of different parts add in any order, so that any runner can reduce them."""

    totals: dict[tuple[str, int], Any] = field(default_factory=dict)  # by the quantity's name, and frequency plane
    not_finite: int = 0  # unflagged samples that were dropped

    def __getitem__(self, name: str) -> dict[int, Any]:
        """One quantity's total in each frequency plane that has any."""
        return {plane: total for (own, plane), total in self.totals.items() if own == name}

    def pop(self, name: str) -> dict[int, Any]:
        """The same, and let go of them: images are large."""
        return {plane: self.totals.pop((name, plane)) for plane in self[name]}

    def __sizeof__(self) -> int:
        """Dask schedules and spills by this."""
        return _array_bytes(self.totals)

    def __add__(self, other: "Sums") -> "Sums":
        both = Sums(dict(self.totals), not_finite=self.not_finite)
        both.take_in(other)
        return both

    def take_in(self, other: "Sums") -> None:
        for key, total in other.totals.items():
            self.totals[key] = self.totals[key] + total if key in self.totals else total
        self.not_finite += other.not_finite

    def add_patch(self, plane: int, additions: Mapping[str, Addition]) -> None:
        for name, addition in additions.items():
            total = addition(self.totals.get((name, plane)))
            if total is not None:
                self.totals[name, plane] = total


class PassContext(NamedTuple):
    """What all the passes over some data share."""

    operator: Operator
    sky: Sky
    planes: Planes
    keeps_plans: bool  # with their footprints, in the room that the samples leave in the store
    condensing: Condensing


@dataclass(eq=False)
class _Kept:
    """The label of a part's patches in the store."""

    not_finite: list[int] = field(default_factory=list)
    has_imaging_weights: bool = False


def _patches(
    context: PassContext,
    part: Part,
    weights: Mapping[int, ImagingWeights] | None,
    shelf: Shelf,
    team: Team,
    originals: list[StokesSamples],
) -> Iterator[Patch]:
    """A part's patches, with any `weights`: from its shelf, or else read and put there.

    While a newly weighted patch is yielded, `originals` alone holds its samples as they were before condensing.
    """

    def prepare(patch: Patch, weights: ImagingWeights) -> Patch:
        ready = prepared(patch, weights, context.condensing, team)
        originals[:] = patch.batch
        patch.batch.clear()
        return ready

    is_weighted = weights is not None
    if shelf.label and shelf.label.has_imaging_weights == is_weighted:
        return iter(shelf)
    patches = shelf.drained()
    if not shelf.label or shelf.label.has_imaging_weights:
        shelf.label = _Kept()
        patches = context.operator.patches(part, context.sky, context.planes, shelf.label.not_finite)
    if weights is not None:
        patches = (prepare(patch, weights[patch.plane]) for patch in patches)
    shelf.label.has_imaging_weights = is_weighted
    return shelf.filled(patches, _SHARED, is_final=is_weighted)


def _share(progress: Progress, done: int, count: int, total: int, fraction: float) -> None:
    progress((done + count * fraction) / total)


def _add_patch(visit: Visit, quantities: Mapping[str, Quantity], sums: Sums, overlap: Overlap) -> None:
    patch = visit.patch
    additions = {name: quantity(visit) for name, quantity in quantities.items()}
    visit.originals.clear()  # They are large, and so is a transform.
    if not (patch.has_gridder and patch.gridder.is_small):
        seconds = patch.gridder.planned_seconds() if patch.has_gridder else 0.0
        overlap.run(partial(sums.add_patch, patch.plane, additions), seconds)
        return

    def sum_apart() -> Job:
        share = Sums()
        share.add_patch(patch.plane, additions)
        return partial(sums.take_in, share)

    overlap.run_side_by_side(sum_apart)


def sum_part(
    context: PassContext,
    task: Task,
    weights: Mapping[int, ImagingWeights] | None,
    quantities: Mapping[str, Quantity],
    needs_originals: bool = False,
) -> Sums:
    """Without `weights` the samples keep their data weights. For `needs_originals`, see `Visit.samples`."""
    threads, budget = context.operator.gridding.resources()
    # The one patch of a uniform response has nothing to overlap, and reports the progress of its long transforms.
    is_uniform = context.operator.response.is_uniform
    total = sum(rows * len(band.frequency) for band, rows in task.part.rows_of_bands().items())
    done = 0
    number = 0
    sums = Sums()
    originals: list[StokesSamples] = []
    with (
        task.store.lend(task.number) as shelf,
        reusing_arenas(budget),
        Team(threads) as team,
        Overlap(1 if is_uniform else threads) as overlap,
    ):
        if needs_originals and shelf.label and shelf.label.has_imaging_weights:  # The first pass is being repeated.
            shelf.clear()
            shelf.label = None
        keeps_plans = context.keeps_plans and shelf.is_whole  # In the first pass, samples have the first claim.
        for patch in _patches(context, task.part, weights, shelf, team, originals):
            progress = task.progress and partial(_share, task.progress, done, patch.size, total)
            patch.progress.start(progress if is_uniform else None, steps=_TRANSFORMS)
            had_gridder = patch.has_gridder
            if any(samples.has_weight() for samples in patch.batch):
                _add_patch(
                    Visit(patch, part=task.number, number=number, team=team, originals=originals),
                    quantities,
                    sums,
                    overlap,
                )
                number += 1
            is_new = patch.has_gridder and not had_gridder
            if is_new and not (keeps_plans and shelf.grow(patch, patch.gridder.nbytes)):
                patch.drop_gridder()
            done += patch.size
            if progress:
                progress(1.0)
    sums.not_finite = sum(shelf.label.not_finite)
    return sums
