"""Cuts a baseline's rows into arcs, and finds how many nodes can stand for each.

A row's *clock*, from -1 to 1, is how far it lies along its arc's chord. So no times are needed, and they may be uneven.
The arc's *path* is a polynomial in the clock, which every row must lie on, to the tolerance. The fringe of any pixel
is then a smooth function of the clock, and is interpolated from n Chebyshev points on the path. If the path's Chebyshev
coefficient j turns the phase by at most A[j], Bernstein's theorem bounds the error, for every y > 0, by

    4 exp(sum over j of A[j] sinh(j y) - n y) / (1 - exp(-y)).

Rows that fit no path, or that would need nearly as many nodes, are left as they are.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import ceil_div, unsigned
from rascil_hvox.compiled.simd import Vec, fma, if_less, item, lanes, load, store, total, zeros
from rascil_hvox.gridder.meshes import Bounds, greatest_delay

from .baselines import FEWEST_TIMES, ROW, BaselineRows

MOST_ROWS = 512  # In an arc. Arbitrary.
MOST_NODES = 96  # Arbitrary.
PITCH = MOST_ROWS + 16  # Of arrays with an item for each row of an arc, and a vector to spare.
# An arc's swing is half the phase that the worst pixel's fringe turns through. It needs that many nodes, and some more.
_MOST_SWING = 40.0  # A longer arc would save few nodes, and every row's work grows with their number. Arbitrary.
_WIDEST_GAP = 8.0  # The swing of one step, beyond which a new arc is cheaper. Arbitrary.
_MOST_SHARE = 0.8  # Of an arc's rows, that its nodes may number. Arbitrary.
_MOST_DEGREE = 14  # Of a path. Arbitrary.
_MOST_HALVINGS = 3  # Of an arc that fits no path. Arbitrary.
_TERMS = _MOST_DEGREE + 2
# Where `work` holds, for each row: u, v and w, less the path so far; the clock; and two orthogonal polynomials.
_U, _V, _W, _CLOCK, _LATEST, _EARLIER = (k * PITCH for k in range(6))


class Tolerances(NamedTuple):
    """Each is a relative error of a fringe."""

    path: float  # from a row's distance to its path
    series: float  # from the interpolation along it


class Arcs(NamedTuple):
    """Of some baselines."""

    rows: np.ndarray  # arc by arc
    clock: np.ndarray  # of each of those
    sizes: np.ndarray  # (arc, 2): its rows and its nodes. If those are equal, the rows are their own nodes.
    node_uvw: np.ndarray
    node_rows: np.ndarray  # for each node, a row of its arc


class _Workspace(NamedTuple):
    work: np.ndarray
    polynomials: np.ndarray  # (degree, term): the Chebyshev coefficients of the orthogonal polynomials
    path: np.ndarray  # (term, 3): likewise of the path
    waiting: np.ndarray  # (piece, 2): where each of a stack of pieces ends, and how often it has been halved


@cache
def chebyshev_angles() -> np.ndarray:
    """Row n starts with the angles whose cosines are the clocks of n nodes."""
    counts = np.maximum(np.arange(MOST_NODES + 1), 1)
    return np.pi * (np.arange(MOST_NODES) + 0.5) / counts[:, None]


@cache
def node_clocks() -> np.ndarray:
    return np.cos(chebyshev_angles())


@cache
def _growth(tolerance: float) -> np.ndarray:
    """A row for each of some y. Its product with (1, A[1], A[2], ...) is the n that meets the tolerance."""
    y = np.geomspace(0.4, 14, 18)[:, None]
    table = np.sinh(np.arange(_TERMS) * y)
    table[:, :1] = np.log(4 / tolerance / -np.expm1(-y))
    return table / y


@helper
def _magnitude(x: Vec) -> Vec:
    return if_less(x, 0, 0 - x, x)


@helper
def _lay_out(uvw: np.ndarray, rows: np.ndarray, first: int, count: int, work: np.ndarray) -> None:
    """Fill `work` for an arc, with uvw measured from its first row, and zeros to the end of the last vector."""
    start = 3 * rows[first]
    end = 3 * rows[first + count - 1]
    low = high = 0.0
    for k in range(count):
        at = 3 * item(rows, first + k)
        along = 0.0
        for axis in range(3):
            offset = item(uvw, at + axis) - item(uvw, start + axis)
            work[unsigned(axis * PITCH + k)] = offset
            along += offset * (item(uvw, end + axis) - item(uvw, start + axis))
        work[unsigned(_CLOCK + k)] = along
        low = min(low, along)
        high = max(high, along)
    like = zeros(work, 1)
    scale = 2 / (high - low) if high - low > 1e-200 else 0.0
    for at in range(0, count, lanes(like)):
        store(work, _CLOCK + at, (load(work, _CLOCK + at, like) - (low + high) / 2) * scale)
        store(work, _LATEST + at, like + 1)
        store(work, _EARLIER + at, like)
    for array in (_U, _V, _W, _CLOCK, _LATEST):
        store(work, array + count, like)


@helper
def _fit_path(count: int, reach: Bounds, tolerance: float, space: _Workspace) -> int:
    """By least squares on Forsythe's orthogonal polynomials. Returns the least degree that fits, or -1."""
    work, polynomials, path, _ = space
    like = zeros(work, 1)
    for term in range(_TERMS):
        polynomials[0, term] = term == 0
        path[term, 0] = path[term, 1] = path[term, 2] = 0
    last_norm = last_error = error_before = np.inf
    for degree in range(_MOST_DEGREE + 1):
        squares = moments = u = v = w = like
        for at in range(0, count, lanes(like)):
            latest = load(work, _LATEST + at, like)
            squares = fma(latest, latest, squares)
            moments = fma(latest * latest, load(work, _CLOCK + at, like), moments)
            u = fma(latest, load(work, _U + at, like), u)
            v = fma(latest, load(work, _V + at, like), v)
            w = fma(latest, load(work, _W + at, like), w)
        norm = total(squares)
        if not norm > 1e-12:  # The rows have no more distinct clocks.
            return -1
        shares = total(u) / norm, total(v) / norm, total(w) / norm
        centre = total(moments) / norm
        back = norm / last_norm

        errors = strays = like
        for at in range(0, count, lanes(like)):
            latest = load(work, _LATEST + at, like)
            u = fma(latest, -shares[0], load(work, _U + at, like))
            v = fma(latest, -shares[1], load(work, _V + at, like))
            w = fma(latest, -shares[2], load(work, _W + at, like))
            store(work, _U + at, u)
            store(work, _V + at, v)
            store(work, _W + at, w)
            error = _magnitude(u) * reach.l + _magnitude(v) * reach.m + _magnitude(w) * reach.depth
            errors = errors + error
            strays = strays + if_less(error, tolerance, 0, 1)
            following = (load(work, _CLOCK + at, like) - centre) * latest * 2 - load(work, _EARLIER + at, like) * back
            store(work, _EARLIER + at, latest)
            store(work, _LATEST + at, following)
        for term in range(degree + 1):
            for axis in range(3):
                path[term, axis] += shares[axis] * polynomials[degree, term]
        if total(strays) == 0:
            return degree
        if degree > 3 and not total(errors) < error_before / 2:  # What is left is rounding, or a jump.
            return -1
        error_before = last_error
        last_error = total(errors)
        last_norm = norm

        # The same recurrence, on the coefficients: 2 x T(j) = T(j + 1) + T(|j - 1|).
        for term in range(_TERMS):
            earlier = polynomials[max(degree - 1, 0), term]
            polynomials[degree + 1, term] = -2 * centre * polynomials[degree, term] - back * earlier
        for term in range(degree + 1):
            polynomials[degree + 1, term + 1] += polynomials[degree, term]
            polynomials[degree + 1, abs(term - 1)] += polynomials[degree, term]
    return -1


