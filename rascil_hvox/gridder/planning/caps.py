"""Sky chunks for any points: cells of a cube map, each resampled from a facet in its own rotated frame."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rascil_hvox.gridder.blocks import PADDING, Block, Budget, Samples
from rascil_hvox.gridder.evaluators.tuned.facet import Facet
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel, design
from rascil_hvox.gridder.evaluators.tuned.resample import TAPS_LENGTH, WIDTHS, ResampledBlock
from rascil_hvox.gridder.executor import ordered_map
from rascil_hvox.gridder.meshes import Mesh, height
from rascil_hvox.gridder.runs import Runs

from .cost import Demand, Estimate, crowd_limit, kernel_tolerance
from .cubemap import FACES, Cells, bin_points, warp
from .shells import Shell

_WIDEST = 0.8  # The greatest l^2 + m^2 in a facet; beyond it the sag is too steep to be worth resampling.
_POINT_SECONDS, _TAP_SECONDS = 18e-9, 0.012e-9  # A point, and each byte of its interpolation kernel.
_RUN_BYTES = 56  # Per run of pixels, while they are sorted into chunks.


class IndexTooLargeError(Exception):
    """The pixels are in so scattered an order that listing them by chunk would break the memory budget."""


def _tangent_frames(directions: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Rotations whose third rows point along `directions`, and whose first are as near `towards` as they can be."""
    z = directions / np.sqrt((directions**2).sum(axis=-1, keepdims=True))
    x = towards - z * (towards * z).sum(axis=-1, keepdims=True)
    x /= np.sqrt((x**2).sum(axis=-1, keepdims=True))
    return np.stack([x, z[..., [1, 2, 0]] * x[..., [2, 0, 1]] - z[..., [2, 0, 1]] * x[..., [1, 2, 0]], z], axis=-2)


class Caps:
    def __init__(self, family: "CapFamily", lattice: np.ndarray, cells: Cells, members: list[Runs] | None) -> None:
        self.family, self.lattice, self.members = family, lattice, members
        self.sizes = cells.sizes * family.selection.size // cells.sizes.sum()
        faces, low, high = FACES[cells.faces] @ family.turn, -cells.boxes[:, :2], cells.boxes[:, 2:]
        corners = (
            np.stack([np.c_[a[:, 0], b[:, 1], np.ones(len(a))] for a in (low, high) for b in (low, high)], 1) @ faces
        )
        self.frames = _tangent_frames(corners.mean(axis=1), faces[:, 0])
        # A cell's sides are great circles, so in any gnomonic projection its corners bound it.
        local = corners @ self.frames.transpose(0, 2, 1)
        tangents = abs(local[..., :2] / local[..., 2:]).max(axis=1)
        self.extents = tangents / np.sqrt(1 + tangents**2) + 1e-15

    def exact(self) -> "Caps":
        return self if self.members else self.family.measure(self.lattice)

    def pixels(self, chunk: int) -> Runs:
        assert self.members
        return self.members[chunk]

    def _grids(self, shell: Shell, kernel: Kernel) -> tuple[np.ndarray, ...]:
        """Each facet's pitch and half-size in pixels (both along l and m), its squared radius, and its greatest w."""
        axes, normal = self.frames[:, :2], self.frames[:, 2:]
        w_max = shell.reach(normal[:, 0]) * (1 + 1e-14)
        # The sphere's curvature makes each fringe a chirp, a little wider in band than its local frequencies.
        guard = (1.5 * np.sqrt(w_max) + 1.5 * kernel.width / kernel.sigma)[:, None]

        def pitch(tilt: np.ndarray) -> np.ndarray:
            tilted = np.stack([axes + normal * tilt[..., None], axes - normal * tilt[..., None]])
            return 0.5 / kernel.sigma / (shell.reach(tilted.reshape(-1, 3)).reshape(2, -1, 2).max(axis=0) + guard)

        edge = self.extents + (kernel.width / 2 + 1) * pitch(0 * self.extents)
        pitches = pitch(edge / np.sqrt(1 - np.minimum((edge**2).sum(axis=1, keepdims=True), _WIDEST)))
        halves = np.ceil(self.extents / pitches) + kernel.width // 2
        return pitches, halves, ((halves * pitches) ** 2).sum(axis=1), w_max

    def demands(self, shell: Shell) -> list[Demand]:
        budget, demands = self.family.budget, []
        itemsize = np.dtype(budget.dtype).itemsize
        for kernel in self.family.kernels:
            _, halves, radius2, w_max = self._grids(shell, kernel)
            columns, rows = 2 * halves.T + 1
            # Predict sums the points near a facet pixel without compensation, so there must not be too many.
            possible = (radius2 <= _WIDEST) & (
                self.sizes <= 4.0 * crowd_limit(budget) * (rows - kernel.width) * (columns - kernel.width)
            )
            seconds = np.where(
                possible, self.sizes * (_POINT_SECONDS + _TAP_SECONDS * itemsize * kernel.width**2), np.inf
            )
            scratch = (rows * columns + PADDING + TAPS_LENGTH) * itemsize + 128
            turns = w_max * -height(np.minimum(radius2, _WIDEST))
            demands.append(
                Demand(rows, columns, turns, np.full(len(rows), 1 / kernel.sigma), self.sizes, seconds, scratch)
            )
        return demands

    def blocks(
        self, chunks: np.ndarray, shell: Shell, way: int, cost: Estimate, parts: list[Samples]
    ) -> Iterator[Block]:
        family, kernel = self.family, self.family.kernels[way]
        pitches, halves, radius2, _ = self._grids(shell, kernel)
        for k in chunks:
            x, y = (int(half) for half in halves[k])
            half_sag = -float(height(radius2[k])) / 2
            facet = Facet(
                self.frames[k], (2 * y + 1, 2 * x + 1), (-x, -y), tuple(pitches[k]), (0, 0), -half_sag, half_sag
            )
            recipe = cost.recipe(k, 0.0)
            for part in parts:
                yield ResampledBlock(
                    part,
                    self.pixels(k),
                    recipe.dtype,
                    *cost.of(k),
                    facet,
                    recipe,
                    family.mesh,
                    kernel,
                    family.budget.batch,
                )


