"""The cost model: for facets of given sizes, the cheapest kernels that meet epsilon and the memory budget."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel, shared
from rascil_hvox.compiled.loops import ceil_div, integer
from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.gridder.blocks import Budget, Cost, exchange_bytes
from rascil_hvox.gridder.evaluators.tuned import fft
from rascil_hvox.gridder.evaluators.tuned.facet import Recipe
from rascil_hvox.gridder.evaluators.tuned.kernels import MAX_SUPPORT, Kernel, design
from rascil_hvox.gridder.evaluators.tuned.layout import (
    CELLS_PER_SAMPLE,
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

# Of a facet, in pixels and in w planes. Arbitrary.
MAX_SIDE = 1 << 16
_MAX_PLANES = 1 << 16
_MOST_OVERSAMPLING = 4  # Along u and v. Arbitrary.
# Relative, on a transformed grid, before the grid corrections magnify it. Measured.
_ROUNDING: dict[type, float] = {np.float32: 1.5e-7, np.float64: 3.5e-16}
_BATCH = 8192  # Samples whose records stay in the second-level cache. Measured.
_FACETS_PER_SEARCH = 8  # Among more facets than this, only one in so many tries every pair of kernels. Arbitrary.
# Beyond these sizes a grid's arrays slow down. Arbitrary, but `NANOSECONDS` is fitted with them.
_HALF_CACHE_BYTES = 2.0**22
_STRIP_CACHE_BYTES = 2.0**19
_BYTE_SECONDS = 0.75e-9  # The price of memory: a few times what it takes the system to hand a byte over.
_WORKERS_BYTES = 32 << 20  # What a block's threads may take for themselves, beyond half of what they share. Arbitrary.
_SHARES_PER_WORKER = 4  # So that a thread which is slowed holds up the others little. Arbitrary.
_SHARING_OVERHEAD = 0.04  # The extra work that is allowed for such spare shares. Arbitrary.
_WORKERS_PER_CHEAP_SHARE = 10  # A thread's own share may cost this many times more. Arbitrary.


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


class ChunkSize(NamedTuple):
    """What matters to the cost of a chunk of samples."""

    samples: int
    sections: int


_UV, _W = range(2)


class _Prices(NamedTuple):
    """What is the same for every facet of a plan."""

    supports: np.ndarray  # (pair of kernels, _UV or _W)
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
    most_gain = max(epsilon / 3 / _ROUNDING[dtype], 8)  # Rounding may take a third of epsilon. Arbitrary.
    return [
        (uv, w)
        for uv in kernels
        for w in kernels
        if uv.support in SUPPORTS[lanes]
        and w.support in W_SUPPORTS[lanes]
        and uv.oversampling < _MOST_OVERSAMPLING
        and uv.rounding_gain**2 * w.rounding_gain <= most_gain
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
    strip_bytes = layout.planes * layout.plane_stride * NATIVE_BYTES / layout.lanes
    return Features(
        block=1.0,
        samples=float(load.samples),
        updates=updates,
        along_x=along_x,
        along_y=float(batches * layout.planes * layout.size_y),
        pixel_planes=float(batches * rows * (layout.planes + 2)) * (1 + 0.5 * (sheets - 1)),
        far_half=half * _outgrown(half * (2 * NATIVE_BYTES), _HALF_CACHE_BYTES),
        far_strip=min(updates, along_x * layout.window) * _outgrown(strip_bytes, _STRIP_CACHE_BYTES),
    )


@helper
def _fft_size(least: float, sizes: np.ndarray) -> int:
    """The first of the rising `sizes` that is at least this, or else the last."""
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
    oversampling = prices.oversampling[pair, _UV]
    w_support = prices.supports[pair, _W]
    size_x = _fft_size(max(demand.columns[facet] * oversampling, MAX_SUPPORT), prices.fft_sizes)
    size_y = prices.lanes * _fft_size(
        max(demand.rows[facet] * oversampling, MAX_SUPPORT) / prices.lanes, prices.fft_sizes
    )
    planes = int(min(demand.turns[facet] * prices.oversampling[pair, _W] + w_support, _MAX_PLANES))
    return make_layout(size_x, size_y, planes, prices.supports[pair, _UV], w_support, prices.lanes)


@helper
def _load(
    layout: Layout, filled: float, chunk: ChunkSize, prices: _Prices, row_workers: int, column_workers: int, shares: int
) -> Load:
    # A share's sums in one cell, one for each batch, must not be so many that their rounding adds up.
    fewest_shares = ceil_div(chunk.samples, prices.sum_limit * prices.batch)
    return Load(
        samples=chunk.samples,
        sections=chunk.sections,
        section_size=prices.section_size,
        batch=min(prices.batch, chunk.samples),
        strips=int(min(filled * layout.strips + 3, layout.strips)),  # With the strips that are reached only in part.
        shares=max(shares, fewest_shares),
        row_workers=row_workers,
        column_workers=column_workers,
    )


@helper
def _load_of_one_thread(layout: Layout, filled: float, chunk: ChunkSize, prices: _Prices) -> Load:
    return _load(layout, filled, chunk, prices, row_workers=1, column_workers=1, shares=1)


@helper
def _scratch_bytes(demand: Demand, facet: int, layout: Layout, load: Load, prices: _Prices) -> float:
    index = total_bytes(index_lengths(layout, load, int(demand.columns[facet])), prices.index_itemsizes)
    rows = total_bytes(row_lengths(layout, load), prices.row_itemsizes)
    columns = total_bytes(column_lengths(layout, int(demand.rows[facet]), demand.sheets), prices.column_itemsizes)
    exchange = exchange_bytes(load.samples, int(demand.pixels[facet]), prices.itemsize)
    return exchange + demand.scratch_bytes[facet] + index + max(rows * load.row_workers, columns * load.column_workers)


class _Quote(NamedTuple):
    """What one facet costs on one thread, with one pair of kernels."""

    price: float  # the seconds, and the price of the memory
    seconds: float
    nbytes: float
    pair: int


@helper
def _no_quote() -> _Quote:
    return _Quote(price=np.inf, seconds=np.inf, nbytes=0.0, pair=integer(0))


@helper
def _best_quote(
    demand: Demand, facet: int, first_pair: int, stop_pair: int, chunk: ChunkSize, prices: _Prices
) -> _Quote:
    """Among a range of the pairs of kernels. Its price is infinite if none fits."""
    best = _no_quote()
    for pair in range(first_pair, stop_pair):
        layout = _layout(demand, facet, pair, prices)
        if layout.planes >= _MAX_PLANES:
            continue
        load = _load_of_one_thread(layout, demand.filled[facet], chunk, prices)
        counts = features(layout, load, int(demand.rows[facet]), int(demand.columns[facet]), demand.sheets)
        seconds = demand.seconds[facet]
        for k in range(len(counts)):
            seconds += 1e-9 * counts[k] * prices.nanoseconds[k]
        if seconds >= best.price:
            continue
        nbytes = _scratch_bytes(demand, facet, layout, load, prices)
        price = seconds + _BYTE_SECONDS * nbytes
        if nbytes <= prices.scratch_bytes and price < best.price:
            best = _Quote(price=price, seconds=seconds, nbytes=nbytes, pair=pair)
    return best


@kernel
def _choose_kernels(
    demand: Demand, chunk: ChunkSize, prices: _Prices, seconds: np.ndarray, nbytes: np.ndarray, pairs: np.ndarray
) -> None:
    """Fill the last three arrays with each facet's best quote."""
    are_many = len(seconds) > _FACETS_PER_SEARCH
    for facet in range(len(seconds)):
        best = _no_quote()
        side = max(demand.rows[facet], demand.columns[facet])
        if side <= MAX_SIDE and demand.seconds[facet] < np.inf:
            # Neighbours are alike, so most take the kernels of the one before, unless those do not fit.
            if are_many and facet % _FACETS_PER_SEARCH > 0 and seconds[facet - 1] < np.inf:
                previous = pairs[facet - 1]
                best = _best_quote(demand, facet, previous, previous + 1, chunk, prices)
            if best.price == np.inf:
                best = _best_quote(demand, facet, integer(0), len(prices.supports), chunk, prices)
        seconds[facet] = best.seconds
        nbytes[facet] = best.nbytes
        pairs[facet] = best.pair


