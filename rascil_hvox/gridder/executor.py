"""Runs a plan on one image plane: it makes the samples' values, runs the blocks, and sums their results."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.progress import Progress

from .blocks import PADDING, Block
from .evaluators.tuned.resample import Resampler
from .exchange import Energy, Exchange
from .plan import Plan, Wave
from .runs import Runs
from .samples import Samples
from .team import IN_TURN, Job, Stage, Stages, Team, even_ranges

_TASK_VALUES = 1 << 17  # Fewer are not worth handing to another thread. Arbitrary.
_SAFE_NORM = 2.0**20  # Within this factor of 1, values need no scaling to stay clear of float32's limits. Arbitrary.
# Derived from float64's range: scales to try in turn, of which the last two serve values whose squares it cannot hold;
# the least sum of squares that has lost no digits; and the greatest scale.
_TRIAL_EXPONENTS = (0, -600, 600)
_LEAST_ENERGY = 1e-290
_GREATEST_EXPONENT = 1000
_GLANCE = 1024  # Values to look at first, since most arrays show at once that they are not all zero. Arbitrary.


class BandValues(NamedTuple):
    """One image plane's values in one band, as (row, channel). None stands for ones."""

    vis: np.ndarray | None
    weight: np.ndarray | None


class NotFiniteError(ValueError):
    pass


class Survey(NamedTuple):
    """What some input holds."""

    scale: float  # a power of two that brings the norm near 1, so that float32 neither overflows nor underflows
    norm: float  # after scaling
    nonzero: int


def survey(measure: Callable[[float], Energy]) -> Survey:
    """`measure(scale)` sums over the input, multiplied by `scale`."""
    for exponent in _TRIAL_EXPONENTS:
        energy = measure(2.0**exponent)
        nonzero = int(energy.nonzero)
        if energy.squares == 0 and not nonzero:
            return Survey(scale=1.0, norm=0.0, nonzero=0)
        if not _LEAST_ENERGY < energy.squares < math.inf:
            continue
        norm = math.sqrt(energy.squares)
        if exponent == 0 and 1 / _SAFE_NORM < norm < _SAFE_NORM:
            return Survey(scale=1.0, norm=norm, nonzero=nonzero)
        _, exponent_of_norm = math.frexp(norm)
        best = min(max(exponent - exponent_of_norm, -_GREATEST_EXPONENT), _GREATEST_EXPONENT)
        return Survey(scale=2.0**best, norm=norm * 2.0 ** (best - exponent), nonzero=nonzero)
    raise NotFiniteError


def _summed(energies: Sequence[Energy]) -> Energy:
    return Energy(
        squares=sum(energy.squares for energy in energies),
        nonzero=sum(energy.nonzero for energy in energies),
        squared_weights=sum(energy.squared_weights for energy in energies),
    )


def _is_zero(values: np.ndarray) -> bool:
    return not (values[:_GLANCE].any() or values.any())