@helper
def _node_count(degree: int, reach: Bounds, growth: np.ndarray, space: _Workspace) -> int:
    work, _, path, _ = space
    for term in range(1, degree + 1):
        work[term] = greatest_delay(path[term, 0], path[term, 1], path[term, 2], reach)
    least = MOST_NODES + 1.0
    for row in range(len(growth)):
        needed = growth[row, 0]
        for term in range(1, degree + 1):
            needed += growth[row, term] * work[term]
        least = needed if needed < least else least
    return int(np.ceil(least))


@helper
def _point_on_path(path: np.ndarray, degree: int, axis: int, clock: float) -> float:
    """By Clenshaw's recurrence."""
    latest = earlier = 0.0
    for term in range(degree, 0, -1):
        latest, earlier = path[term, axis] + 2 * clock * latest - earlier, latest
    return path[0, axis] + clock * latest - earlier


@helper
def _end_of_run(uvw: np.ndarray, rows: np.ndarray, first: int, stop: int, reach: Bounds) -> tuple[int, float]:
    """Where the first gap is, and the swing up to it."""
    swing = 0.0
    for k in range(first + 1, stop):
        at = 3 * item(rows, k)
        before = 3 * item(rows, k - 1)
        u = item(uvw, at) - item(uvw, before)
        v = item(uvw, at + 1) - item(uvw, before + 1)
        w = item(uvw, at + 2) - item(uvw, before + 2)
        step = greatest_delay(u, v, w, reach) / 2
        if not step < _WIDEST_GAP:
            return k, swing
        swing += step
    return stop, swing


