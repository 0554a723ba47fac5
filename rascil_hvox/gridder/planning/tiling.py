"""What the planner asks of a way to cut the sky into chunks."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.gridder.blocks import Block
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples

from .cost import Demand, Outfit
from .shells import Shell

WIDEST = 0.8  # The greatest l^2 + m^2 in a facet that is interpolated; beyond it the sag is too steep. Arbitrary.


class Offer(NamedTuple):
    """One way to lay facets on a tiling's chunks, for one shell."""

    demand: Demand
    block: Callable[[int, Samples, Outfit], Block]  # for a chunk of the sky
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


def chirp_guard(w_max: np.ndarray | float, interpolator: Kernel) -> np.ndarray:
    """What to add to an image's highest local frequency before choosing a pitch for it, in wavelengths.

    The sphere's curvature makes each fringe a chirp, a little wider in band than its local frequencies. Measured.
    """
    return 1.5 * np.sqrt(w_max) + 1.5 * interpolator.width / interpolator.sigma
