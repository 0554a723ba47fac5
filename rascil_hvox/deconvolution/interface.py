"""What every deconvolver is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.sky import Sky

from .sketch import Sketch

Plane = tuple[int, int]  # Frequency and polarisation.


@dataclass(frozen=True, eq=False)
class Psf:
    """The PSF between any two directions of a sky, in each plane that has data."""

    sky: Sky
    sketches: dict[Plane, Sketch]


class Limits(NamedTuple):
    """Where a minor cycle stops. Each array is (frequency, polarisation)."""

    floor: np.ndarray  # Jy/beam
    iterations: np.ndarray  # 0 leaves a plane alone


class Found(NamedTuple):
    components: Components
    iterations: np.ndarray  # (frequency, polarisation)


class Deconvolver(Protocol):
    def deconvolve(self, residual: np.ndarray, psf: Psf, mask: np.ndarray, limits: Limits) -> Found:
        """One minor cycle. It may stop above the floor, where only an exact residual can tell what is real.

        `residual` (Jy/beam) and `mask` (True where components may lie) are (frequency, polarisation, size), and are
        not changed.
        """
