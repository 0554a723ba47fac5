"""A rectangle of a SinGrid through a coarser facet, whose pixels are sized by the baselines.

Most of an observation's samples are on baselines that the image's pixels resolve many times over. Their w planes are
transformed and summed on the coarse facet, which is then interpolated once, along x and then along y.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel, shared
from rascil_hvox.compiled.loops import ceil_div, four_rows, store_first
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.compiled.simd import lanes, zeros
from rascil_hvox.gridder.blocks import PADDING
from rascil_hvox.gridder.team import Stage, Stages, Task, even_ranges, shared_out

from .facet import FacetBlock
from .kernels import Kernel
from .layout import lanes_of

SUPPORTS = (8, 12, 16, 24, 32)  # Of the interpolation kernel.
ROWS_AT_ONCE = 4  # Derived: as `four_rows` makes them.


class Axis(NamedTuple):
    """Fine pixel i stands at start + i step, in coarse pixels."""

    start: float
    step: float
    fine: int
    coarse: int


class Banded(NamedTuple):
    """A matrix whose outputs, a group at a time, each take `terms` consecutive inputs."""

    table: np.ndarray  # (group, term, output within the group)
    starts: np.ndarray  # each group's first input
    terms: int
    outputs: int


class Raster(NamedTuple):
    values: np.ndarray  # flat
    rows: int
    columns: int
    stride: int


@kernel
def _fill(
    axis: Axis, taps: np.ndarray, first: np.ndarray, is_adjoint: bool, matrix: Banded, tap_values: np.ndarray
) -> None:
    """`taps` are the kernel's polynomials, and `first` is the first coarse pixel that each fine one takes."""
    support = taps.shape[1]
    group = matrix.table.shape[2]
    for fine in range(axis.fine):
        offset = axis.start + fine * axis.step - first[fine] - (support - 1) / 2
        for tap in range(support):
            tap_values[tap] = 0
        for power in range(len(taps)):
            for tap in range(support):
                tap_values[tap] = tap_values[tap] * offset + taps[power, tap]
        for tap in range(support):
            output = first[fine] + tap if is_adjoint else fine
            source = fine if is_adjoint else first[fine] + tap
            number = output // group
            matrix.table[number, source - matrix.starts[number], output - number * group] = tap_values[tap]


def _banded(
    axis: Axis, interpolator: Kernel, group: int, is_adjoint: bool, dtype: type, scratch: Scratch
) -> tuple[Banded, Task]:
    """From coarse pixels to fine ones, or its transpose; and the task that fills it."""
    support = interpolator.support
    positions = axis.start + np.arange(axis.fine) * axis.step
    first = np.clip(np.floor(positions + 1 - support / 2).astype(np.int64), 0, axis.coarse - support)
    outputs = axis.coarse if is_adjoint else axis.fine
    inputs = axis.fine if is_adjoint else axis.coarse
    lowest = np.arange(0, outputs, group)
    highest = np.minimum(lowest + group, outputs) - 1
    if is_adjoint:
        starts = np.searchsorted(first, lowest - support, "right")
        stops = np.searchsorted(first, highest, "right")
    else:
        starts = first[lowest]
        stops = first[highest] + support
    terms = int((stops - starts).max())
    table = scratch.zeros(len(starts) * terms * group, dtype).reshape(len(starts), terms, group)
    matrix = Banded(table=table, starts=np.minimum(starts, inputs - terms), terms=terms, outputs=outputs)
    return matrix, partial(_fill, axis, interpolator.taps, first, is_adjoint, matrix, np.empty(support))


@shared
def table_length(fine: float, coarse: float, ratio: float, support: int) -> float:
    """A bound on the elements of an axis's table, either way. `ratio` is of the coarse pitch to the fine."""
    return (coarse + 16) * min((support + 17) * ratio + 2, fine) + (fine + 16) * (support + 18)


