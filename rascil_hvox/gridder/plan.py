"""A plan: the blocks that a method makes of a transform, and the memory that they need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.machine import format_bytes

from .blocks import AMPLE_ARENA, PADDING, Block, Budget
from .evaluators.direct import direct_blocks
from .meshes import Mesh
from .options import LEAST_MEMORY, Options, checked_partition
from .planning.auto import AutoPlanner
from .planning.grouping import group_samples
from .planning.paper import monolithic_blocks, pair_blocks, paper_chunks
from .planning.stand_in import StandIn, cheapest_blocks
from .runs import Runs
from .samples import Samples, UvwBand
from .team import Team

_LEAST_WORKER_BYTES = 8 << 20  # With less, one worker does better with all of it. Arbitrary.
_RETRY_SHARES = (0.6, 0.45)  # Of the memory, to plan with if a plan for all of it did not fit. Arbitrary.
# Python objects, measured: a block's own; those that blocks of the same pixels share; and a group's.
_BLOCK_BYTES = 512
_SKY_CHUNK_BYTES = 3584
_GROUP_BYTES = 1024


class Wave(NamedTuple):
    """Chunks whose values are in memory together, and their blocks."""

    chunks: list[Samples]
    blocks: list[Block]  # longest first


def _value_bytes(chunks: Sequence[Samples], budget: Budget) -> int:
    return sum((2 * chunk.size + PADDING) * budget.itemsize for chunk in chunks)


@dataclass(frozen=True)
class Plan:
    blocks: list[Block]  # longest first
    budget: Budget
    held_bytes: int  # by the plan itself
    stand_in: StandIn | None = None  # the grid that the blocks are for, if that is not the mesh

    @cached_property
    def seconds(self) -> float:
        """Estimated, on one core."""
        return sum(block.cost.seconds for block in self.blocks) + (self.stand_in.cost.seconds if self.stand_in else 0)

    @cached_property
    def waves(self) -> list[Wave]:
        waves: list[Wave] = []
        wave_of = {}
        room = 0
        for block in self.blocks:
            if block.samples not in wave_of:
                needed = _value_bytes([block.samples], self.budget)
                if needed > room:
                    waves.append(Wave(chunks=[], blocks=[]))
                    room = self.budget.value_bytes
                room -= needed
                waves[-1].chunks.append(block.samples)
                wave_of[block.samples] = waves[-1]
            wave_of[block.samples].blocks.append(block)
        return waves

    @cached_property
    def arena_bytes(self) -> int:
        """For the blocks that run at once: enough to keep every worker busy, with one block waiting for its turn."""
        sizes = [block.cost.scratch_bytes + NATIVE_BYTES for block in self.blocks]
        wanted = 0
        for block, size in zip(self.blocks, sizes, strict=True):
            at_once = ceil_div(self.budget.workers, block.workers)  # Those that run beside it are much like it.
            has_spare = self.budget.workers > 1 and (at_once + 1) * size <= AMPLE_ARENA
            wanted = max(wanted, (at_once + has_spare) * size)
        resampling = self.stand_in.cost.scratch_bytes if self.stand_in else 0
        return max(min(wanted, sum(sizes), self.budget.scratch_bytes), *sizes, resampling)

    @property
    def nbytes(self) -> int:
        if not self.blocks:
            return self.held_bytes
        threads = min(self.budget.workers, sum(block.workers for block in self.blocks))
        loose = threads * max(block.cost.loose_bytes for block in self.blocks)
        values = max(_value_bytes(wave.chunks, self.budget) for wave in self.waves)
        if self.stand_in:
            loose = max(loose, self.budget.workers * self.stand_in.cost.loose_bytes)
            values += self.stand_in.image_bytes
        return self.held_bytes + values + self.arena_bytes + loose


def _owner(array: np.ndarray) -> np.ndarray:
    return array.base if isinstance(array.base, np.ndarray) else array


def _held_bytes(blocks: list[Block], bands: Sequence[UvwBand]) -> int:
    chunks = {block.samples for block in blocks}
    owners = {id(_owner(array)): _owner(array) for chunk in chunks for array in chunk.arrays()}
    copies = [array for array in owners.values() if not any(np.may_share_memory(array, band.uvw) for band in bands)]
    return (
        sum(runs.nbytes + _SKY_CHUNK_BYTES for runs in {block.pixels for block in blocks})
        + sum(array.nbytes for array in copies)
        + sum(chunk.tracks.sections.nbytes + _GROUP_BYTES * len(chunk.groups) for chunk in chunks)
        + _BLOCK_BYTES * len(blocks)
    )


def _chunks(samples: Samples, mesh: Mesh, budget: Budget, options: Options) -> tuple[list[Samples], list[Runs]]:
    """The user's partitions; where there is none, the paper's for its method, and otherwise the whole."""
    vis_chunks = [samples]
    sky_chunks = [mesh.visible]
    if options.method == "paper" and budget.epsilon and (options.vis_chunks is None or options.sky_chunks is None):
        vis_chunks, sky_chunks = paper_chunks(samples, mesh, budget, options.anisotropy)
    if options.vis_chunks is not None:
        chunks = checked_partition("vis_chunks", options.vis_chunks, samples.size)
        vis_chunks = [samples.select(chunk) for chunk in chunks]
    if options.sky_chunks is not None:
        chunks = checked_partition("sky_chunks", options.sky_chunks, int(np.prod(mesh.shape)))
        sky_chunks = [runs for chunk in chunks if (runs := mesh.visible.among(chunk, budget.batch)).size]
    return vis_chunks, sky_chunks


def _blocks(
    bands: Sequence[UvwBand], mesh: Mesh, budget: Budget, options: Options, team: Team
) -> tuple[list[Block], StandIn | None]:
    if not mesh.visible.size:
        return [], None
    method = options.method if budget.epsilon else "direct"
    samples = group_samples(bands, mesh, budget, team, compress=method == "auto")
    if not samples.size:
        return [], None
    if method == "auto" and options.vis_chunks is None and options.sky_chunks is None:
        return cheapest_blocks(AutoPlanner(samples, mesh, mesh.visible, budget, team), team)
    return _prescribed_blocks(samples, mesh, budget, replace(options, method=method), team), None


def _prescribed_blocks(samples: Samples, mesh: Mesh, budget: Budget, options: Options, team: Team) -> list[Block]:
    """For another method, or for the user's own chunks."""
    method = options.method
    if method == "monolithic":
        return monolithic_blocks(samples, mesh, budget, options.resources().threads)
    vis_chunks, sky_chunks = _chunks(samples, mesh, budget, options)
    if method == "paper":
        return pair_blocks(vis_chunks, sky_chunks, mesh, budget, options.direct_below)
    blocks = []
    for chunk in vis_chunks:
        if method == "direct":
            for part in chunk.split(budget.most_samples):
                for pixels in sky_chunks:
                    blocks += direct_blocks(part, mesh, pixels, budget)
        else:
            # Several sky chunks must see the samples in the same chunks, each of which writes its own visibilities.
            is_shared = len(sky_chunks) > 1
            parts = chunk.split(budget.most_samples) if is_shared else [chunk]
            for part in parts:
                for pixels in sky_chunks:
                    blocks += AutoPlanner(part, mesh, pixels, budget, team, may_divide=not is_shared).blocks()
    return blocks


