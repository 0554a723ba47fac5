"""The major cycle: a minor cycle, then an exact residual from the data, until every plane is done."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox import defaults
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.deconvolution.interface import Deconvolver, Limits, Plane, Psf
from rascil_hvox.deconvolution.peaks import peak_within
from rascil_hvox.messages import check_count, check_number, log, warn

# Beyond either growth, over the best so far, a plane is diverging. Both are arbitrary.
_PEAK_GROWTH = 1.5
_MISFIT_GROWTH = 1.001
_OVERSHOOT = 0.97  # Of the threshold. Without it the next exact residual would often be a little above it.
_SIGMA_PIXELS = 1 << 20  # Enough to measure the noise to 0.1%.


@dataclass(frozen=True)
class Stopping:
    """When CLEAN stops; see `continuum_imaging`."""

    niter: int = defaults.NITER
    nmajor: int = defaults.NMAJOR
    mgain: float = defaults.MGAIN
    threshold: float = defaults.THRESHOLD
    auto_threshold: float = defaults.AUTO_THRESHOLD

    def __post_init__(self) -> None:
        check_count("niter", self.niter, least=0)
        check_count("nmajor", self.nmajor)
        check_number("mgain", self.mgain, "above 0 and at most 1", lambda share: 0 < share <= 1)
        check_number("threshold", self.threshold, "0 or more", lambda flux: 0 <= flux < math.inf)
        check_number("auto_threshold", self.auto_threshold, "0 or more", lambda sigmas: 0 <= sigmas < math.inf)


class Residuals(NamedTuple):
    images: np.ndarray  # (frequency, polarisation, size), Jy/beam
    misfit: np.ndarray  # (frequency, polarisation), the weighted sum of |data - model|^2


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of noise, by the median absolute deviation."""
    return 1.4826 * float(np.median(abs(values - np.median(values))))


class _State(NamedTuple):
    """Of one plane, after some major cycle."""

    peak: float
    misfit: float
    residual: np.ndarray
    model: Components


class MajorCycles:
    """`mask` is (frequency, polarisation, size). `epsilon` is that of the residuals."""

    def __init__(
        self,
        *,
        deconvolver: Deconvolver,
        psf: Psf,
        planes: Planes,
        mask: np.ndarray,
        stopping: Stopping,
        epsilon: float,
        dirty: Residuals,
    ) -> None:
        self._deconvolver = deconvolver
        self._psf = psf
        self._planes = planes
        self._mask = mask
        self._stopping = stopping
        self.residual = dirty.images
        self.model = Components.none(planes.shape)
        self.iterations = np.zeros(planes.shape, int)
        self.cycles = 0
        self.diverged = False
        visible = np.flatnonzero(psf.sky.visible())
        self._noise_pixels = visible[:: len(visible) // _SIGMA_PIXELS + 1].copy()
        self._best = {plane: self._state(plane, dirty.misfit) for plane in psf.sketches}
        # What is fainter than this is the gridder's error, not sky.
        self._faintest = 0.01 * max(epsilon, 1e-10) * max(best.peak for best in self._best.values())
        self._open = sorted(psf.sketches)

    def _peak(self, plane: Plane) -> float:
        return peak_within(self.residual[plane], self._mask[plane])

    def _sigma(self, plane: Plane) -> float:
        return robust_sigma(self.residual[plane][self._noise_pixels])

    def _state(self, plane: Plane, misfit: np.ndarray) -> _State:
        residual = self.residual[plane]
        if self._planes.shape != (1, 1):  # A view would keep the whole of an old cube alive.
            residual = residual.copy()
        return _State(peak=self._peak(plane), misfit=misfit[plane], residual=residual, model=self.model)

    def _threshold(self, plane: Plane) -> float:
        sigmas = self._stopping.auto_threshold
        return max(self._stopping.threshold, sigmas * self._sigma(plane) if sigmas else 0, self._faintest)

    def _limits(self) -> Limits:
        limits = Limits(floor=np.zeros(self._planes.shape), iterations=np.zeros(self._planes.shape, int))
        for plane in self._open:
            peak = self._peak(plane)
            threshold = self._threshold(plane)
            if peak > threshold:
                limits.floor[plane] = max(peak * (1 - self._stopping.mgain), _OVERSHOOT * threshold)
                limits.iterations[plane] = min(int(self._stopping.niter), 1 << 62) - self.iterations[plane]
        return limits

    def _judge(self, plane: Plane, misfit: np.ndarray) -> None:
        """Keep a plane's state if it is the best so far; go back to the best and stop, if it is diverging."""
        best = self._best[plane]
        state = self._state(plane, misfit)
        if state.peak <= _PEAK_GROWTH * best.peak and state.misfit <= _MISFIT_GROWTH * best.misfit:
            if state.peak < best.peak:
                self._best[plane] = state
            return
        channel, pol = plane
        where = "" if self._planes.shape == (1, 1) else f" in plane {channel}, {self._planes.polarisation[pol]}"
        warn(
            f"CLEAN diverged{where} in major cycle {self.cycles}: stopping with the best model so far, whose residual "
            f"peaks at {best.peak:.3g} Jy/beam. Try a lower gain or mgain"
        )
        is_this = np.zeros(self._planes.shape, bool)
        is_this[plane] = True
        self.model = self.model.in_planes(~is_this) + best.model.in_planes(is_this)
        self.residual[plane] = best.residual
        self._open.remove(plane)
        self.diverged = True

    def run(self, residuals_of: Callable[[Components, int], Residuals]) -> None:
        """`residuals_of` is given the model and the number of the cycle."""
        while self.cycles < self._stopping.nmajor:
            found = self._deconvolver.deconvolve(self.residual, self._psf, self._mask, self._limits())
            self._open = [plane for plane in self._open if found.iterations[plane]]
            if not self._open:
                return
            self.model += found.components
            self.iterations += found.iterations
            self.cycles += 1
            self.residual, misfit = residuals_of(self.model, self.cycles)
            for plane in list(self._open):
                self._judge(plane, misfit)
            log.info(
                "major cycle %d: %d iterations, %d components, model %.6g Jy, residual peak %.3g and "
                "sigma %.3g Jy/beam",
                self.cycles,
                self.iterations.sum(),
                len(self.model),
                self.model.flux[:, 0].sum(axis=1).mean(),
                max(map(self._peak, self._psf.sketches)),
                self._sigma(min(self._psf.sketches)),
            )
        log.info("stopping at the limit of %d major cycles", self.cycles)
