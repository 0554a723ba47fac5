"""Sorts a selection of pixels into the cells of a lattice. Lattices are compared on a few; only the best on all."""

import weakref
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, cast

import numpy as np

from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.gridder.blocks import PADDING, Block, Budget
from rascil_hvox.gridder.evaluators.tuned.facet import Facet
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel, design
from rascil_hvox.gridder.evaluators.tuned.resample import SUPPORTS, ResampledBlock
from rascil_hvox.gridder.meshes import Mesh
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples
from rascil_hvox.gridder.team import Team

from .cost import BlockSetup, Demand, kernel_tolerance, plain_sum_limit
from .cubemap import FACES, Cells, Lattice, bin_points, warp
from .tiling import Tiling

# Measured: for a point, and for each byte of its interpolation kernel.
_POINT_SECONDS = 30e-9
_TAP_SECONDS = 0.02e-9
_RUN_BYTES = 56  # Per run of pixels, while they are sorted into chunks.
_BATCHES_PER_ROUND = 16  # For each thread, between checks of the memory. Arbitrary, as are those below.
_LONGEST_BATCH = 1 << 16  # Pixels that are binned at once.
_PIXEL_BYTES = 1024  # Of the budget, for each pixel that is binned at once.
_SAMPLED_ONE_IN = 512  # Pixels, within these limits on the size of the sample:
_SAMPLE_LIMITS = (4096, 1 << 17)
_FEWEST_PIXELS = 256  # In a sample or a batch, however small the budget.
_FINEST_LEVEL = 60
_SAMPLED_PER_CELL = 4  # With fewer on average, the sample no longer tells a lattice's cost.
_LEVEL_GROWTH = 1.2  # Of the cells along a side, from one level to the next.


def point_seconds(support: int, sheets: int, itemsize: int) -> float:
    """To interpolate one point."""
    return _POINT_SECONDS + sheets * _TAP_SECONDS * itemsize * support**2


class IndexTooLargeError(Exception):
    """The pixels are in so scattered an order that listing them by chunk would break the memory budget."""


class _CellRuns(NamedTuple):
    """Pixels, as runs that each lie in one cell."""

    starts: np.ndarray
    lengths: np.ndarray
    ids: np.ndarray  # of the cells


class _Binned(NamedTuple):
    """A batch of pixels."""

    cells: Cells
    runs: _CellRuns


@lru_cache(maxsize=1)
def _rising_draws(count: int) -> np.ndarray:
    """Random numbers from 0 to under 1. A night's snapshots all ask for the same."""
    return np.sort(np.random.default_rng(0).random(count))


