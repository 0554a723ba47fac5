"""`Gridder`, `vis2dirty` and `dirty2vis`."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rascil_hvox.machine import format_bytes

from .blocks import Block, Samples
from .evaluators.direct import direct_blocks, direct_seconds
from .executor import execute
from .meshes import LazyPoints, Mesh, Points, SinGrid
from .options import TIGHTEST_EPSILON, Options, checked_uvw, coordinates, numeric_array
from .plan import Plan, make_plan
from .runs import Runs

# Errors scale with the input's norm. The kernels leave this much room for a result that comes out smaller than that.
_ROOM = 2.5


class BlockInfo(NamedTuple):
    evaluator: str  # "direct", "finufft", "facet" or "resampled"
    samples: int
    pixels: int
    memory: int  # bytes, while it runs


class Gridder:
    """A reusable plan for the adjoint pair

        dirty(r) = Re sum_k vis[k] exp(+2 pi i (u l + v m + w (n - 1)))      invert
        vis[k]   = sum_r image(r) exp(-2 pi i (u l + v m + w (n - 1)))       predict

    with no weights, no 1/n and no normalisation.

    uvw: (nvis, 3), wavelengths.
    sky: a `SinGrid`, or (npix, 3) unit vectors (l, m, n) anywhere on the sphere.

    Options, all by keyword:

    epsilon: bound on the relative l2 error of each result; 1e-12 to 1e-1, or 0 for the direct sum. Default 1e-6.
    threads: default, the cores this process may use; in a Dask task, 1.
    max_memory: bytes of working memory over all threads, inputs and outputs aside. Default, a quarter of the machine's.
    method: "auto" (default), "paper", "monolithic" or "direct".
    w_term: False drops w (n - 1) from the phase.
    vis_chunks, sky_chunks: your own partitions, as lists of index arrays (flat indices for a grid). With
        method="paper" each pair of chunks is one block; "auto" may split a pair further.
    anisotropy: method="paper" only; the limit alpha of its Algorithm 1. Default 1.
    direct_below: method="paper" only; blocks with fewer sample-pixel pairs are summed directly. Default, by cost.
    progress: called with the fraction done of each transform.

    A source outside the image that far outshines all within it adds an error relative to its own brightness.

    The plan copies `uvw` and `sky` if they take less than an eighth of `max_memory`. Larger ones must not be changed
    while it is in use.
    """

    _copies_inputs = True

    def __init__(self, uvw: ArrayLike, sky: SinGrid | ArrayLike, **options: Any) -> None:
        unknown = options.keys() - Options.__dataclass_fields__.keys()
        if unknown:
            raise TypeError(
                f"unknown option {min(unknown)!r}; the options are {', '.join(Options.__dataclass_fields__)}"
            )
        self._options, self._held_bytes = Options(**options), 0
        self._uvw = self._keep(checked_uvw(uvw), not self._options.w_term)
        if not self._options.w_term:
            self._uvw[:, 2] = 0
        is_mesh = isinstance(sky, SinGrid | LazyPoints)
        self._mesh: Mesh = sky if is_mesh else Points(self._keep(coordinates("sky", sky, "npix")))  # type: ignore[assignment, arg-type]
        self._plan = make_plan(self._uvw, self._mesh, self._options, float(self._options.epsilon), self._held_bytes)

    @staticmethod
    def borrowing(uvw: ArrayLike, sky: SinGrid | ArrayLike, **options: Any) -> "Gridder":
        """A plan that never copies `uvw` and `sky`, which must not be changed while it is in use."""
        return _Borrowing(uvw, sky, **options)

    def _keep(self, array: np.ndarray, must_copy: bool = False) -> np.ndarray:
        if must_copy or (self._copies_inputs and self._held_bytes + array.nbytes <= self._options.resources()[1] // 8):
            self._held_bytes += array.nbytes
            return array.copy()
        return array

    @property
    def blocks(self) -> list[BlockInfo]:
        return [
            BlockInfo(b.evaluator, b.samples.size, b.pixels.size, b.scratch_bytes + b.loose_bytes)
            for b in self._plan.blocks
        ]

    @property
    def memory(self) -> int:
        """The most working memory that the plan and a transform take together, in bytes."""
        return self._plan.nbytes

    def describe(self) -> str:
        """The plan in a few lines: its blocks, their evaluators, and its memory."""
        budget, blocks = self._plan.budget, self.blocks
        lines = [
            f"{len(self._uvw)} samples and {self._mesh.visible.size} pixels by method {self._options.method}, "
            f"epsilon {budget.epsilon:g}: {len(blocks)} blocks, {budget.workers} at a time, in "
            f"{format_bytes(self.memory)} of memory"
        ]
        for evaluator, count in Counter(block.evaluator for block in blocks).items():
            _, samples, pixels, memory = zip(*(block for block in blocks if block.evaluator == evaluator), strict=True)
            precision = next(np.dtype(block.dtype) for block in self._plan.blocks if block.evaluator == evaluator)
            lines.append(
                f"  {evaluator}: {count} blocks in {precision}, each up to {max(samples)} samples, "
                f"{max(pixels)} pixels "
                f"and {format_bytes(max(memory))}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Gridder: {self.describe()}>"

    def invert(self, vis: ArrayLike) -> np.ndarray:
        """vis: (..., nvis), complex. Returns float64 (..., ny, nx) or (..., npix)."""
        sources, leading = _planes(
            "vis", numeric_array("vis", vis, "cfiub"), (len(self._uvw),), np.complex64, np.complex128
        )
        images = np.zeros((len(sources), math.prod(self._mesh.shape)))
        self._transform("vis", sources, Runs.whole(len(self._uvw)), images, self._mesh.visible)
        return images.reshape(leading + self._mesh.shape)

    def predict(self, image: ArrayLike) -> np.ndarray:
        """image: (..., ny, nx) or (..., npix), real. Returns complex128 (..., nvis)."""
        sources, leading = _planes(
            "image", numeric_array("image", image, "fiub"), self._mesh.shape, np.float32, np.float64
        )
        vis = np.zeros((len(sources), len(self._uvw)), np.complex128)
        self._transform("image", sources, self._mesh.visible, vis, Runs.whole(len(self._uvw)))
        return vis.reshape((*leading, len(self._uvw)))

    def _transform(self, name: str, sources: np.ndarray, inputs: Runs, targets: np.ndarray, outputs: Runs) -> None:
        """Fill `targets`. A plane whose terms nearly cancel is redone with tighter kernels, so that epsilon holds."""
        surveys = [_survey(name, source, inputs) for source in sources]
        plan, pending = self._plan, [k for k, survey in enumerate(surveys) if survey.nonzero]
        while pending and plan.blocks:
            jobs = [
                (block, sources[k], surveys[k].scale, targets[k])
                for k in pending
                for block in self._blocks_for(plan, sources[k], surveys[k].nonzero)
            ]
            execute(jobs, plan.budget.workers, self._options.progress)
            used = plan.budget.epsilon
            if used <= TIGHTEST_EPSILON * 1.001:
                return
            incoherent = outputs.size / (2 if np.iscomplexobj(sources) else 1)
            sizes = {
                k: math.sqrt(outputs.survey(targets[k], surveys[k].scale)[0] / (surveys[k].energy * incoherent))
                for k in pending
            }
            pending = [k for k in pending if self._options.epsilon * sizes[k] * _ROOM < used]
            if pending:
                needed = max(self._options.epsilon * min(sizes[k] for k in pending), TIGHTEST_EPSILON)
                tighter = max(10.0 ** math.floor(math.log10(needed)), TIGHTEST_EPSILON)
                plan = make_plan(self._uvw, self._mesh, self._options, tighter, self._plan.held_bytes)
                for k in pending:
                    targets[k] = 0

    def _blocks_for(self, plan: Plan, source: np.ndarray, nonzero: int) -> list[Block]:
        """The plan's blocks or, for a model with few enough lit pixels, a direct sum over those."""
        budget = plan.budget
        if np.iscomplexobj(source) or self._options.method != "auto" or 64 * nonzero > budget.loose_bytes:
            return plan.blocks
        if 2 * direct_seconds(len(self._uvw), nonzero, budget.dtype) > plan.seconds:
            return plan.blocks
        lit = self._mesh.visible.nonzero(source, nonzero)
        return direct_blocks(Samples.whole(self._uvw), self._mesh, Runs.from_indices(lit), budget)


