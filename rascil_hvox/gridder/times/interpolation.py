"""Moves values between the rows of some arcs and their nodes, by Lagrange's polynomials L[row, node].

Complex arrays are seen as pairs of reals.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import ceil_div, four_rows, store_pairs, unsigned
from rascil_hvox.compiled.scratch import aligned
from rascil_hvox.compiled.simd import (
    cast,
    fma,
    following,
    if_less,
    item,
    lanes,
    load,
    load_some_pairs,
    make_complex,
    prefetch,
    store,
    zeros,
)
from rascil_hvox.gridder.exchange import Energy, ValueRows
from rascil_hvox.gridder.runs import as_reals, read_only

from .arcs import MOST_NODES, MOST_ROWS, PITCH, Arcs, chebyshev_angles, node_clocks

_SLAB = 32  # Channels that are moved at once, so that an arc's values stay in the cache. Arbitrary.
_WIDEST = 3 * _SLAB  # Reals in a row of a slab: the values, and then the weights.
_AHEAD = 8  # Rows. Those of one baseline lie far apart, so the processor does not foresee them. Arbitrary.
_LEAST_WEIGHT = 0.5  # In roundings of the rms weight of an arc's rows.
_PRODUCT_LANES = 16
_DOUBLES = np.zeros(1)  # Only its dtype is used, to choose a kind of vector.


class _Tables(NamedTuple):
    """Row n of each is for n nodes."""

    clocks: np.ndarray
    factors: np.ndarray  # 1 over the product of twice a node's distances to the others


class _Slabs(NamedTuple):
    """Scratch memory."""

    products: np.ndarray  # float64
    lagrange: np.ndarray  # (node, PITCH)
    of_rows: np.ndarray
    of_nodes: np.ndarray
    line: np.ndarray


class Squares(NamedTuple):
    """Sums of the squared magnitudes of weighted values."""

    of_rows: float
    of_nodes: float


@cache
def _tables() -> _Tables:
    counts = np.maximum(np.arange(MOST_NODES + 1), 1)[:, None]
    return _Tables(node_clocks(), factors=(-1) ** np.arange(MOST_NODES) * np.sin(chebyshev_angles()) / counts)


def _slabs(dtype: np.dtype) -> _Slabs:
    nodes = MOST_NODES + 3  # Products come four rows at a time.
    sizes = nodes * PITCH, PITCH * _WIDEST, nodes * _WIDEST, _WIDEST
    arrays = [aligned(size, dtype.type) for size in sizes]
    for array in arrays:
        array.fill(0)
    return _Slabs(aligned(MOST_NODES * _PRODUCT_LANES + MOST_ROWS + _PRODUCT_LANES, np.float64), *arrays)


@helper
def _fill_lagrange(clock: np.ndarray, first: int, count: int, nodes: int, tables: _Tables, slabs: _Slabs) -> None:
    """Each is the product over the nodes before, times that over the nodes after."""
    products = slabs.products
    like = zeros(products, 2)
    clocks = MOST_NODES * _PRODUCT_LANES
    for k in range(count):
        products[unsigned(clocks + k)] = 2 * item(clock, first + k)
    store(products, clocks + count, like)
    for at in range(0, count, _PRODUCT_LANES):
        twice = load(products, clocks + at, like)
        before = after = like + 1
        for node in range(nodes):
            store(products, node * _PRODUCT_LANES, before * item(tables.factors, nodes * MOST_NODES + node))
            before = before * (twice - 2 * item(tables.clocks, nodes * MOST_NODES + node))
        for node in range(nodes - 1, -1, -1):
            value = load(products, node * _PRODUCT_LANES, like) * after
            store(slabs.lagrange, node * PITCH + at, cast(value, slabs.lagrange))
            after = after * (twice - 2 * item(tables.clocks, nodes * MOST_NODES + node))


@helper
def _multiply(
    left: np.ndarray,
    row_step: int,
    term_step: int,
    rows: int,
    terms: int,
    right: np.ndarray,
    out: np.ndarray,
    width: int,
) -> None:
    """A matrix product; see `four_rows`. The rows of `right` and `out` are `width` apart."""
    for at in range(0, width, lanes(zeros(out, 1))):
        for row in range(0, rows, 4):
            first, second, third, fourth = four_rows(left, row * row_step, row_step, term_step, right, at, width, terms)
            store(out, row * width + at, first)
            store(out, (row + 1) * width + at, second)
            store(out, (row + 2) * width + at, third)
            store(out, (row + 3) * width + at, fourth)


@helper
def _whole_vectors(count: int, array: np.ndarray) -> int:
    size = lanes(zeros(array, 1))
    return ceil_div(count, size) * size


@helper
def _fetch(array: ValueRows, row: int, first: int, count: int) -> None:
    """Some of a row, and the start of the next, which is usually the next baseline's."""
    start = array.step * row + first
    for at in range(start, start + count + 16, 16):
        prefetch(array.values, at)


