"""Blocks evaluated by FINUFFT's type-3 transform, as in the paper."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from rascil_hvox.compiled.phasor import unit_phasors
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.gridder.blocks import Block, Budget, Cost, exchange_bytes
from rascil_hvox.gridder.meshes import Mesh
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples
from rascil_hvox.gridder.team import Stages

COMPLEX_BYTES = 16  # Always float64: in float32 FINUFFT cannot reach a useful tolerance on a large mesh.
POINT_BYTES = 256  # Coordinates, phases and sort keys per sample or pixel, here and inside FINUFFT.


def oversampling_for(epsilon: float) -> float:
    return 1.25 if epsilon >= 1e-5 else 2.0


def _tolerance(epsilon: float) -> float:
    """FINUFFT's tolerance is typical, not a bound, and a type 3 passes through its kernel twice."""
    return max(epsilon / 100, 1e-14)


def _support(epsilon: float) -> float:
    return min(16, 2 - np.log(_tolerance(epsilon)) / (np.pi * np.sqrt(1 - 1 / oversampling_for(epsilon))))


def mesh_cells(uvw_extent: np.ndarray, sky_extent: np.ndarray, epsilon: float) -> float:
    """Cells in the two meshes of a transform between boxes of these sides, allowing for rounding up to FFT sizes."""
    oversampling = oversampling_for(epsilon)
    support = _support(epsilon)
    spread = np.maximum(oversampling * uvw_extent * sky_extent + support + 3, 2 * support) * 1.1
    return float(np.prod(spread) * (1 + (1.1 * oversampling) ** 3))


def nufft_seconds(points: int, cells: float, epsilon: float) -> float:
    return 2e-3 + points * (200e-9 + 1e-9 * _support(epsilon) ** 3) + cells * 20e-9


@dataclass(eq=False)
class NufftBlock(Block):
    evaluator = "finufft"
    mesh: Mesh
    epsilon: float
    finufft_threads: int

    def _transform(self, values: np.ndarray, adjoint: bool) -> np.ndarray:
        """OpenMP's threads last as long as the thread that started them, and a forked child would wait for them."""
        if self.finufft_threads == 1:
            return self._call_finufft(values, adjoint)
        with ThreadPoolExecutor(1, "hvox") as starter:
            return starter.submit(self._call_finufft, values, adjoint).result()

    def _call_finufft(self, values: np.ndarray, adjoint: bool) -> np.ndarray:
        import finufft  # Its OpenMP runtime is loaded only for those who ask for it.

        uvw = self.samples.coordinates(self.span)
        sky = self.mesh.offsets(self.pixels)
        # Centring here, in turns, rounds less than FINUFFT's own centring in radians.
        uvw_centre, sky_centre = ((box.min(axis=0) + box.max(axis=0)) / 2 for box in (uvw, sky))
        before = unit_phasors(np.einsum("ij,j", uvw - uvw_centre, sky_centre))
        after = unit_phasors(np.einsum("ij,j", sky, uvw_centre))
        # From 2.6 on it would raise where rounding limits the tolerance, which is a hundredth of epsilon.
        lenient: dict[str, Any] = {} if finufft.__version__.startswith("2.5.") else {"allow_tol_too_small": 1}
        plan = finufft.Plan(
            3,  # the type
            3,  # the dimensions
            eps=_tolerance(self.epsilon),
            isign=1,
            nthreads=self.finufft_threads,
            upsampfac=oversampling_for(self.epsilon),
            showwarn=0,
            **lenient,
        )
        plan.setpts(
            *np.ascontiguousarray((uvw - uvw_centre).T), *np.ascontiguousarray(2 * np.pi * (sky - sky_centre).T)
        )
        if adjoint:
            return plan.execute_adjoint(values * after.conj()) * before.conj()
        return plan.execute(values * before) * after

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> Stages:
        def run() -> None:
            values = vis[: 2 * len(self.span)].astype(float).view(complex)
            image[: self.pixels.size] = self._transform(values, adjoint=False).real

        yield [run]

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> Stages:
        def run() -> None:
            vis[: 2 * len(self.span)] = self._transform(image[: self.pixels.size], adjoint=True).view(float)

        yield [run]


def nufft_block(samples: Samples, mesh: Mesh, pixels: Runs, cells: float, budget: Budget, threads: int) -> NufftBlock:
    points = samples.size + pixels.size
    # FINUFFT spreads into private pieces of its first mesh, which together can be as large again.
    mesh_bytes = int(cells * COMPLEX_BYTES * (1 + 1 / (1 + oversampling_for(budget.epsilon) ** 3)))
    cost = Cost(
        seconds=nufft_seconds(points, cells, budget.epsilon),
        scratch_bytes=exchange_bytes(samples.size, pixels.size, budget.itemsize),
        loose_bytes=mesh_bytes + POINT_BYTES * points,
    )
    span = range(samples.size)
    return NufftBlock(
        samples=samples,
        span=span,
        pixels=pixels,
        dtype=budget.dtype,
        cost=cost,
        workers=1,
        mesh=mesh,
        epsilon=budget.epsilon,
        finufft_threads=threads,
    )
