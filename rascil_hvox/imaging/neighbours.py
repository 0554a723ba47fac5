"""Pairs of samples so near each other in uvw that they see nearly the same sky. Their differences are mostly noise.

Rows may be near because they are one baseline at successive times, or two baselines that are redundant or crowded, as
in a filled station. Channels are near where the band is finely sampled.
"""

import math
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.sky import Sky

from .samples import StokesSamples

_MOST_PAIRS = 1 << 14  # Of each kind, in a band of a patch. They measure a sigma to 0.4%.
_MOST_ROWS = 1 << 17  # That are sorted. Arbitrary.
_AXIS_ROWS = 2000  # That find the plane of the baselines. Arbitrary.
_MOST_TURNS = 0.15  # By which a pair's phases may differ at the edge of the image: about a radian. Arbitrary.
_CHANNEL_STEP = 2  # Adjacent channels share some noise in many correlators, and most of it after Hanning smoothing.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Pairs(NamedTuple):
    """Samples are counted flat, along (row, channel). Pairs are in the order of their baselines' lengths."""

    first: np.ndarray
    second: np.ndarray
    phase: np.ndarray  # radians: the most by which a source in the image can differ between the two
    weights: np.ndarray  # (2, polarisation, pair): the data's own, since imaging weights say nothing of the noise


def _lengths(uvw: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """Of all the rows, or of some. This is several times as quick as indexing and `np.linalg.norm`."""
    chosen = uvw if rows is None else uvw.take(rows, axis=0)
    return np.sqrt(np.einsum("ki,ki->k", chosen, chosen))


def _pairs(samples: StokesSamples, first: np.ndarray, second: np.ndarray, distance: np.ndarray) -> Pairs:
    """`distance` is a share of the farthest that a pair may be."""
    rows, channels = np.divmod(first, len(samples.scales))
    order = np.argsort(_lengths(samples.uvw, rows) * samples.scales[channels])
    first = first[order]
    second = second[order]
    weight = samples.weight.reshape(len(samples.weight), -1)
    return Pairs(
        first,
        second,
        phase=math.tau * _MOST_TURNS * distance[order],
        weights=np.stack([weight.take(first, axis=1), weight.take(second, axis=1)]),
    )


def _spread(rows: int, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and channels of up to `_MOST_PAIRS` places, from all over an array of this shape."""
    size = rows * channels
    places = np.arange(min(size, _MOST_PAIRS))
    if size > _MOST_PAIRS:
        starts = places * size // _MOST_PAIRS
        # One from each stretch, at a place that keeps in step with no pattern of baselines or channels.
        places = starts + (np.modf(places * _GOLDEN_RATIO)[0] * (size // _MOST_PAIRS)).astype(int)
    return np.divmod(places, max(channels, 1))


def _some_baselines(samples: StokesSamples) -> np.ndarray:
    """Rows that are few enough to sort. A baseline has all its times or none."""
    sampling = samples.sampling
    share = _MOST_ROWS / len(sampling.uvw)
    if share >= 1:
        return np.arange(len(sampling.uvw))
    is_drawn = sampling.baseline_draws() < share
    return np.flatnonzero(is_drawn)[:_MOST_ROWS] if is_drawn.any() else np.arange(_MOST_ROWS)


def _near_rows(samples: StokesSamples, farthest: float) -> Pairs:
    """Each row and the next, in narrow strips of the plane in which the baselines spread most: a flat array's own."""
    rows = _some_baselines(samples)
    rows = rows[_lengths(samples.uvw, rows) > 0]  # Autocorrelations would all be neighbours.
    uvw = samples.uvw.take(rows, axis=0)
    some = uvw[:: len(uvw) // _AXIS_ROWS + 1]
    _, axes = np.linalg.eigh(np.einsum("ki,kj->ij", some, some))
    scale = samples.scales.max() / farthest
    _, across, along = rotate(uvw, scale * axes).T
    strip_length = 2 * abs(along).max(initial=0) + 1
    order = np.argsort(np.floor(across) * strip_length + along)
    rows = rows[order]
    steps = scale * _lengths(np.diff(uvw.take(order, axis=0), axis=0))
    near = np.flatnonzero(steps < 1)
    count = len(samples.scales)
    chosen, channels = _spread(len(near), count)
    near = near[chosen]
    distance = steps[near] * samples.scales[channels] / samples.scales.max()
    return _pairs(samples, rows[near] * count + channels, rows[near + 1] * count + channels, distance)


def _near_channels(samples: StokesSamples, farthest: float) -> Pairs:
    scales = samples.scales
    step = min(_CHANNEL_STEP, len(scales) - 1)
    rows, channels = _spread(len(samples.uvw), len(scales) - step if step else 0)
    distance = _lengths(samples.uvw, rows) * abs(scales[channels + step] - scales[channels])
    is_near = distance < farthest
    first = (rows * len(scales) + channels)[is_near]
    return _pairs(samples, first, first + step, distance[is_near] / farthest)


class Neighbours(NamedTuple):
    """Of one band. The kinds are kept apart, since a bandpass spoils only one, and a drifting gain only the other."""

    rows: Pairs
    channels: Pairs

    @staticmethod
    def of(samples: StokesSamples, sky: Sky) -> "Neighbours":
        """The samples must still have their data weights."""
        radius = min(max(count * cell for count, cell in sky.extent) / 2, 1.0)
        farthest = _MOST_TURNS / radius
        return Neighbours(rows=_near_rows(samples, farthest), channels=_near_channels(samples, farthest))

    def in_rows(self, rows: np.ndarray, channels: int) -> "Neighbours":
        """The same pairs, where their samples stand in these rows of larger arrays."""

        def moved(places: np.ndarray) -> np.ndarray:
            return rows[places // channels].astype(np.int64) * channels + places % channels

        return Neighbours(*(pairs._replace(first=moved(pairs.first), second=moved(pairs.second)) for pairs in self))
