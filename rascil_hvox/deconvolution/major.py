"""The major cycle: a minor cycle, then an exact residual from the data, until every group of planes is done."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.imaging.bound import Residuals
from rascil_hvox.messages import log, warn

from .clean import Clean
from .interface import Group, Limits
from .noise import RobustSigma
from .peaks import peak_within

# A group is diverging if its peak or its misfit exceeds the best so far by these factors. Both are arbitrary.
_PEAK_GROWTH = 1.5
_MISFIT_GROWTH = 1.001
_MOST_ITERATIONS = 1 << 62  # The kernels count in int64.


class _State(NamedTuple):
    """Of one group, after some major cycle."""

    peak: float
    misfit: float
    residual: np.ndarray  # (the group's planes, size)
    model: Components


class MajorCycles:
    """`mask` is (frequency, polarisation, size). Residuals are in Jy/beam, and `epsilon` is their error."""

    def __init__(
        self,
        *,
        clean: Clean,
        sky: Sky,
        planes: Planes,
        mask: np.ndarray,
        epsilon: float,
        dirty: Residuals,
    ) -> None:
        self._clean = clean
        self._planes = planes
        self._mask = mask
        self._noise = RobustSigma(sky)
        self.residual = dirty.images
        self.model = Components.none(planes.shape)
        self.cycles = 0
        self.diverged = False
        self._iterations = dict.fromkeys(clean.groups, 0)
        self._best = {group: self._state(group, dirty.misfit) for group in clean.groups}
        # What is fainter than this is the gridder's error, not sky. The factors are arbitrary.
        self._faintest = 0.01 * max(epsilon, 1e-10) * max(best.peak for best in self._best.values())
        self._open = list(clean.groups)  # those that are still being cleaned

    @property
    def iterations(self) -> int:
        return sum(self._iterations.values())

    def _peak(self, group: Group) -> float:
        return peak_within(group.mean(self.residual), group.mask(self._mask))

    def _state(self, group: Group, misfit: np.ndarray) -> _State:
        # Of a cube, the planes are copied: a view would keep the whole of an old cube alive.
        residual = self.residual[0] if self._planes.shape == (1, 1) else self.residual[group.channels, group.pol]
        total = misfit[group.channels, group.pol].sum()
        return _State(peak=self._peak(group), misfit=total, residual=residual, model=self.model)

    def _limits(self) -> Limits:
        niter = min(self._clean.options.niter, _MOST_ITERATIONS)
        return Limits({group: niter - self._iterations[group] for group in self._open}, faintest=self._faintest)

    def _place_of(self, group: Group) -> str:
        if len(self._iterations) == 1:
            return ""
        plane = f"plane {group.channels[0]}, " if len(group.channels) == 1 else ""
        return f" in {plane}{self._planes.polarisation[group.pol]}"

    def _judge(self, group: Group, misfit: np.ndarray) -> None:
        """Keep a group's state if it is the best so far; go back to the best and stop, if it is diverging."""
        best = self._best[group]
        state = self._state(group, misfit)
        if state.peak <= _PEAK_GROWTH * best.peak and state.misfit <= _MISFIT_GROWTH * best.misfit:
            if state.peak < best.peak:
                self._best[group] = state
            return
        warn(
            f"CLEAN diverged{self._place_of(group)} in major cycle {self.cycles}: stopping with the best model so "
            f"far, whose residual peaks at {best.peak:.3g} Jy/beam. Try a lower gain or mgain"
        )
        is_this = np.zeros(self._planes.shape, bool)
        is_this[group.channels, group.pol] = True
        self.model = self.model.in_planes(~is_this) + best.model.in_planes(is_this)
        self.residual[group.channels, group.pol] = best.residual
        self._open.remove(group)
        self.diverged = True

    def _log_cycle(self) -> None:
        groups = self._clean.groups
        log.info(
            "major cycle %d: %d iterations, %d components, model %.6g Jy, residual peak %.3g and sigma %.3g Jy/beam",
            self.cycles,
            self.iterations,
            len(self.model),
            self.model.flux[:, 0].sum(axis=1).mean(),
            max(map(self._peak, groups)),
            self._noise(groups[0].mean(self.residual)).sigma,
        )

    def run(self, residuals_of: Callable[[Components, int], Residuals]) -> None:
        """`residuals_of` is given the model and the number of the cycle."""
        while self.cycles < self._clean.options.nmajor:
            found = self._clean.deconvolve(self.residual, self._mask, self._limits(), self.model)
            self._open = list(found.iterations)
            if not self._open:
                return
            self.model += found.components
            self.model = self.model.take(np.flatnonzero(self.model.flux.any(axis=(0, 1))))
            self.cycles += 1
            residuals = residuals_of(self.model, self.cycles)
            self.residual = residuals.images
            for group, iterations in found.iterations.items():
                self._iterations[group] += iterations
                self._judge(group, residuals.misfit)
            self._log_cycle()
        log.info("stopping at the limit of %d major cycles", self.cycles)
