"""The passes over the data where there is a primary beam: view by view, each on the pixels that it sees."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.gridder import Team
from rascil_hvox.imaging.beams.operator import BeamedOperator, Glimpse
from rascil_hvox.imaging.beams.view import View
from rascil_hvox.imaging.density import Density
from rascil_hvox.imaging.image_model import Model
from rascil_hvox.imaging.overlap import Overlap
from rascil_hvox.imaging.runners import Task
from rascil_hvox.imaging.samples import misfit, sum_of_weights
from rascil_hvox.imaging.weighting import ImagingWeights

from .passes import Sketching
from .sums import ByPlane, FirstLook, LongestBaseline, Residual

_TAGS_PER_PART = 1 << 32  # Each part numbers its views in a range of its own, so that tags never clash.


@dataclass(frozen=True, eq=False)
class BeamedLook:
    """What the first pass learns of one frequency plane. Its images are times the beam."""

    look: FirstLook
    sensitivity: np.ndarray  # (polarisation, size)
    views: dict[int, View]  # by the tags of the sketches' baselines

    def __add__(self, other: "BeamedLook") -> "BeamedLook":
        return BeamedLook(self.look + other.look, self.sensitivity + other.sensitivity, self.views | other.views)


@dataclass(eq=False)
class _Kept:
    glimpses: list[Glimpse] = field(default_factory=list)
    not_finite: list[int] = field(default_factory=list)
    has_imaging_weights: bool = False


def _read(operator: BeamedOperator, task: Task, kept: _Kept) -> Iterator[Glimpse]:
    """Read a part's glimpses, and keep them in the store for later passes if all of them fit."""
    store = task.store
    nbytes = 0
    for glimpse in operator.glimpses(task.part.chunks(), kept.not_finite):
        nbytes += glimpse.samples.nbytes
        if store and nbytes <= store.room:
            kept.glimpses.append(glimpse)
        else:
            kept.glimpses.clear()
        yield glimpse
    if store and nbytes <= store.room:
        store.room -= nbytes
        store.kept[task.number] = kept


class _Glimpses:
    """A part's glimpses, from the store or read afresh, with imaging weights if some are given."""

    def __init__(self, operator: BeamedOperator, task: Task, weights: dict[int, ImagingWeights] | None) -> None:
        self._operator = operator
        self._task = task
        self._weights = weights
        self._is_kept = bool(task.store and task.number in task.store.kept)
        self._kept: _Kept = task.store.kept[task.number] if task.store and self._is_kept else _Kept()

    @property
    def not_finite(self) -> int:
        return sum(self._kept.not_finite)

    def each(self, team: Team) -> Iterator[Glimpse]:
        task = self._task
        total = sum(rows * len(band.frequency) for band, rows in task.part.rows_of_bands().items())
        done = 0
        glimpses = self._kept.glimpses if self._is_kept else _read(self._operator, task, self._kept)
        for glimpse in glimpses:
            if self._weights is not None and not self._kept.has_imaging_weights:
                self._weights[glimpse.plane].apply([glimpse.samples], team)
            if glimpse.samples.has_weight():
                yield glimpse
            done += glimpse.samples.weight[0].size
            if task.progress:
                task.progress(done / total)
        self._kept.has_imaging_weights |= self._weights is not None


def _team(operator: BeamedOperator) -> Team:
    return Team(operator.plain.gridding.resources().threads)


def _zeros(operator: BeamedOperator) -> np.ndarray:
    return np.zeros((len(operator.plain.planes.polarisation), operator.plain.sky.size))


def density_pass(operator: BeamedOperator, task: Task) -> ByPlane[Density]:
    """Each sample counts at its uv about its own phase centre."""
    total: ByPlane[Density] = ByPlane({})
    with _team(operator) as team:
        for plane, _, samples in _Glimpses(operator, task, weights=None).each(team):
            total += ByPlane({plane: Density.of([samples], operator.plain.sky)})
    return total


def _sketches(operator: BeamedOperator, glimpse: Glimpse, tag: int, how: Sketching) -> list[Sketch]:
    """For each polarisation, on the sky's axes."""
    samples = glimpse.samples
    to_sky_axes = glimpse.view.axes @ operator.plain.sky.basis.T
    weights = samples.weight if how.every_polarisation else samples.weight[:1]
    drawn = (
        Sketch.drawn(samples.uvw, samples.scales, weight, seed=[tag], by_length=how.by_length, capacity=how.capacity)
        for weight in weights
    )
    return [sketch.turned(to_sky_axes).tagged(tag) for sketch in drawn]


def _look_further(
    known: BeamedLook | None,
    operator: BeamedOperator,
    glimpse: Glimpse,
    tag: int,
    how: Sketching,
    team: Team,
    overlap: Overlap,
) -> BeamedLook:
    """The images of what is `known` are added to in place, so that a view costs no more than the pixels it sees."""
    samples = glimpse.samples
    dirty = known.look.dirty.image if known else _zeros(operator)
    psf = known.look.psf if known else _zeros(operator)
    sensitivity = known.sensitivity if known else _zeros(operator)
    gridder = operator.gridder_of(glimpse)
    point = operator.point_source(glimpse, operator.plain.sky.basis[2])

    def add_images() -> None:
        gridder.add_dirty(samples.vis, dirty)
        gridder.add_sensitivity(sensitivity)
        if point is not None:
            gridder.add_dirty(point, psf)

    overlap.run(add_images, gridder.planned_seconds())
    # The images are summed in place, so they are left out while the rest of the record is added.
    nothing = np.zeros(())
    look = FirstLook(
        dirty=Residual(image=nothing, misfit=misfit([samples], None, team)),
        psf=nothing,
        sumwt=sum_of_weights([samples]),
        longest=LongestBaseline(samples.longest(axes=2)),
        sketches=_sketches(operator, glimpse, tag, how),
    )
    if known:
        look += replace(known.look, dirty=replace(known.look.dirty, image=nothing), psf=nothing)
    look = replace(look, dirty=replace(look.dirty, image=dirty), psf=psf)
    return BeamedLook(look, sensitivity, views=(known.views if known else {}) | {tag: glimpse.view})


def first_pass(
    operator: BeamedOperator, task: Task, weights: dict[int, ImagingWeights], sketching: Sketching
) -> ByPlane[BeamedLook]:
    looks: dict[int, BeamedLook] = {}
    glimpses = _Glimpses(operator, task, weights)
    with _team(operator) as team, operator.overlap() as overlap:
        for tag, glimpse in enumerate(glimpses.each(team), start=task.number * _TAGS_PER_PART):
            known = looks.get(glimpse.plane)
            looks[glimpse.plane] = _look_further(known, operator, glimpse, tag, sketching, team, overlap)
    return ByPlane(looks, not_finite=glimpses.not_finite)


def residual_pass(
    operator: BeamedOperator, task: Task, weights: dict[int, ImagingWeights], model: Model
) -> ByPlane[Residual]:
    residuals: dict[int, Residual] = {}
    with _team(operator) as team, operator.overlap() as overlap:
        for glimpse in _Glimpses(operator, task, weights).each(team):
            plane, _, samples = glimpse
            if plane not in residuals:
                residuals[plane] = Residual(image=_zeros(operator), misfit=np.zeros(len(samples.vis)))
            gridder = operator.gridder_of(glimpse)
            vis = gridder.predict(model.flux[plane], model.pixels, samples.vis.dtype)
            residuals[plane].misfit[:] += misfit([samples], [vis], team)
            overlap.run(partial(gridder.add_dirty, vis, residuals[plane].image), gridder.planned_seconds())
    return ByPlane(residuals)