class PixelSample:
    """A selection of pixels, and a random sample of them on which tilings are estimated."""

    def __init__(self, mesh: Mesh, selection: Runs, budget: Budget, team: Team) -> None:
        self.mesh = mesh
        self.selection = selection
        self.budget = budget
        self._team = team

    @cached_property
    def offsets(self) -> np.ndarray:
        """(l, m, n - 1) of a few pixels, drawn at random."""
        size = self.selection.size
        wanted = int(np.clip(size // _SAMPLED_ONE_IN, *_SAMPLE_LIMITS))
        affordable = max(self.budget.nbytes // _PIXEL_BYTES, _FEWEST_PIXELS)
        count = min(wanted, affordable)
        if size <= count:
            return self.mesh.offsets(self.selection)
        positions = (_rising_draws(count) * size).astype(np.int64)
        return self.mesh.offsets(Runs(self.selection.at(positions), offsets=np.arange(count + 1)))

    def sizes_of(self, cells: Cells) -> np.ndarray:
        """How many of all the pixels each cell holds, if it was filled from the sample or from all."""
        return cells.sizes * self.selection.size // cells.sizes.sum()

    def _bin(self, start: int, length: int, lattice: Lattice) -> _Binned:
        batch = self.selection.section(start, start + length)
        cells, starts, ids = bin_points(self.mesh.offsets(batch), lattice)
        # A run must also end where the batch's own pixels stop being consecutive.
        first = np.union1d(starts, batch.offsets[:-1]) if len(batch.starts) > 1 else starts
        runs = _CellRuns(
            starts=batch.at(first),
            lengths=np.diff(first, append=batch.size),
            ids=ids[np.searchsorted(starts, first, "right") - 1],
        )
        return _Binned(cells=cells, runs=runs)

    def measure(self, lattice: Lattice) -> tuple[Cells, list[Runs]]:
        """Bin every pixel. Returns the cells, and the pixels of each."""
        length = int(np.clip(self.budget.worker_bytes // _PIXEL_BYTES, _FEWEST_PIXELS, _LONGEST_BATCH))
        batches = range(0, self.selection.size, length)
        step = self.budget.workers * (_BATCHES_PER_ROUND if length == _LONGEST_BATCH else 1)
        cells: list[Cells] = []
        runs = []
        count = 0
        for start in range(0, len(batches), step):
            binned = self._team.map(partial(self._bin, length=length, lattice=lattice), batches[start : start + step])
            cells = [Cells.joined([*cells, *(batch.cells for batch in binned)])]
            runs += [batch.runs for batch in binned]
            count += sum(len(batch.runs.starts) for batch in binned)
            if count * _RUN_BYTES > self.budget.nbytes * 3 // 4:
                raise IndexTooLargeError
        (total,) = cells
        starts = np.concatenate([some.starts for some in runs])
        lengths = np.concatenate([some.lengths for some in runs])
        ids = np.concatenate([some.ids for some in runs])
        del runs
        order = np.argsort(ids, kind="stable")
        groups = np.split(order, np.searchsorted(ids[order], total.ids[1:]))
        return total, [Runs.of(starts[group], lengths[group]) for group in groups]


class LatticeFamily(ABC):
    """Ever finer lattices over a selection of pixels."""

    def __init__(self, pixel_sample: PixelSample, rotation: np.ndarray, is_flat: bool) -> None:
        self.pixel_sample = pixel_sample
        self._rotation = rotation
        self._is_flat = is_flat
        designs = (
            design(support, kernel_tolerance(pixel_sample.budget.epsilon), corrected=False) for support in SUPPORTS
        )
        self.kernels = [kernel for kernel in designs if kernel]
        self._made: dict[int, Tiling | None] = {}

    @abstractmethod
    def tiling_of(self, lattice: Lattice, cells: Cells, members: list[Runs] | None) -> Tiling: ...

    @cached_property
    def _whole_faces(self) -> Lattice:
        ones = np.ones((len(FACES), 2))
        return Lattice.of(self._rotation, origins=-ones, pitches=2 * ones, counts=ones, is_flat=self._is_flat)

    @cached_property
    def _outline(self) -> Cells:
        """Of the sampled pixels, with a cell for each face."""
        return bin_points(self.pixel_sample.offsets, self._whole_faces).cells

    @cached_property
    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the extent of the pixels on each face, in warped coordinates."""
        cells = self._outline
        low = warp(cells.low)
        high = warp(cells.high)
        middles, extents = np.zeros((2, len(FACES), 2))
        middles[cells.faces] = (low + high) / 2
        extents[cells.faces] = high - low
        return middles, extents

    def _lattice(self, level: int) -> Lattice:
        """Over the pixels of each face, with cells that are nearly square and finer with each level."""
        middles, extents = self._faces
        across = max(level + 1, int(_LEVEL_GROWTH ** (level + 4))) if level else 1
        side = max(extents.max(), 1e-9) / across * 1.05  # A little more, so that rounding adds no cell.
        counts = np.maximum(np.ceil(extents / side), 1)
        pitches = np.maximum(extents / counts, side / 2)
        origins = middles - counts * pitches / 2
        return Lattice.of(self._rotation, origins=origins, pitches=pitches, counts=counts, is_flat=self._is_flat)

    def _estimated(self, level: int) -> Tiling | None:
        lattice = self._lattice(level)
        offsets = self.pixel_sample.offsets
        cells = bin_points(offsets, lattice).cells
        is_undersampled = level > 0 and len(cells.ids) > len(offsets) / _SAMPLED_PER_CELL
        is_too_fine = level > _FINEST_LEVEL or is_undersampled
        return None if is_too_fine else self.tiling_of(lattice, cells, members=None)

    def tiling(self, level: int) -> Tiling | None:
        if level not in self._made:
            self._made[level] = self._estimated(level)
        return self._made[level]


class CellTiling:
    """What the tilings of a `LatticeFamily` share. `members` is None if the cells were filled from a few pixels."""

    def __init__(self, family: LatticeFamily, lattice: Lattice, cells: Cells, members: list[Runs] | None) -> None:
        # The family keeps its tilings. A cycle would hold the pixels until the next garbage collection.
        self.family: LatticeFamily = weakref.proxy(family)
        self.sizes = family.pixel_sample.sizes_of(cells)
        self._lattice = lattice
        self._members = members

    @cached_property
    def _measured(self) -> Tiling:
        return self.family.tiling_of(self._lattice, *self.family.pixel_sample.measure(self._lattice))

    def exact(self) -> Tiling:
        return cast(Tiling, self) if self._members else self._measured

    def pixels(self, chunk: int) -> Runs:
        assert self._members
        return self._members[chunk]

    def demand(
        self,
        kernel: Kernel,
        rows: np.ndarray,
        columns: np.ndarray,
        turns: np.ndarray,
        is_possible: np.ndarray,
        sheets: int,
    ) -> Demand:
        """For facets from which the points are interpolated."""
        budget = self.family.pixel_sample.budget
        # Predict sums the points near a facet pixel without compensation, so there must not be too many.
        inner_pixels = (rows - kernel.support) * (columns - kernel.support)
        is_sparse = self.sizes <= 4.0 * plain_sum_limit(budget) * inner_pixels
        each_point = point_seconds(kernel.support, sheets, budget.itemsize)
        return Demand(
            rows=rows,
            columns=columns,
            turns=turns,
            filled=np.full(len(rows), 1 / kernel.oversampling),
            pixels=self.sizes.astype(float),
            seconds=np.where(is_possible & is_sparse, self.sizes * each_point, np.inf),
            scratch_bytes=(sheets * rows * columns + PADDING) * budget.itemsize + NATIVE_BYTES,
            sheets=sheets,
        )

    def block(self, chunk: int, facet: Facet, kernel: Kernel, samples: Samples, setup: BlockSetup) -> Block:
        pixel_sample = self.family.pixel_sample
        return ResampledBlock(
            samples=samples,
            span=range(samples.size),
            pixels=self.pixels(chunk),
            dtype=pixel_sample.budget.dtype,
            cost=setup.cost,
            workers=setup.workers,
            facet=facet,
            recipe=setup.recipe,
            mesh=pixel_sample.mesh,
            kernel=kernel,
            batch=pixel_sample.budget.batch,
        )
