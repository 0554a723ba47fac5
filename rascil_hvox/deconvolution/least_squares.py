"""Regularised least squares, by preconditioned conjugate gradients. Each plane is solved by itself, in shared passes.

With d the model less the initial model, it minimises

    cost = sum of W |V - A model|^2 + damping * sum of (d / area)^2,    damping = noise's variance / prior's variance

The prior is the same in brightness everywhere, so `area` is each pixel's solid angle over that at the centre.

Both variances come from the data. If the prior is right, the least cost is what the noise alone gives to the misfit,
and the rest of the first misfit is the prior's variance times the trace of the normal map. The damping is renewed from
those two equations in every iteration. That costs no pass, since the damping is kept apart from the normal map.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.brightness import janskys_per_kelvin, solid_angles
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.imaging.quantities import CENTRE
from rascil_hvox.messages import log, span_of, warn
from rascil_hvox.options.solving import PriorRms

from .interface import Plane
from .solver import FirstImages, Solution, Start
from .stopping import place_of

MOST_ITERATIONS = 300  # Unless the user says otherwise. Arbitrary.
# The preconditioner divides by the sensitivity, but by no less than this share of its peak. Measured on drift scans.
_FLOOR = 0.005
# A plane has converged when all of these hold. The values are arbitrary.
_RECENT = 4  # Iterations, in which
_LEVEL_COST = 0.025  # the cost has fallen by less than this share,
_LEVEL_FLUX = 0.002  # and the total flux, which is the slowest of the large scales, has moved by less than this share.
_GRADIENT_RMS = 1.0  # Sigmas of the dirty image's noise: the cost's gradient has a lower rms than this,
_GRADIENT_PEAK = 6.0  # and a lower peak than this,
_DYNAMIC_RANGE = 1000.0  # unless its peak has fallen by this factor.
_LEAST_COST = 0.01  # Of the data's own misfit times epsilon. Under that, the cost is rounding. Arbitrary.
# A warning is given if the main lobe has under this share of the PSF's power. Filled stations gave 0.8 or more. Sparse
# arrays that gave 0.35 and 0.12 restored a point source at 68% and 14% of its flux. Measured.
_MAIN_LOBE = 0.5
_LOGGED_EVERY = 10  # Iterations.


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Without BLAS and its threads."""
    return float(np.einsum("i,i", first, second))


@dataclass(frozen=True, eq=False)
class _Equations:
    """Of one plane. Images are flat. N and S are 0 in the pixels that are not solved for."""

    initial: np.ndarray | None  # the initial model
    dirty: np.ndarray  # N, of the data less the initial model
    sensitivity: np.ndarray  # S
    inverse_areas: np.ndarray  # squared
    misfit: float  # of the initial model
    noise_misfit: float  # at most what the noise gives to that
    variance_per_misfit: float  # from what noise gives to the misfit, to the variance of N over S
    least_cost: float
    least_gradient: float  # its norm at the gridder's error
    prior_variance: float | None  # Jy^2 in the central pixel, if the user gave it


