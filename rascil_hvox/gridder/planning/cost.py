"""The cost model: for facets of given sizes, the cheapest kernels that meet epsilon and the memory budget."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel, shared
from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.gridder.blocks import Budget, Cost, exchange_bytes
from rascil_hvox.gridder.evaluators.tuned import fft
from rascil_hvox.gridder.evaluators.tuned.facet import Recipe
from rascil_hvox.gridder.evaluators.tuned.kernels import MAX_SUPPORT, Kernel, design
from rascil_hvox.gridder.evaluators.tuned.layout import (
    COLUMN_DTYPES,
    INDEX_DTYPES,
    ROW_DTYPES,
    SUPPORTS,
    W_SUPPORTS,
    Layout,
    Load,
    column_lengths,
    index_lengths,
    itemsizes,
    lanes_of,
    make_layout,
    mean_pieces,
    row_lengths,
    total_bytes,
)

MAX_SIDE = 1 << 16
_MAX_PLANES = 1 << 16
# Relative, on a transformed grid, before the grid corrections magnify it. Measured.
_ROUNDING: dict[type, float] = {np.float32: 1.5e-7, np.float64: 3.5e-16}
_BATCH = 8192  # Samples whose records stay in the second-level cache. Measured.
_FEW_FACETS = 8
_NUMBER_SECONDS = 3e-9  # The price of memory, for each real: a few times what it takes the system to hand it over.
_WORKERS_BYTES = 32 << 20  # What a block's threads may take for themselves, beyond half of what they share. Arbitrary.


class Features(NamedTuple):
    """What a facet's time is proportional to. Grids are counted in complex vectors."""

    block: float
    samples: float
    updates: float  # of a vector of the strip
    along_x: float  # points of FFTs
    along_y: float
    pixel_planes: float
    far_half: float  # vectors of the half-transformed grid, times how far that outgrows the caches
    far_strip: float  # likewise for the strip


# Nanoseconds for each, from benchmarks/calibrate.py. Only their ratios matter. A block's own cost is
# doubled, since it is Python, for which other threads must wait.
NANOSECONDS: dict[type, Features] = {
    np.float32: Features(
        block=4e5, samples=25, updates=1.7, along_x=19, along_y=6, pixel_planes=20, far_half=3.7, far_strip=1.5
    ),
    np.float64: Features(
        block=4e5, samples=64, updates=0.76, along_x=17, along_y=7.3, pixel_planes=17, far_half=1.7, far_strip=0.6
    ),
}


def kernel_tolerance(epsilon: float) -> float:
    """Each kernel's share, at its worst. Three spread a sample; those that interpolate stay clear of the corners."""
    return epsilon / 3.5


class Demand(NamedTuple):
    """What some facets must do; each array has a float for each facet."""

    rows: np.ndarray
    columns: np.ndarray
    turns: np.ndarray  # range of w times range of sag
    filled: np.ndarray  # the share of the grid's y axis that samples reach
    pixels: np.ndarray  # delivered, after any interpolation
    seconds: np.ndarray  # spent outside the facet; infinite where a facet cannot serve
    scratch_bytes: np.ndarray  # likewise
    sheets: int = 1
    is_divisible: bool = True  # whether a block's threads can share the seconds spent outside its facet


class Chunk(NamedTuple):
    """What matters to the cost of a chunk of samples."""

    samples: int
    sections: int


class _Prices(NamedTuple):
    """What is the same for every facet of a plan."""

    supports: np.ndarray  # (pair of kernels, uv or w)
    oversampling: np.ndarray  # likewise
    fft_sizes: np.ndarray
    nanoseconds: Features
    lanes: int
    itemsize: int
    index_itemsizes: tuple[int, ...]
    row_itemsizes: tuple[int, ...]
    column_itemsizes: tuple[int, ...]
    scratch_bytes: int
    section_size: int
    batch: int
    sum_limit: int


@lru_cache(maxsize=32)
def _kernel_pairs(epsilon: float, dtype: type) -> list[tuple[Kernel, Kernel]]:
    """(uv, w) kernels whose rounding errors stay within epsilon in a facet's corner."""
    kernels: list[Kernel] = []
    for support in range(1, MAX_SUPPORT + 1):
        found = design(support, kernel_tolerance(epsilon))
        if found and (not kernels or found.oversampling < kernels[-1].oversampling):
            kernels.append(found)
    lanes = lanes_of(dtype)
    limit = max(epsilon / 3 / _ROUNDING[dtype], 8)
    return [
        (uv, w)
        for uv in kernels
        for w in kernels
        if uv.support in SUPPORTS[lanes]
        and w.support in W_SUPPORTS[lanes]
        and uv.oversampling < 4
        and uv.rounding_gain**2 * w.rounding_gain <= limit
    ]


def plain_sum_limit(budget: Budget) -> int:
    """How many equal terms can be summed in the working precision before rounding, at its worst, nears epsilon."""
    return int(min(max(budget.epsilon / np.finfo(budget.dtype).eps, 128), 1 << 16))