@helper
def _squares(slab: np.ndarray, rows: int, width: int, split: int, used: int, line: np.ndarray) -> tuple[float, float]:
    """The sums of the squares in the columns before `split`, and in those from there to `used`."""
    like = zeros(slab, 1)
    for at in range(0, used, lanes(like)):
        summed = like
        for row in range(rows):
            vector = load(slab, row * width + at, like)
            summed = fma(vector, vector, summed)
        store(line, at, summed)
    before = after = 0.0
    for k in range(used):
        before += item(line, k) if k < split else 0
        after += 0 if k < split else item(line, k)
    return before, after


@helper
def _weigh_row(
    values: np.ndarray, start: int, weight: np.ndarray, weights: int, channels: int, slab: np.ndarray, at: int
) -> None:
    """A weight of 0 hides even a NaN."""
    k = 0
    like = zeros(_DOUBLES, 1)
    while k + lanes(like) <= channels:
        factor = cast(load(weight, weights + k, like), slab)
        nothing = cast(like, slab)
        size = if_less(factor, 0, 0 - factor, factor)
        re, im = load_some_pairs(values, start + 2 * k, like)
        re = if_less(nothing, size, cast(re, slab) * factor, factor)
        im = if_less(nothing, size, cast(im, slab) * factor, factor)
        store_pairs(slab, at + 2 * k, make_complex(re, im))
        k += lanes(like)
    while k < channels:
        one = item(weight, weights + k)
        slab[unsigned(at + 2 * k)] = item(values, start + 2 * k) * one if one != 0 else one
        slab[unsigned(at + 2 * k + 1)] = item(values, start + 2 * k + 1) * one if one != 0 else one
        k = following(k)


@helper
def _copy(source: np.ndarray, start: int, count: int, target: np.ndarray, at: int) -> None:
    """Between flat arrays of either precision."""
    k = 0
    like = zeros(_DOUBLES, 1)
    while k + lanes(like) <= count:
        store(target, at + k, cast(load(source, start + k, like), target))
        k += lanes(like)
    while k < count:
        target[unsigned(at + k)] = item(source, start + k)
        k = following(k)


@helper
def _divide_row(slab: np.ndarray, at: int, channels: int, least: float, tiny: float) -> None:
    """From weighted values to values. A weight that has cancelled, under a value that has not, becomes `least`.

    One that is still under `tiny`, as far out on a taper, has no inverse, and its node is dropped.
    """
    k = 0
    while k < channels:
        re = item(slab, at + 2 * k)
        im = item(slab, at + 2 * k + 1)
        weight = item(slab, at + 2 * channels + k)
        if re != 0 or im != 0:
            weight = least if abs(weight) < least else weight
            is_lost = abs(weight) < tiny
            inverse = 0.0 if is_lost else 1 / np.float64(weight)
            slab[unsigned(at + 2 * k)] = re * inverse
            slab[unsigned(at + 2 * k + 1)] = im * inverse
            slab[unsigned(at + 2 * channels + k)] = 0.0 if is_lost else weight
        k = following(k)


@kernel
def _to_nodes(
    vis: ValueRows,
    weight: ValueRows,
    all_channels: int,
    arcs: Arcs,
    tables: _Tables,
    slabs: _Slabs,
    least_weight: float,
    tiny: float,
    node_vis: np.ndarray,
    node_weight: np.ndarray,
) -> tuple[float, float]:
    """`node_weight` is empty if it is not wanted."""
    has_weights = len(node_weight) > 0
    row_energy = node_energy = 0.0
    first = node = 0
    for arc in range(len(arcs.sizes)):
        count, nodes = arcs.sizes[arc, 0], arcs.sizes[arc, 1]
        is_plain = nodes == count
        if not is_plain:
            _fill_lagrange(arcs.clock, first, count, nodes, tables, slabs)
        result = slabs.of_rows if is_plain else slabs.of_nodes
        for channel in range(0, all_channels, _SLAB):
            channels = min(_SLAB, all_channels - channel)
            used = (2 + has_weights) * channels
            width = _whole_vectors(used, result)
            for k in range(count):
                ahead = item(arcs.rows, min(first + k + _AHEAD, len(arcs.rows) - 1))
                _fetch(vis, ahead, 2 * channel, 2 * channels)
                _fetch(weight, ahead, channel, channels)
                row = item(arcs.rows, first + k)
                values = vis.step * row + 2 * channel
                weights = weight.step * row + channel
                _weigh_row(vis.values, values, weight.values, weights, channels, slabs.of_rows, k * width)
                if has_weights:
                    _copy(weight.values, weights, channels, slabs.of_rows, k * width + 2 * channels)
            if not is_plain:
                _multiply(slabs.lagrange, PITCH, 1, nodes, count, slabs.of_rows, result, width)
            energy, squared_weights = _squares(slabs.of_rows, count, width, 2 * channels, used, slabs.line)
            row_energy += energy
            node_energy += _squares(result, nodes, width, 2 * channels, 2 * channels, slabs.line)[0]
            least = 0.0 if is_plain else least_weight * np.sqrt(squared_weights / (count * channels))
            for k in range(nodes):
                place = (node + k) * all_channels + channel
                if has_weights:
                    _divide_row(result, k * width, channels, least, tiny)
                    _copy(result, k * width + 2 * channels, channels, node_weight, place)
                _copy(result, k * width, 2 * channels, node_vis, 2 * place)
        first += count
        node += nodes
    return row_energy, node_energy


