"""Stokes samples: a chunk as it is weighted and gridded, and the sums that are taken over them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import store_first
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import imag, item, lanes, load, real, zeros
from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, Direction, rotate
from rascil_hvox.gridder import Team, even_ranges, read_only

from .ratios import ratio

_TASK_SAMPLES = 1 << 20  # For each task of a thread. Arbitrary.
_DOUBLES = np.zeros(1)  # Only its dtype is used, to choose a kind of vector.
_QUICK_ROWS = 16  # Most samples have weight, so the first few rows usually settle whether any has. Arbitrary.
_TINY = 1e-300
_MOST_LANES = 8  # Of float64, in the widest vector.


class LeftPower(NamedTuple):
    """Sums of |data - model|^2, for each polarisation."""

    misfit: np.ndarray  # times the weight
    variance: np.ndarray  # times half the weight squared: that of the dirty image, if all of it were noise


class Condensation(NamedTuple):
    """What nodes need to give the `LeftPower` of the samples that they stand for. Arrays are by polarisation."""

    misfit_offset: np.ndarray  # the samples' misfit less the nodes'
    least_misfit: np.ndarray  # Under this, the error of that offset may matter.
    witnesses: int  # how many of the last rows are the data's own
    of_unit_noise: LeftPower  # in all the samples
    witnessed_noise: LeftPower  # likewise in the witnesses

    def power(self, of_nodes: LeftPower, of_witnesses: LeftPower) -> LeftPower:
        """The witnesses give the variance for each unit of misfit, and the misfit itself if a model leaves little.

        They take over smoothly, since a step in the misfit would look like divergence.
        """
        estimate = LeftPower(*ratio(np.array(of_witnesses), np.array(self.witnessed_noise)) * self.of_unit_noise)
        trust = (estimate.misfit / np.maximum(np.hypot(estimate.misfit, self.least_misfit), _TINY)) ** 2
        trust[self.witnessed_noise.misfit == 0] = 1
        misfit = trust * np.maximum(of_nodes.misfit + self.misfit_offset, 0) + (1 - trust) * estimate.misfit
        guide = LeftPower(*np.where(estimate.misfit > 0, estimate, self.of_unit_noise))
        return LeftPower(misfit, variance=misfit * ratio(guide.variance, guide.misfit))


@dataclass(frozen=True, eq=False)
class StokesSamples:
    """Rows of one band, with the channels that fall in one frequency plane. A sample is one channel of one row."""

    sampling: Sampling  # Its uvw are finite.
    vis: np.ndarray  # (polarisation, row, channel), Jy; 0 where the sample is dropped
    weight: np.ndarray  # likewise
    # Runs of its rows, by the phase centre that they had before any rephasing. Only `select_samples` gives them.
    observed_rows: Mapping[Direction, Sequence[slice]] = field(default_factory=dict)
    condensation: Condensation | None = None  # if its rows are nodes; see `condensing.py`

    @property
    def uvw(self) -> np.ndarray:
        return self.sampling.uvw

    @property
    def frequency(self) -> np.ndarray:
        return self.sampling.band.frequency

    @property
    def scales(self) -> np.ndarray:
        """From metres to wavelengths, in each channel."""
        return self.frequency / SPEED_OF_LIGHT

    def in_channels(self, numbers: np.ndarray) -> "StokesSamples":
        """A copy of some channels, which must be rising; or these samples themselves, if that is all of them."""
        if len(numbers) == len(self.frequency):
            return self
        vis = self.vis.take(numbers, axis=2)
        return StokesSamples(self.sampling.in_channels(numbers), vis=vis, weight=self.weight.take(numbers, axis=2))

    def in_rows(self, numbers: np.ndarray) -> "StokesSamples":
        """A copy of some rows."""
        vis = self.vis.take(numbers, axis=1)
        return StokesSamples(self.sampling.rows(numbers), vis=vis, weight=self.weight.take(numbers, axis=1))

    def has_weight(self) -> bool:
        return bool(self.weight[:, :_QUICK_ROWS].any() or self.weight.any())

    def row_ranges(self) -> list[slice]:
        """Runs of rows for threads to share. They do not depend on the number of threads, so neither do sums."""
        rows = len(self.uvw)
        return [slice(part.start, part.stop) for part in even_ranges(rows, self.weight.size // _TASK_SAMPLES)]

    def fringes(self, direction: np.ndarray) -> np.ndarray:
        """The visibilities (1, row, channel) of 1 Jy at (l, m, n)."""
        vis = np.ones_like(self.vis[:1])
        offset = np.array([0, 0, 1]) - direction
        if offset.any():
            shift_phases(vis, rotate(self.uvw, offset[:, None])[:, 0], self.frequency)
        return vis

    def longest(self, axes: int, rows: slice = slice(None)) -> float:
        """The longest baseline with weight, in wavelengths: in (u, v) for 2 axes, or in (u, v, w) for 3."""
        return max(_longest(read_only(self.uvw[rows]), axes, self.scales, weight) for weight in self.weight[:, rows])


@kernel
def _longest(uvw: np.ndarray, axes: int, scales: np.ndarray, weight: np.ndarray) -> float:
    greatest_scale = 0.0
    for scale in scales:
        greatest_scale = max(greatest_scale, scale)
    longest = 0.0
    for row in range(len(uvw)):
        metres = np.sqrt(uvw[row, 0] ** 2 + uvw[row, 1] ** 2 + (uvw[row, 2] ** 2 if axes == 3 else 0))
        if metres * greatest_scale > longest:
            for channel in range(len(scales)):
                if weight[row, channel] != 0:
                    longest = max(longest, metres * scales[channel])
    return longest


@kernel
def _shift(vis: np.ndarray, delay: np.ndarray, scales: np.ndarray, fringes: np.ndarray) -> None:
    """See `shift_phases`. `fringes` is scratch for one row: the real parts, and then the imaginary ones."""
    like = zeros(_DOUBLES, 1)
    channels = vis.shape[1]
    for row in range(len(vis)):
        for first in range(0, channels, lanes(like)):
            fringe = phasor(load(scales, first, like) * delay[row], fringes)
            store_first(fringes, first, real(fringe), channels - first)
            store_first(fringes, channels + first, imag(fringe), channels - first)
        for channel in range(channels):
            vis[row, channel] *= complex(item(fringes, channel), item(fringes, channels + channel))


def shift_phases(vis: np.ndarray, delay: np.ndarray, frequency: np.ndarray) -> None:
    """Multiply (polarisation, row, channel) by exp(2 pi i delay frequency / c), in place. `delay` is in metres."""
    scales = np.pad(frequency / SPEED_OF_LIGHT, (0, _MOST_LANES))  # The kernel loads whole vectors.
    for plane in vis:
        _shift(plane, np.ascontiguousarray(delay), scales, np.empty(2 * len(frequency)))


@kernel
def _misfit(vis: np.ndarray, weight: np.ndarray, model: np.ndarray) -> tuple[float, float]:
    """See `LeftPower`. The arrays are flat. A `model` that is not empty is left holding vis - model."""
    misfit = variance = 0.0
    for k in range(len(vis)):
        left = np.complex128(vis[k])  # A node of little weight has a large value, which must not round the model away.
        if len(model):
            left -= model[k]
            model[k] = left
        term = weight[k] * (left.real**2 + left.imag**2)
        misfit += term
        variance += weight[k] * term
    return misfit, variance / 2


def _power_in_rows(samples: StokesSamples, model: np.ndarray | None, rows: slice) -> np.ndarray:
    """The fields of a `LeftPower`."""
    vis = samples.vis[:, rows]
    planes = zip(vis, samples.weight[:, rows], vis[:, :0] if model is None else model[:, rows], strict=True)
    return np.transpose([_misfit(*(array.reshape(-1) for array in arrays)) for arrays in planes])


def _band_power(samples: StokesSamples, model: np.ndarray | None, team: Team) -> np.ndarray:
    power = np.sum(team.map(partial(_power_in_rows, samples, model), samples.row_ranges()), axis=0)
    condensation = samples.condensation
    if condensation is None:
        return power
    left = samples if model is None else replace(samples, vis=model)
    witnesses = slice(len(samples.uvw) - condensation.witnesses, None)
    return np.array(condensation.power(LeftPower(*power), LeftPower(*_power_in_rows(left, None, witnesses))))


def left_power(batch: Sequence[StokesSamples], models: Sequence[np.ndarray] | None, team: Team) -> LeftPower:
    """Each model's array is left holding data - model. For nodes the variance is an estimate."""
    powers = [_band_power(samples, models[band] if models else None, team) for band, samples in enumerate(batch)]
    return LeftPower(*np.sum(powers, axis=0))
