"""Makes the products of continuum imaging from its arrays."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.directions import angles, rotate
from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.datamodels.units import JY_PER_PIXEL, KELVIN
from rascil_hvox.deconvolution.interface import Group, Plane, Psf
from rascil_hvox.deconvolution.noise import RobustSigma
from rascil_hvox.deconvolution.residual_beam import ResidualBeam, warn_of_unlike_beams
from rascil_hvox.deconvolution.restoring import (
    RestoringBeam,
    beams_on_icrs_axes,
    fit_joined_beam,
    restore,
)
from rascil_hvox.deconvolution.solver import FirstImages, Solution
from rascil_hvox.deconvolution.spectra import polynomial_fit
from rascil_hvox.gridder import Team
from rascil_hvox.imaging.brightness import janskys_per_kelvin
from rascil_hvox.imaging.sensitivity import mean_over_frequency, true_flux
from rascil_hvox.io.component_table import component_table
from rascil_hvox.io.images.weight_fits import Blanked
from rascil_hvox.io.source_lists.writing import source_list_text
from rascil_hvox.messages import log, warn
from rascil_hvox.options.products import BeamChoice

from .result import Outcome
from .settings import Settings

_KELVIN_ERROR = 0.1  # A larger error in the brightest emission draws a warning. Arbitrary.
_NEARLY_ROUND = 1.25  # The ratio of a beam's axes. Arbitrary.
_NOISE_PEAK = 6.0  # Sigmas. Gaussian noise passes this in one sample of 500 million.


def _sources_of(model: Components, psf: Psf, terms: int) -> SourceList:
    """The components of the first polarisation, brightest first, with spectra of this many polynomial terms."""
    (group,) = Group.all_of(psf, joined=True)
    frequency = psf.frequency[group.channels]
    reference = float(frequency.min() + frequency.max()) / 2
    coefficients = polynomial_fit(frequency, group.shares, terms, reference) @ model.flux[group.channels, 0]
    order = np.argsort(-abs(coefficients[0]), kind="stable")
    ra, dec = angles(rotate(psf.sky.lmn(model.pixels[order]), psf.sky.basis))
    return SourceList.of_round(
        ra, dec, widths=model.widths[order], coefficients=coefficients.T[order], reference=reference
    )


@dataclass(frozen=True, eq=False)
class _Cube:
    """Some planes, with their beams. Arrays are (frequency, polarisation, size)."""

    template: PlainImage
    first: FirstImages
    fitted_beams: list[RestoringBeam]
    is_whole_band: bool
    settings: Settings
    beam_choice: BeamChoice

    @property
    def sky(self) -> Sky:
        return self.first.psf.sky

    @cached_property
    def restoring_beams(self) -> list[RestoringBeam]:
        return [beam.as_chosen(self.beam_choice) for beam in self.fitted_beams]

    def image(self, values: np.ndarray) -> PlainImage:
        """One that has the PSF's resolution."""
        return self.template.filled(values, beams_on_icrs_axes(self.fitted_beams, self.sky))

    def shown(self, even: np.ndarray) -> np.ndarray:
        """In true flux, and blank under the beam cut."""
        return self.first.sensitivity.in_true_flux(even, self.is_whole_band, self.settings.products.beam_cut)

    def residual_beams(self) -> dict[Plane, ResidualBeam]:
        """For each plane that has data, and a pixel that is not blank."""
        images = self.shown(self.first.psf_images)
        beams = {}
        for group in Group.all_of(self.first.psf, joined=self.is_whole_band):
            channel = 0 if self.is_whole_band else group.channels[0]
            if np.isfinite(images[channel, group.pol]).any():
                beams[channel, group.pol] = ResidualBeam(
                    psf=self.first.psf,
                    group=group,
                    fitted=self.fitted_beams[channel],
                    restoring=self.restoring_beams[channel],
                    image=images[channel, group.pol],
                    place=self.first.psf_place,
                )
        return beams

    def suits_round_beam(self) -> bool:
        """Whether the PSF is nearly round at the centre, and not much wider than that elsewhere."""
        shapes = [beam.at_centre() for beam in self.fitted_beams]
        if any(shape["bmaj"] > _NEARLY_ROUND * shape["bmin"] for shape in shapes):
            return False
        beams = replace(self, beam_choice="circular").residual_beams()
        return not any(beam.is_narrower() for beam in beams.values())

    def _in_restoring_beams(self, residual: np.ndarray) -> np.ndarray:
        if self.beam_choice is None:
            return residual
        beams = self.residual_beams()
        brought = residual.copy()
        with Team(self.settings.operator.gridding.resources().threads) as team:
            for plane, beam in beams.items():
                brought[plane] = beam.brought(residual[plane], team)
        if not self.is_whole_band:  # Its beam lies between those of the planes.
            warn_of_unlike_beams(list(beams.values()))
        return brought

    def _restored(self, model: np.ndarray, residual: np.ndarray) -> PlainImage:
        beams = self.restoring_beams
        unit = self.settings.products.unit
        restored = restore(model, self._in_restoring_beams(residual), self.sky, beams)
        if unit == KELVIN:
            directions = self.sky.lmn(np.arange(self.sky.size))
            for plane, beam, frequency in zip(restored, beams, self.template.planes.frequency, strict=True):
                plane /= janskys_per_kelvin(frequency) * beam.solid_angles(directions)
        return self.template.filled(restored, beams_on_icrs_axes(beams, self.sky), unit=unit)

    def noise(self, variances: np.ndarray) -> PlainImage:
        """The sigma of N / S, from the variance of N."""
        sensitivity = self.first.sensitivity.summed(self.is_whole_band)
        variance = variances.sum(axis=0, keepdims=True) if self.is_whole_band else variances
        blank = 0.0 if self.first.sensitivity.relative is None else np.nan  # as in the dirty image
        sigmas = true_flux(np.sqrt(np.maximum(variance, 0)), sensitivity, self.settings.products.beam_cut, blank)
        return self.image(sigmas * self.sky.visible())

    def cleaned(self, dirty: Outcome[PlainImage], model: np.ndarray, residual: np.ndarray) -> Outcome[PlainImage]:
        return replace(
            dirty,
            model=self.template.filled(model, beams=None, unit=JY_PER_PIXEL),
            residual=self.image(residual),
            image=self._restored(model, residual),
        )


