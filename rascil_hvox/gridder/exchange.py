"""Moves values between the user's (row, channel) arrays and a chunk's samples, with weights and changes of basis.

Complex arrays are seen as pairs of reals. Rows pass two at a time through a *line*: the real parts of one row, its
imaginary parts, and then the same of the next.
"""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import four_rows, store_pairs, unsigned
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
    store,
    total,
    zeros,
)

from .runs import TINY, as_reals, read_only
from .samples import LONGEST_TRACK, Samples, TrackGroup, section_of

_LINE = LONGEST_TRACK + 16  # Derived: a track, and a vector to spare.
_DOUBLES = np.zeros(1)
_ONES = np.ones(_LINE, np.float32)
_COMPLEX_ONES = np.ones(_LINE, np.complex64)


class ValueRows(NamedTuple):
    """Where some tracks' values stand in a flat array: at first + step * rows[track] + channel."""

    values: np.ndarray
    first: int
    step: int


class Energy(NamedTuple):
    """Sums over some samples."""

    squares: float  # of |weight * value * scale|
    nonzero: float = 0.0  # how many of those are not zero; counted only in an input
    squared_weights: float = 0.0  # summed only in a result


@helper
def _weigh(
    vis: ValueRows, weight: ValueRows, row: int, count: int, scale: float, line: np.ndarray, at: int
) -> tuple[float, float]:
    """One row's weighted values, into a line. Returns the sum of their squares, and how many are not zero."""
    like = zeros(_DOUBLES, 1)
    source = vis.first + vis.step * row
    weights = weight.first + weight.step * row
    energies = counts = like
    k = 0
    while k + lanes(like) <= count:
        factor = cast(load(weight.values, weights + k, like), _DOUBLES)
        given_re, given_im = load_some_pairs(vis.values, 2 * (source + k), like)
        # A weight of 0 hides even a NaN. A weight that is NaN is neither above 0 nor below it, and stays so.
        size = if_less(factor, 0, 0 - factor, factor)
        re = if_less(like, size, cast(given_re, _DOUBLES) * factor, factor)
        im = if_less(like, size, cast(given_im, _DOUBLES) * factor, factor)
        counts = counts + if_less(like, if_less(re, 0, 0 - re, re) + if_less(im, 0, 0 - im, im), 1, 0)
        re = re * scale
        im = im * scale
        energy = fma(re, re, im * im)
        energies = energies + energy
        store(line, at + k, cast(if_less(energy, TINY**2, 0, re), line))
        store(line, at + _LINE + k, cast(if_less(energy, TINY**2, 0, im), line))
        k += lanes(like)
    summed = total(energies) if k else 0.0
    nonzero = total(counts) if k else 0.0
    while k < count:
        x, y = _weigh_one(vis, weight, source + k, weights + k)
        nonzero += x != 0 or y != 0
        square = (x * scale) ** 2 + (y * scale) ** 2
        summed += square
        line[unsigned(at + k)] = 0 if square < TINY**2 else x * scale
        line[unsigned(at + _LINE + k)] = 0 if square < TINY**2 else y * scale
        k = following(k)
    return summed, nonzero


@helper
def _weigh_one(vis: ValueRows, weight: ValueRows, source: int, weights: int) -> tuple[float, float]:
    factor = np.float64(item(weight.values, weights))
    if factor == 0:
        return 0.0, 0.0
    return item(vis.values, 2 * source) * factor, item(vis.values, 2 * source + 1) * factor


@helper
def _change_basis(source: np.ndarray, matrix: np.ndarray, target: np.ndarray) -> None:
    """From one line to another."""
    width = matrix.shape[1]
    for at in range(0, width, lanes(zeros(matrix, 1))):
        first, second, third, fourth = four_rows(source, 0, _LINE, 1, matrix, at, width, len(matrix))
        store(target, at, first)
        store(target, _LINE + at, second)
        store(target, 2 * _LINE + at, third)
        store(target, 3 * _LINE + at, fourth)


@helper
def _write_pairs(line: np.ndarray, at: int, count: int, out: np.ndarray, first: int, stop: int) -> None:
    """One row of a line, to the samples from `first`. Those that follow may be spoilt, up to `stop`."""
    like = zeros(line, 1)
    k = 0
    while k < count and first + k + lanes(like) <= stop:
        store_pairs(out, 2 * (first + k), make_complex(load(line, at + k, like), load(line, at + _LINE + k, like)))
        k += lanes(like)
    while k < count:
        out[unsigned(2 * (first + k))] = item(line, at + k)
        out[unsigned(2 * (first + k) + 1)] = item(line, at + _LINE + k)
        k = following(k)


@kernel
def _gather(
    vis: ValueRows,
    weight: ValueRows,
    rows: np.ndarray,
    channels: int,
    scale: float,
    basis: np.ndarray,
    lines: np.ndarray,
    out: np.ndarray,
) -> tuple[float, float]:
    """`basis` has no rows if each channel is a sample."""
    energy = nonzero = 0.0
    size = len(out) // 2
    if channels == 1:
        for track in range(len(rows)):
            x, y = _weigh_one(vis, weight, vis.first + vis.step * rows[track], weight.first + weight.step * rows[track])
            nonzero += (x != 0) | (y != 0)
            square = (x * scale) ** 2 + (y * scale) ** 2
            energy += square
            out[2 * track] = 0 if square < TINY**2 else x * scale
            out[2 * track + 1] = 0 if square < TINY**2 else y * scale
        return energy, nonzero
    length = size // len(rows)
    given = lines[0]
    made = lines[1 if len(basis) else 0]
    for track in range(0, len(rows), 2):
        pair = min(2, len(rows) - track)
        for k in range(pair):
            summed, count = _weigh(vis, weight, rows[track + k], channels, scale, given, 2 * k * _LINE)
            energy += summed
            nonzero += count
        if len(basis):
            _change_basis(given, basis, made)
        for k in range(pair):
            _write_pairs(made, 2 * k * _LINE, length, out, (track + k) * length, size)
    return energy, nonzero


