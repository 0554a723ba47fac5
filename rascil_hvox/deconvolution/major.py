"""The major cycle: a minor cycle, then an exact residual from the data, until every group of planes is done."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.imaging.bound import Residuals
from rascil_hvox.imaging.sensitivity import Sensitivity
from rascil_hvox.messages import log, warn

from .clean import Clean
from .depth import Depth
from .interface import Found, Group, Limits
from .peaks import Peak, find_peak
from .stopping import Stop, place_of

# A group whose misfit has not fallen is diverging if its peak or its misfit exceeds the best model's by these factors.
# Both are arbitrary.
_PEAK_GROWTH = 1.5
_MISFIT_GROWTH = 1.001
_MOST_ITERATIONS = 1 << 62  # The kernels count in int64.


class _State(NamedTuple):
    """Of one group, after some major cycle."""

    peak: Peak
    misfit: float
    model: Components
    cycle: int

    def is_better_than(self, other: "_State") -> bool:
        """The misfit decides, since the peak beside a source between pixels goes up and down as CLEAN converges."""
        return (self.misfit, self.peak.height) < (other.misfit, other.peak.height)

    def is_near(self, best: "_State") -> bool:
        return self.peak.height <= _PEAK_GROWTH * best.peak.height and self.misfit <= _MISFIT_GROWTH * best.misfit


class MajorCycles:
    """`mask` is (frequency, polarisation, size). Residuals are in Jy/beam, and `epsilon` is their error.

    A misfit that is not known is given as 0, and then the peak alone tells of divergence. If the residuals are even
    images, their `sensitivity` lets the log give true flux. With no `depth`, the noise is always the residual's sigma.
    """

    def __init__(
        self,
        *,
        clean: Clean,
        planes: Planes,
        mask: np.ndarray,
        epsilon: float,
        dirty: Residuals,
        sensitivity: Sensitivity | None = None,
        depth: Depth | None = None,
    ) -> None:
        self._clean = clean
        self._planes = planes
        self._mask = mask
        self._sensitivity = sensitivity or Sensitivity.uniform(np.ones(planes.shape))
        self._noise = clean.sigma
        self._depth = depth
        self.cycles = 0
        self.start_from(Components.none(planes.shape), dirty)
        self.stops: dict[Group, Stop] = {}  # of the groups that are done
        self._divergences: list[int] = []  # the cycles in which groups diverged
        self._iterations = dict.fromkeys(clean.groups, 0)
        # What is fainter than these may be, and surely is, the gridder's error and not sky. The factors are arbitrary.
        self._error = max(epsilon, 1e-10) * max(peak.height for peak in self._peaks.values())
        self._faintest = 0.01 * self._error

    def start_from(self, model: Components, residuals: Residuals, fixed: np.ndarray | None = None) -> None:
        """`fixed` is the rest of the model, in Jy/pixel. The gridder's error is still judged by the dirty image."""
        self._fixed_flux = 0.0 if fixed is None else fixed.sum(axis=2, keepdims=True)
        self.model = model
        self.residuals = residuals
        self._best = {group: self._state(group, residuals.misfit) for group in self._clean.groups}
        self._peaks = {group: best.peak for group, best in self._best.items()}

    @property
    def residual(self) -> np.ndarray:
        return self.residuals.images

    @property
    def iterations(self) -> int:
        return sum(self._iterations.values())

    @property
    def diverged(self) -> bool:
        return bool(self._divergences)

    def _state(self, group: Group, misfit: np.ndarray) -> _State:
        total = misfit[group.channels, group.pol].sum()
        peak = find_peak(self._clean.combined(group, self.residual), group.mask(self._mask))
        return _State(peak=peak, misfit=total, model=self.model, cycle=self.cycles)

    def _limits(self) -> Limits:
        niter = min(self._clean.options.niter, _MOST_ITERATIONS)
        left = {group: niter - done for group, done in self._iterations.items() if group not in self.stops}
        return Limits(left, faintest=self._faintest)

    def _judge(self, group: Group, misfit: np.ndarray) -> None:
        """Keep a group's state if it is the best so far; go back to the best model and stop, if it is far worse."""
        best = self._best[group]
        state = self._state(group, misfit)
        self._peaks[group] = state.peak
        if state.is_better_than(best):
            self._best[group] = state
            return
        if state.is_near(best):
            return
        is_this = np.zeros(self._planes.shape, bool)
        is_this[group.channels, group.pol] = True
        self.model = _without_zeros(self.model.in_planes(~is_this) + best.model.in_planes(is_this))
        self._peaks[group] = best.peak
        if best.peak.height < self._error:
            self.stops[group] = Stop.GRIDDER_ERROR
        else:
            self.stops[group] = Stop.DIVERGED
            self._divergences.append(self.cycles)

    def _true_peak(self, group: Group) -> float:
        """The true flux at the peak of a group's even residual."""
        peak = self._peaks[group]
        even = Components.points(np.array([peak.pixel]), np.full((*self._planes.shape, 1), peak.height))
        return group.mean(self._sensitivity.true_components(even).flux).item()

    def _log_cycle(self) -> None:
        """The flux is that of the first polarisation, in the mean of the planes that have data."""
        groups = self._clean.groups
        totals = self._sensitivity.true_components(self.model).flux.sum(axis=2, keepdims=True) + self._fixed_flux
        log.info(
            "major cycle %d: %d iterations, %d components, model %.6g Jy, residual peak %.3g and sigma %.3g Jy/beam",
            self.cycles,
            self.iterations,
            len(self.model),
            np.mean([group.mean(totals) for group in groups if group.pol == groups[0].pol]),
            max(map(self._true_peak, groups)),
            self._noise(groups[0].mean(self.residual)).sigma,
        )

    def _place_of(self, groups: list[Group]) -> str:
        some, every = ([plane for group in each for plane in group.planes] for each in (groups, self._clean.groups))
        return place_of(some, every, self._planes.polarisation)

    def _report(self) -> None:
        """One line for each reason, however many planes there are."""
        for stop in Stop:
            groups = [group for group, own in self.stops.items() if own is stop]
            if not groups:
                continue
            place = self._place_of(groups)
            peak = max(map(self._true_peak, groups))
            left = "" if stop is Stop.EMPTY_MASK else f"; the residual peaks at {peak:.3g} Jy/beam"
            log.info("CLEAN stopped%s %s%s", place, stop.words(self._clean.options), left)
            if stop is Stop.DIVERGED:
                first, last = self._divergences[0], self._divergences[-1]
                when = f"cycle {first}" if first == last else f"cycles {first} to {last}"
                warn(
                    f"CLEAN diverged{place} in major {when}: stopping with the best model so far, whose residual "
                    f"peaks at {peak:.3g} Jy/beam. Try a lower gain= or mgain="
                )

    def _minor_cycle(self, limits: Limits) -> Found:
        """Of some groups. One that is stopped by its residual's sigma goes on, if that proves to be the sky's."""
        running = [group for group, left in limits.iterations.items() if left]
        noise_images = self._depth.noise_images(running, self.model) if self._depth else {}
        found = self._clean.deconvolve(self.residual, self._mask, limits, self.model, noise_images)
        stopped = [group for group, stop in found.stops.items() if stop.is_by_noise]
        filled = self._depth.newly_filled(stopped, self.residuals, self.model) if self._depth else []
        if not filled:
            return found
        log.info(
            "the sky fills the image%s, so the noise is now measured with half the baselines' signs reversed",
            self._place_of(filled),
        )
        further = self._minor_cycle(limits._replace(iterations={group: limits.iterations[group] for group in filled}))
        return Found(
            components=found.components + further.components,
            iterations=found.iterations | further.iterations,
            stops={group: stop for group, stop in found.stops.items() if group not in filled} | further.stops,
        )

    def run(self, residuals_of: Callable[[Components, int], Residuals]) -> None:
        """`residuals_of` is given the model and the number of the cycle that found it."""
        if self._sensitivity.relative is not None:
            log.info("fluxes are true; thresholds and sigma hold where the beam is most sensitive, and rise elsewhere")
        while self.cycles < self._clean.options.nmajor:
            found = self._minor_cycle(self._limits())
            self.stops |= found.stops
            if not found.iterations:
                break
            self.model = _without_zeros(self.model + found.components)
            self.cycles += 1
            del self.residuals  # The pass needs its memory.
            self.residuals = residuals_of(self.model, self.cycles)
            for group, iterations in found.iterations.items():
                self._iterations[group] += iterations
                self._judge(group, self.residuals.misfit)
            gone_back = [self._best[group].cycle for group in found.iterations if group in self.stops]
            if gone_back:  # This is rare, and keeping the best residuals would take a cube.
                del self.residuals
                self.residuals = residuals_of(self.model, max(gone_back))
            self._log_cycle()
        self.stops |= {group: Stop.NMAJOR if left else Stop.NITER for group, left in self._limits().iterations.items()}
        self._report()


def _without_zeros(model: Components) -> Components:
    return model.take(np.flatnonzero(model.flux.any(axis=(0, 1))))
