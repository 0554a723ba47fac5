"""A regular grid that stands in for the points of a narrow field. They are interpolated from it once, at the end.

With facets of their own, points are interpolated once for each shell. That is so dear that the samples stay in one or
two shells, and the many short baselines are spread on the large grid that the few long ones need.
"""

import math
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.gridder.blocks import PADDING, Block, Budget, Cost
from rascil_hvox.gridder.evaluators.tuned.facet import Facet
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel, design
from rascil_hvox.gridder.evaluators.tuned.resample import SUPPORTS, Resampler
from rascil_hvox.gridder.meshes import Bounds, SinGrid, bounds_of
from rascil_hvox.gridder.team import Team

from .auto import AutoPlanner, total_seconds
from .cells import point_seconds
from .cost import MAX_SIDE, kernel_tolerance, least_seconds, plain_sum_limit
from .shells import Greatest, reach
from .tiling import WIDEST, Interpolator, pitch_for, tilts_at

# A grid is tried only for so much work, of which the samples take at least this share. Both are arbitrary.
_LEAST_SECONDS = 0.25
_SAMPLES_SHARE = 0.1
_DEEPEST = 0.1  # 1 - n, at any point. Beyond it the sphere's slope makes the pixels too fine. Arbitrary.
_TOLERANCE_SHARE = 0.5  # Of a kernel's usual one, since the grid may itself be interpolated. Arbitrary.


class StandIn(NamedTuple):
    grid: SinGrid
    resampler: Resampler
    cost: Cost  # of the resampling

    @property
    def image_bytes(self) -> int:
        """The grid's image is in float64."""
        return 8 * self.grid.visible.size


def _grid_for(bounds: Bounds, extent: Greatest, kernel: Kernel) -> SinGrid | None:
    """Fine enough for the kernel, and wide enough for its taps; None if it would be too large."""
    interpolator = Interpolator.of(kernel)
    taps = kernel.support // 2 + 1
    # The cell depends on the sphere's slope at the grid's edge, whose margin is widest at the cell for no slope.
    margin = (taps + 1) * pitch_for(max(extent.u, extent.v), extent.w, interpolator)
    tilt_l, tilt_m = tilts_at(bounds.l + margin, bounds.m + margin)
    cell = pitch_for(max(reach(extent, 1.0, 0.0, tilt_l), reach(extent, 0.0, 1.0, tilt_m)), extent.w, interpolator)
    if (bounds.l + margin) ** 2 + (bounds.m + margin) ** 2 > WIDEST or max(bounds.l, bounds.m) > cell * MAX_SIDE / 2:
        return None
    rows, columns = (2 * (math.ceil(furthest / cell) + taps) + 1 for furthest in (bounds.m, bounds.l))
    return SinGrid((rows, columns), float(cell))


def _resampling_cost(grid: SinGrid, points: int, kernel: Kernel, budget: Budget) -> Cost:
    """Predict has a copy of the grid for each thread, as far as they fit."""
    one_grid = (grid.visible.size + PADDING) * budget.itemsize + NATIVE_BYTES
    least = one_grid + (points + PADDING) * budget.itemsize + NATIVE_BYTES
    copies = min(budget.workers - 1, max(budget.scratch_bytes - least, 0) // one_grid, points // grid.visible.size + 1)
    return Cost(
        seconds=points * point_seconds(kernel.support, sheets=1, itemsize=budget.itemsize),
        scratch_bytes=least + copies * one_grid,
        loose_bytes=192 * budget.batch,
    )


def _stand_in(planner: AutoPlanner, team: Team) -> StandIn | None:
    budget = planner.budget
    tolerance = _TOLERANCE_SHARE * kernel_tolerance(budget.epsilon)
    kernel = design(min(SUPPORTS), tolerance, corrected=False)
    some = planner.pixel_sample.offsets
    if kernel is None or -some[:, 2].min() > _DEEPEST:
        return None
    bounds = bounds_of(planner.mesh, budget.batch, team)
    grid = _grid_for(bounds, planner.whole.extent, kernel) if bounds.depth <= _DEEPEST else None
    if grid is None:
        return None
    # Predict sums the points near a pixel without compensation, so there must not be too many.
    covered = np.prod(np.ptp(some[:, :2], axis=0) / grid.cell + 1)
    if planner.pixels.size > plain_sum_limit(budget) * covered:
        return None
    rows, columns = grid.shape
    facet = Facet(
        frame=np.eye(3),
        shape=grid.shape,
        first=(-(columns // 2), -(rows // 2)),
        pitch=(-grid.cell, grid.cell),
        slope=(0, 0),
        height=0.0,
        half_sag=0.0,
    )
    resampler = Resampler(facet, kernel, planner.mesh, planner.pixels, budget.dtype, budget.batch, budget.workers)
    stand_in = StandIn(grid, resampler, _resampling_cost(grid, planner.pixels.size, kernel, budget))
    fits = stand_in.cost.scratch_bytes <= budget.scratch_bytes and stand_in.image_bytes <= budget.plan_bytes // 2
    return stand_in if fits else None


def cheapest_blocks(planner: AutoPlanner, team: Team) -> tuple[list[Block], StandIn | None]:
    """The planner's own blocks, which are for all of its mesh; or those of a grid that stands in for that."""
    choices = planner.choices()
    seconds = total_seconds(choices)
    samples_matter = least_seconds(planner.samples.size, planner.budget.dtype) > _SAMPLES_SHARE * seconds
    is_worth_trying = seconds > _LEAST_SECONDS and samples_matter and not isinstance(planner.mesh, SinGrid)
    stand_in = _stand_in(planner, team) if is_worth_trying else None
    if stand_in:
        on_grid = AutoPlanner(planner.samples, stand_in.grid, stand_in.grid.visible, planner.budget, team)
        grid_choices = on_grid.choices()
        if total_seconds(grid_choices) + stand_in.cost.seconds < seconds:
            return on_grid.blocks_of(grid_choices), stand_in
    return planner.blocks_of(choices), None