@helper
def _cheap_shares(layout: Layout, load: Load) -> int:
    """How many shares add only _SHARING_OVERHEAD to the work. Each transforms again the strips that it spills into."""
    samples_per_strip = layout.size_x * layout.planes / CELLS_PER_SAMPLE  # that take as long as its transform
    work_in_strips = load.strips + load.samples / samples_per_strip
    return int(_SHARING_OVERHEAD * work_in_strips / layout.spill)


@helper
def _shares_for(row_workers: int, cheap_shares: int) -> int:
    if row_workers == 1:
        return 1
    return max(row_workers, min(_SHARES_PER_WORKER * row_workers, cheap_shares))


@kernel
def _divide_work(
    demand: Demand, facet: int, pair: int, chunk: ChunkSize, prices: _Prices, workers: int
) -> tuple[Layout, Load, float]:
    """One facet's work among at most `workers` threads: as many as add little to its memory and to its transforms.

    Returns its layout, its load and its scratch bytes.
    """
    layout = _layout(demand, facet, pair, prices)
    filled = demand.filled[facet]
    alone = _load_of_one_thread(layout, filled, chunk, prices)
    bytes_alone = _scratch_bytes(demand, facet, layout, alone, prices)
    most_bytes = min(1.5 * bytes_alone + _WORKERS_BYTES, prices.scratch_bytes)
    cheap_shares = _cheap_shares(layout, alone)

    row_workers = min(workers, max(2, _WORKERS_PER_CHEAP_SHARE * cheap_shares))
    while row_workers > 1:
        shares = _shares_for(row_workers, cheap_shares)
        load = _load(layout, filled, chunk, prices, row_workers, column_workers=1, shares=shares)
        if _scratch_bytes(demand, facet, layout, load, prices) <= most_bytes:
            break
        row_workers -= 1
    shares = _shares_for(row_workers, cheap_shares)

    column_workers = workers
    while True:
        load = _load(layout, filled, chunk, prices, row_workers, column_workers, shares)
        nbytes = _scratch_bytes(demand, facet, layout, load, prices)
        if column_workers == 1 or nbytes <= most_bytes:
            return layout, load, nbytes
        column_workers -= 1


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
        return _BYTE_SECONDS * float(self.scratch_bytes.max(where=chosen, initial=0))

    def setup(self, facet: int, chunk: ChunkSize, w_min: float, workers: int) -> BlockSetup:
        budget = self.budget
        prices = _prices(budget)
        layout, load, nbytes = _divide_work(self.demand, facet, self.pairs[facet], chunk, prices, workers)
        uv, w = _kernel_pairs(budget.epsilon, budget.dtype)[self.pairs[facet]]
        recipe = Recipe(
            dtype=budget.dtype,
            uv_kernel=uv,
            w_kernel=w,
            layout=layout,
            load=load,
            w_min=w_min,
            sum_limit=prices.sum_limit,
        )
        # The pixels' coordinates along each axis, and those of a batch of points or the rows of a section.
        loose = 160 * (self.demand.rows[facet] + self.demand.columns[facet]) + 192 * budget.batch
        cost = Cost(seconds=float(self.seconds[facet]), scratch_bytes=math.ceil(nbytes), loose_bytes=int(loose))
        return BlockSetup(recipe=recipe, cost=cost, workers=workers)


def estimate(demand: Demand, chunk: ChunkSize, budget: Budget) -> Estimate:
    count = len(demand.rows)
    seconds = np.empty(count)
    nbytes = np.empty(count)
    pairs = np.empty(count, np.int64)
    _choose_kernels(demand, chunk, _prices(budget), seconds, nbytes, pairs)
    return Estimate(demand=demand, budget=budget, seconds=seconds, scratch_bytes=nbytes, pairs=pairs)


def least_seconds(samples: int, dtype: type) -> float:
    """Less than any facet takes."""
    return 1e-9 * (NANOSECONDS[dtype].block + 1.5 * samples * NANOSECONDS[dtype].samples)
