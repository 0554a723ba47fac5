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
from rascil_hvox.gridder.evaluators.tuned.resample import SUPPORTS
from rascil_hvox.gridder.meshes import Mesh, SinGrid
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import LONGEST_TRACK, Samples
from rascil_hvox.gridder.team import Team

from .caps import CapFamily
from .cells import IndexTooLargeError, PixelSample, point_seconds
from .cost import ChunkSize, Estimate, estimate, least_seconds
from .flat import FlatFamily
from .rectangles import RectangleFamily
from .shells import Shell
from .tiling import Family, Offer, Tiling

# All times here are of work on one core, estimated.
_NOT_WORTH_PLANNING = 1e-3  # A few times what it takes to price a tiling.
_SMALL_SNAPSHOT = 0.03  # Under this, one facet serves a flat array: a search would cost more than it finds.
_COPY_SECONDS = 15e-9  # For each track, to gather shells into arrays of their own.
_COPY_BYTES = 72  # Likewise.
# These steer the search. They are arbitrary, and change only how near it comes to the cheapest plan, and how soon.
_OUTER_SHARES = (0.02, 0.35, 0.1, 0.002, 0.65, 2e-5, 0.85)  # Of the samples, beyond each cut; in the order tried.
_SECONDS_PER_CUT = 0.18  # The work that pays for trying about one cut.
_CUTS_PER_DOUBLING = 1.2  # Of the work, beyond that.
_PATIENCE = 2  # Tilings to try after the best.
_LEVEL_SECONDS = 2 * _NOT_WORTH_PLANNING  # The work that pays for each further level of a search.
_STEEP_FALL = 0.8  # While a level costs less than this share of the best so far, the next is skipped.
_LEVELS_TO_CONFIRM = 6  # Exact tilings to try, from the estimated one on.
_NEAR_ESTIMATE = 2  # An exact tiling will do if it costs less than this many times the estimate.
# If pixels cannot be listed, they are summed directly unless that passes both of these. Arbitrary.
_BEARABLE_SECONDS = 60  # For each thread.
_BEARABLE_SLOWDOWN = 10
# For sharing work among threads. Arbitrary.
_TASK_SECONDS = 5e-4  # Less is not worth handing to another thread.
_TASKS_PER_WORKER = 3  # A thread's part of one block should be no more than a third of its part of the plan.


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
    """How to transform one shell, and what that costs."""

    seconds: float
    shell: Shell
    tuned: Tuned | None = None  # None for the direct sum


def _cheapest(*choices: Choice) -> Choice:
    return min(choices, key=attrgetter("seconds"))


def total_seconds(choices: list[Choice]) -> float:
    return sum(choice.seconds for choice in choices)


def _cuts(whole: Shell, seconds: float) -> list[int]:
    """The steps at which to try dividing the samples. The longer the transform will take, the more are tried."""
    count = int(_CUTS_PER_DOUBLING * math.log2(seconds / _SECONDS_PER_CUT + 1))
    cuts = {whole.cut(share) for share in _OUTER_SHARES[:count]}
    return sorted(cuts - {0, len(whole.steps)})