@helper
def _unweigh(
    line: np.ndarray, at: int, count: int, scale: float, weight: ValueRows, row: int, out: ValueRows
) -> tuple[float, float]:
    """One row of a line, times its weights, to the user's array. Returns the sums of squared values and weights."""
    like = zeros(_DOUBLES, 1)
    target = out.first + out.step * row
    weights = weight.first + weight.step * row
    energies = squares = like
    k = 0
    while k + lanes(like) <= count:
        factor = cast(load(weight.values, weights + k, like), _DOUBLES)
        re = cast(load(line, at + k, like), _DOUBLES) * factor
        im = cast(load(line, at + _LINE + k, like), _DOUBLES) * factor
        energies = fma(re, re, fma(im, im, energies))
        squares = fma(factor, factor, squares)
        value = make_complex(cast(re * (1 / scale), out.values), cast(im * (1 / scale), out.values))
        store_pairs(out.values, 2 * (target + k), value)
        k += lanes(like)
    energy = total(energies) if k else 0.0
    square = total(squares) if k else 0.0
    while k < count:
        one = np.float64(item(weight.values, weights + k))
        x = item(line, at + k) * one
        y = item(line, at + _LINE + k) * one
        energy += x * x + y * y
        square += one * one
        out.values[unsigned(2 * (target + k))] = x * (1 / scale)
        out.values[unsigned(2 * (target + k) + 1)] = y * (1 / scale)
        k = following(k)
    return energy, square


@kernel
def _scatter(
    out: ValueRows,
    weight: ValueRows,
    rows: np.ndarray,
    channels: int,
    scale: float,
    basis: np.ndarray,
    lines: np.ndarray,
    values: np.ndarray,
) -> tuple[float, float]:
    """The transpose of `_gather`. `values` may be read a vector beyond its end."""
    like = zeros(values, 1)
    energy = square = 0.0
    if channels == 1:
        for track in range(len(rows)):
            one = np.float64(item(weight.values, weight.first + weight.step * rows[track]))
            x = values[2 * track] * one
            y = values[2 * track + 1] * one
            energy += x * x + y * y
            square += one * one
            at = unsigned(2 * (out.first + out.step * rows[track]))
            out.values[at] = x * (1 / scale)
            out.values[at + unsigned(1)] = y * (1 / scale)
        return energy, square
    length = len(values) // 2 // len(rows)
    given = lines[0]
    made = lines[1 if len(basis) else 0]
    for track in range(0, len(rows), 2):
        pair = min(2, len(rows) - track)
        for k in range(pair):
            for at in range(0, length, lanes(like)):
                re, im = load_some_pairs(values, 2 * ((track + k) * length + at), like)
                store(given, 2 * k * _LINE + at, re)
                store(given, (2 * k + 1) * _LINE + at, im)
        if len(basis):
            _change_basis(given, basis, made)
        for k in range(pair):
            summed, squared = _unweigh(made, 2 * k * _LINE, channels, scale, weight, rows[track + k], out)
            energy += summed
            square += squared
    return energy, square


def _rows_of(array: np.ndarray | None, group: TrackGroup, ones: np.ndarray, writable: bool = False) -> ValueRows:
    """Of a (row, channel) array; None stands for ones."""
    if array is None:
        return ValueRows(values=read_only(as_reals(ones)), first=0, step=0)
    values = as_reals(array.reshape(-1))
    return ValueRows(values=values if writable else read_only(values), first=group.channels.start, step=array.shape[1])


class Exchange:
    """Some tracks of one group, and their place in the chunk's values."""

    def __init__(self, samples: Samples, number: int, values: np.ndarray) -> None:
        section = section_of(samples.tracks, number)
        self.group = samples.groups[section.group]
        start = section.first_track - samples.first_tracks[section.group]
        rows = self.group.rows[start : start + section.tracks]
        self._rows = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        self._values = values[2 * section.first_sample :][: 2 * len(rows) * len(self.group.scales)]
        self._lines = np.zeros((2, 4 * _LINE), values.dtype)
        self._no_basis = self._lines[:0]

    def gather(self, vis: np.ndarray | None, weight: np.ndarray | None, scale: float) -> Energy:
        """Fill its values from its band's arrays. None stands for ones."""
        group = self.group
        basis = group.basis.to_nodes if group.basis else self._no_basis
        given = _rows_of(vis, group, _COMPLEX_ONES)
        weights = _rows_of(weight, group, _ONES)
        channels = len(group.channels)
        squares, nonzero = _gather(given, weights, self._rows, channels, scale, basis, self._lines, self._values)
        return Energy(squares=squares, nonzero=nonzero)

    def scatter(self, vis: np.ndarray, weight: np.ndarray | None, scale: float) -> Energy:
        """Write its values, divided by `scale`, into its band's array."""
        group = self.group
        basis = group.basis.to_channels if group.basis else self._no_basis
        out = _rows_of(vis, group, _COMPLEX_ONES, writable=True)
        weights = _rows_of(weight, group, _ONES)
        channels = len(group.channels)
        squares, squared_weights = _scatter(out, weights, self._rows, channels, scale, basis, self._lines, self._values)
        return Energy(squares=squares, squared_weights=squared_weights)
