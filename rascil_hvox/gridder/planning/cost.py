"""The cost model: for facets of given sizes, the cheapest kernels that meet epsilon and the memory budget."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.gridder.blocks import Budget, exchange_bytes
from rascil_hvox.gridder.evaluators.tuned import fft
from rascil_hvox.gridder.evaluators.tuned.facet import Recipe
from rascil_hvox.gridder.evaluators.tuned.kernels import MAX_WIDTH, Kernel, design
from rascil_hvox.gridder.evaluators.tuned.layout import WIDTHS, Layout, lanes_of, make_layout, working_arrays

MAX_SIDE = 1 << 16
_MAX_PLANES = 1 << 16
_ROUNDING: dict[type, float] = {
    np.float32: 1.5e-7,
    np.float64: 3.5e-16,
}  # Relative, on a transformed grid, before the tapers magnify it.

# Nanoseconds per unit of each of `features`, from benchmarks/calibrate.py. Only their ratios matter.
FEATURE_NS: dict[type, np.ndarray] = {
    np.float32: np.array([8e4, 14, 0.24, 4.7, 17, 3.7, 9.8, 2.0, 0.54]),
    np.float64: np.array([8e4, 35, 0.37, 0.9, 16.7, 10, 4.8, 1.0, 0.42]),
}


def kernel_tolerance(epsilon: float) -> float:
    """Each kernel's share, at its worst. Three spread a sample; the two that interpolate stay clear of the corners."""
    return epsilon / 3.5


class Demand(NamedTuple):
    """What some facets must do; each field has a value per facet."""

    rows: np.ndarray
    columns: np.ndarray
    turns: np.ndarray  # range of w times range of sag
    filled: np.ndarray  # the share of the grid's y axis that samples reach
    pixels: np.ndarray  # delivered, after any interpolation
    seconds: np.ndarray  # spent outside the facet; infinite where a facet cannot serve
    scratch_bytes: np.ndarray  # likewise


@lru_cache(maxsize=32)
def _kernel_pairs(epsilon: float, dtype: type) -> tuple[list[tuple[Kernel, Kernel]], np.ndarray]:
    """(uv, w) kernels whose rounding errors stay within epsilon in a facet's corner, and their widths and sigmas."""
    kernels: list[Kernel] = []
    for width in range(1, MAX_WIDTH + 1):
        kernel = design(width, kernel_tolerance(epsilon))
        if kernel and (not kernels or kernel.sigma < kernels[-1].sigma):
            kernels.append(kernel)
    limit = max(epsilon / 3 / _ROUNDING[dtype], 8)
    pairs = [
        (uv, w)
        for uv in kernels
        for w in kernels
        if uv.width in WIDTHS[lanes_of(dtype)] and uv.sigma < 4 and uv.gain**2 * w.gain <= limit
    ]
    return pairs, np.array([[uv.width, w.width, uv.sigma, w.sigma] for uv, w in pairs]).T


