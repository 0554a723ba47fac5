"""Fits the cost model's NANOSECONDS to this machine by timing facets of random shapes: python calibrate.py

The planner uses only the ratios, which carry over well between processors. Run it after changing a kernel.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarking.layouts import Layout
from benchmarking.timing import timed
from rascil_hvox import SinGrid
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.gridder import Team, UvwBand
from rascil_hvox.gridder.blocks import PADDING, Block, Budget
from rascil_hvox.gridder.planning.cost import ChunkSize, Features, estimate, features
from rascil_hvox.gridder.planning.grouping import group_samples
from rascil_hvox.gridder.planning.rectangles import RectangleFamily
from rascil_hvox.gridder.planning.shells import Shell

TRIALS = 100


class Trial(NamedTuple):
    counts: Features
    seconds: float


def time_block(block: Block) -> float:
    """The mean of both directions."""
    scratch = Scratch.of_size(block.cost.scratch_bytes)
    random = np.random.default_rng(0)
    vis, vis_out = random.random((2, 2 * block.samples.size + PADDING)).astype(block.dtype)
    image, image_out = random.random((2, block.pixels.size + PADDING)).astype(block.dtype)

    def both() -> None:
        for stage in block.invert(vis, scratch.rest(), image_out):
            for task in stage:
                task()
        for stage in block.predict(image, scratch.rest(), vis_out):
            for task in stage:
                task()

    both()
    return timed(both, 0.1).seconds / 2


def measure(epsilon: float, random: np.random.Generator, team: Team) -> Trial | None:
    uvw = Layout(None).baselines(1000, int(random.integers(1, 8)))
    uvw = uvw[:: int(10 ** random.uniform(0, 2))].copy()
    side = int(10 ** random.uniform(1.5, 3.2))
    grid = SinGrid((side, side), min(10 ** random.uniform(-0.8, 0.3) / 2000, 0.6 / side))
    sag = (side * grid.cell) ** 2 / 4
    uvw[:, 2] *= 10 ** random.uniform(-1.5, 1.5) / (sag * abs(uvw[:, 2]).max())
    budget = Budget(epsilon, workers=2, nbytes=4 << 30)
    samples = group_samples([UvwBand.plain(uvw)], grid, budget, team, compress=False)
    family = RectangleFamily(grid, budget)  # Its tilings do not keep it alive.
    tiling = family.tiling(0)
    assert tiling
    offer = tiling.offers(Shell.of(samples, team))[0]
    chunk = ChunkSize(samples.size, len(samples.tracks.sections))
    cost = estimate(offer.demand, chunk, budget)
    if not cost.seconds[0] < 0.4:
        return None
    setup = cost.setup(0, chunk, offer.w_min, workers=1)
    block = offer.block(0, samples, setup)
    # Two at once, because real runs share the caches and the memory.
    seconds = float(np.mean(team.map(time_block, [block, block])))
    return Trial(features(setup.recipe.layout, setup.recipe.load, side, side, 1), seconds)


def main() -> None:
    random = np.random.default_rng(0)
    for name, exponents in ("float32", (-5, -2)), ("float64", (-12, -6)):
        with Team(2) as team:
            measured = [measure(10 ** random.uniform(*exponents), random, team) for _ in range(TRIALS)]
        relative = np.array([np.divide(trial.counts, 1e9 * trial.seconds) for trial in measured if trial])
        nanoseconds, _ = nnls(relative, np.ones(len(relative)))
        spread = np.percentile(relative @ nanoseconds, [5, 95]).round(2)
        fields = ", ".join(f"{field}={value:.3g}" for field, value in zip(Features._fields, nanoseconds, strict=True))
        print(f"np.{name}: Features({fields}),  # model over measured: {spread}")


if __name__ == "__main__":
    main()