@kernel
def _along_x(first: int, stop: int, matrix: Banded, source: Raster, target: Raster) -> None:
    """For some groups of rows. The last group overlaps the one before, if it must."""
    n = lanes(zeros(source.values, 1))
    for group in range(first, stop):
        row = min(ROWS_AT_ONCE * group, source.rows - ROWS_AT_ONCE)
        for vector in range(len(matrix.starts)):
            left = row * source.stride + matrix.starts[vector]
            rows = four_rows(
                source.values, left, source.stride, 1, matrix.table, vector * matrix.terms * n, n, matrix.terms
            )
            for k in range(ROWS_AT_ONCE):
                store_first(target.values, (row + k) * target.stride + vector * n, rows[k], target.columns - vector * n)


@kernel
def _along_y(first: int, stop: int, matrix: Banded, source: Raster, target: Raster) -> None:
    """For some groups of the target's rows."""
    n = lanes(zeros(source.values, 1))
    for group in range(first, stop):
        row = ROWS_AT_ONCE * group
        for column in range(0, target.columns, n):
            right = matrix.starts[group] * source.stride + column
            left = row * matrix.terms
            rows = four_rows(matrix.table, left, 1, ROWS_AT_ONCE, source.values, right, source.stride, matrix.terms)
            for k in range(ROWS_AT_ONCE):
                if row + k < target.rows:
                    store_first(target.values, (row + k) * target.stride + column, rows[k], target.columns - column)


@dataclass(eq=False)
class UpsampledBlock(FacetBlock):
    evaluator = "facet"
    x: Axis
    y: Axis
    kernel: Kernel

    def _rasters(self, image: np.ndarray, scratch: Scratch) -> tuple[Raster, Raster, Raster]:
        """The coarse facet; coarse rows of fine columns; and the image. The second takes what the facet's work does."""
        coarse = scratch.empty(self.facet.size + PADDING, self.dtype)
        lanes = lanes_of(self.dtype)
        stride = (ceil_div(self.x.fine, lanes) | 1) * lanes  # An odd number of vectors keeps rows out of one cache set.
        between = scratch.rest().empty(self.y.coarse * stride, self.dtype)
        return (
            Raster(coarse, rows=self.y.coarse, columns=self.x.coarse, stride=self.x.coarse),
            Raster(between, rows=self.y.coarse, columns=self.x.fine, stride=stride),
            Raster(image, rows=self.y.fine, columns=self.x.fine, stride=self.x.fine),
        )

    def _tables(self, is_adjoint: bool, scratch: Scratch) -> tuple[Banded, Banded, Stage]:
        along_x, fill_x = _banded(self.x, self.kernel, lanes_of(self.dtype), is_adjoint, self.dtype, scratch)
        along_y, fill_y = _banded(self.y, self.kernel, ROWS_AT_ONCE, is_adjoint, self.dtype, scratch)
        return along_x, along_y, [fill_x, fill_y]

    def _pass(self, step: Any, matrix: Banded, source: Raster, target: Raster) -> Stage:
        parts = even_ranges(ceil_div(target.rows, ROWS_AT_ONCE), 2 * self.workers - 1)
        return shared_out(
            lambda part, _: step(part.start, part.stop, matrix, source, target), parts, range(self.workers)
        )

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> Stages:
        along_x, along_y, filling = self._tables(is_adjoint=False, scratch=scratch)
        yield filling
        coarse, between, fine = self._rasters(image, scratch)
        yield from self._transform(scratch).invert(vis, coarse.values)
        yield self._pass(_along_x, along_x, coarse, between)
        yield self._pass(_along_y, along_y, between, fine)

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> Stages:
        along_x, along_y, filling = self._tables(is_adjoint=True, scratch=scratch)
        yield filling
        coarse, between, fine = self._rasters(image, scratch)
        coarse.values[-PADDING:] = 0
        yield self._pass(_along_y, along_y, fine, between)
        yield self._pass(_along_x, along_x, between, coarse)
        yield from self._transform(scratch).predict(coarse.values, vis)
