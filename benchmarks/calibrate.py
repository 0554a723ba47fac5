"""Fits the cost model's FEATURE_NS to this machine by timing facets of random shapes: python calibrate.py

The planner uses only the ratios, which carry over well between processors. Run it after changing a kernel.
"""

import numpy as np
from scipy.optimize import nnls

from benchmarking.contest import timed
from benchmarking.layouts import Layout
from rascil_hvox import SinGrid
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.gridder.blocks import PADDING, Budget, Samples
from rascil_hvox.gridder.evaluators.tuned.facet import FacetBlock
from rascil_hvox.gridder.executor import ordered_map
from rascil_hvox.gridder.planning.cost import estimate, features
from rascil_hvox.gridder.planning.rectangles import RectangleFamily
from rascil_hvox.gridder.planning.shells import Shell


def time_block(block: FacetBlock) -> float:
    """The mean of both directions."""
    scratch, random = Scratch(block.scratch_bytes), np.random.default_rng(0)
    sizes = 2 * block.samples.size, block.pixels.size
    arrays: list[np.ndarray] = [random.random(size + PADDING).astype(block.dtype) for size in sizes * 2]
    vis, image, vis_out, image_out = arrays

    def both() -> None:
        scratch.reset()
        block.invert(vis, scratch, image_out)
        scratch.reset()
        block.predict(image, scratch, vis_out)

    both()
    return timed(both, 0.15)[0] / 2


def measure(epsilon: float, random: np.random.Generator) -> tuple[list[float], float] | None:
    uvw = Layout(None).baselines(1000, int(random.integers(1, 8)))
    uvw = uvw[:: int(10 ** random.uniform(0, 2))].copy()
    side = int(10 ** random.uniform(1.5, 3.2))
    grid = SinGrid((side, side), min(10 ** random.uniform(-0.8, 0.3) / 2000, 0.6 / side))
    tiling, samples = RectangleFamily(grid).tiling(0), Samples.whole(uvw)
    assert tiling
    uvw[:, 2] *= 10 ** random.uniform(-1.5, 1.5) / (2 * tiling.half_sags[0] * abs(uvw[:, 2]).max())
    shell = Shell.of(samples)
    (demand,) = tiling.demands(shell)
    cost = estimate(demand, samples.size, Budget(epsilon, 2, 4 << 30))
    if not cost.seconds[0] < 0.5:
        return None
    (block,) = tiling.blocks(np.array([0]), shell, 0, cost, [samples])
    assert isinstance(block, FacetBlock)
    # Two at once, because real runs share the caches and the memory.
    seconds = float(np.mean(list(ordered_map(time_block, [block, block], 2))))
    return features(block.recipe.layout, side, side, demand.filled[0], samples.size), seconds


def main() -> None:
    random = np.random.default_rng(0)
    for name, exponents in ("float32", (-5, -2)), ("float64", (-12, -6)):
        runs = [run for _ in range(120) if (run := measure(10 ** random.uniform(*exponents), random))]
        relative = np.array([np.divide(counts, 1e9 * seconds) for counts, seconds in runs])
        nanoseconds = nnls(relative, np.ones(len(runs)))[0]
        spread = np.percentile(relative @ nanoseconds, [5, 95])
        print(
            f"np.{name}: np.array([{', '.join(f'{ns:.3g}' for ns in nanoseconds)}]),  # model / "
            f"measured: {spread.round(2)}"
        )


if __name__ == "__main__":
    main()
