"""A few of a row's channels can stand for all of them, exactly to a tolerance.

At a pixel whose delay on the row's baseline is d, the channel with scale s has the fringe exp(2 pi i s d). The field
bounds |d|. For every such d, each channel's fringe is nearly a fixed, real combination of the fringes of some *nodes*:

    exp(2 pi i s[c] d)  ~  sum over k of P[c, k] exp(2 pi i s[nodes[k]] d).

So invert may grid the values (data @ P) at the nodes, and predict may return (values at the nodes) @ P.T. This assumes
nothing of the data, the sky or the times, and the channels may have any spacing and order. About 2 |d| (range of s) + 8
nodes are needed: a third fewer than at Chebyshev's points. They are chosen by a pivoted Gram-Schmidt process.
"""

import math
from dataclasses import dataclass

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import fma, if_less, imag, item, lanes, load, real, store, zeros

_LANES = 16  # Matrices are padded to whole vectors of either precision.
_SAMPLED_SHARE = 0.8  # Of the tolerance, at the delays tried. The error between them may be larger. Arbitrary.


@dataclass(frozen=True, eq=False)
class ChannelBasis:
    nodes: np.ndarray  # which channels, rising
    to_nodes: np.ndarray  # P: (channel, node), each row padded with zeros, in the working precision
    to_channels: np.ndarray  # P.T, likewise


def padded(count: int) -> int:
    return count + -count % _LANES


@helper
def _measure(residual: np.ndarray, norms: np.ndarray, errors: np.ndarray) -> None:
    """Each channel's squared norm, and its greatest squared error at any delay."""
    like = zeros(residual, 1)
    delays = residual.shape[0] // 2
    width = residual.shape[1]
    for at in range(0, width, lanes(like)):
        norm = worst = like
        for row in range(delays):
            re = load(residual, 2 * row * width + at, like)
            im = load(residual, (2 * row + 1) * width + at, like)
            error = fma(re, re, im * im)
            norm = norm + error
            worst = if_less(worst, error, error, worst)
        store(norms, at, norm)
        store(errors, at, worst)


@helper
def _project_out(residual: np.ndarray, pivot: np.ndarray, norm: float, shares: np.ndarray, row: int) -> None:
    """Take from every channel its share of `pivot`, and note the shares in a row of `shares`."""
    like = zeros(residual, 1)
    width = residual.shape[1]
    for at in range(0, width, lanes(like)):
        share = like
        for k in range(len(pivot)):
            share = fma(load(residual, k * width + at, like), item(pivot, k), share)
        share = share * (1 / norm)
        store(shares, row * width + at, share)
        for k in range(len(pivot)):
            store(residual, k * width + at, fma(share, -item(pivot, k), load(residual, k * width + at, like)))


@kernel
def _choose_nodes(
    offsets: np.ndarray,
    channels: int,
    delays: np.ndarray,
    tolerance: float,
    residual: np.ndarray,
    pivot: np.ndarray,
    norms: np.ndarray,
    errors: np.ndarray,
    shares: np.ndarray,
    nodes: np.ndarray,
) -> int:
    """Fill `nodes`, and `shares` with P.T. Returns how many are needed; or 0, if more than `nodes` can hold."""
    like = zeros(residual, 1)
    width = residual.shape[1]
    for row in range(len(delays)):
        for at in range(0, width, lanes(like)):
            fringe = phasor(load(offsets, at, like) * delays[row], residual)
            store(residual, 2 * row * width + at, real(fringe))
            store(residual, (2 * row + 1) * width + at, imag(fringe))
    count = 0
    while True:
        _measure(residual, norms, errors)
        best = 0
        worst = 0.0
        for channel in range(channels):
            worst = max(worst, errors[channel])
            if norms[channel] > norms[best]:
                best = channel
        if worst <= tolerance**2:
            break
        if count == len(nodes):
            return 0
        for k in range(len(pivot)):
            pivot[k] = residual[k, best]
        _project_out(residual, pivot, norms[best], shares, count)
        for k in range(len(pivot)):  # What rounding leaves of it would be large beside the last pivots.
            residual[k, best] = 0
        nodes[count] = best
        count += 1
    # The shares are of orthogonal vectors. Substituting back makes them shares of the nodes' own fringes.
    for row in range(count - 1, 0, -1):
        for earlier in range(row):
            factor = shares[earlier, nodes[row]]
            for at in range(0, width, lanes(like)):
                later = load(shares, row * width + at, like)
                store(shares, earlier * width + at, fma(later, -factor, load(shares, earlier * width + at, like)))
    return count


def delay_points(fringes: float) -> int:
    """How many delays show the worst error, when the band spans this many fringes over all delays. Measured."""
    return math.ceil(1.3 * fringes + 14)


def design_basis(scales: np.ndarray, delay: float, tolerance: float, most: int, dtype: type) -> ChannelBasis | None:
    """For delays up to this one, either way; None if it would need more than `most` nodes."""
    channels = len(scales)
    width = padded(channels)
    offsets = np.pad(scales - (scales.min() + scales.max()) / 2, (0, width - channels))
    points = delay_points(2 * delay * np.ptp(scales))
    delays = delay * np.cos(np.linspace(0, np.pi / 2, points))  # Crowded at the edge, where the error changes fastest.
    shares = np.empty((most, width))
    nodes = np.empty(most, np.int64)
    count = _choose_nodes(
        offsets=offsets,
        channels=channels,
        delays=delays,
        tolerance=_SAMPLED_SHARE * tolerance,
        residual=np.empty((2 * points, width)),
        pivot=np.empty(2 * points),
        norms=np.empty(width),
        errors=np.empty(width),
        shares=shares,
        nodes=nodes,
    )
    if not count:
        return None
    order = np.argsort(nodes[:count])
    to_channels: np.ndarray = np.zeros((count, width), dtype)
    to_channels[:, :channels] = shares[order, :channels]
    to_nodes: np.ndarray = np.zeros((channels, padded(count)), dtype)
    to_nodes[:, :count] = to_channels[:, :channels].T
    return ChannelBasis(nodes=nodes[order], to_nodes=to_nodes, to_channels=to_channels)