def _fitted(plan: Plan, limit: int) -> Plan:
    """With as many workers as fit, or one."""
    while plan.nbytes > limit and plan.budget.workers > 1:
        plan = replace(plan, budget=replace(plan.budget, workers=plan.budget.workers - 1))
    return plan


def make_plan(bands: Sequence[UvwBand], mesh: Mesh, options: Options, epsilon: float, held_bytes: int = 0) -> Plan:
    """`held_bytes` of the budget are already taken."""
    threads, limit = options.resources()
    needs: list[int] = []
    # What a plan holds is known only once it is made. If that was more than its share, the workers get less.
    retries = _RETRY_SHARES if options.method == "auto" else ()
    for share in (1.0, *retries):
        nbytes = max(int((limit - held_bytes) * share), LEAST_MEMORY // 4)
        budget = Budget(epsilon, int(np.clip(nbytes // _LEAST_WORKER_BYTES, 1, threads)), nbytes)
        with Team(budget.workers) as team:
            blocks, stand_in = _blocks(bands, mesh, budget, options, team)
        blocks.sort(key=lambda block: -block.cost.seconds)
        plan = _fitted(Plan(blocks, budget, held_bytes + _held_bytes(blocks, bands), stand_in), limit)
        if plan.nbytes <= limit:
            return plan
        needs.append(plan.nbytes)
        del blocks, plan
    advice = "raise it" if options.method == "auto" else 'raise it, or use method="auto"'
    raise ValueError(
        f'method="{options.method}" needs about {format_bytes(min(needs))}, more than max_memory '
        f"({format_bytes(limit)}): {advice}"
    )