class _Descent:
    """The conjugate gradients of one plane. It holds three images, however long it runs."""

    def __init__(self, equations: _Equations) -> None:
        self._equations = equations
        self._is_solved_for = equations.sensitivity > 0
        self._trace = _dot(equations.sensitivity, 1 / equations.inverse_areas)
        self.change = np.zeros(len(equations.dirty))
        self._left = equations.dirty.copy()  # the residual, N - A^H W A change
        self.misfit = self.cost = equations.misfit
        self._costs = deque([self.cost], maxlen=_RECENT + 1)
        self._fluxes = deque([0.0], maxlen=_RECENT + 1)  # of the change, weighted by the sensitivity
        self._explained = 0.0  # At the least cost, this and the cost add up to the first misfit.
        self.iterations = 0
        self.damping = 0.0  # The data say nothing of the prior until a step has explained some of them.
        if equations.prior_variance is not None:
            self._renew_damping()
        self.direction = self._preconditioned(equations.dirty)
        self.has_converged = not self.direction.any()

    @property
    def _noise_misfit(self) -> float:
        return max(min(self._equations.noise_misfit, self.cost), self._equations.least_cost)

    @property
    def prior_variance(self) -> float:
        equations = self._equations
        explained = max(equations.misfit - self._noise_misfit, self._explained, equations.least_cost)
        return equations.prior_variance or (explained / self._trace if self._trace else 0.0)

    def _renew_damping(self) -> None:
        self.damping = self._noise_misfit * self._equations.variance_per_misfit / self.prior_variance

    def _damped(self, image: np.ndarray) -> np.ndarray:
        return self.damping * self._equations.inverse_areas * image

    def _gradient(self) -> np.ndarray:
        """Downhill."""
        return self._left - self._damped(self.change)

    def _preconditioned(self, gradient: np.ndarray) -> np.ndarray:
        sensitivity = self._equations.sensitivity
        diagonal = sensitivity + _FLOOR * sensitivity.max() + self.damping * self._equations.inverse_areas
        return np.divide(gradient, diagonal, out=np.zeros(len(gradient)), where=self._is_solved_for)

    def _has_levelled(self) -> bool:
        if self.iterations < _RECENT or self._costs[0] - self.cost > _LEVEL_COST * self.cost:
            return False
        equations = self._equations
        whole = self.change if equations.initial is None else self.change + equations.initial
        return max(self._fluxes) - min(self._fluxes) < _LEVEL_FLUX * _dot(equations.sensitivity, abs(whole))

    def _is_at_noise(self, gradient: np.ndarray) -> bool:
        """The noise here is all that the model leaves, so that calibration errors do not prolong the run."""
        equations = self._equations
        solved = self._is_solved_for
        sigmas = np.sqrt(self.cost * equations.variance_per_misfit * (equations.sensitivity[solved] + self.damping))
        now, at_first = (abs(image[solved]) / sigmas for image in (gradient, equations.dirty))
        peak_allowed = max(_GRADIENT_PEAK, at_first.max() / _DYNAMIC_RANGE)
        return bool(_dot(now, now) < _GRADIENT_RMS**2 * len(now) and now.max() < peak_allowed)

    def step(self, response: np.ndarray) -> None:
        """Go along `direction`, whose normal map is `response`, and choose the next."""
        equations = self._equations
        response *= self._is_solved_for
        curvature = _dot(self.direction, response + self._damped(self.direction))
        if not curvature > 0:  # The direction is lost in rounding.
            self.has_converged = True
            return
        length = _dot(self._gradient(), self.direction) / curvature
        self.change += length * self.direction
        self._left -= length * response
        self.iterations += 1
        self.misfit = max(equations.misfit - _dot(self.change, equations.dirty + self._left), equations.least_cost)
        self.cost = self.misfit + _dot(self.change, self._damped(self.change))
        self._explained = _dot(self.change, equations.dirty)
        self._costs.append(self.cost)
        self._fluxes.append(_dot(equations.sensitivity, self.change))
        self._renew_damping()
        gradient = self._gradient()
        is_exact = _dot(gradient, gradient) <= equations.least_gradient**2
        self.has_converged = is_exact or (self._has_levelled() and self._is_at_noise(gradient))
        # This form of the next direction stays conjugate to the last when the damping has changed.
        steepest = self._preconditioned(gradient)
        curved = response + self._damped(self.direction)
        self.direction = steepest - _dot(steepest, curved) / _dot(self.direction, curved) * self.direction


def _warn_if_sparse(first: FirstImages) -> None:
    """What falls in the gaps of the uv plane is left as the prior has it, so a source loses that part of its peak."""
    channel, pol = min(first.psf.sketches)
    squares = np.square(first.psf_images[channel, pol])
    whole = _dot(squares, solid_angles(first.psf.sky))
    main_lobe = squares.max() * first.fitted_beams[channel].solid_angles(first.psf_place[None])[0] / 2
    if main_lobe < _MAIN_LOBE * whole:
        warn(
            f"the PSF has {1 - main_lobe / whole:.0%} of its power in sidelobes. Least squares cannot fill gaps in the "
            'uv plane, and may restore compact sources far too faint: for those, use solver="clean"'
        )


