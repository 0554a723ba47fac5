"""What the planner asks of each method of cutting the sky into chunks."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.compiled.jit import shared
from rascil_hvox.gridder.blocks import Block
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples

from .cost import BlockSetup, Demand
from .shells import Shell

WIDEST = 0.8  # The greatest l^2 + m^2 in a facet that is interpolated; beyond it the sag is too steep. Arbitrary.


class Offer(NamedTuple):
    """Facets for a tiling's chunks and one shell: what they must do, and how to make their blocks."""

    demand: Demand
    block: Callable[[int, Samples, BlockSetup], Block]  # for a chunk of the sky
    w_min: float = 0.0  # the least |w| in the facets' frames


class Tiling(Protocol):
    @property
    def sizes(self) -> np.ndarray:
        """Visible pixels in each chunk."""

    def offers(self, shell: Shell) -> list[Offer]: ...

    def exact(self) -> "Tiling":
        """This tiling, measured on every pixel if it was estimated from a few."""

    def pixels(self, chunk: int) -> Runs:
        """A chunk's visible pixels."""


class Family(Protocol):
    def tiling(self, level: int) -> Tiling | None:
        """Finer with each level, until None."""


class Interpolator(NamedTuple):
    """What sizes a facet, of the kernel that reads pixels from it."""

    support: int
    oversampling: float

    @staticmethod
    def of(kernel: Kernel) -> "Interpolator":
        return Interpolator(support=kernel.support, oversampling=kernel.oversampling)


@shared
def pitch_for(band: float, w_max: float, interpolator: Interpolator) -> float:
    """Of a facet's pixels, if its highest local frequency is `band` wavelengths.

    The sphere's curvature makes each fringe a chirp, a little wider in band than its local frequencies. Measured.
    """
    guard = 1.5 * math.sqrt(w_max) + 1.5 * interpolator.support / interpolator.oversampling
    return max(0.5 / interpolator.oversampling / (band + guard), 1e-300)


@shared
def tilts_at(l: float, m: float) -> tuple[float, float]:
    """How steeply the sphere slopes from its tangent plane at the origin, along l and m."""
    n = math.sqrt(1 - min(l * l + m * m, WIDEST))
    return l / n, m / n
