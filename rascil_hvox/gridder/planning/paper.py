"""The planner of Kashani et al. (2023): Algorithms 1 and 2, over FINUFFT."""

import itertools
from collections.abc import Sequence

import numpy as np

from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.gridder.blocks import Block, Budget
from rascil_hvox.gridder.evaluators.direct import direct_block, direct_seconds
from rascil_hvox.gridder.evaluators.nufft import COMPLEX_BYTES, POINT_BYTES, mesh_cells, nufft_block, oversampling_for
from rascil_hvox.gridder.meshes import Mesh
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples

_MOST_BLOCKS = 100_000  # More would take too long to be of use. Arbitrary.
_MESH_OVERHEAD = 1.4  # For the private pieces that FINUFFT spreads into: see `nufft_block`. Derived, rounded up.
_PARTITION_BYTES = 128  # Per sample or pixel, while it is partitioned.


def box_sides(
    uvw_extent: np.ndarray, sky_extent: np.ndarray, mesh_bytes: float, oversampling: float, anisotropy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 1: the sides of the visibility and sky boxes that make the fewest blocks with meshes of `mesh_bytes`.

    It is linear in the logarithm of each side over its domain's extent. Extents are in wavelengths and direction
    cosines, which takes the paper's 8 pi^3 out of the bound. An axis along which either domain is flat needs no mesh,
    and is never cut.
    """
    from scipy.optimize import linprog

    extents = np.concatenate([uvw_extent, sky_extent])
    free = np.flatnonzero(np.tile(oversampling * uvw_extent * sky_extent > 1, 2))
    sides = extents.copy()
    if len(free):
        unit = np.eye(len(free))
        ratios = [unit[j] - unit[k] for j, k in itertools.permutations(range(len(free)), 2)]
        volume = np.log(mesh_bytes / (COMPLEX_BYTES * oversampling ** (len(free) // 2))) - np.log(extents[free]).sum()
        limits = [volume] + [np.log(anisotropy)] * len(ratios)
        ones = np.ones(len(free))
        solution = linprog(c=-ones, A_ub=[ones, *ratios], b_ub=limits, bounds=(None, 0))
        sides[free] *= np.exp(solution.x)
    return sides[:3], sides[3:]


def partition(points: np.ndarray, sides: np.ndarray) -> list[np.ndarray]:
    """Algorithm 2: the points' indices by cell of a lattice, with cells fused while they still fit a box of `sides`."""
    sides = sides * (1 + 1e-9) + 1e-300  # The last point must not open a cell of its own.
    cells = np.floor((points - points.min(axis=0)) / sides)
    order = np.lexsort(cells.T)
    first = np.flatnonzero(np.r_[True, np.diff(cells[order], axis=0).any(axis=1)])
    low = np.minimum.reduceat(points[order], first)
    high = np.maximum.reduceat(points[order], first)
    members = np.split(order, first[1:])
    free = np.ones(len(first), bool)
    chunks = []
    for seed in range(len(first)):
        # The seed's box grows by whichever free cell leaves it least full, until none fits.
        group = []
        nearest = seed
        while free[nearest]:
            free[nearest] = False
            group.append(members[nearest])
            low[seed] = np.minimum(low[seed], low[nearest])
            high[seed] = np.maximum(high[seed], high[nearest])
            fused_sides = np.maximum(high, high[seed]) - np.minimum(low, low[seed])
            fill = (fused_sides / sides).max(axis=1)
            fill[~free | (fill > 1)] = np.inf
            nearest = int(fill.argmin()) if np.isfinite(fill).any() else seed
        if group:
            chunks.append(np.sort(np.concatenate(group)))
    return chunks


def _sky_extent(mesh: Mesh, pixels: Runs, budget: Budget) -> np.ndarray:
    corners = [(box.min(axis=0), box.max(axis=0)) for box in map(mesh.offsets, pixels.sections(budget.batch))]
    return np.ptp(np.concatenate(corners), axis=0)


def pair_blocks(
    vis_chunks: Sequence[Samples], sky_chunks: Sequence[Runs], mesh: Mesh, budget: Budget, direct_below: int | None
) -> list[Block]:
    """One block for each pair of chunks: FINUFFT, or the direct sum where the block is small."""
    blocks: list[Block] = []
    sky_extents = [_sky_extent(mesh, pixels, budget) for pixels in sky_chunks]
    for samples in vis_chunks:
        uvw_extent = np.ptp(samples.uvw, axis=0)
        for pixels, sky_extent in zip(sky_chunks, sky_extents, strict=True):
            cells = mesh_cells(uvw_extent, sky_extent, budget.epsilon)
            block = nufft_block(samples, mesh, pixels, cells, budget, threads=1)
            if direct_below is None:
                small = float(direct_seconds(samples.size, pixels.size, budget.dtype)) < block.cost.seconds
            else:
                small = samples.size * pixels.size < direct_below
            blocks.append(direct_block(samples, range(samples.size), mesh, pixels, budget) if small else block)
    return blocks


def paper_chunks(samples: Samples, mesh: Mesh, budget: Budget, anisotropy: float) -> tuple[list[Samples], list[Runs]]:
    pixels = mesh.visible
    needed = _PARTITION_BYTES * max(samples.size, pixels.size)
    if needed > budget.nbytes:
        raise ValueError(
            f'method="paper" needs max_memory of at least {needed} bytes to partition these data, not {budget.nbytes}'
        )
    sky = mesh.offsets(pixels)
    uvw_extent = np.ptp(samples.uvw, axis=0)
    sky_extent = np.ptp(sky, axis=0)
    oversampling = oversampling_for(budget.epsilon)
    # The paper's bound counts one mesh and no kernel margin, so it is tightened until the real meshes fit.
    allowed = mesh_bytes = budget.worker_bytes / 2
    while True:
        uvw_sides, sky_sides = box_sides(uvw_extent, sky_extent, mesh_bytes, oversampling, anisotropy)
        excess = _MESH_OVERHEAD * COMPLEX_BYTES * mesh_cells(uvw_sides, sky_sides, budget.epsilon) / allowed
        if excess <= 1:
            break
        mesh_bytes /= max(excess, 1.1)
        if mesh_bytes < COMPLEX_BYTES:
            raise ValueError(
                f"max_memory={budget.nbytes} is too small for FINUFFT's smallest mesh at epsilon={budget.epsilon}"
            )
    longest = int(budget.worker_bytes / 5 / POINT_BYTES)

    def chunks(points: np.ndarray, box: np.ndarray) -> list[np.ndarray]:
        fused = partition(points, box)
        return [piece for chunk in fused for piece in np.array_split(chunk, ceil_div(len(chunk), longest))]

    sky_chunks = [Runs.from_indices(pixels.at(chunk)) for chunk in chunks(sky, sky_sides)]
    del sky
    vis_chunks = chunks(samples.uvw, uvw_sides)
    if len(vis_chunks) * len(sky_chunks) > _MOST_BLOCKS:
        raise ValueError(
            f'method="paper" would need {len(vis_chunks) * len(sky_chunks)} blocks within max_memory={budget.nbytes}: '
            'raise it, or use method="auto"'
        )
    return [samples.select(chunk) for chunk in vis_chunks], sky_chunks


def monolithic_blocks(samples: Samples, mesh: Mesh, budget: Budget, threads: int) -> list[Block]:
    cells = mesh_cells(np.ptp(samples.uvw, axis=0), _sky_extent(mesh, mesh.visible, budget), budget.epsilon)
    return [nufft_block(samples, mesh, mesh.visible, cells, budget, threads)]