class Products:
    def __init__(self, template: PlainImage, first: FirstImages, settings: Settings) -> None:
        self._first = first
        self._settings = settings
        psf = first.psf
        if settings.products.restoring_beam is not None and not settings.is_restored:
            warn("restoring_beam= is for the restored image, which needs niter=")
        choice = settings.products.restoring_beam
        self._planes = _Cube(
            template, first, first.fitted_beams, is_whole_band=False, settings=settings, beam_choice=choice
        )
        # A diffuse map is smoothed and compared by its header's beam, which is true all over it only if it is round.
        if choice is None and settings.solving.is_least_squares and self._planes.suits_round_beam():
            self._planes = replace(self._planes, beam_choice="circular")
        self._whole_band = None
        if settings.cleaning.join_channels:
            groups = Group.all_of(psf, joined=True)
            beams = [fit_joined_beam(psf, groups[0])] if groups else []
            self._whole_band = replace(
                self._planes, template=template.of_whole_band(), fitted_beams=beams, is_whole_band=True
            )

    def _dirty(self, cube: _Cube) -> Outcome[PlainImage]:
        first = self._first
        whole_band = cube.is_whole_band
        dirty = cube.shown(first.dirty.images)
        sumwt = first.psf.sumwt
        result = Outcome(
            dirty=cube.image(dirty),
            psf=cube.image(cube.shown(first.psf_images)),
            sumwt=sumwt.sum(axis=0, keepdims=True) if whole_band else sumwt,
        )
        if first.sensitivity.relative is None:
            return result
        uncut = first.sensitivity.in_true_flux(first.dirty.images, whole_band, beam_cut=0)
        weight = cube.template.filled(first.sensitivity.summed(whole_band), beams=None, unit=None)
        variance = first.variance.sum(axis=0, keepdims=True) if whole_band else first.variance
        noise_scales = np.divide(result.sumwt, variance, out=np.zeros(variance.shape), where=variance > 0)
        blanked = Blanked.of(uncut, is_cut=np.isnan(dirty))
        return replace(result, weight=weight, _blanked=blanked, _noise_scales=noise_scales)

    def dirty(self) -> Outcome[PlainImage]:
        mfs = self._dirty(self._whole_band) if self._whole_band else None
        return replace(self._dirty(self._planes), mfs=mfs)

    def with_noise(self, result: Outcome[PlainImage], variances: np.ndarray) -> Outcome[PlainImage]:
        if self._whole_band and result.mfs:
            result = replace(result, mfs=replace(result.mfs, noise=self._whole_band.noise(variances)))
        return replace(result, noise=self._planes.noise(variances))

    def _warn_if_kelvin_is_off(self, solution: Solution) -> None:
        """No one scale suits both the compact and the extended emission in a residual, unless the PSF is Gaussian."""
        beams = self._planes.residual_beams()
        peaks = {plane: abs(self._first.dirty.images[plane]).max() for plane in beams}
        brightest = max(peaks, key=peaks.__getitem__, default=None)
        if brightest is None:
            return
        even = solution.residuals.images[brightest]
        peak = abs(even).max()
        if peak <= _NOISE_PEAK * RobustSigma(self._planes.sky)(even).sigma:
            return
        left = peak / peaks[brightest]
        response = beams[brightest].response_to_extended()
        if left * abs(response - 1) > _KELVIN_ERROR:
            solver = "CLEAN" if self._settings.is_cleaned else "the run"
            warn(
                f"{solver} left {left:.0%} of the dirty image's peak, and the PSF shows extended emission in the "
                f"residual at about {response:.2g} times its temperature: clean deeper, with multiscale=True, or run "
                'solver="least-squares" until it converges'
            )

    def solved(self, solution: Solution) -> Outcome[PlainImage]:
        psf = self._first.psf
        shape = (self._whole_band or self._planes).restoring_beams[0].at_centre()
        major, minor = (format_angle(math.radians(shape[key])) for key in ("bmaj", "bmin"))
        log.info("restoring beam at the centre: %s by %s", major, minor)
        residual = self._planes.shown(solution.residuals.images)
        if self._settings.products.unit == KELVIN:
            self._warn_if_kelvin_is_off(solution)
        result = self._planes.cleaned(self.dirty(), solution.model, residual)
        if self._whole_band and result.mfs:
            model = mean_over_frequency(solution.model, psf.sumwt)
            residual = self._whole_band.shown(solution.residuals.images)
            result = replace(result, mfs=self._whole_band.cleaned(result.mfs, model, residual))
        if solution.components is not None:
            result = replace(result, components=component_table(solution.components, psf.sky, result.dirty.planes))
            if self._settings.products.save_source_list:
                terms = int(self._settings.cleaning.fit_spectral_pol or 1)
                sources = _sources_of(solution.components, psf, terms)
                result = replace(result, source_list=source_list_text(sources, result.dirty.attrs.get("primary_beam")))
        return replace(
            result, iterations=solution.iterations, major_cycles=solution.major_cycles, diverged=solution.diverged
        )