@dataclass(frozen=True, eq=False)
class LeastSquaresSolver:
    prior_rms: PriorRms | None
    most_iterations: int
    mask: np.ndarray  # (frequency, polarisation, size): True where the model may differ from the initial one

    def _janskys_per_kelvin(self, operator: BoundOperator, plane: Plane) -> float:
        """In the central pixel."""
        area = operator.sky.solid_angles(CENTRE[None])[0]
        return float(janskys_per_kelvin(operator.planes.frequency[plane[0]]) * area)

    def _prior_variance(self, operator: BoundOperator, plane: Plane) -> float | None:
        if self.prior_rms is None:
            return None
        factor = self._janskys_per_kelvin(operator, plane) if self.prior_rms.unit == "K" else 1.0
        return (self.prior_rms.value * factor) ** 2

    def _descents(self, operator: BoundOperator, first: FirstImages, start: Start) -> dict[Plane, _Descent]:
        """For each plane that has data."""
        sky = operator.sky
        areas = solid_angles(sky) / sky.solid_angles(CENTRE[None])
        inverse_areas = np.where(areas > 0, areas, 1) ** -2
        thermal = start.residuals.thermal
        assert thermal is not None
        epsilon = max(operator.operator.gridding.epsilon, 1e-12)
        data_norms = np.linalg.norm(first.sensitivity.summed_from(first.dirty.images), axis=-1)
        dirty = first.sensitivity.summed_from(start.residuals.images)
        descents = {}
        for channel, pol in np.argwhere(thermal.misfit > 0).tolist():
            plane = channel, pol
            sensitivity = np.maximum(first.sensitivity.sums[plane], 0) * (self.mask[plane] & (areas > 0))
            dirty[plane] *= sensitivity > 0
            equations = _Equations(
                initial=None if start.model is None else start.model[plane],
                dirty=dirty[plane],
                sensitivity=sensitivity,
                inverse_areas=inverse_areas,
                misfit=start.residuals.misfit[plane],
                noise_misfit=thermal.misfit[plane],
                variance_per_misfit=thermal.variance[plane] / thermal.misfit[plane] / first.psf.sumwt[plane],
                least_cost=_LEAST_COST * epsilon * max(first.dirty.misfit[plane], start.residuals.misfit[plane]),
                least_gradient=epsilon * data_norms[plane],
                prior_variance=self._prior_variance(operator, plane),
            )
            descents[plane] = _Descent(equations)
        return descents

    def _iterate(self, operator: BoundOperator, descents: dict[Plane, _Descent]) -> int:
        """Returns the number of passes."""
        for done in range(self.most_iterations):
            running = {plane: descent for plane, descent in descents.items() if not descent.has_converged}
            if not running:
                return done
            if done and done % _LOGGED_EVERY == 0:
                misfit = sum(descent.misfit for descent in descents.values())
                log.info("iteration %d: weighted misfit %.6g", done, misfit)
            directions = np.zeros((*operator.planes.shape, operator.sky.size))
            for plane, descent in running.items():
                directions[plane] = descent.direction
            responses = operator.normal(PixelFlux(directions), stage=f"iteration {done + 1}")
            for plane, descent in running.items():
                descent.step(responses[plane])
        return self.most_iterations

    def _report(self, operator: BoundOperator, descents: dict[Plane, _Descent], passes: int) -> None:
        fluxes = {plane: descent.prior_variance**0.5 for plane, descent in descents.items()}
        kelvins = [flux / self._janskys_per_kelvin(operator, plane) for plane, flux in fluxes.items()]
        log.info(
            "regularisation, %s: a prior rms of %s K, or %s Jy in a pixel",
            "from the data" if self.prior_rms is None else "as given",
            span_of(kelvins),
            span_of(fluxes.values()),
        )
        running = [plane for plane, descent in descents.items() if not descent.has_converged]
        if not running:
            log.info("least squares converged in %d iterations", passes)
            return
        place = place_of(running, list(descents), operator.planes.polarisation)
        warn(
            f"least squares has not converged{place} in {passes} iterations, so fine detail and poorly seen sky may be "
            "wrong: raise niter="
        )

    def solve(self, operator: BoundOperator, first: FirstImages, start: Start) -> Solution:
        _warn_if_sparse(first)
        descents = self._descents(operator, first, start)
        passes = self._iterate(operator, descents)
        if descents:
            self._report(operator, descents, passes)
        model = np.zeros(first.dirty.images.shape) if start.model is None else start.model.copy()
        fitted_noise = np.ones(operator.planes.shape)
        for plane, descent in descents.items():
            model[plane] += descent.change
            fitted_noise[plane] = descent.cost / descent.misfit
        iterations = sum(descent.iterations for descent in descents.values())
        del descents
        residuals = first.residuals_of(operator, PixelFlux(model), stage="residual")
        assert residuals.thermal is not None
        return Solution(
            model=model,
            residuals=residuals._replace(thermal=residuals.thermal.with_fitted_noise(fitted_noise)),
            iterations=iterations,
            major_cycles=passes,
        )
