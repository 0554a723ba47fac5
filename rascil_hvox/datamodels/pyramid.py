"""Smooths an image on any mesh to several widths, to about 1% of the result, in little more time than one takes.

Variances add, so a wide Gaussian is a narrow one followed by another. An image that is smoothed a little is held on
squares of pixels, and from those it is smoothed further, and held on larger squares.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rascil_hvox.gridder import Team

from .pixel_tree import Integrand, PixelTree
from .sky import Sky
from .squares import PixelSquares

# What squares hold has been smoothed by a sigma of this many sides, and they serve sigmas of one side or more. That
# splits the variance evenly, which aliases least.
_SIGMA_PER_SIDE = math.sqrt(0.5)


class _Level(NamedTuple):
    tree: PixelTree
    sigma: float = 0.0  # by which its values have been smoothed
    squares: PixelSquares | None = None  # None for the sky's own pixels

    def means(self, held: Integrand, centres: np.ndarray, sigma: float, team: Team) -> np.ndarray:
        variance = sigma**2 - self.sigma**2
        return self.tree.integrals(held, centres, math.sqrt(variance), team) / (2 * math.pi * variance)


class Pyramid:
    def __init__(self, sky: Sky) -> None:
        self.sky = sky
        self._levels: dict[int, _Level] = {}  # by the side of their squares, in pixels

    @cached_property
    def _spacing(self) -> float:
        return self.sky.tree.widest_spacing()

    def _level_for(self, sigma: float, finer: _Level) -> _Level:
        side = 1 << max(math.floor(math.log2(sigma / self._spacing)), 0)
        if side == (finer.squares.side if finer.squares else 1):
            return finer
        if side not in self._levels:
            squares = PixelSquares(finer.squares or self.sky, side)
            self._levels[side] = _Level(PixelTree(squares), _SIGMA_PER_SIDE * side * self._spacing, squares)
        return self._levels[side]

    def means(
        self, image: np.ndarray | None, wanted: Iterable[tuple[np.ndarray, float]], team: Team
    ) -> Iterator[np.ndarray]:
        """For each of some (centres, sigma), in rising order of sigma: a flat image under Gaussians of unit area.

        None stands for 1 everywhere. The part of a Gaussian that lies near the image's edge counts for too little.
        """
        level = _Level(self.sky.tree)
        held = level.tree.integrand(image)
        for centres, sigma in wanted:
            coarser = self._level_for(sigma, level)
            if coarser is not level and coarser.squares:
                means = level.means(held, coarser.squares.middles, coarser.sigma, team)
                level, held = coarser, coarser.tree.integrand(means * coarser.squares.areas)
            yield level.means(held, centres, sigma, team)
