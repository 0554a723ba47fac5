"""The transform between bands of samples and a mesh: it plans when it must, and holds each result to epsilon."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from rascil_hvox.machine import format_bytes
from rascil_hvox.messages import log
from rascil_hvox.progress import share_of

from .executor import BandValues, NotFiniteError, Survey, measure_pixels, survey
from .meshes import LazyPoints, Mesh, Points
from .options import TIGHTEST_EPSILON, Options
from .plan import Plan
from .route import OutOfRangeError, Route, make_route
from .runs import Runs
from .samples import UvwBand
from .team import Team

# Errors scale with the input's norm. The kernels leave this much room for a result that comes out smaller than that.
_ROOM = 2.5
_SPARSE = 0.01  # A model with fewer of its pixels lit than this is predicted from those alone. Arbitrary.
_LIT_PIXEL_BYTES = 96  # To list a lit pixel and make its vector.
_THREAD_SECONDS = 1e-3  # Less work than this is done before threads could start. Arbitrary.


def _not_finite(name: str, bad: np.ndarray) -> ValueError:
    return ValueError(
        f"{name} must be finite, but holds {len(bad)} NaN or infinite values, the first at flat index {bad[0]}"
    )


def _what_is_not_finite(bands: Sequence[BandValues]) -> ValueError:
    for vis, weight in bands:
        if weight is not None and not np.isfinite(weight).all():
            return _not_finite("weight", np.flatnonzero(~np.isfinite(weight)))
        if vis is not None:
            bad = np.flatnonzero(~np.isfinite(vis) & (True if weight is None else weight != 0))
            if len(bad):
                return _not_finite("vis", bad)
    return ValueError("the weighted visibilities are too large for float64")


def _one_channel(band: UvwBand) -> UvwBand:
    """The same samples, each as a row of its own."""
    if band.shape[1] == 1 and band.scales[0] == 1 and band.weight is None:
        return band
    uvw = (band.uvw[:, None] * band.scales[:, None]).reshape(-1, 3)
    if band.weight is not None:
        uvw[~band.weight.any(axis=0).reshape(-1)] = 0
    return UvwBand.plain(uvw)


class Transform:
    """See `Gridder`. Images are (image plane, flat), and each band's visibilities are (image plane, row, channel).

    The bands and the mesh are not copied. `held_bytes` of the budget are already taken.
    """

    def __init__(self, bands: Sequence[UvwBand], mesh: Mesh, options: Options, held_bytes: int = 0) -> None:
        self.bands = list(bands)
        self.mesh = mesh
        self.options = options
        planned = self.bands
        if not options.w_term:
            planned = [replace(band, uvw=band.uvw * [1, 1, 0]) for band in planned]
        if options.method in ("paper", "monolithic") or options.vis_chunks is not None:
            planned = [_one_channel(band) for band in planned]  # These cut the samples without regard to rows.
        self._planned = planned
        copies = [ours.uvw for ours, given in zip(planned, bands, strict=True) if ours.uvw is not given.uvw]
        self._held_bytes = held_bytes + sum(uvw.nbytes for uvw in copies)

    @cached_property
    def _route(self) -> Route:
        return self._route_for(float(self.options.epsilon), self._held_bytes, uses_nodes=True)

    @property
    def plan(self) -> Plan:
        return self._route.plan

    def _route_for(self, epsilon: float, held_bytes: int, uses_nodes: bool) -> Route:
        mesh = self.mesh
        if isinstance(mesh, LazyPoints):
            mesh = mesh.for_every_pixel(self.options.resources())
        uses_nodes &= self.options.method == "auto" and self.options.vis_chunks is None
        route = make_route(self._planned, mesh, self.options, epsilon, held_bytes, uses_nodes=uses_nodes)
        if self.options.logs_plans:
            log.info("hvox: %s", self.describe(route.plan))
        return route

    def describe(self, plan: Plan) -> str:
        given = sum(band.size for band in self.bands)
        gridded = sum(chunk.size for wave in plan.waves for chunk in wave.chunks)
        samples = f"{given} samples" if gridded == given else f"{given} samples (gridded as {gridded})"
        lines = [
            f"{samples} and {self.mesh.visible.size} pixels by method {self.options.method}, "
            f"epsilon {plan.budget.epsilon:g}: {len(plan.blocks)} blocks on {plan.budget.workers} threads, in "
            f"{format_bytes(plan.nbytes)} of memory"
        ]
        for evaluator in dict.fromkeys(block.evaluator for block in plan.blocks):
            blocks = [block for block in plan.blocks if block.evaluator == evaluator]
            most_samples = max(len(block.span) for block in blocks)
            most_pixels = max(block.pixels.size for block in blocks)
            memory = max(block.cost.scratch_bytes + block.cost.loose_bytes for block in blocks)
            lines.append(
                f"  {evaluator}: {len(blocks)} blocks in {np.dtype(blocks[0].dtype)}, each up to {most_samples} "
                f"samples, {most_pixels} pixels and {format_bytes(memory)}"
            )
        if plan.stand_in:
            lines.append("  the pixels are interpolated from a grid of {} by {}".format(*plan.stand_in.grid.shape))
        return "\n".join(lines)

    def _team(self) -> Team:
        is_long = self._route.nodes or self.plan.seconds > _THREAD_SECONDS
        return Team(self.plan.budget.workers if is_long else 1)

    def _plane_of(self, vis: Sequence[np.ndarray] | None, plane: int, weighted: bool) -> list[BandValues]:
        values = []
        for number, (band, planned) in enumerate(zip(self.bands, self._planned, strict=True)):
            weight = None
            if weighted and band.weight is not None:
                weight = band.weight[plane if len(band.weight) > 1 else 0].reshape(planned.shape)
            values.append(BandValues(None if vis is None else vis[number][plane].reshape(planned.shape), weight))
        return values

    def _to_epsilon(self, run: Callable[[Route], float]) -> None:
        """`run` returns how far its result falls short of the usual size. If it nearly cancels, it is redone."""
        route = self._route
        while True:
            used = route.plan.budget.epsilon
            try:
                needed = self.options.epsilon * run(route)
            except OutOfRangeError:
                route = self._route_for(used, self.plan.held_bytes, uses_nodes=False)
                continue
            if self.options.linear or used <= TIGHTEST_EPSILON * 1.001 or not needed * _ROOM < used:
                return
            decade = 10.0 ** math.floor(math.log10(max(needed, TIGHTEST_EPSILON)))
            route = self._route_for(max(decade, TIGHTEST_EPSILON), self.plan.held_bytes, uses_nodes=bool(route.nodes))

    def invert(self, vis: Sequence[np.ndarray], dtype: DTypeLike = np.float64) -> np.ndarray:
        """Of the weighted visibilities."""
        return self._invert(vis, len(vis[0]), dtype)

    def point_spread(self, planes: int) -> np.ndarray:
        """The image of the weights alone, in their first planes."""
        return self._invert(None, planes, np.float64)

    def _invert(self, vis: Sequence[np.ndarray] | None, planes: int, dtype: DTypeLike) -> np.ndarray:
        images = np.zeros((planes, math.prod(self.mesh.shape)), dtype)

        channels = [len(band.scales) for band in self._planned]

        def run(team: Team, plane: int, route: Route) -> float:
            if route is not self._route:
                images[plane] = 0
            bands = self._plane_of(vis, plane, weighted=True)
            progress = share_of(self.options.progress, plane, planes)
            try:
                return route.invert(bands, channels, images[plane], team, progress)
            except NotFiniteError:
                raise _what_is_not_finite(bands) from None

        with self._team() as team:
            for plane in range(planes):
                self._to_epsilon(partial(run, team, plane))
        return images

    def _survey(self, image: np.ndarray, team: Team) -> Survey:
        try:
            return survey(partial(measure_pixels, image, self.mesh.visible, team))
        except NotFiniteError:
            indices = self.mesh.visible.indices()
            raise _not_finite("image", indices[~np.isfinite(image[indices])]) from None

    def predict(self, images: np.ndarray, dtype: DTypeLike = np.complex128, weighted: bool = True) -> list[np.ndarray]:
        """Where it is not `weighted`, a sample with no weight may still be left at 0."""
        with Team(self.options.resources().threads) as team:
            surveys = [self._survey(image, team) for image in images]
        if self._is_sparse(surveys):
            return self._predict_lit_pixels(images, surveys, dtype, weighted)
        vis = [np.zeros((len(images), *band.shape), dtype) for band in self.bands]

        def run(team: Team, plane: int, route: Route) -> float:
            progress = share_of(self.options.progress, plane, len(images))
            return route.predict(images[plane], surveys[plane], self._plane_of(vis, plane, weighted), team, progress)

        with self._team() as team:
            for plane, found in enumerate(surveys):
                if found.nonzero:
                    self._to_epsilon(partial(run, team, plane))
        return vis

    def _is_sparse(self, surveys: list[Survey]) -> bool:
        options = self.options
        if options.linear or options.method != "auto" or options.sky_chunks is not None:
            return False
        counts = [plane.nonzero for plane in surveys]
        fits = _LIT_PIXEL_BYTES * sum(counts) <= options.resources().nbytes // 8
        return fits and 0 < max(counts, default=0) < _SPARSE * self.mesh.visible.size

    def _predict_lit_pixels(
        self, images: np.ndarray, surveys: list[Survey], dtype: DTypeLike, weighted: bool
    ) -> list[np.ndarray]:
        lists = [self.mesh.visible.nonzero(image, plane.nonzero) for image, plane in zip(images, surveys, strict=True)]
        lit = np.unique(np.concatenate(lists))
        vectors = self.mesh.offsets(Runs.from_indices(lit))
        vectors[:, 2] += 1
        held_bytes = self.plan.held_bytes if "_route" in vars(self) else self._held_bytes
        lit_only = Transform(self.bands, Points(vectors), self.options, held_bytes + vectors.nbytes)
        return lit_only.predict(images.take(lit, axis=1), dtype, weighted)