class _Borrowing(Gridder):
    _copies_inputs = False


class _Survey(NamedTuple):
    scale: float  # a power of two that brings the norm near 1, so that float32 neither overflows nor underflows
    energy: float  # the squared norm after scaling
    nonzero: int


def _survey(name: str, values: np.ndarray, selection: Runs) -> _Survey:
    for trial in 1.0, 2.0**-600, 2.0**600:  # The others serve values whose squares float64 cannot hold.
        energy, nonzero = selection.survey(values, trial)
        if 1e-290 < energy < math.inf:
            exponent = min(max(int(math.log2(trial)) - math.frexp(math.sqrt(energy))[1], -1000), 1000)
            return _Survey(2.0**exponent, (math.sqrt(energy) * 2.0 ** (exponent - math.log2(trial))) ** 2, nonzero)
        if trial == 1 and not nonzero:
            return _Survey(1.0, 0.0, 0)
    indices = selection.indices()
    bad = indices[~np.isfinite(values[indices])]
    raise ValueError(
        f"{name} must be finite, but holds {len(bad)} NaN or infinite values, the first at flat index {bad[0]}"
    )


def _planes(
    name: str, array: np.ndarray, trailing: tuple[int, ...], single: type, double: type
) -> tuple[np.ndarray, tuple[int, ...]]:
    """The array as (planes, flat), and its leading shape."""
    leading = array.shape[: max(array.ndim - len(trailing), 0)]
    if array.shape[len(leading) :] != trailing:
        raise ValueError(f"{name} must have shape (..., {', '.join(map(str, trailing))}), not {array.shape}")
    flat: np.ndarray = np.ascontiguousarray(array, single if array.dtype == single else double)
    return flat.reshape(math.prod(leading), math.prod(trailing)), leading


def vis2dirty(uvw: ArrayLike, vis: ArrayLike, sky: SinGrid | ArrayLike, **options: Any) -> np.ndarray:
    """dirty(r) = Re sum_k vis[k] exp(+2 pi i (u l + v m + w (n - 1)))

    uvw: (nvis, 3), wavelengths. vis: (..., nvis). sky: a `SinGrid`, or (npix, 3) unit vectors (l, m, n).
    Returns float64 (..., ny, nx) or (..., npix). For the options see `Gridder`.
    """
    return Gridder.borrowing(uvw, sky, **options).invert(vis)


def dirty2vis(uvw: ArrayLike, image: ArrayLike, sky: SinGrid | ArrayLike, **options: Any) -> np.ndarray:
    """vis[k] = sum_r image(r) exp(-2 pi i (u l + v m + w (n - 1)))

    uvw: (nvis, 3), wavelengths. image: (..., ny, nx) for a `SinGrid`, or (..., npix) for (npix, 3) unit vectors.
    Returns complex128 (..., nvis). For the options see `Gridder`.
    """
    return Gridder.borrowing(uvw, sky, **options).predict(image)
