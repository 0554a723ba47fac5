"""Tells CLEAN where to measure the noise when the sky fills the image.

The sigma of a residual is then that of the uncleaned sky, and would stop CLEAN far too soon. The thermal noise would
not do in its place: on real data CLEAN would dig through calibration errors to reach it. What tells the two apart is
that many baselines agree on the sky, and none on its errors. So the residual is imaged again with the signs of half the
baselines reversed. If that image is much the quieter, it is the noise.
"""

from collections.abc import Callable, Iterable

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.imaging.bound import Residuals

from .interface import Group
from .noise import RobustSigma
from .solver import FirstImages

_FILLED = 1.5  # The ratio of the two sigmas that shows a sky. Compact skies and real files gave 0.6 to 1.2. Measured.


class Depth:
    """`scrambled_of` makes the scrambled residual of a model, as an even image. That takes a pass over the data."""

    def __init__(self, first: FirstImages, scrambled_of: Callable[[Components], np.ndarray]) -> None:
        self._first = first
        self._sigma = RobustSigma(first.psf.sky)
        self._scrambled_of = scrambled_of
        self._filled: set[Group] = set()
        self._latest: tuple[Components, np.ndarray] | None = None

    def _scrambled(self, model: Components) -> np.ndarray:
        if self._latest is None or self._latest[0] is not model:
            self._latest = None  # It is large.
            self._latest = model, self._scrambled_of(model)
        return self._latest[1]

    def noise_images(self, groups: Iterable[Group], model: Components) -> dict[Group, np.ndarray]:
        """For those of the groups that the sky is known to fill: the cube in which their noise is to be measured."""
        return {group: self._scrambled(model) for group in groups if group in self._filled}

    def _white_sigmas(self, residuals: Residuals) -> np.ndarray:
        """What each plane's misfit would give, were it independent noise. No scrambling gives much less."""
        thermal = residuals.thermal
        assert thermal is not None
        excess = np.divide(
            residuals.misfit, thermal.misfit, out=np.zeros(thermal.misfit.shape), where=thermal.misfit > 0
        )
        return self._first.even_sigmas(thermal.variance * excess)

    def newly_filled(self, groups: Iterable[Group], residuals: Residuals, model: Components) -> list[Group]:
        """Those of the groups whose residual proves to be mostly sky. One that is near white noise needs no pass."""
        white_sigmas = self._white_sigmas(residuals)
        filled = []
        for group in groups:
            if group in self._filled:
                continue
            sigma = self._sigma(group.mean(residuals.images)).sigma
            white = float(np.linalg.norm(group.shares * white_sigmas[group.channels, group.pol]))
            if sigma > _FILLED * white and sigma > _FILLED * self._sigma(group.mean(self._scrambled(model))).sigma:
                filled.append(group)
        self._filled.update(filled)
        return filled