@kernel
def _cut(
    uvw: np.ndarray,
    is_wanted: np.ndarray,
    baselines: BaselineRows,
    reach: Bounds,
    tolerance: float,
    growth: np.ndarray,
    clocks: np.ndarray,
    space: _Workspace,
    out: Arcs,
) -> tuple[int, int, int]:
    """Fill the starts of the arrays of `out`. Returns the numbers of rows, arcs and nodes."""
    rows, sizes, waiting = out.rows, out.sizes, space.waiting
    stop = first = arcs = nodes = 0
    for baseline in range(len(baselines.firsts)):
        for time in range(baselines.counts[baseline]):
            place = baselines.firsts[baseline] + time * baselines.step
            row = item(baselines.listed, place) if len(baselines.listed) else place
            rows[unsigned(stop)] = row
            stop += item(is_wanted, row)

        run_end = first
        pieces = depth = 0
        is_hopeless = False
        while first < stop:
            if first == run_end:
                run_end, swing = _end_of_run(uvw, rows, first, stop, reach)
                is_hopeless = swing > _MOST_SHARE * (run_end - first)
                pieces = max(ceil_div(run_end - first, MOST_ROWS), 1 if is_hopeless else int(swing / _MOST_SWING) + 1)
            if not depth:
                waiting[0, 0] = first + ceil_div(run_end - first, pieces)
                waiting[0, 1] = 0
                pieces -= 1
                depth = 1
            count = waiting[depth - 1, 0] - first
            degree = -1
            needed = count
            if count >= FEWEST_TIMES and not is_hopeless:
                _lay_out(uvw, rows, first, count, space.work)
                degree = _fit_path(count, reach, tolerance, space)
                needed = _node_count(degree, reach, growth, space) if degree >= 0 else MOST_NODES + 1
                if needed > MOST_NODES and waiting[depth - 1, 1] < _MOST_HALVINGS:
                    waiting[depth - 1, 1] += 1
                    waiting[depth, 0] = first + count // 2
                    waiting[depth, 1] = waiting[depth - 1, 1]
                    depth += 1
                    continue
            depth -= 1

            is_plain = needed > min(MOST_NODES, _MOST_SHARE * count)
            needed = count if is_plain else needed
            for k in range(needed):
                row = rows[first + k * count // needed]
                out.node_rows[nodes + k] = row
                for axis in range(3):
                    offset = 0.0 if is_plain else _point_on_path(space.path, degree, axis, clocks[needed, k])
                    out.node_uvw[nodes + k, axis] = item(uvw, 3 * (row if is_plain else rows[first]) + axis) + offset
            for k in range(0 if is_plain else count):
                out.clock[unsigned(first + k)] = item(space.work, _CLOCK + k)
            follows_plain = arcs > 0 and sizes[arcs - 1, 0] == sizes[arcs - 1, 1]
            if not (is_plain and follows_plain and sizes[arcs - 1, 0] + count <= MOST_ROWS):
                sizes[arcs, 0] = sizes[arcs, 1] = 0
                arcs += 1
            sizes[arcs - 1, 0] += count
            sizes[arcs - 1, 1] += needed
            first += count
            nodes += needed
    return stop, arcs, nodes


def cut_arcs(
    uvw: np.ndarray, is_wanted: np.ndarray, baselines: BaselineRows, reach: Bounds, tolerances: Tolerances
) -> Arcs:
    """`uvw` is read-only, and `reach` is in radians of phase for each of its units. Unwanted rows are left out."""
    most = int(baselines.counts.sum())
    space = _Workspace(
        work=np.empty(_EARLIER + PITCH),
        polynomials=np.empty((_TERMS, _TERMS)),
        path=np.empty((_TERMS, 3)),
        waiting=np.empty((_MOST_HALVINGS + 1, 2), np.int64),
    )
    out = Arcs(
        rows=np.empty(most, ROW),
        clock=np.empty(most),
        sizes=np.empty((2 * (most // FEWEST_TIMES) + 1, 2), np.int64),  # Short plain ones are joined.
        node_uvw=np.empty((most, 3)),
        node_rows=np.empty(most, ROW),
    )
    growth = _growth(tolerances.series)
    rows, arcs, nodes = _cut(uvw, is_wanted, baselines, reach, tolerances.path, growth, node_clocks(), space, out)
    return Arcs(
        rows=out.rows[:rows],
        clock=out.clock[:rows],
        sizes=out.sizes[:arcs].copy(),
        node_uvw=out.node_uvw[:nodes].copy(),
        node_rows=out.node_rows[:nodes].copy(),
    )


def plain_arcs(uvw: np.ndarray, rows: np.ndarray) -> Arcs:
    """Rows that are their own nodes."""
    counts = np.diff(np.arange(0, len(rows), MOST_ROWS), append=len(rows))
    sizes = np.column_stack([counts, counts])
    return Arcs(rows=rows, clock=np.zeros(len(rows)), sizes=sizes, node_uvw=uvw[rows], node_rows=rows)