def features(layout: Layout, rows: Any, columns: Any, filled: Any, samples: int) -> list[Any]:
    """What a facet's time is proportional to. Grids are counted in complex vectors."""
    updates = samples * layout.width * layout.depth * layout.pieces
    strips = np.minimum(layout.strips, filled * layout.strips + 2)
    batches = -(-columns // layout.lanes)
    along_x, along_y = strips * layout.planes * layout.size_x, batches * layout.planes * layout.size_y
    half = batches * layout.planes * strips * layout.lanes
    # A strip beyond 1 MB leaves the second-level cache, and a half-transformed grid beyond 8 MB the third.
    far_strip = np.clip(np.log2(layout.planes * layout.plane * 64 / layout.lanes / 2**19), 0, 4)
    far_half = np.clip(np.log2(half * 128 / 2**22), 0, 4)
    return [
        1,
        samples,
        updates,
        samples * layout.depth,
        along_x,
        along_y,
        batches * rows * (layout.planes + 2),
        half * far_half,
        np.minimum(updates, along_x * layout.window) * far_strip,
    ]


@dataclass(frozen=True)
class Estimate:
    """The best choice for each facet of a Demand. `seconds` is infinite where nothing fits."""

    budget: Budget
    seconds: np.ndarray
    scratch_bytes: np.ndarray
    loose_bytes: np.ndarray
    pair: np.ndarray  # which kernels
    sizes: np.ndarray  # x, y and planes

    def of(self, facet: int) -> tuple[float, int, int]:
        """Seconds, scratch bytes and loose bytes."""
        return float(self.seconds[facet]), int(self.scratch_bytes[facet]), int(self.loose_bytes[facet])

    def recipe(self, facet: int, w_min: float) -> Recipe:
        dtype, (size_x, size_y, planes) = self.budget.dtype, self.sizes[facet].tolist()
        uv, w = _kernel_pairs(self.budget.epsilon, dtype)[0][self.pair[facet]]
        return Recipe(
            dtype,
            uv,
            w,
            make_layout(size_x, size_y, planes, uv.width, w.width, lanes_of(dtype)),
            w_min,
            crowd_limit(self.budget),
        )


def crowd_limit(budget: Budget) -> int:
    """How many equal terms can be summed in the working precision before rounding, at its worst, nears epsilon."""
    return int(np.clip(budget.epsilon / np.finfo(budget.dtype).eps, 128, 1 << 16))


def _cheapest(demand: Demand, samples: int, budget: Budget) -> tuple[np.ndarray, ...]:
    """The fields of an Estimate, from arrays over (facet, pair of kernels)."""
    dtype, lanes = budget.dtype, lanes_of(budget.dtype)
    width, depth, sigma, sigma_w = _kernel_pairs(budget.epsilon, dtype)[1]
    rows, columns = (np.minimum(side, MAX_SIDE).astype(np.int64)[:, None] for side in demand[:2])
    size_x = fft.SIZES[np.searchsorted(fft.SIZES, np.maximum(columns * sigma, MAX_WIDTH))]
    size_y = lanes * fft.SIZES[np.searchsorted(fft.SIZES, np.maximum(rows * sigma, MAX_WIDTH) / lanes)]
    planes = np.minimum(demand.turns[:, None] * sigma_w + depth, _MAX_PLANES).astype(np.int64)
    layouts = make_layout(size_x, size_y, planes, width.astype(np.int64), depth.astype(np.int64), lanes)

    exchange = exchange_bytes(samples, demand.pixels, dtype)
    scratch = (exchange + demand.scratch_bytes)[:, None]
    for size, kind in working_arrays(layouts, rows, columns, samples).values():
        scratch = scratch + (size * np.dtype(dtype if kind == "real" else kind).itemsize + NATIVE_BYTES)
    loose = 2 * exchange + 160 * (rows + columns)[:, 0] + 192 * budget.batch

    counts = features(layouts, rows, columns, demand.filled[:, None], samples)
    seconds: Any = sum(1e-9 * ns * count for ns, count in zip(FEATURE_NS[dtype], counts, strict=True))
    seconds = np.where((scratch <= budget.scratch_bytes) & (planes < _MAX_PLANES), seconds, np.inf)
    best = np.arange(len(seconds)), seconds.argmin(axis=1)
    possible = (loose <= budget.loose_bytes) & (np.maximum(demand.rows, demand.columns) <= MAX_SIDE)
    sizes = np.column_stack([size_x[best], size_y[best], planes[best]])
    return np.where(possible, seconds[best] + demand.seconds, np.inf), scratch[best], loose, best[1], sizes


def estimate(demand: Demand, samples: int, budget: Budget) -> Estimate:
    step = int(np.clip(budget.nbytes >> 17, 4, 256))  # Planning has to keep within the budget too.
    batches = (Demand(*(field[at : at + step] for field in demand)) for at in range(0, len(demand.rows), step))
    return Estimate(
        budget, *map(np.concatenate, zip(*(_cheapest(batch, samples, budget) for batch in batches), strict=True))
    )


def least_seconds(samples: int, dtype: type) -> float:
    """Less than any facet takes."""
    return 1e-9 * float(FEATURE_NS[dtype][0] + 2.5 * samples * FEATURE_NS[dtype][1])