def _is_too_fine(tiling: Tiling, best: Choice) -> bool:
    """Whether a tiling that fails to beat `best` counts against going finer.

    It does not while chunks are still too wide for any facet, or until it makes more of them.
    """
    if best.tuned is None or not best.tuned.is_gridded.any():
        return False
    return len(tiling.sizes) > len(best.tuned.tiling.sizes)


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
        self.pixel_sample = PixelSample(mesh, pixels, budget, team)
        self._rectangles = None
        if isinstance(mesh, SinGrid) and pixels is mesh.visible:
            self._rectangles = RectangleFamily(mesh, budget)

    @cached_property
    def whole(self) -> Shell:
        return Shell.of(self.samples, self._team)

    @cached_property
    def _flat(self) -> FlatFamily | None:
        return FlatFamily.if_flat(self.samples, self.pixel_sample, self._team)

    @cached_property
    def _caps(self) -> CapFamily:
        return CapFamily(self.pixel_sample)

    def blocks(self) -> list[Block]:
        return self.blocks_of(self.choices())

    def blocks_of(self, estimated: list[Choice]) -> list[Block]:
        choices = [self._confirmed(choice) for choice in estimated]
        seconds = total_seconds(choices)
        chunks = self._team.map(lambda choice: choice.shell.pick(self.samples), choices)
        pairs = zip(choices, chunks, strict=True)
        return [block for choice, samples in pairs for block in self._build(choice, samples, seconds)]

    def choices(self) -> list[Choice]:
        """The cheapest split into shells, which may be one shell of all the samples."""
        if snapshot := self._small_snapshot():
            return [snapshot]
        whole = self.whole
        undivided = self.best(whole)
        cuts = _cuts(whole, undivided.seconds)
        tracks = len(self.samples.uvw)
        copies_fit = _COPY_BYTES * tracks <= self.budget.plan_bytes
        if not (cuts and self._may_divide and copies_fit):
            return [undivided]
        copy_seconds = tracks * _COPY_SECONDS
        divided = self._best_division(whole, cuts, to_beat=undivided.seconds - copy_seconds)
        return divided if divided and total_seconds(divided) + copy_seconds < undivided.seconds else [undivided]

    def _floor_seconds(self, shell: Shell) -> float:
        """Less than any choice for a shell takes: points must each be interpolated, or summed directly."""
        if self._rectangles:
            return 0.0
        interpolation = self.pixels.size * point_seconds(min(SUPPORTS), sheets=1, itemsize=self.budget.itemsize)
        return min(interpolation, self._direct(shell).seconds)

    def _best_division(self, whole: Shell, cuts: list[int], to_beat: float) -> list[Choice]:
        """Two or more shells that meet at some of the cuts, by dynamic programming from the shortest baselines out.

        There are none if it soon shows that they would cost more than `to_beat`.
        """
        end = len(whole.steps)
        within: dict[int, list[Choice]] = {0: []}  # For each cut, the cheapest shells for all the samples within it.
        most_within = to_beat - self._floor_seconds(whole.part(cuts[-1], end))
        if most_within < 0:
            return []
        level = 0
        for stop in [*cuts, end]:
            nearest, *further_in = sorted(within, reverse=True)
            if total_seconds(within[nearest]) > most_within:  # Later cuts hold more samples, so they cost more still.
                if stop < end:
                    continue
                nearest, *further_in = further_in
            if stop == end:
                if nearest == 0:
                    return []
                further_in.remove(0)  # That shell would be the whole.
            outermost = self.best(whole.part(nearest, stop), first_level=level)
            if outermost.tuned:
                level = outermost.tuned.level  # Longer baselines need tilings no coarser.
            best = [*within[nearest], outermost]
            for start in further_in:
                thicker = whole.part(start, stop)
                added = least_seconds(thicker.size - outermost.shell.size, self.budget.dtype)
                at_least = total_seconds(within[start]) + outermost.seconds + added
                if at_least < total_seconds(best):
                    outermost = self._search_coarser(thicker, thinner=outermost)
                    best = min(best, [*within[start], outermost], key=total_seconds)
            within[stop] = best
        return within[end]

    def families(self) -> Iterator[Family]:
        if self._rectangles:
            yield self._rectangles
            grid = self._rectangles.grid
            if grid.l[0] ** 2 + grid.m[0] ** 2 < 1:  # Rectangles fail only at the horizon.
                return
        if self._flat:
            yield self._flat
        yield self._caps

    def _direct(self, shell: Shell) -> Choice:
        return Choice(seconds=float(direct_seconds(shell.size, self.pixels.size, self.budget.dtype)), shell=shell)

    def _is_worth_planning(self, samples: int) -> bool:
        dtype = self.budget.dtype
        return bool(
            direct_seconds(samples, self.pixels.size, dtype) > least_seconds(samples, dtype) + _NOT_WORTH_PLANNING
        )

    def _small_snapshot(self) -> Choice | None:
        """One facet in a flat array's own plane, or the direct sum, if that is too soon done for a search to pay."""
        if self._rectangles or not self._is_worth_planning(self.samples.size) or self._flat is None:
            return None
        one_facet = self._flat.tiling(0)
        assert one_facet
        best = _cheapest(self._direct(self._flat.whole), self.price(self._flat.whole, self._flat, 0, one_facet))
        return best if best.seconds < _SMALL_SNAPSHOT else None

    def best(self, shell: Shell, first_level: int = 0) -> Choice:
        """The cheapest of the direct sum and every family's tilings."""
        best = self._direct(shell)
        if not self._is_worth_planning(shell.size):
            return best
        for family in self.families():
            if isinstance(family, FlatFamily) and (one_facet := family.tiling(0)):
                best = _cheapest(best, self.price(shell, family, 0, one_facet))
                if best.seconds < _SMALL_SNAPSHOT:
                    break
            best = _cheapest(best, self._search_finer(shell, family, first_level, to_beat=best.seconds))
        return best

    def _search_finer(self, shell: Shell, family: Family, first_level: int, to_beat: float) -> Choice:
        """From a level on, until finer ones stop paying."""
        best = Choice(seconds=math.inf, shell=shell)
        least_per_chunk = least_seconds(shell.size, self.budget.dtype)
        level = first_level
        while level and family.tiling(level) is None:  # `first_level` may have come from another family.
            level -= 1
        failures = 0
        while failures < _PATIENCE:
            at_stake = min(to_beat, best.seconds)
            if at_stake < (level - first_level) * _LEVEL_SECONDS:
                break
            tiling = family.tiling(level)
            if tiling is None or len(tiling.sizes) * least_per_chunk > at_stake:
                break
            choice = self.price(shell, family, level, tiling)
            falls_steeply = level > 0 and choice.seconds < _STEEP_FALL * best.seconds
            level += 2 if falls_steeply else 1
            if choice.seconds < best.seconds:
                best = choice
                failures = 0
            elif _is_too_fine(tiling, best):
                failures += 1
        return best

    def _search_coarser(self, shell: Shell, thinner: Choice) -> Choice:
        """For a shell with the same longest baselines as a thinner one but more samples: it needs no finer tiling."""
        if thinner.tuned is None:
            return self.best(shell)
        family = thinner.tuned.family
        best = self._direct(shell)
        failures = 0
        for level in range(thinner.tuned.level, -1, -1):
            tiling = family.tiling(level)
            assert tiling
            choice = self.price(shell, family, level, tiling)
            if choice.seconds < best.seconds:
                best = choice
                failures = 0
            else:
                failures += 1
            if failures == _PATIENCE:
                break
        return best

    def _chunk(self, samples: int) -> ChunkSize:
        return ChunkSize(samples=samples, sections=self.samples.most_sections(samples))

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
            if seconds < best.seconds:
                tuned = Tuned(
                    family=family,
                    level=level,
                    tiling=tiling,
                    offer=offer,
                    estimate=cost,
                    most_samples=most,
                    is_gridded=is_gridded,
                )
                best = Choice(seconds=seconds, shell=shell, tuned=tuned)
        return best

    def _confirmed(self, choice: Choice) -> Choice:
        """Price a choice on its exact tiling, and go finer while that is far worse than was estimated."""
        best = self._direct(choice.shell)
        if choice.tuned is None:
            return best
        family = choice.tuned.family
        for level in range(choice.tuned.level, choice.tuned.level + _LEVELS_TO_CONFIRM):
            tiling = family.tiling(level)
            if tiling is None:
                break
            try:
                exact = tiling.exact()
            except IndexTooLargeError:
                if best.seconds > max(_BEARABLE_SECONDS * self.budget.workers, _BEARABLE_SLOWDOWN * choice.seconds):
                    raise ValueError(
                        f"max_memory={self.budget.nbytes} cannot hold a list of {self.pixels.size} pixels in scattered "
                        "order: raise it, or put neighbouring pixels next to one another"
                    ) from None
                break
            if exact is choice.tuned.tiling:
                return choice
            best = _cheapest(best, self.price(choice.shell, family, level, exact))
            if best.seconds < _NEAR_ESTIMATE * choice.seconds:
                break
        return best

    def _workers_for(self, seconds: float, scratch_bytes: float, all_seconds: float) -> int:
        """Threads for a block: enough that, on each, it is a small part of that thread's share of the whole plan."""
        available = self.budget.workers
        to_balance = math.ceil(_TASKS_PER_WORKER * available * seconds / all_seconds)
        to_leave_none_idle = ceil_div(available, self.budget.blocks_at_once(scratch_bytes))
        worthwhile = int(seconds / _TASK_SECONDS)
        return max(min(available, max(to_balance, to_leave_none_idle), worthwhile), 1)

    def _gridded_blocks(self, tuned: Tuned, parts: list[Samples], all_seconds: float) -> list[Block]:
        # One recipe serves all the parts, so that a plan grows little with the data.
        chunk = ChunkSize(
            samples=max(part.size for part in parts),
            sections=max(len(part.tracks.sections) for part in parts),
        )
        of_first_part = []
        for number in np.flatnonzero(tuned.is_gridded).tolist():
            workers = self._workers_for(
                tuned.estimate.seconds[number], tuned.estimate.scratch_bytes[number], all_seconds
            )
            setup = tuned.estimate.setup(number, chunk, tuned.offer.w_min, workers)
            of_first_part.append(tuned.offer.block(number, parts[0], setup))
        copies = [replace(block, samples=part, span=range(part.size)) for part in parts[1:] for block in of_first_part]
        return of_first_part + copies

    def _direct_blocks(self, parts: list[Samples], pixels: Runs) -> list[Block]:
        return [block for part in parts for block in direct_blocks(part, self.mesh, pixels, self.budget)]

    def _build(self, choice: Choice, samples: Samples, all_seconds: float) -> list[Block]:
        tuned = choice.tuned
        most = self.budget.most_samples if tuned is None else tuned.most_samples
        parts = samples.split(most) if self._may_divide else [samples]
        if tuned is None:
            return self._direct_blocks(parts, self.pixels)
        blocks = self._gridded_blocks(tuned, parts, all_seconds)
        ungridded = [tuned.tiling.pixels(number) for number in np.flatnonzero(~tuned.is_gridded).tolist()]
        if ungridded:
            blocks += self._direct_blocks(parts, Runs.join(ungridded))
        return blocks
