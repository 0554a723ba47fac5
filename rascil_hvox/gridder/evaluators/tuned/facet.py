"""The transform between samples and a facet: a rectangle of regular pixels, seen from its own tangent plane.

In the facet's frame a pixel's n - 1 is a plane plus a small *sag*. The plane's tilt goes into u and v and its height
into a phase shift, so only the sag needs w planes:

    phase = shift(u, v, w) + (u + slope_l w) (l - l0) + (v + slope_m w) (m - m0) + w sag(l, m).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.gridder.blocks import PADDING, Block
from rascil_hvox.gridder.samples import Tracks
from rascil_hvox.gridder.team import Stage, Stages, even_ranges, shared_out

from .columns import Surface, invert_columns, predict_columns
from .fft import output_slots, plan_fft
from .index import GridProjection, index_sections, share_strips
from .kernels import Kernel
from .layout import (
    COLUMN_DTYPES,
    INDEX_DTYPES,
    ROW_DTYPES,
    SLOT_SIZE,
    ColumnWork,
    Layout,
    Load,
    RowWork,
    allocate,
    column_lengths,
    index_lengths,
    row_lengths,
)
from .rows import Grid, invert_rows, predict_rows
from .sheets import invert_sheets, predict_sheets
from .spread import tables_for

_TASKS_PER_WORKER = 4  # So that one which is slowed holds up the others little. Arbitrary.


@dataclass(frozen=True)
class Recipe:
    """How one facet is gridded."""

    dtype: type
    uv_kernel: Kernel
    w_kernel: Kernel
    layout: Layout
    load: Load
    w_min: float  # the least |w| in the facet's frame
    sum_limit: int  # the most terms that may be summed without compensation


@dataclass(frozen=True, eq=False)
class Facet:
    """Pairs are in the order (l, m), within `frame`."""

    frame: np.ndarray  # rows: the facet's l, m and n axes
    shape: tuple[int, int]  # rows and columns
    first: tuple[int, int]  # the first column and row, counted in pixels from the frame's origin
    pitch: tuple[float, float]  # from one pixel to the next
    slope: tuple[float, float]  # of the tangent plane
    height: float  # n - 1 of the tangent plane at l = m = 0, lowered to the middle of the sag
    half_sag: float  # the greatest |sag| about that
    spans: np.ndarray | None = None  # each row's wanted columns, counted as `first` is; None where all are
    sheets: int = 1  # or 2: see sheets.py

    @property
    def size(self) -> int:
        """Of its flat image."""
        return self.sheets * self.shape[0] * self.shape[1]


def _offset_from_pole(direction: np.ndarray) -> np.ndarray:
    """(l, m, n - 1) of a unit vector, without cancellation."""
    l, m, n = direction
    height = -(l * l + m * m) / (1 + n) if n > 0 else n - 1
    return np.array([l, m, height])


class FacetTransform:
    """One run of the transform between a facet and some tracks. Flat images and values have PADDING to spare."""

    def __init__(self, facet: Facet, recipe: Recipe, tracks: Tracks, scratch: Scratch) -> None:
        self._facet = facet
        self._recipe = recipe
        self._tracks = tracks
        self._scratch = scratch.rest()
        self._w_step = 0.5 / (recipe.w_kernel.oversampling * facet.half_sag)
        self._projection = self._project()
        lengths = index_lengths(recipe.layout, recipe.load, facet.shape[1])
        (self._index,) = allocate(lengths, INDEX_DTYPES, recipe.dtype, self._scratch, copies=1)
        # The passes along rows and along columns never overlap, so their work takes the same memory.
        workspace = self._scratch.rest()
        lengths_of_work = row_lengths(recipe.layout, recipe.load)
        self._row_work = allocate(lengths_of_work, ROW_DTYPES, recipe.dtype, workspace, copies=recipe.load.row_workers)

    def _project(self) -> GridProjection:
        facet = self._facet
        normal = facet.frame[2]
        along_l, along_m = facet.frame[:2] + np.outer(facet.slope, normal)
        middle_l = (facet.first[0] + facet.shape[1] // 2) * facet.pitch[0]
        middle_m = (facet.first[1] + facet.shape[0] // 2) * facet.pitch[1]
        return GridProjection(
            x_cells=along_l * (facet.pitch[0] * self._recipe.layout.size_x),
            y_cells=along_m * (facet.pitch[1] * self._recipe.layout.size_y),
            w_planes=normal / self._w_step,
            centre_turns=_offset_from_pole(normal) + middle_l * along_l + middle_m * along_m + facet.height * normal,
            w_start=self._recipe.w_min / self._w_step,
        )

    def _make_index(self) -> Stages:
        """Sort the samples by strip, and cut the index down to the slots and shares that they fill."""
        layout = self._recipe.layout
        sections = len(self._tracks.sections)

        def index(part: range, work: RowWork) -> None:
            index_sections(part.start, part.stop, self._tracks, self._projection, layout, self._index, work.unsorted)

        yield shared_out(index, task_ranges(sections, len(self._row_work)), self._row_work)
        slots, shares = share_strips(layout, sections, self._index)
        if slots < 0:
            raise RuntimeError("the samples reach further than was planned: was uvw changed while its plan was in use?")
        self._index = self._index._replace(
            slots=self._index.slots[: slots * SLOT_SIZE], shares=self._index.shares[: shares + 1]
        )

    def _row_stage(self, kernel: Callable[..., None], column_places: np.ndarray, vis: np.ndarray) -> Stage:
        recipe = self._recipe
        grid = Grid(
            layout=recipe.layout,
            projection=self._projection,
            tables=tables_for(recipe.uv_kernel, recipe.w_kernel, recipe.dtype, recipe.sum_limit),
            plan=plan_fft(recipe.layout.size_x, recipe.dtype),
            column_places=column_places,
            cell_places=_cell_places(recipe.layout.size_x),
            columns=self._facet.shape[1],
            slots=len(self._index.slots) // SLOT_SIZE,
            batch=recipe.load.batch,
        )

        def run(share: int, work: RowWork) -> None:
            kernel(share, grid, self._tracks, vis, self._index, work)

        return shared_out(run, range(len(self._index.shares) - 1), self._row_work)

    def _surface(self, places: np.ndarray) -> Surface:
        facet = self._facet
        recipe = self._recipe
        layout = recipe.layout
        rows, columns = facet.shape
        l = (facet.first[0] + np.arange(columns + PADDING)) * facet.pitch[0]
        m = (facet.first[1] + np.arange(rows)) * facet.pitch[1]
        if facet.spans is None:
            spans = np.tile([0, columns], (rows, 1))
        else:
            spans = np.minimum(np.maximum(facet.spans - facet.first[0], 0), columns)
        return Surface(
            layout=layout,
            plan=plan_fft(layout.size_y, recipe.dtype),
            places=places,
            columns=columns,
            l=l,
            m=m,
            tangent_l=facet.height + facet.slope[0] * l,
            tangent_m=facet.slope[1] * m,
            spans=spans,
            half_sag=facet.half_sag,
            w_first=recipe.w_min + (1 - layout.w_support / 2) * self._w_step,
            w_step=self._w_step,
            correction_x=_grid_correction(recipe.uv_kernel, layout.size_x, columns, recipe.dtype),
            correction_y=_grid_correction(recipe.uv_kernel, layout.size_y, rows, recipe.dtype),
            correction_w=recipe.w_kernel.grid_correction.astype(recipe.dtype),
        )

    def _column_stage(self, kernel: Callable[..., None], places: np.ndarray, image: np.ndarray) -> Stage:
        recipe = self._recipe
        rows, columns = self._facet.shape
        surface = self._surface(places)
        lengths = column_lengths(recipe.layout, rows, self._facet.sheets)
        workspace = self._scratch.rest()
        works = allocate(lengths, COLUMN_DTYPES, recipe.dtype, workspace, copies=recipe.load.column_workers)

        def run(batches: range, work: ColumnWork) -> None:
            kernel(batches.start, batches.stop, surface, self._index, work, image)

        return shared_out(run, task_ranges(ceil_div(columns, recipe.layout.lanes), len(works)), works)

    def invert(self, vis: np.ndarray, image: np.ndarray) -> Stages:
        layout = self._recipe.layout
        rows, columns = self._facet.shape
        yield from self._make_index()
        yield self._row_stage(invert_rows, _pixel_places(layout.size_x, columns), vis)
        kernel = invert_columns if self._facet.sheets == 1 else invert_sheets
        yield self._column_stage(kernel, _pixel_places(layout.size_y, rows), image)

    def predict(self, image: np.ndarray, vis: np.ndarray) -> Stages:
        """The transpose of `invert`, conjugated."""
        layout = self._recipe.layout
        yield from self._make_index()
        kernel = predict_columns if self._facet.sheets == 1 else predict_sheets
        yield self._column_stage(kernel, _cell_places(layout.size_y), image)
        yield self._row_stage(predict_rows, _input_places(layout.size_x, self._facet.shape[1]), vis)


def task_ranges(count: int, workers: int) -> list[range]:
    """A few for each worker."""
    return even_ranges(count, _TASKS_PER_WORKER * workers if workers > 1 else 1)


@lru_cache(maxsize=32)
def _grid_correction(kernel: Kernel, size: int, pixels: int, dtype: type) -> np.ndarray:
    """Along one axis of the image, padded."""
    offsets = np.arange(pixels) - pixels // 2
    correction: np.ndarray = np.zeros(pixels + PADDING, dtype)
    correction[:pixels] = np.polyval(kernel.grid_correction, (2 * kernel.oversampling * offsets / size) ** 2)
    return correction


@lru_cache(maxsize=32)
def _pixel_places(size: int, pixels: int) -> np.ndarray:
    """Where an FFT of this size leaves each pixel; padded."""
    return np.pad(output_slots(size, np.arange(pixels) - pixels // 2), (0, PADDING), mode="edge")


@lru_cache(maxsize=32)
def _input_places(size: int, pixels: int) -> np.ndarray:
    """Where an FFT of this size takes each pixel; padded with the line's spare point."""
    return np.pad((np.arange(pixels) - pixels // 2) % size, (0, PADDING), constant_values=size)


@lru_cache(maxsize=32)
def _cell_places(size: int) -> np.ndarray:
    return output_slots(size, np.arange(size))


@dataclass(eq=False)
class FacetBlock(Block):
    """A rectangle of a SinGrid, gridded as it stands."""

    evaluator = "facet"
    facet: Facet
    recipe: Recipe

    def _transform(self, scratch: Scratch) -> FacetTransform:
        return FacetTransform(self.facet, self.recipe, self.samples.tracks, scratch)

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> Stages:
        return self._transform(scratch).invert(vis, image)

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> Stages:
        return self._transform(scratch).predict(image, vis)