@kernel
def _to_rows(
    node_vis: np.ndarray,
    all_channels: int,
    arcs: Arcs,
    tables: _Tables,
    slabs: _Slabs,
    vis: ValueRows,
    weight: ValueRows,
) -> tuple[float, float]:
    slab = slabs.of_rows
    energy = squared_weights = 0.0
    first = node = 0
    for arc in range(len(arcs.sizes)):
        count, nodes = arcs.sizes[arc, 0], arcs.sizes[arc, 1]
        is_plain = nodes == count
        if not is_plain:
            _fill_lagrange(arcs.clock, first, count, nodes, tables, slabs)
        source = slab if is_plain else slabs.of_nodes
        for channel in range(0, all_channels, _SLAB):
            channels = min(_SLAB, all_channels - channel)
            width = _whole_vectors(2 * channels, slab)
            for k in range(nodes):
                _copy(node_vis, 2 * ((node + k) * all_channels + channel), 2 * channels, source, k * width)
            if not is_plain:
                _multiply(slabs.lagrange, 1, PITCH, count, nodes, source, slab, width)
            for k in range(count):
                ahead = item(arcs.rows, min(first + k + _AHEAD, len(arcs.rows) - 1))
                _fetch(vis, ahead, 2 * channel, 2 * channels)
                row = item(arcs.rows, first + k)
                if weight.step:
                    weights = row * all_channels + channel
                    _weigh_row(slab, k * width, weight.values, weights, channels, slab, k * width)
                    for j in range(channels):
                        squared_weights += np.float64(item(weight.values, weights + j)) ** 2
                _copy(slab, k * width, 2 * channels, vis.values, 2 * (row * all_channels + channel))
            energy += _squares(slab, count, width, 2 * channels, 2 * channels, slabs.line)[0]
        first += count
        node += nodes
    return energy, squared_weights if weight.step else float(first * all_channels)


def _rows_of(array: np.ndarray | None, channels: int, dtype: np.dtype) -> ValueRows:
    """Of a (row, channel) array. None stands for ones of `dtype`, which is chosen so that few kernels are compiled."""
    values = as_reals(np.ones((1, channels), dtype) if array is None else array)
    return ValueRows(read_only(values.reshape(-1)), first=0, step=0 if array is None else values.shape[1])


def to_nodes(
    arcs: Arcs, vis: np.ndarray | None, weight: np.ndarray | None, node_vis: np.ndarray, node_weight: np.ndarray | None
) -> Squares:
    """node_vis = L.T (weight vis). With `node_weight`, which gets L.T weight, it is divided by that.

    The arrays are (row or node, channel), and None stands for ones.
    """
    channels = node_vis.shape[1]
    real = node_vis.real.dtype
    given = next((array.real.dtype for array in (vis, weight) if array is not None), real)
    of_rows, of_nodes = _to_nodes(
        vis=_rows_of(vis, channels, np.result_type(given, np.complex64)),
        weight=_rows_of(weight, channels, given),
        all_channels=channels,
        arcs=arcs,
        tables=_tables(),
        slabs=_slabs(real),
        least_weight=_LEAST_WEIGHT * float(np.finfo(real).eps),
        tiny=float(np.finfo(real).tiny),
        node_vis=as_reals(node_vis).reshape(-1),
        node_weight=np.zeros(0, real) if node_weight is None else node_weight.reshape(-1),
    )
    return Squares(of_rows=of_rows, of_nodes=of_nodes)


def to_rows(arcs: Arcs, node_vis: np.ndarray, vis: np.ndarray, weight: np.ndarray | None) -> Energy:
    """vis = weight (L node_vis), in the arcs' rows."""
    channels = vis.shape[1]
    squares, squared_weights = _to_rows(
        node_vis=as_reals(node_vis).reshape(-1),
        all_channels=channels,
        arcs=arcs,
        tables=_tables(),
        slabs=_slabs(node_vis.real.dtype),
        vis=ValueRows(as_reals(vis).reshape(-1), first=0, step=2 * channels),
        weight=_rows_of(weight, channels, vis.real.dtype),
    )
    return Energy(squares=squares, squared_weights=squared_weights)
