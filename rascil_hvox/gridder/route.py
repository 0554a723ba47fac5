"""A plan, and the way that values take to it: straight from the bands' rows, or through nodes in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rascil_hvox.progress import Progress

from .blocks import Budget, working_dtype
from .executor import BandValues, Execution, Survey
from .meshes import Mesh, bounds_of
from .options import Options
from .plan import Plan, make_plan
from .planning.cost import kernel_tolerance
from .samples import UvwBand
from .team import Team
from .times.arcs import Tolerances
from .times.baselines import by_stride
from .times.nodes import FEWEST_SAMPLES, TimeNodes, find_nodes, is_safe

_NODES_SHARE = 0.4  # Of the memory, that nodes and their values may take. Arbitrary.
_ROW_BYTES = 48  # While nodes are being found: a row's number and clock, and at worst a node's uvw and row.
_LEAST_BYTES = 8 << 20  # So that a worker's eighth holds the scratch in which it moves values.
_SAFE_NORMS = 1e-8, 1e8  # Of an image whose visibilities float32 surely holds. Arbitrary.


class OutOfRangeError(ArithmeticError):
    """Some values are too large or too small for nodes, or not finite. The plain route scales them, or says why not."""


@dataclass(frozen=True, eq=False)
class Route:
    """Each direction returns its result's norm over the usual one, as an `Execution` does."""

    plan: Plan
    mesh: Mesh
    nodes: Sequence[TimeNodes | None] = ()  # for each band, if any band has them

    def _node_values(self, nodes: TimeNodes, channels: int) -> np.ndarray:
        return np.zeros((nodes.count, channels), np.result_type(self.plan.budget.dtype, np.complex64))

    def invert(
        self,
        bands: Sequence[BandValues],
        channels: Sequence[int],
        image: np.ndarray,
        team: Team,
        progress: Progress | None,
    ) -> float:
        gridded = list(bands)
        shrinking = 1.0  # Values may cancel on their way to the nodes, and the error is relative to what they were.
        for number, nodes in enumerate(self.nodes):
            if nodes:
                values = self._node_values(nodes, channels[number])
                squares = nodes.gather(*bands[number], team, node_vis=values)
                if not is_safe(squares.of_rows):
                    raise OutOfRangeError
                shrinking = min(shrinking, math.sqrt(squares.of_nodes / squares.of_rows))
                gridded[number] = BandValues(values, weight=None)
        made = Execution(self.plan, team, progress).invert(gridded, image, self.mesh.visible)
        return made * shrinking if shrinking else 0.0

    def predict(
        self, image: np.ndarray, found: Survey, bands: Sequence[BandValues], team: Team, progress: Progress | None
    ) -> float:
        norm = found.norm / found.scale
        if self.nodes and not _SAFE_NORMS[0] < norm < _SAFE_NORMS[1]:
            raise OutOfRangeError
        gridded = list(bands)
        for number, nodes in enumerate(self.nodes):
            vis = bands[number].vis
            if nodes and vis is not None:
                gridded[number] = BandValues(self._node_values(nodes, channels=vis.shape[1]), weight=None)
        made = Execution(self.plan, team, progress).predict(image, found, gridded)
        for nodes, (values, _), (vis, weight) in zip(self.nodes, gridded, bands, strict=False):
            if nodes and values is not None and vis is not None:
                energy = nodes.scatter(values, team, vis, weight)
                if not (is_safe(energy.squared_weights) and energy.squares < math.inf):
                    raise OutOfRangeError
                made = min(made, math.sqrt(energy.squares / energy.squared_weights) / norm)
        return made


def _nodes_of(band: UvwBand, mesh: Mesh, budget: Budget, room: float) -> TimeNodes | None:
    if band.size < FEWEST_SAMPLES or len(band.uvw) * _ROW_BYTES > room:
        return None
    baselines = by_stride(band.uvw)
    if baselines is None:
        return None
    tolerances = Tolerances(path=kernel_tolerance(budget.epsilon), series=kernel_tolerance(budget.epsilon))
    with Team(budget.workers) as team:
        nodes = find_nodes(band, baselines, bounds_of(mesh, budget.batch, team), tolerances, team)
    return nodes if nodes and _bytes_of(nodes, band, budget.epsilon) <= room else None


def _bytes_of(nodes: TimeNodes, band: UvwBand, epsilon: float) -> int:
    """With a second copy of their uvw, and one plane of their values."""
    value_bytes = 2 * np.dtype(working_dtype(epsilon)).itemsize
    return nodes.nbytes + nodes.count * (3 * 8 + len(band.scales) * value_bytes)


def make_route(
    bands: Sequence[UvwBand], mesh: Mesh, options: Options, epsilon: float, held_bytes: int, *, uses_nodes: bool
) -> Route:
    """`held_bytes` of the budget are already taken."""
    threads, limit = options.resources()
    nodes: list[TimeNodes | None] = []
    if uses_nodes and epsilon and mesh.visible.size and limit - held_bytes >= _LEAST_BYTES:
        budget = Budget(epsilon, threads, limit)
        samples = max(sum(band.size for band in bands), 1)
        room = _NODES_SHARE * (limit - held_bytes) / samples
        nodes = [_nodes_of(band, mesh, budget, room * band.size) for band in bands]
    if not any(nodes):
        return Route(make_plan(bands, mesh, options, epsilon, held_bytes), mesh)
    pairs = list(zip(nodes, bands, strict=True))
    gridded = [UvwBand(own.uvw(), band.scales) if own else band for own, band in pairs]
    held_bytes += sum(_bytes_of(own, band, epsilon) for own, band in pairs if own)
    return Route(make_plan(gridded, mesh, options, epsilon, held_bytes), mesh, nodes)
