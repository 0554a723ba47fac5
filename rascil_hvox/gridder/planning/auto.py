"""The tuned planner: picks by cost the shells of samples, a tiling of the sky for each, and every block's evaluator."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.gridder.blocks import Block, Budget
from rascil_hvox.gridder.evaluators.direct import direct_blocks, direct_seconds
from rascil_hvox.gridder.meshes import Mesh, SinGrid
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import LONGEST_TRACK, Samples
from rascil_hvox.gridder.team import Team

from .caps import CapFamily
from .cells import IndexTooLargeError, PixelSample
from .cost import Chunk, Estimate, estimate, least_seconds
from .flat import FlatFamily
from .rectangles import RectangleFamily
from .shells import Shell
from .tiling import Family, Offer, Tiling

# All times here are of work on one core, estimated.
_NOT_WORTH_PLANNING = 1e-3  # A few times what it takes to price a tiling.
_SMALL_SNAPSHOT = 0.03  # Under this, one facet serves a flat array: a search would cost more than it finds.
_COPY_SECONDS = 15e-9  # For each track, to gather shells into arrays of their own.
_COPY_BYTES = 72
_OUTER_SHARES = (0.02, 0.35, 0.1, 0.002, 0.65, 2e-5, 0.85)  # Of the samples, beyond each cut; in the order tried.
_SECONDS_PER_CUT = 0.18  # Each growth of the work by four fifths beyond this pays for trying one more cut.
_PATIENCE = 2  # Finer tilings to try after the best.
_TASK_SECONDS = 5e-4  # Less is not worth handing to another thread.
_BALANCED_WORKERS = 4  # For more threads than this, a plan does no extra work to keep them all busy.


class Tuned(NamedTuple):
    """How a tiling serves a shell."""

    family: Family
    level: int
    tiling: Tiling
    offer: Offer
    estimate: Estimate
    most_samples: int  # in a chunk
    is_gridded: np.ndarray  # for each chunk of the sky; the others are summed directly


@dataclass(frozen=True)
class Choice:
    """A way to transform one shell."""

    seconds: float
    shell: Shell
    tuned: Tuned | None = None  # None for the direct sum


def _cheapest(*choices: Choice) -> Choice:
    return min(choices, key=attrgetter("seconds"))


def _seconds(choices: list[Choice]) -> float:
    return sum(choice.seconds for choice in choices)


def _idle_seconds(seconds: np.ndarray, workers: int) -> float:
    """What threads lose in waiting, when tasks start longest first, a round of `workers` at a time."""
    return float(np.sort(seconds)[::-1][::workers].sum() * workers - seconds.sum())


class AutoPlanner:
    """Unless it `may_divide` the samples, all its blocks have them as one chunk."""

    def __init__(
        self, samples: Samples, mesh: Mesh, pixels: Runs, budget: Budget, team: Team, may_divide: bool = True
    ) -> None:
        self.samples = samples
        self.mesh = mesh
        self.pixels = pixels
        self.budget = budget
        self._team = team
        self._may_divide = may_divide
        self._pixel_sample = PixelSample(mesh, pixels, budget, team)
        self._rectangles = None
        if isinstance(mesh, SinGrid) and pixels is mesh.visible:
            self._rectangles = RectangleFamily(mesh, budget)

    @cached_property
    def _point_families(self) -> list[Family]:
        flat = FlatFamily.if_flat(self.samples, self._pixel_sample, self._team)
        return [CapFamily(self._pixel_sample)] if flat is None else [flat, CapFamily(self._pixel_sample)]

    def blocks(self) -> list[Block]:
        return self.blocks_of(self.choices())

    def blocks_of(self, estimated: list[Choice]) -> list[Block]:
        choices = [self._confirmed(choice) for choice in estimated]
        seconds = _seconds(choices)
        chunks = self._team.map(lambda choice: choice.shell.pick(self.samples), choices)
        pairs = zip(choices, chunks, strict=True)
        return [block for choice, samples in pairs for block in self._build(choice, samples, seconds)]

    def choices(self) -> list[Choice]:
        """The cheapest split into shells. The longer the transform will take, the more splits are tried."""
        whole = Shell.of(self.samples, self._team)
        single = self.best(whole)
        end = len(whole.steps)
        tries = int(1.2 * math.log2(single.seconds / _SECONDS_PER_CUT + 1))
        cuts = sorted({whole.cut(share) for share in _OUTER_SHARES[:tries]} - {0, end})
        tracks = len(self.samples.uvw)
        if not (cuts and self._may_divide) or _COPY_BYTES * tracks > self.budget.plan_bytes:
            return [single]
        # For each cut, the cheapest shells for all the samples within it.
        within: dict[int, list[Choice]] = {0: []}
        level = 0
        for stop in [*cuts, end]:
            starts = sorted((start for start in within if (start, stop) != (0, end)), reverse=True)
            outermost = self.best(whole.part(starts[0], stop), first_level=level)
            level = outermost.tuned.level if outermost.tuned else level  # Longer baselines need tilings no coarser.
            within[stop] = [*within[starts[0]], outermost]
            for start in starts[1:]:
                shell = whole.part(start, stop)
                added = least_seconds(shell.size - outermost.shell.size, self.budget.dtype)
                if _seconds(within[start]) + outermost.seconds + added < _seconds(within[stop]):
                    outermost = self._thickened(outermost, shell)
                    within[stop] = min(within[stop], [*within[start], outermost], key=_seconds)
        split_seconds = _seconds(within[end]) + tracks * _COPY_SECONDS
        return within[end] if split_seconds < single.seconds else [single]

    def families(self) -> Iterator[Family]:
        if self._rectangles:
            yield self._rectangles
            grid = self._rectangles.grid
            if grid.l[0] ** 2 + grid.m[0] ** 2 < 1:  # Rectangles fail only at the horizon.
                return
        yield from self._point_families

    def _direct(self, shell: Shell) -> Choice:
        return Choice(seconds=float(direct_seconds(shell.size, self.pixels.size, self.budget.dtype)), shell=shell)

    def best(self, shell: Shell, first_level: int = 0) -> Choice:
        best = self._direct(shell)
        if best.seconds <= least_seconds(shell.size, self.budget.dtype) + _NOT_WORTH_PLANNING:
            return best
        for family in self.families():
            if isinstance(family, FlatFamily) and (whole := family.tiling(0)):
                best = _cheapest(best, self.price(shell, family, 0, whole))
                if best.seconds < _SMALL_SNAPSHOT:
                    break
            best = _cheapest(best, self._search(shell, family, best.seconds, first_level))
        return best

    def _search(self, shell: Shell, family: Family, to_beat: float, first_level: int) -> Choice:
        """From a level on, until finer ones stop paying."""
        best = Choice(seconds=math.inf, shell=shell)
        least = least_seconds(shell.size, self.budget.dtype)
        worse = 0
        level = first_level
        while level and family.tiling(level) is None:
            level -= 1
        while worse < _PATIENCE and min(to_beat, best.seconds) >= 2 * (level - first_level) * _NOT_WORTH_PLANNING:
            tiling = family.tiling(level)
            if tiling is None or len(tiling.sizes) * least > min(to_beat, best.seconds):
                break
            choice = self.price(shell, family, level, tiling)
            # Finer is not worse while chunks are still too wide for a facet, or until it makes more of them.
            if best.tuned and best.tuned.is_gridded.any() and len(tiling.sizes) > len(best.tuned.tiling.sizes):
                worse += 1
            is_far_off = level > 0 and choice.seconds < 0.8 * best.seconds
            level += 2 if is_far_off else 1
            if choice.seconds < best.seconds:
                best = choice
                worse = 0
        return best

    def _thickened(self, thinner: Choice, shell: Shell) -> Choice:
        """For a shell with the same longest baselines but more samples, which needs no finer tiling."""
        if thinner.tuned is None:
            return self.best(shell)
        family = thinner.tuned.family
        best = self._direct(shell)
        worse = 0
        for level in range(thinner.tuned.level, -1, -1):
            tiling = family.tiling(level)
            assert tiling
            choice = self.price(shell, family, level, tiling)
            worse = 0 if choice.seconds < best.seconds else worse + 1
            best = _cheapest(best, choice)
            if worse == _PATIENCE:
                break
        return best

    def _chunk(self, samples: int) -> Chunk:
        return Chunk(samples=samples, sections=self.samples.most_sections(samples))

    def price(self, shell: Shell, family: Family, level: int, tiling: Tiling) -> Choice:
        """The best use of one tiling. The samples are cut into parts only to fit memory."""
        budget = self.budget
        parts = ceil_div(shell.size, budget.most_samples) if self._may_divide else 1
        most = shell.size if parts == 1 else ceil_div(shell.size, parts) + LONGEST_TRACK
        direct = direct_seconds(shell.size, tiling.sizes, budget.dtype)
        best = Choice(seconds=math.inf, shell=shell)
        for offer in tiling.offers(shell):
            cost = estimate(offer.demand, self._chunk(most), budget)
            is_gridded = parts * cost.seconds < direct
            seconds = float(np.minimum(parts * cost.seconds, direct).sum()) + cost.memory_seconds(is_gridded)
            if not offer.demand.is_divisible:  # Only when it predicts, which is half of the time.
                alone = np.repeat(offer.demand.seconds[is_gridded], parts)
                seconds += _idle_seconds(alone, min(budget.workers, _BALANCED_WORKERS)) / 2
            if seconds < best.seconds:
                best = Choice(seconds, shell, Tuned(family, level, tiling, offer, cost, most, is_gridded))
        return best

    def _confirmed(self, choice: Choice) -> Choice:
        """Price a choice on its exact tiling, and go finer while that is far worse than was estimated."""
        best = self._direct(choice.shell)
        if choice.tuned is None:
            return best
        family = choice.tuned.family
        for level in range(choice.tuned.level, choice.tuned.level + 6):
            tiling = family.tiling(level)
            if tiling is None:
                break
            try:
                exact = tiling.exact()
            except IndexTooLargeError:
                if best.seconds > max(60 * self.budget.workers, 10 * choice.seconds):
                    raise ValueError(
                        f"max_memory={self.budget.nbytes} cannot hold a list of {self.pixels.size} pixels in scattered "
                        "order: raise it, or put neighbouring pixels next to one another"
                    ) from None
                break
            if exact is choice.tuned.tiling:
                return choice
            best = _cheapest(best, self.price(choice.shell, family, level, exact))
            if best.seconds < 2 * choice.seconds:
                break
        return best

    def _workers_for(self, seconds: float, all_seconds: float) -> int:
        """Threads for a block: enough that, on each, it is a small part of that thread's share of the whole plan."""
        available = self.budget.workers
        return max(min(available, math.ceil(3 * available * seconds / all_seconds), int(seconds / _TASK_SECONDS)), 1)

    def _build(self, choice: Choice, samples: Samples, all_seconds: float) -> Iterator[Block]:
        tuned = choice.tuned
        most = self.budget.most_samples if tuned is None else tuned.most_samples
        parts = samples.split(most) if self._may_divide else [samples]
        rest: Runs | None = self.pixels
        if tuned:
            # One recipe serves all the parts, so that a plan grows little with the data.
            chunk = Chunk(
                samples=max(part.size for part in parts),
                sections=max(len(part.tracks.sections) for part in parts),
            )
            firsts = []
            for number in np.flatnonzero(tuned.is_gridded).tolist():
                workers = self._workers_for(tuned.estimate.seconds[number], all_seconds)
                setup = tuned.estimate.setup(number, chunk, tuned.offer.w_min, workers)
                firsts.append(tuned.offer.block(number, parts[0], setup))
            yield from firsts
            for part in parts[1:]:
                yield from (replace(block, samples=part, span=range(part.size)) for block in firsts)
            others = [tuned.tiling.pixels(number) for number in np.flatnonzero(~tuned.is_gridded).tolist()]
            rest = Runs.join(others) if others else None
        if rest is not None:
            for part in parts:
                yield from direct_blocks(part, self.mesh, rest, self.budget)
