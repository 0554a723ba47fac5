"""The major cycle: minor cycles in each plane, then an exact residual from the data, until every plane is done."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rascil_hvox.deconvolution.hogbom import minor_cycle
from rascil_hvox.deconvolution.sketch import Sketch

from .passes import Components, Context

log = logging.getLogger("rascil_hvox")
_PEAK_GROWTH, _MISFIT_GROWTH = 1.5, 1.001  # Beyond either, over the best so far, a plane is diverging.
_SIGMA_PIXELS = 1 << 20

Plane = tuple[int, int]
Residuals = Callable[[Components, int], tuple[np.ndarray, np.ndarray]]


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of noise, by the median absolute deviation."""
    return 1.4826 * float(np.median(abs(values - np.median(values))))


@dataclass(eq=False)
class _Best:
    """A plane's best state so far."""

    peak: float
    misfit: float
    residual: np.ndarray
    pixels: np.ndarray
    flux: np.ndarray


class MajorCycles:
    """`residual` is (frequency, polarisation, size); `misfit` is each plane's weighted sum of |data - model|^2."""

    def __init__(
        self, context: Context, sketches: dict[Plane, Sketch], mask: np.ndarray, dirty: np.ndarray, misfit: np.ndarray
    ) -> None:
        self.context, self.sketches, self.mask = context, sketches, mask
        self.residual, self.model = dirty, Components(np.zeros(0, int), np.zeros((*dirty.shape[:2], 0)))
        self.iterations, self.cycles, self.diverged = dict.fromkeys(sketches, 0), 0, False
        visible = np.flatnonzero(context.sky.visible())
        self._noise_pixels = visible[:: len(visible) // _SIGMA_PIXELS + 1].copy()
        self._best = {plane: self._state(plane, misfit) for plane in sketches}
        # What is fainter than this is the gridder's error, not sky.
        self._least = 0.01 * max(context.settings.epsilon, 1e-10) * max(best.peak for best in self._best.values())
        self._open = set(sketches)

    def _peak(self, plane: Plane) -> float:
        return float(abs(self.residual[plane]).max(where=self.mask[plane], initial=0))

    def _state(self, plane: Plane, misfit: np.ndarray) -> _Best:
        # Copies, because a view would keep the whole of an old cube alive.
        residual, flux = self.residual[plane].copy(), self.model.flux[plane].copy()
        return _Best(self._peak(plane), misfit[plane], residual, self.model.pixels, flux)

    def _threshold(self, plane: Plane) -> float:
        settings = self.context.settings
        sigma = robust_sigma(self.residual[plane][self._noise_pixels]) if settings.auto_threshold else 0
        return max(settings.threshold, settings.auto_threshold * sigma, self._least)

    def _clean(self, plane: Plane) -> bool:
        """One minor cycle; False if the plane is done."""
        settings, peak, threshold = self.context.settings, self._peak(plane), self._threshold(plane)
        left = int(settings.niter) - self.iterations[plane]
        if peak <= threshold or not left:
            return False
        # A little below the threshold, or the next exact residual would often be a little above it.
        floor = max(peak * (1 - settings.mgain), 0.97 * threshold)
        residual = np.where(self.mask[plane], self.residual[plane], 0)
        pixels, flux, count = minor_cycle(
            self.context.sky, residual, self.sketches[plane], floor, settings.gain, left, self.context.options
        )
        self.model = self.model.with_plane(plane, pixels, flux)
        self.iterations[plane] += count
        return count > 0

    def _judge(self, plane: Plane, misfit: np.ndarray) -> None:
        best, state = self._best[plane], self._state(plane, misfit)
        if state.peak <= _PEAK_GROWTH * best.peak and state.misfit <= _MISFIT_GROWTH * best.misfit:
            self._best[plane] = state if state.peak < best.peak else best
            return
        planes = self.context.planes
        where = f" in plane {plane[0]}, {planes.polarisation[plane[1]]}" if planes.shape != (1, 1) else ""
        warnings.warn(
            f"CLEAN diverged{where} in major cycle {self.cycles}: stopping with the best model so far, whose residual "
            f"peaks at {best.peak:.3g} Jy/beam. Try a lower gain or mgain",
            stacklevel=4,
        )
        self.model.flux[plane] = 0
        self.model, self.residual[plane] = self.model.with_plane(plane, best.pixels, best.flux), best.residual
        self._open.remove(plane)
        self.diverged = True

    def run(self, residuals: Residuals) -> None:
        while self.cycles < self.context.settings.nmajor:
            self._open = {plane for plane in sorted(self._open) if self._clean(plane)}
            if not self._open:
                return
            self.cycles += 1
            self.residual, misfit = residuals(self.model, self.cycles)
            for plane in sorted(self._open):
                self._judge(plane, misfit)
            log.info(
                "major cycle %d: %d iterations, %d components, model %.6g Jy, residual peak %.3g and "
                "sigma %.3g Jy/beam",
                self.cycles,
                sum(self.iterations.values()),
                len(self.model.pixels),
                self.model.flux[:, 0].sum(axis=1).mean(),
                max(map(self._peak, self.sketches)),
                robust_sigma(self.residual[min(self.sketches)][self._noise_pixels]),
            )
        log.info("stopping at the limit of %d major cycles", self.cycles)
