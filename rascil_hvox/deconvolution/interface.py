"""What a minor cycle is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.sky import Sky

from .coverage import Coverage
from .sketch import Sketch
from .stopping import Stop

Plane = tuple[int, int]  # Frequency and polarisation.


@dataclass(frozen=True, eq=False)
class Psf:
    """The PSF between any two directions of a sky, in each plane that has data."""

    sky: Sky
    sketches: dict[Plane, Sketch]
    sumwt: np.ndarray  # (frequency, polarisation)
    frequency: np.ndarray  # Hz
    coverage: Coverage | None = None  # if there are primary beams


@dataclass(frozen=True, eq=False)
class Group:
    """Planes of one polarisation that are cleaned together."""

    channels: list[int]
    pol: int
    shares: np.ndarray  # of each plane in the mean

    @staticmethod
    def all_of(psf: Psf, joined: bool) -> list["Group"]:
        if not joined:
            return [Group(channels=[channel], pol=pol, shares=np.ones(1)) for channel, pol in sorted(psf.sketches)]
        groups = []
        for pol in sorted({pol for _, pol in psf.sketches}):
            channels = sorted(channel for channel, own in psf.sketches if own == pol)
            sumwt = psf.sumwt[channels, pol]
            groups.append(Group(channels=channels, pol=pol, shares=sumwt / sumwt.sum()))
        return groups

    @property
    def planes(self) -> list[Plane]:
        return [(channel, self.pol) for channel in self.channels]

    def mean(self, cube: np.ndarray) -> np.ndarray:
        """The weighted mean of its planes of (frequency, polarisation, ...). A single plane is not copied."""
        if len(self.channels) == 1:
            return cube[self.channels[0], self.pol]
        mean = np.zeros(cube.shape[2:])
        for channel, share in zip(self.channels, self.shares, strict=True):
            mean += share * cube[channel, self.pol]
        return mean

    def mask(self, masks: np.ndarray) -> np.ndarray:
        """Where any of the planes' masks is True."""
        if len(self.channels) == 1:
            return masks[self.channels[0], self.pol]
        return np.logical_or.reduce(masks[self.channels, self.pol])


class Limits(NamedTuple):
    """Where a minor cycle stops, whatever its options say."""

    iterations: dict[Group, int]  # A group that is not here is left alone.
    faintest: float = 0.0  # Jy/beam


class Found(NamedTuple):
    components: Components  # to be added to the model
    iterations: dict[Group, int]  # Only groups that took any.
    stops: dict[Group, Stop]  # Why each of the others took none.
