"""The tuned planner: picks by cost the shells of samples, a tiling of the sky for each, and every block's evaluator."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rascil_hvox.gridder.blocks import Block, Budget, Samples
from rascil_hvox.gridder.evaluators.direct import direct_blocks, direct_seconds
from rascil_hvox.gridder.meshes import Mesh, SinGrid
from rascil_hvox.gridder.runs import Runs

from .caps import CapFamily, IndexTooLargeError
from .cost import Estimate, estimate, least_seconds
from .rectangles import RectangleFamily
from .shells import Shell
from .tiling import Family, Tiling

_NOT_WORTH_PLANNING = 1e-3  # Seconds; about what it takes to price a tiling.
_FRESH_BYTE_SECONDS = 0.15e-9  # For the system to hand a worker its scratch.
_MOST_SAMPLES = 1 << 22  # In one block.
_COPY_SECONDS, _COPY_BYTES = 35e-9, 72  # Per sample, to gather shells into arrays of their own.
_OUTER_SHARES = (0.002, 0.55, 0.25, 0.03, 2e-5)  # Of the samples, beyond each cut between shells; in the order tried.
_SECONDS_PER_TRY = 0.1
_PATIENCE = 2  # Finer tilings to try after the best.


@dataclass(frozen=True)
class Choice:
    """A way to transform one shell. Without a tiling it is the direct sum."""

    seconds: float  # on all workers together
    shell: Shell
    family: Family | None = None
    level: int = 0
    tiling: Tiling | None = None
    way: int = 0
    parts: int = 1
    cost: Estimate | None = None
    tuned: np.ndarray | None = None  # which chunks are not summed directly


class AutoPlanner:
    def __init__(self, samples: Samples, mesh: Mesh, pixels: Runs, budget: Budget) -> None:
        self.samples, self.mesh, self.pixels, self.budget = samples, mesh, pixels, budget
        self._caps = CapFamily(mesh, pixels, budget)
        self._rectangles = RectangleFamily(mesh) if isinstance(mesh, SinGrid) and pixels is mesh.visible else None

    def blocks(self) -> list[Block]:
        return [block for choice in self.choices() for block in self.build(choice)]

    def choices(self) -> list[Choice]:
        """The cheapest split into shells. The longer the transform will take, the more splits are tried."""
        whole = Shell.of(self.samples)
        single, end = self.best(whole), len(whole.octaves)
        tries = int(math.log(single.seconds / _SECONDS_PER_TRY + 1, 2))
        cuts = sorted({whole.cut(share) for share in _OUTER_SHARES[:tries]} - {0, end})
        if not cuts or _COPY_BYTES * whole.size > self.budget.plan_bytes:
            return [single]
        best: dict[int, tuple[float, list[Choice]]] = {0: (whole.size * _COPY_SECONDS, [])}
        for stop in [*cuts, end]:
            options = [(single.seconds, [single])] if stop == end else []
            for start, (seconds, chosen) in best.items():
                if (start, stop) != (0, end):
                    choice = self.best(whole.part(start, stop))
                    options.append((seconds + choice.seconds, [*chosen, choice]))
            best[stop] = min(options, key=lambda option: option[0])
        return best[end][1]

    def families(self, shell: Shell) -> Iterator[Family]:
        if self._rectangles:
            yield self._rectangles
            grid = self._rectangles.grid
            # Resampling a grid can pay only if its pixels are finer than the fringes, or if it nears the horizon.
            coarse = grid.cell * shell.reach(np.eye(3)[:2]).max() > 0.25
            if coarse and grid.l[0] ** 2 + grid.m[0] ** 2 < 0.7:
                return
        yield self._caps

    def _direct(self, shell: Shell) -> Choice:
        return Choice(
            float(direct_seconds(shell.size, self.pixels.size, self.budget.dtype)) / self.budget.workers, shell
        )

    def best(self, shell: Shell) -> Choice:
        best = self._direct(shell)
        for family in self.families(shell):
            if best.seconds < _NOT_WORTH_PLANNING:
                break
            best = min(best, self._search(shell, family, best.seconds), key=lambda choice: choice.seconds)
        return best

    def _search(self, shell: Shell, family: Family, to_beat: float) -> Choice:
        best, worse = Choice(math.inf, shell), 0
        least = least_seconds(shell.size, self.budget.dtype) / self.budget.workers
        level = 0
        while worse < _PATIENCE and min(to_beat, best.seconds) >= level * _NOT_WORTH_PLANNING:
            tiling = family.tiling(level)
            if tiling is None or len(tiling.sizes) * least > min(to_beat, best.seconds):
                break
            choice = self.price(shell, family, level, tiling)
            # Finer is not worse while chunks are still too wide for a facet, or until it makes more of them.
            if (
                best.tiling
                and best.tuned is not None
                and best.tuned.any()
                and len(tiling.sizes) > len(best.tiling.sizes)
            ):
                worse += 1
            level += 2 if level and choice.seconds < 0.8 * best.seconds else 1  # Stride while the best is far off.
            if choice.seconds < best.seconds:
                best, worse = choice, 0
        return best

    def price(self, shell: Shell, family: Family, level: int, tiling: Tiling) -> Choice:
        """The best use of one tiling. Samples are split into parts to fit memory, and to give every worker a block."""
        budget, options = self.budget, []
        itemsize = np.dtype(budget.dtype).itemsize
        fewest = math.ceil(shell.size / min(_MOST_SAMPLES, budget.scratch_bytes / (20 * itemsize + 20)))
        blocks = fewest * len(tiling.sizes)
        splits = {
            fewest,
            fewest * budget.workers // math.gcd(blocks, budget.workers),
            fewest * max(budget.workers // blocks, 1),
        }
        direct = direct_seconds(shell.size, tiling.sizes, budget.dtype)
        for way, demand in enumerate(tiling.demands(shell)):
            for parts in sorted(splits) if blocks < 2 * budget.workers else [fewest]:
                cost = estimate(demand, -(-shell.size // parts), budget)
                tuned = parts * cost.seconds < direct
                seconds = (
                    _makespan(np.repeat(cost.seconds[tuned], parts), budget.workers)
                    + direct[~tuned].sum() / budget.workers
                )
                seconds += _FRESH_BYTE_SECONDS * cost.scratch_bytes.max(where=tuned, initial=0)
                options.append(Choice(seconds, shell, family, level, tiling, way, parts, cost, tuned))
        return min(options, key=lambda choice: choice.seconds)

    def _confirm(self, choice: Choice) -> Choice:
        """Price a choice on its exact tiling, and go finer while that is far worse than was estimated."""
        best = self._direct(choice.shell)
        for level in range(choice.level, choice.level + 6):
            tiling = choice.family.tiling(level) if choice.family else None
            if not (choice.family and tiling):
                break
            try:
                exact = tiling.exact()
            except IndexTooLargeError:
                if best.seconds > max(60, 10 * choice.seconds):
                    raise ValueError(
                        f"max_memory={self.budget.nbytes} cannot hold a list of {self.pixels.size} pixels in scattered "
                        "order: raise it, or put neighbouring pixels next to one another"
                    ) from None
                break
            if exact is choice.tiling:
                return choice
            best = min(best, self.price(choice.shell, choice.family, level, exact), key=lambda option: option.seconds)
            if best.seconds < 2 * choice.seconds:
                break
        return best

    def build(self, choice: Choice) -> list[Block]:
        choice, samples = self._confirm(choice), choice.shell.pick(self.samples)
        if choice.tiling is None or choice.cost is None or choice.tuned is None:
            return direct_blocks(samples, self.mesh, self.pixels, self.budget)
        parts = samples.split(choice.parts)
        blocks = list(choice.tiling.blocks(np.flatnonzero(choice.tuned), choice.shell, choice.way, choice.cost, parts))
        if not choice.tuned.all():
            rest = Runs.join([choice.tiling.pixels(chunk) for chunk in np.flatnonzero(~choice.tuned).tolist()])
            blocks += direct_blocks(samples, self.mesh, rest, self.budget)
        return blocks


def _makespan(seconds: np.ndarray, workers: int) -> float:
    """How long blocks take when they start longest first, a round of `workers` at a time."""
    return float(np.sort(seconds)[::-1][::workers].sum())
