"""Tells CLEAN where to measure the noise when the sky fills the image.

The sigma of a residual is then that of the uncleaned sky, and would stop CLEAN far too soon. The thermal noise would
not do in its place: on real data CLEAN would dig through calibration errors to reach it. What tells the two apart is
that many baselines agree on the sky, and not on their errors. So the residual is imaged again with the signs of half
the baselines reversed. If that image is much the quieter, it is the noise.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.imaging import quantities
from rascil_hvox.imaging.bound import BoundOperator, Residuals
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.messages import warn

from .interface import Group
from .noise import RobustSigma
from .solver import FirstImages

# The ratio of the two sigmas that shows a sky. Measured where CLEAN stopped: 1.7 or more for diffuse skies and stations
# of 32 dipoles or more, and at most 1.2 for real fields of compact sources.
_FILLED = 1.5
_FEWEST_ANTENNAS = 20  # With fewer, a few strong baselines agree by chance: two real files gave ratios up to 2.5.
_FEWEST_TO_WARN = 10  # Fewer could hardly map a filled sky. Arbitrary.
_NEAR_WHITE = 1.15  # A residual within this factor of white noise holds no sky, and needs no pass. Arbitrary.
# A run that ends at a limit draws a warning if its last cycles changed the model's flux by this share. Arbitrary.
_STILL_RISING = 0.015
_LAST_CYCLES = 3


class _Scrambled(NamedTuple):
    model: Components
    images: np.ndarray  # (frequency, polarisation, size), even
    antennas: int


class Depth:
    """`flux_of` gives the true flux of a model that was found in even images."""

    def __init__(self, operator: BoundOperator, first: FirstImages, flux_of: Callable[[Components], PixelFlux]) -> None:
        self._operator = operator
        self._first = first
        self._flux_of = flux_of
        self._sigma = RobustSigma(operator.sky)
        self._filled: set[Group] = set()
        self._latest: _Scrambled | None = None
        self._fluxes: deque[np.ndarray] = deque(maxlen=_LAST_CYCLES)  # of each plane, in the last models

    def _scrambled(self, model: Components) -> _Scrambled:
        """It takes a pass over the data for each new model."""
        if self._latest is None or self._latest.model is not model:
            self._latest = None  # It is large.
            flux = self._flux_of(model)
            self._fluxes.append(flux.flux.sum(axis=2))
            scrambled = partial(quantities.scrambled_residual, model=flux)
            sums = self._operator.sums("noise", scrambled=scrambled, antennas=quantities.antennas)
            images = self._first.sensitivity.even_out(self._operator.cube(sums.pop("scrambled")))
            self._latest = _Scrambled(model, images, antennas=max(map(len, sums["antennas"].values())))
        return self._latest

    def noise_images(self, groups: Iterable[Group], model: Components) -> dict[Group, np.ndarray]:
        """For those of the groups that the sky is known to fill: the cube in which their noise is to be measured."""
        return {group: self._scrambled(model).images for group in groups if group in self._filled}

    def _white_sigma(self, group: Group, residuals: Residuals) -> float:
        """What the misfit would give to the group's mean, were it independent noise."""
        thermal = residuals.thermal
        assert thermal is not None
        excess = residuals.misfit / np.where(thermal.misfit > 0, thermal.misfit, np.inf)
        sigmas = self._first.even_sigmas(thermal.variance * excess)
        return float(np.linalg.norm(group.shares * sigmas[group.channels, group.pol]))

    def _is_filled(self, group: Group, residuals: Residuals, model: Components) -> bool:
        sigma = self._sigma(group.mean(residuals.images)).sigma
        if not sigma > _NEAR_WHITE * self._white_sigma(group, residuals):
            return False
        scrambled = self._scrambled(model)
        quieter = self._sigma(group.mean(scrambled.images)).sigma
        if sigma > _FILLED * quieter and _FEWEST_TO_WARN <= scrambled.antennas < _FEWEST_ANTENNAS:
            warn(
                f"the sky seems to fill the image, but {scrambled.antennas} antennas are too few to be sure, so CLEAN "
                'may have left much of it: if it is diffuse, pass threshold= or solver="least-squares"'
            )
        return sigma > _FILLED * quieter and scrambled.antennas >= _FEWEST_ANTENNAS

    def newly_filled(self, groups: Iterable[Group], residuals: Residuals, model: Components) -> list[Group]:
        """Those of the groups whose residual proves to be mostly sky."""
        filled = [group for group in groups if group not in self._filled and self._is_filled(group, residuals, model)]
        self._filled.update(filled)
        return filled

    def _is_still_rising(self, groups: Collection[Group], model: Components) -> bool:
        flux = self._flux_of(model).flux
        change = abs(flux.sum(axis=2) - self._fluxes[0])
        total = abs(flux).sum(axis=2)
        return any(group.mean(change) > _STILL_RISING * group.mean(total) for group in groups)

    def warn_if_unfinished(self, groups: Collection[Group], residuals: Residuals, model: Components) -> None:
        """Of groups that stopped at a limit. Few baselines see the largest scales, so a residual hides them."""
        known = self._filled.intersection(groups)
        if (known and self._is_still_rising(known, model)) or self.newly_filled(groups, residuals, model):
            warn(
                "the sky fills the image, and CLEAN was still adding to its flux, so its mean temperature is probably "
                'too low: raise niter= and nmajor=, or use solver="least-squares"'
            )