@lru_cache(maxsize=8)
def _prices(budget: Budget) -> _Prices:
    pairs = _kernel_pairs(budget.epsilon, budget.dtype)
    return _Prices(
        supports=np.array([[uv.support, w.support] for uv, w in pairs]),
        oversampling=np.array([[uv.oversampling, w.oversampling] for uv, w in pairs]),
        fft_sizes=fft.SIZES,
        nanoseconds=Features(*map(float, NANOSECONDS[budget.dtype])),
        lanes=lanes_of(budget.dtype),
        itemsize=budget.itemsize,
        index_itemsizes=itemsizes(INDEX_DTYPES, budget.dtype),
        row_itemsizes=itemsizes(ROW_DTYPES, budget.dtype),
        column_itemsizes=itemsizes(COLUMN_DTYPES, budget.dtype),
        scratch_bytes=budget.scratch_bytes,
        section_size=budget.section_size,
        batch=min(_BATCH, budget.section_size // 4),
        sum_limit=plain_sum_limit(budget),
    )


@shared
def _outgrown(nbytes: float, cache: float) -> float:
    """By how many doublings, up to four."""
    return min(math.log2(max(nbytes / cache, 1.0)), 4.0)


@shared
def features(layout: Layout, load: Load, rows: int, columns: int, sheets: int) -> Features:
    updates = load.samples * layout.support * layout.w_support * mean_pieces(layout.support, layout.lanes)
    batches = ceil_div(columns, layout.lanes)
    slots = load.strips + layout.spill
    along_x = float(slots * layout.planes * layout.size_x)
    half = float(batches * layout.planes * slots * layout.lanes)
    strip_bytes = layout.planes * layout.plane_stride * 64 / layout.lanes
    return Features(
        block=1.0,
        samples=float(load.samples),
        updates=updates,
        along_x=along_x,
        along_y=float(batches * layout.planes * layout.size_y),
        pixel_planes=float(batches * rows * (layout.planes + 2)) * (1 + 0.5 * (sheets - 1)),
        far_half=half * _outgrown(half * 128, 2.0**22),
        far_strip=min(updates, along_x * layout.window) * _outgrown(strip_bytes, 2.0**19),
    )


@helper
def _fft_size(least: float, sizes: np.ndarray) -> int:
    low = 0
    high = len(sizes) - 1
    while low < high:
        middle = (low + high) // 2
        if sizes[middle] < least:
            low = middle + 1
        else:
            high = middle
    return sizes[low]


@helper
def _layout(demand: Demand, facet: int, pair: int, prices: _Prices) -> Layout:
    oversampling = prices.oversampling[pair, 0]
    w_support = prices.supports[pair, 1]
    size_x = _fft_size(max(demand.columns[facet] * oversampling, MAX_SUPPORT), prices.fft_sizes)
    size_y = prices.lanes * _fft_size(
        max(demand.rows[facet] * oversampling, MAX_SUPPORT) / prices.lanes, prices.fft_sizes
    )
    planes = int(min(demand.turns[facet] * prices.oversampling[pair, 1] + w_support, _MAX_PLANES))
    return make_layout(size_x, size_y, planes, prices.supports[pair, 0], w_support, prices.lanes)


@helper
def _load(layout: Layout, filled: float, chunk: Chunk, prices: _Prices, rows: int, columns: int, shares: int) -> Load:
    """`rows` and `columns` are how many threads work on each."""
    strips = int(min(filled * layout.strips + 3, layout.strips))
    # A share's sums in one cell, one for each batch, must not be so many that their rounding adds up.
    shares = max(shares, ceil_div(chunk.samples, prices.sum_limit * prices.batch))
    batch = min(prices.batch, chunk.samples)
    return Load(chunk.samples, chunk.sections, prices.section_size, batch, strips, shares, rows, columns)


@helper
def _scratch_bytes(demand: Demand, facet: int, layout: Layout, load: Load, prices: _Prices) -> float:
    index = total_bytes(index_lengths(layout, load, int(demand.columns[facet])), prices.index_itemsizes)
    rows = total_bytes(row_lengths(layout, load), prices.row_itemsizes)
    columns = total_bytes(column_lengths(layout, int(demand.rows[facet]), demand.sheets), prices.column_itemsizes)
    exchange = exchange_bytes(load.samples, int(demand.pixels[facet]), prices.itemsize)
    return exchange + demand.scratch_bytes[facet] + index + max(rows * load.row_workers, columns * load.column_workers)


@kernel
def _cheapest(
    demand: Demand, chunk: Chunk, prices: _Prices, seconds: np.ndarray, nbytes: np.ndarray, pairs: np.ndarray
) -> None:
    """For each facet, on one thread."""
    for facet in range(len(seconds)):
        seconds[facet] = np.inf
        nbytes[facet] = pairs[facet] = 0
        if not (max(demand.rows[facet], demand.columns[facet]) <= MAX_SIDE and demand.seconds[facet] < np.inf):
            continue
        least = np.inf
        # Among many facets, most take the kernels of the one before, unless those do not fit.
        follows = len(seconds) > _FEW_FACETS and facet % _FEW_FACETS > 0 and seconds[facet - 1] < np.inf
        for attempt in range(-1 if follows else 0, len(prices.supports)):
            if attempt == 0 and least < np.inf:
                break
            pair = pairs[facet - 1] if attempt < 0 else attempt
            layout = _layout(demand, facet, pair, prices)
            if layout.planes >= _MAX_PLANES:
                continue
            load = _load(layout, demand.filled[facet], chunk, prices, 1, 1, 1)
            counts = features(layout, load, int(demand.rows[facet]), int(demand.columns[facet]), demand.sheets)
            time = demand.seconds[facet]
            for k in range(len(counts)):
                time += 1e-9 * counts[k] * prices.nanoseconds[k]
            if time >= least:
                continue
            memory = _scratch_bytes(demand, facet, layout, load, prices)
            price = time + _NUMBER_SECONDS * memory / prices.itemsize
            if memory <= prices.scratch_bytes and price < least:
                least = price
                seconds[facet] = time
                nbytes[facet] = memory
                pairs[facet] = pair


@kernel
def _divided(
    demand: Demand, facet: int, pair: int, chunk: Chunk, prices: _Prices, workers: int
) -> tuple[Layout, Load, float]:
    """One facet's work among at most `workers` threads: as many as add little to its memory and to its transforms."""
    layout = _layout(demand, facet, pair, prices)
    filled = demand.filled[facet]
    load = _load(layout, filled, chunk, prices, 1, 1, 1)
    alone = _scratch_bytes(demand, facet, layout, load, prices)
    limit = min(1.5 * alone + _WORKERS_BYTES, prices.scratch_bytes)
    # Each share transforms a strip more. Measured in samples, the strips cost this; 4% more is allowed.
    strip_cost = layout.size_x * layout.planes / 2
    affordable = int(0.04 * (load.strips + chunk.samples / strip_cost) / layout.spill)
    rows = columns = workers
    while True:
        shares = max(rows, min(4 * rows, affordable)) if rows > 1 else 1
        load = _load(layout, filled, chunk, prices, rows, 1, shares)
        if rows == 1 or (
            rows <= max(2, 10 * affordable) and _scratch_bytes(demand, facet, layout, load, prices) <= limit
        ):
            break
        rows -= 1
    while True:
        load = _load(layout, filled, chunk, prices, rows, columns, shares)
        nbytes = _scratch_bytes(demand, facet, layout, load, prices)
        if columns == 1 or nbytes <= limit:
            return layout, load, nbytes
        columns -= 1


class BlockSetup(NamedTuple):
    """All that the cost model settles for a block."""

    recipe: Recipe
    cost: Cost
    workers: int


@dataclass(frozen=True)
class Estimate:
    """The best choice for each facet of a Demand. `seconds` is infinite where nothing fits."""

    demand: Demand
    budget: Budget
    seconds: np.ndarray
    scratch_bytes: np.ndarray
    pairs: np.ndarray  # which kernels

    def memory_seconds(self, chosen: np.ndarray) -> float:
        """The price of the memory that some of the facets need. They take turns in it."""
        return _NUMBER_SECONDS * float(self.scratch_bytes.max(where=chosen, initial=0)) / self.budget.itemsize

    def setup(self, facet: int, chunk: Chunk, w_min: float, workers: int) -> BlockSetup:
        budget = self.budget
        prices = _prices(budget)
        layout, load, nbytes = _divided(self.demand, facet, self.pairs[facet], chunk, prices, workers)
        uv, w = _kernel_pairs(budget.epsilon, budget.dtype)[self.pairs[facet]]
        recipe = Recipe(budget.dtype, uv, w, layout, load, w_min=w_min, sum_limit=prices.sum_limit)
        # The pixels' coordinates along each axis, and those of a batch of points or the rows of a section.
        loose = 160 * (self.demand.rows[facet] + self.demand.columns[facet]) + 192 * budget.batch
        cost = Cost(seconds=float(self.seconds[facet]), scratch_bytes=math.ceil(nbytes), loose_bytes=int(loose))
        return BlockSetup(recipe=recipe, cost=cost, workers=workers)


def estimate(demand: Demand, chunk: Chunk, budget: Budget) -> Estimate:
    count = len(demand.rows)
    seconds = np.empty(count)
    nbytes = np.empty(count)
    pairs = np.empty(count, np.int64)
    _cheapest(demand, chunk, _prices(budget), seconds, nbytes, pairs)
    return Estimate(demand=demand, budget=budget, seconds=seconds, scratch_bytes=nbytes, pairs=pairs)


def least_seconds(samples: int, dtype: type) -> float:
    """Less than any facet takes."""
    return 1e-9 * (NANOSECONDS[dtype].block + 1.5 * samples * NANOSECONDS[dtype].samples)