class CapFamily:
    """Ever finer lattices over a selection of pixels. They are compared on a few; only the best is measured."""

    def __init__(self, mesh: Mesh, selection: Runs, budget: Budget) -> None:
        self.mesh, self.selection, self.budget = mesh, selection, budget
        designs = (design(width, kernel_tolerance(budget.epsilon), tapered=False) for width in WIDTHS)
        self.kernels = [kernel for kernel in designs if kernel]
        self._made: dict[int, Caps] = {}

    @cached_property
    def _few(self) -> np.ndarray:
        size = self.selection.size
        count = min(int(np.clip(size // 256, 4096, 1 << 18)), max(self.budget.nbytes // 1024, 256))
        if size <= count:
            return self.mesh.offsets(self.selection)
        positions = np.sort(np.random.default_rng(0).integers(0, size, count))
        return self.mesh.offsets(Runs.from_indices(self.selection.at(positions)))

    @cached_property
    def turn(self) -> np.ndarray:
        """From (l, m, n) to the axes of a cube whose first face looks at the middle of the pixels."""
        middle = self._few.mean(axis=0) + np.array([0, 0, 1])
        if (middle**2).sum() < 0.01:
            return np.eye(3)
        return _tangent_frames(middle, np.eye(3)[int(middle[0] ** 2 > 0.8 * (middle**2).sum())])

    @cached_property
    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the extent of the pixels on each face, in warped coordinates."""
        cells = bin_points(self._few, self.turn, np.tile([-1.0, 0.5, 1.0], (6, 2, 1)))[0]
        middles, extents = np.zeros((6, 2)), np.zeros((6, 2))
        low, high = warp(-cells.boxes[:, :2]), warp(cells.boxes[:, 2:])
        middles[cells.faces], extents[cells.faces] = (low + high) / 2, high - low
        return middles, extents

    def tiling(self, level: int) -> Caps | None:
        if level not in self._made:
            middles, extents = self._faces
            side = max(extents.max(), 1e-9) / max(level + 1, int(1.2 ** (level + 4))) * 1.05
            counts = np.maximum(np.ceil(extents / side), 1)
            pitches = np.maximum(extents / counts, side / 2)
            lattice = np.stack([middles - counts * pitches / 2, 1 / pitches, counts], axis=-1)
            cells = bin_points(self._few, self.turn, lattice)[0]
            if level > 60 or (level and len(cells.ids) > len(self._few) / 4):
                return None
            self._made[level] = Caps(self, lattice, cells, None)
        return self._made[level]

    def measure(self, lattice: np.ndarray) -> Caps:
        """Bin every pixel."""

        def bin_batch(batch: Runs) -> tuple[Cells, np.ndarray, np.ndarray, np.ndarray]:
            cells, starts, ids = bin_points(self.mesh.offsets(batch), self.turn, lattice)
            first = np.union1d(starts, batch.offsets[:-1]) if len(batch.starts) > 1 else starts
            return (
                cells,
                batch.at(first),
                np.diff(first, append=batch.size),
                ids[np.searchsorted(starts, first, "right") - 1],
            )

        length = int(np.clip(self.budget.worker_bytes // 1024, 256, 1 << 16))
        workers = min(self.budget.workers, -(-self.selection.size // length))
        found, runs, count = list[Cells](), [], 0
        for cells, *batch_runs in ordered_map(bin_batch, self.selection.sections(length), workers):
            found = (
                [*found, cells] if sum(len(part.ids) for part in found) < length else [Cells.joined([*found, cells])]
            )
            runs.append(batch_runs)
            count += len(batch_runs[0])
            if count * _RUN_BYTES > self.budget.nbytes * 3 // 4:
                raise IndexTooLargeError
        total = Cells.joined(found)
        starts, lengths, ids = (np.concatenate(column) for column in zip(*runs, strict=True))
        del runs
        order = np.argsort(ids, kind="stable")
        groups = np.split(order, np.searchsorted(ids[order], total.ids[1:]))
        return Caps(self, lattice, total, [Runs.of(starts[group], lengths[group]) for group in groups])