def _parts(count: int, threads: int) -> list[range]:
    return even_ranges(count, min(threads, count // _TASK_VALUES))


def measure_pixels(image: np.ndarray, pixels: Runs, team: Team, scale: float) -> Energy:
    parts = even_ranges(pixels.size, pixels.size // (4 * _TASK_VALUES))

    def measure(part: range) -> Energy:
        squares, nonzero = pixels.section(part.start, part.stop).survey(image, scale)
        return Energy(squares=squares, nonzero=nonzero)

    return _summed(team.map(measure, parts))


def _taking(pixels: Runs, image: np.ndarray, scale: float, values: np.ndarray, workers: int) -> Stage:
    """Fill `values` with some pixels of an image times `scale`, and their padding with zeros."""
    values[pixels.size :] = 0

    def take(part: range) -> None:
        pixels.section(part.start, part.stop).take(image, scale, values[part.start :])

    return [partial(take, part) for part in _parts(pixels.size, workers)]


def _adding(pixels: Runs, values: np.ndarray, scale: float, image: np.ndarray, workers: int) -> Stage:
    """The reverse of `_taking`."""

    def add(part: range) -> None:
        pixels.section(part.start, part.stop).add(values[part.start :], 1 / scale, image)

    return [partial(add, part) for part in _parts(pixels.size, workers)]


def _to_points(resampler: Resampler, grid: np.ndarray, scale: float, image: np.ndarray, scratch: Scratch) -> Stages:
    """Add a stand-in's image to the points'. The work is done on values that are multiplied by `scale`."""
    on_grid = scratch.empty(len(grid) + PADDING, resampler.dtype)
    at_points = scratch.empty(resampler.pixels.size + PADDING, resampler.dtype)
    yield _taking(Runs.whole(len(grid)), grid, scale, on_grid, resampler.workers)
    yield from resampler.read_points(on_grid, at_points)
    yield _adding(resampler.pixels, at_points, scale, image, resampler.workers)


def _to_grid(resampler: Resampler, image: np.ndarray, scale: float, grid: np.ndarray, scratch: Scratch) -> Stages:
    """The adjoint of `_to_points`."""
    on_grid = scratch.empty(len(grid) + PADDING, resampler.dtype)
    at_points = scratch.empty(resampler.pixels.size + PADDING, resampler.dtype)
    yield _taking(resampler.pixels, image, scale, at_points, resampler.workers)
    yield from resampler.add_points(at_points, on_grid, spare=scratch.rest())
    yield _adding(Runs.whole(len(grid)), on_grid, scale, grid, resampler.workers)


def _invert_stages(block: Block, values: np.ndarray, scale: float, image: np.ndarray, scratch: Scratch) -> Stages:
    """Add a block's image to the whole. `values` are its chunk's, which were multiplied by `scale`."""
    vis = values[2 * block.span.start :]
    given = vis[: 2 * len(block.span)]
    if _is_zero(given):
        return
    result = scratch.empty(block.pixels.size + PADDING, block.dtype)
    yield from block.invert(vis, scratch, result)
    yield IN_TURN
    yield _adding(block.pixels, result, scale, image, block.workers)


def _predict_stages(
    block: Block, image: np.ndarray, scale: float, values: np.ndarray, is_alone: bool, scratch: Scratch
) -> Stages:
    """Add a block's visibilities, multiplied by `scale`, to its chunk's `values`; `is_alone` if no other block does."""
    pixels = scratch.empty(block.pixels.size + PADDING, block.dtype)
    yield _taking(block.pixels, image, scale, pixels, block.workers)
    if _is_zero(pixels):
        return
    sums = values[2 * block.span.start :]
    if is_alone:
        yield from block.predict(pixels, scratch, sums)
        return
    result = scratch.empty(2 * len(block.span) + PADDING, block.dtype)
    yield from block.predict(pixels, scratch, result)
    yield IN_TURN

    def add(part: range) -> None:
        sums[part.start : part.stop] += result[part.start : part.stop]

    yield [partial(add, part) for part in _parts(2 * len(block.span), block.workers)]


class Execution:
    """One image plane's run of a plan.

    Each direction returns its result's norm over the norm that terms of random phase would give. That is near 1, unless
    the result nearly cancels.
    """

    def __init__(self, plan: Plan, team: Team, progress: Progress | None) -> None:
        self._plan = plan
        self._team = team
        self._progress = progress
        self._seconds_done = 0.0

    def _run(self, jobs: list[Job]) -> None:
        def report(seconds: float) -> None:
            if self._progress:
                self._progress(min((self._seconds_done + seconds) / self._plan.seconds, 1.0))

        threads = 0 if self._plan.stand_in else sum(block.workers for block in self._plan.blocks)
        self._team.run(jobs, self._plan.arena_bytes, report, most=threads)
        self._seconds_done += sum(job.seconds for job in jobs)
        slack = 1e-9 * self._plan.seconds  # So that rounding cannot keep the last report short of 1.
        is_finished = self._seconds_done > self._plan.seconds - slack
        report(slack if is_finished else 0)

    def _resample(self, stages: Callable[..., Stages], source: np.ndarray, scale: float, target: np.ndarray) -> None:
        assert self._plan.stand_in
        _, resampler, cost = self._plan.stand_in
        self._run([Job(partial(stages, resampler, source, scale, target), cost.scratch_bytes, cost.seconds)])

    def _each_section(self, values: dict[Samples, np.ndarray], function: Callable[[Exchange], Energy]) -> Energy:
        numbered = [(chunk, number) for chunk in values for number in range(len(chunk.tracks.sections))]

        def run(part: range) -> Energy:
            sections = (Exchange(chunk, number, values[chunk]) for chunk, number in numbered[part.start : part.stop])
            return _summed([function(section) for section in sections])

        count = sum(len(group.rows) * len(group.channels) for chunk in values for group in chunk.groups)
        return _summed(self._team.map(run, even_ranges(len(numbered), count // _TASK_VALUES)))

    def _values(self, wave: Wave) -> dict[Samples, np.ndarray]:
        return {chunk: np.zeros(2 * chunk.size + PADDING, self._plan.budget.dtype) for chunk in wave.chunks}

    def _invert_wave(self, wave: Wave, bands: Sequence[BandValues], image: np.ndarray) -> Survey:
        values = self._values(wave)

        def gather(scale: float) -> Energy:
            return self._each_section(values, lambda section: section.gather(*bands[section.group.band], scale))

        found = survey(gather)
        if found.scale != 1:
            gather(found.scale)
        jobs = []
        for block in wave.blocks:
            stages = partial(_invert_stages, block, values[block.samples], found.scale, image)
            # Blocks of the same samples have no pixel in common.
            peers = block.samples if len(block.span) == block.samples.size else None
            jobs.append(Job(stages, nbytes=block.cost.scratch_bytes, seconds=block.cost.seconds, peers=peers))
        self._run(jobs)
        return found

    def invert(self, bands: Sequence[BandValues], image: np.ndarray, visible: Runs) -> float:
        """Add to a flat image."""
        stand_in = self._plan.stand_in
        gridded = np.zeros(stand_in.grid.visible.size) if stand_in else image
        surveys = [self._invert_wave(wave, bands, gridded) for wave in self._plan.waves]
        surveys = [found for found in surveys if found.nonzero]
        scale = min((found.scale for found in surveys), default=1.0)
        if stand_in:
            self._resample(_to_points, gridded, scale, image)
        if not surveys:
            return math.inf
        given = sum((found.norm * (scale / found.scale)) ** 2 for found in surveys)
        made = measure_pixels(image, visible, self._team, scale).squares
        return math.sqrt(made / (given * visible.size / 2))  # An image keeps only the real part of each term.

    def _predict_wave(self, wave: Wave, image: np.ndarray, scale: float, bands: Sequence[BandValues]) -> Energy:
        values = self._values(wave)
        blocks_of_chunk = Counter(block.samples for block in wave.blocks)
        jobs = []
        for block in wave.blocks:
            is_alone = blocks_of_chunk[block.samples] == 1
            stages = partial(_predict_stages, block, image, scale, values[block.samples], is_alone)
            jobs.append(Job(stages, nbytes=block.cost.scratch_bytes, seconds=block.cost.seconds))
        self._run(jobs)

        def scatter(section: Exchange) -> Energy:
            vis, weight = bands[section.group.band]
            assert vis is not None
            return section.scatter(vis, weight, scale)

        return self._each_section(values, scatter)

    def predict(self, image: np.ndarray, found: Survey, bands: Sequence[BandValues]) -> float:
        """Write the visibilities of a flat image."""
        gridded = image
        if self._plan.stand_in:
            gridded = np.zeros(self._plan.stand_in.grid.visible.size)
            self._resample(_to_grid, image, found.scale, gridded)
        made = _summed([self._predict_wave(wave, gridded, found.scale, bands) for wave in self._plan.waves])
        if not 0 < made.squared_weights < math.inf:
            return math.inf
        return math.sqrt(made.squares / made.squared_weights) / found.norm
