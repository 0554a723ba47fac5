"""CLEAN as a solver: minor cycles on the sketch of the PSF, and major cycles through the operator."""

from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.imaging.bound import BoundOperator, Residuals
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.imaging.sensitivity import is_seen
from rascil_hvox.messages import warn
from rascil_hvox.options.clean import CleanOptions

from .clean import Clean
from .continuing import split_model
from .depth import Depth
from .interface import Group
from .major import MajorCycles
from .noise import RobustSigma
from .peaks import find_peak
from .solver import FirstImages, Solution, Start
from .spectra import rms_terms
from .stopping import Stop
from .turning import RmsNoise, rms_image

# A grating lobe is where the PSF is above the first share of its peak, and the fitted beam under the second. Arbitrary.
_GRATING_LOBE = 0.8
_OUTSIDE_MAIN_LOBE = 0.01
# A polynomial is poor if what it cannot follow at the residual's peak is all of these. They are arbitrary.
_MISSED_SIGMAS = 7
_MISSED_OF_RESIDUAL = 0.7  # Less than this may be sidelobes of what CLEAN has not reached.
_MISSED_OF_DIRTY = 0.2  # Less than this is the usual error of fitting a smooth spectrum.
_MOST_FITTED = 0.9  # Of the noise's power, that a model is taken to have absorbed. Arbitrary.


def _warn_of_grating_lobes(first: FirstImages, mask: np.ndarray) -> None:
    channel, pol = min(first.psf.sketches)
    lobes = np.flatnonzero((first.psf_images[channel, pol] > _GRATING_LOBE) & mask[channel, pol])
    main_lobe = first.fitted_beams[channel].response(first.psf.sky.lmn(lobes) - first.psf_place)
    if (main_lobe < _OUTSIDE_MAIN_LOBE).any():
        warn(
            f"the PSF has sidelobes above {_GRATING_LOBE:.0%} of its peak, so CLEAN may have put sources on them: "
            "pass a mask"
        )


def _is_polynomial_poor(clean: Clean, group: Group, first: FirstImages, residual: np.ndarray, mask: np.ndarray) -> bool:
    """Whether a polarised source is left in the residual because its spectrum was held to a polynomial."""
    projection = clean.projection(group)
    if not clean.may_turn(group) or not len(projection):
        return False
    terms = rms_terms(group.shares, projection=np.zeros((0, 0)))
    peak = find_peak(rms_image(terms, group, residual), group.mask(mask))
    left, dirty = (cube[group.channels, group.pol, peak.pixel] for cube in (residual, first.dirty.images))
    missed = float(np.linalg.norm(terms @ (left - projection @ left)))
    noise = RmsNoise.of(RobustSigma(first.psf.sky).of_planes(group, residual, None), group.shares, terms)
    is_real = peak.height > noise.rms_at(max(_MISSED_SIGMAS * noise.sigma, clean.options.threshold))
    tolerated = max(_MISSED_OF_RESIDUAL * peak.height, _MISSED_OF_DIRTY * float(np.linalg.norm(terms @ dirty)))
    return is_real and missed > tolerated


def _final_residuals(cycles: MajorCycles, first: FirstImages) -> Residuals:
    """Each component takes up the noise of about one of the data's real numbers."""
    residuals = cycles.residuals
    assert residuals.thermal is not None
    fitted = np.count_nonzero(cycles.model.flux, axis=2) / np.maximum(2 * first.samples, 1)
    return residuals._replace(
        # Without a major cycle the residual is still the array that it started as.
        images=residuals.images if cycles.cycles else residuals.images.copy(),
        thermal=residuals.thermal.with_fitted_noise(1 / (1 - np.minimum(fitted, _MOST_FITTED))),
    )


@dataclass(frozen=True, eq=False)
class CleanSolver:
    options: CleanOptions
    mask: np.ndarray  # (frequency, polarisation, size): True where components may lie
    beam_cut: float
    is_for_kelvin: bool

    def solve(self, operator: BoundOperator, first: FirstImages, start: Start) -> Solution:
        sensitivity = first.sensitivity
        gridding = operator.operator.gridding
        mask = self.mask
        if sensitivity.relative is not None:
            mask = mask & is_seen(sensitivity.relative**2, self.beam_cut)

        clean = Clean(first.psf, operator.planes.polarisation, self.options, gridding)
        initial = None if start.drawing is None else split_model(start.drawing, operator.sky, mask, clean.widths)
        smooth = initial.smooth if initial else None

        def flux_of(components: Components) -> PixelFlux:
            true = sensitivity.true_components(components)
            return PixelFlux.of(true, operator.sky) if smooth is None else PixelFlux(smooth + true.image(operator.sky))

        def residuals_of(components: Components, cycle: int) -> Residuals:
            return first.residuals_of(operator, flux_of(components), stage=f"major cycle {cycle}")

        depth = Depth(operator, first, flux_of)
        cycles = MajorCycles(
            clean=clean,
            planes=operator.planes,
            mask=mask,
            epsilon=gridding.epsilon,
            dirty=first.dirty,
            sensitivity=sensitivity,
            depth=depth,
        )
        if initial:
            cycles.start_from(sensitivity.even_components(initial.components), start.residuals, fixed=smooth)
        cycles.run(residuals_of)
        if self.options.multiscale or self.is_for_kelvin:  # Other runs are spared the pass that this may take.
            limited = [group for group, stop in cycles.stops.items() if stop in (Stop.NITER, Stop.NMAJOR)]
            depth.warn_if_unfinished(limited, cycles.residuals, cycles.model)
        _warn_of_grating_lobes(first, mask)
        missed = [group for group in clean.groups if _is_polynomial_poor(clean, group, first, cycles.residual, mask)]
        if missed:
            names = " and ".join(operator.planes.polarisation[group.pol] for group in missed)
            warn(
                f"a source's {names} changes across the band faster than a polynomial of fit_spectral_pol="
                f"{self.options.fit_spectral_pol} terms can follow, so it is not fully cleaned: image {names} without "
                "fit_spectral_pol="
            )
        components = sensitivity.true_components(cycles.model)
        if smooth is not None:
            components += Components.of_image(smooth)
        return Solution(
            model=components.image(operator.sky),
            residuals=_final_residuals(cycles, first),
            components=components,
            iterations=cycles.iterations,
            major_cycles=cycles.cycles,
            diverged=cycles.diverged,
        )
