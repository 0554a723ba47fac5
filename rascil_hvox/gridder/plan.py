"""A plan: the blocks that a method makes of a transform, and the memory that they need."""

from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.machine import format_bytes

from .blocks import Block, Budget, Samples
from .evaluators.direct import direct_blocks
from .executor import peak_bytes
from .meshes import Mesh
from .options import LEAST_MEMORY, Options, checked_partition
from .planning.auto import AutoPlanner
from .planning.paper import monolithic_blocks, pair_blocks, paper_chunks
from .runs import Runs

_LEAST_WORKER_BYTES = 8 << 20  # With less, one worker does better with all of it.
_BLOCK_BYTES = 1024  # A block's Python objects.


@dataclass(frozen=True)
class Plan:
    blocks: list[Block]  # longest first
    budget: Budget
    held_bytes: int  # by the plan itself

    @property
    def seconds(self) -> float:
        """Estimated, on one core."""
        return sum(block.seconds for block in self.blocks)

    @property
    def nbytes(self) -> int:
        return self.held_bytes + peak_bytes(self.blocks, self.budget.workers)


def _held_bytes(blocks: list[Block], uvw: np.ndarray) -> int:
    selections = {runs for block in blocks for runs in (block.pixels, block.samples.runs)}
    copies = {block.samples for block in blocks if not np.may_share_memory(block.samples.uvw, uvw)}
    return (
        sum(runs.nbytes for runs in selections) + sum(chunk.uvw.nbytes for chunk in copies) + _BLOCK_BYTES * len(blocks)
    )


def _chunks(samples: Samples, mesh: Mesh, budget: Budget, options: Options) -> tuple[list[Samples], list[Runs]]:
    """The user's partitions; where there is none, the paper's for its method, and otherwise the whole."""
    vis_chunks, sky_chunks = [samples], [mesh.visible]
    if options.method == "paper" and budget.epsilon and (options.vis_chunks is None or options.sky_chunks is None):
        vis_chunks, sky_chunks = paper_chunks(samples, mesh, budget, options.anisotropy)
    if options.vis_chunks is not None:
        vis_chunks = [
            samples.select(chunk) for chunk in checked_partition("vis_chunks", options.vis_chunks, samples.size)
        ]
    if options.sky_chunks is not None:
        chunks = checked_partition("sky_chunks", options.sky_chunks, int(np.prod(mesh.shape)))
        sky_chunks = [runs for chunk in chunks if (runs := mesh.visible.among(chunk, budget.batch)).size]
    return vis_chunks, sky_chunks


def _blocks(samples: Samples, mesh: Mesh, budget: Budget, options: Options, threads: int) -> list[Block]:
    if not samples.size or not mesh.visible.size:
        return []
    method = options.method if budget.epsilon else "direct"
    if method == "monolithic":
        return monolithic_blocks(samples, mesh, budget, threads)
    vis_chunks, sky_chunks = _chunks(samples, mesh, budget, options)
    if method == "paper":
        return pair_blocks(vis_chunks, sky_chunks, mesh, budget, options.direct_below)
    pairs = [(chunk, mesh, pixels, budget) for chunk in vis_chunks for pixels in sky_chunks]
    return [
        block
        for pair in pairs
        for block in (direct_blocks(*pair) if method == "direct" else AutoPlanner(*pair).blocks())
    ]


def _fitted(blocks: list[Block], budget: Budget, held_bytes: int, limit: int) -> Plan:
    """With as many workers as fit, or one."""
    blocks.sort(key=lambda block: -block.seconds)
    plan = Plan(blocks, budget, held_bytes)
    while plan.nbytes > limit and plan.budget.workers > 1:
        plan = replace(plan, budget=replace(budget, workers=plan.budget.workers - 1))
    return plan


def make_plan(uvw: np.ndarray, mesh: Mesh, options: Options, epsilon: float, held_bytes: int = 0) -> Plan:
    """`held_bytes` of the budget are already taken."""
    threads, limit = options.resources()
    needs: list[int] = []
    # What a plan holds is known only once it is made. If that was more than its share, the workers get less.
    for share in (1.0, 0.6) if options.method == "auto" else (1.0,):
        nbytes = max(int((limit - held_bytes) * share), LEAST_MEMORY // 4)
        budget = Budget(epsilon, int(np.clip(nbytes // _LEAST_WORKER_BYTES, 1, threads)), nbytes)
        blocks = _blocks(Samples.whole(uvw), mesh, budget, options, threads)
        plan = _fitted(blocks, budget, held_bytes + _held_bytes(blocks, uvw), limit)
        if plan.nbytes <= limit:
            return plan
        needs.append(plan.nbytes)
        del blocks, plan
    advice = "raise it" if options.method == "auto" else 'raise it, or use method="auto"'
    raise ValueError(
        f'method="{options.method}" needs about {format_bytes(min(needs))}, more than max_memory '
        f"({format_bytes(limit)}): {advice}"
    )
