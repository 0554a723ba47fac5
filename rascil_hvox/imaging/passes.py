"""One part's share of a pass over the data: its patches are read or recalled, weighted, and added to some sums."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, is_dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team, reusing_arenas
from rascil_hvox.progress import Progress

from .neighbours import Neighbours
from .operator import Operator, Patch
from .overlap import Job, Overlap
from .quantities import Addition, Quantity, Visit
from .runners import Task
from .weighting import ImagingWeights

# Of a patch, in the passes whose progress matters: a dirty image and a PSF, or a predict and an invert.
_TRANSFORMS = 2
_SPARE_DIVISOR = 8  # Of the gridder's memory, what may lie idle between transforms. Arbitrary.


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
    measures_noise: bool  # by neighbouring samples, as well as by the misfit


@dataclass(eq=False)
class _Kept:
    """What the store holds of a part."""

    patches: list[Patch] = field(default_factory=list)
    not_finite: list[int] = field(default_factory=list)
    has_imaging_weights: bool = False
    nbytes: int = 0


def _read(context: PassContext, task: Task, kept: _Kept) -> Iterator[Patch]:
    """Read a part's patches, and keep them as long as all of them fit the store."""
    counted: set[int] = set()  # Patches share the arrays of their rows.
    for patch in context.operator.patches(task.part, context.sky, context.planes, kept.not_finite):
        arrays = {id(array): array for samples in patch.batch for array in samples.arrays()}
        kept.nbytes += sum(array.nbytes for key, array in arrays.items() if key not in counted)
        counted.update(arrays)
        kept.patches.append(patch)
        if kept.nbytes > task.store.room:
            kept.patches.clear()
        yield patch


def _weigh(patch: Patch, weights: ImagingWeights, context: PassContext, team: Team) -> int:
    """Give a patch its imaging weights. Returns the bytes by which it grows."""
    if context.measures_noise:
        patch.neighbours = [Neighbours.of(samples, context.sky) for samples in patch.batch]
    patch.reweighted = weights.apply(patch.as_weighted(), team)
    return sum(neighbours.nbytes for neighbours in patch.neighbours)


def _sample_count(patch: Patch) -> int:
    return sum(samples.weight[0].size for samples in patch.batch)


def _share(progress: Progress, done: int, count: int, total: int, fraction: float) -> None:
    progress((done + count * fraction) / total)


def _add_patch(visit: Visit, quantities: Mapping[str, Quantity], sums: Sums, overlap: Overlap) -> None:
    patch = visit.patch
    additions = {name: quantity(visit) for name, quantity in quantities.items()}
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
    context: PassContext, task: Task, weights: Mapping[int, ImagingWeights] | None, quantities: Mapping[str, Quantity]
) -> Sums:
    """Without `weights` the samples keep their data weights. Such a pass must come before any other."""
    store = task.store
    # A part is out of the store while it is in use, so that an interrupted pass leaves none half weighted.
    recalled: _Kept | None = store.take(task.number)
    kept = recalled or _Kept()
    threads, budget = context.operator.gridding.resources()
    # The one patch of a uniform response has nothing to overlap, and reports the progress of its long transforms.
    is_uniform = context.operator.response.is_uniform
    total = sum(rows * len(band.frequency) for band, rows in task.part.rows_of_bands().items())
    done = 0
    number = 0
    sums = Sums()
    with (
        reusing_arenas(budget // _SPARE_DIVISOR),
        Team(threads) as team,
        Overlap(1 if is_uniform else threads) as overlap,
    ):
        for patch in kept.patches if recalled else _read(context, task, kept):
            if weights is not None and not kept.has_imaging_weights:
                kept.nbytes += _weigh(patch, weights[patch.plane], context, team)
            progress = task.progress and partial(_share, task.progress, done, _sample_count(patch), total)
            patch.progress.start(progress if is_uniform else None, steps=_TRANSFORMS)
            had_gridder = patch.has_gridder
            if any(samples.has_weight() for samples in patch.batch):
                _add_patch(Visit(patch, part=task.number, number=number, team=team), quantities, sums, overlap)
                number += 1
            if patch.has_gridder and not had_gridder:
                if recalled and context.keeps_plans and kept.nbytes + patch.gridder.nbytes <= store.room:
                    kept.nbytes += patch.gridder.nbytes
                else:
                    patch.drop_gridder()
            done += _sample_count(patch)
            if progress:
                progress(1.0)
    kept.has_imaging_weights |= weights is not None
    store.put(task.number, kept, kept.nbytes)
    sums.not_finite = sum(kept.not_finite)
    return sums
