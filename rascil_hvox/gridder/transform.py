"""The transform between samples and a mesh: it plans when it must, scales its input, and holds to epsilon."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rascil_hvox.machine import format_bytes

from .executor import execute
from .meshes import LazyPoints, Mesh, Points
from .options import TIGHTEST_EPSILON, Options
from .plan import Plan, make_plan
from .runs import Runs

# Errors scale with the input's norm. The kernels leave this much room for a result that comes out smaller than that.
_ROOM = 2.5
_SPARSE = 0.01  # A model with fewer of its pixels lit than this is predicted from those alone. Arbitrary.
_LIT_PIXEL_BYTES = 96  # To list a lit pixel and make its vector.


class Survey(NamedTuple):
    """What one plane of input holds."""

    scale: float  # a power of two that brings the norm near 1, so that float32 neither overflows nor underflows
    energy: float  # the squared norm after scaling
    nonzero: int


def survey(name: str, values: np.ndarray, selection: Runs) -> Survey:
    for exponent in 0, -600, 600:  # The last two serve values whose squares float64 cannot hold.
        energy, nonzero = selection.survey(values, 2.0**exponent)
        if 1e-290 < energy < math.inf:
            norm = math.sqrt(energy)
            best = min(max(exponent - math.frexp(norm)[1], -1000), 1000)
            return Survey(scale=2.0**best, energy=(norm * 2.0 ** (best - exponent)) ** 2, nonzero=nonzero)
        if exponent == 0 and not nonzero:
            return Survey(scale=1.0, energy=0.0, nonzero=0)
    indices = selection.indices()
    bad = indices[~np.isfinite(values[indices])]
    raise ValueError(
        f"{name} must be finite, but holds {len(bad)} NaN or infinite values, the first at flat index {bad[0]}"
    )


class Transform:
    """See `Gridder`. Arrays are (plane, flat). Nothing is copied; `held_bytes` of the budget are already taken."""

    def __init__(self, uvw: np.ndarray, mesh: Mesh, options: Options, held_bytes: int = 0) -> None:
        if not options.w_term and uvw[:, 2].any():
            uvw = uvw * [1, 1, 0]
            held_bytes += uvw.nbytes
        self.uvw = uvw
        self.mesh = mesh
        self.options = options
        self._held_bytes = held_bytes
        self._samples = Runs.whole(len(uvw))

    @cached_property
    def plan(self) -> Plan:
        return self._plan_for(float(self.options.epsilon), self._held_bytes)

    def _plan_for(self, epsilon: float, held_bytes: int) -> Plan:
        mesh = self.mesh.for_every_pixel if isinstance(self.mesh, LazyPoints) else self.mesh
        return make_plan(self.uvw, mesh, self.options, epsilon, held_bytes)

    def describe(self) -> str:
        plan = self.plan
        lines = [
            f"{len(self.uvw)} samples and {self.mesh.visible.size} pixels by method {self.options.method}, "
            f"epsilon {plan.budget.epsilon:g}: {len(plan.blocks)} blocks, {plan.budget.workers} at a time, in "
            f"{format_bytes(plan.nbytes)} of memory"
        ]
        for evaluator in dict.fromkeys(block.evaluator for block in plan.blocks):
            blocks = [block for block in plan.blocks if block.evaluator == evaluator]
            samples = max(block.samples.size for block in blocks)
            pixels = max(block.pixels.size for block in blocks)
            memory = max(block.scratch_bytes + block.loose_bytes for block in blocks)
            lines.append(
                f"  {evaluator}: {len(blocks)} blocks in {np.dtype(blocks[0].dtype)}, each up to {samples} samples, "
                f"{pixels} pixels and {format_bytes(memory)}"
            )
        return "\n".join(lines)

    def invert(self, vis: np.ndarray) -> np.ndarray:
        surveys = [survey("vis", plane, self._samples) for plane in vis]
        images = np.zeros((len(vis), math.prod(self.mesh.shape)))
        self._run(vis, surveys, images, self.mesh.visible)
        return images

    def predict(self, images: np.ndarray) -> np.ndarray:
        surveys = [survey("image", plane, self.mesh.visible) for plane in images]
        if self._is_sparse(surveys):
            return self._predict_lit_pixels(images, surveys)
        vis = np.zeros((len(images), len(self.uvw)), np.complex128)
        self._run(images, surveys, vis, self._samples)
        return vis

    def _is_sparse(self, surveys: list[Survey]) -> bool:
        options = self.options
        if options.linear or options.method != "auto" or options.sky_chunks is not None:
            return False
        counts = [plane.nonzero for plane in surveys]
        fits = _LIT_PIXEL_BYTES * sum(counts) <= options.resources()[1] // 8
        return fits and 0 < max(counts, default=0) < _SPARSE * self.mesh.visible.size

    def _predict_lit_pixels(self, images: np.ndarray, surveys: list[Survey]) -> np.ndarray:
        lists = [self.mesh.visible.nonzero(image, plane.nonzero) for image, plane in zip(images, surveys, strict=True)]
        lit = np.unique(np.concatenate(lists))
        vectors = self.mesh.offsets(Runs.from_indices(lit))
        vectors[:, 2] += 1
        held_bytes = self.plan.held_bytes if "plan" in vars(self) else self._held_bytes
        few = Transform(self.uvw, Points(vectors), replace(self.options, w_term=True), held_bytes + vectors.nbytes)
        return few.predict(images.take(lit, axis=1))

    def _run(self, sources: np.ndarray, surveys: list[Survey], targets: np.ndarray, outputs: Runs) -> None:
        """Fill `targets`. A plane whose terms nearly cancel is redone with tighter kernels, so that epsilon holds."""
        pending = [k for k, plane in enumerate(surveys) if plane.nonzero]
        plan = self.plan
        # Terms of random phase add in quadrature, and an image keeps only their real parts.
        terms = outputs.size / 2 if np.iscomplexobj(sources) else outputs.size

        def epsilon_needed(k: int) -> float:
            energy, _ = outputs.survey(targets[k], surveys[k].scale)
            return self.options.epsilon * math.sqrt(energy / (surveys[k].energy * terms))

        while pending and plan.blocks:
            jobs = [(block, sources[k], surveys[k].scale, targets[k]) for k in pending for block in plan.blocks]
            execute(jobs, plan.budget.workers, self.options.progress)
            if self.options.linear or plan.budget.epsilon <= TIGHTEST_EPSILON * 1.001:
                return
            needed = {k: epsilon_needed(k) for k in pending}
            pending = [k for k in pending if needed[k] * _ROOM < plan.budget.epsilon]
            if pending:
                tightest = max(min(needed[k] for k in pending), TIGHTEST_EPSILON)
                decade = max(10.0 ** math.floor(math.log10(tightest)), TIGHTEST_EPSILON)
                plan = self._plan_for(decade, self.plan.held_bytes)
                for k in pending:
                    targets[k] = 0
