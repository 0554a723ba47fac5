"""Makes the products of continuum imaging from its arrays."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.attributes import with_beams
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.directions import angles, rotate
from rascil_hvox.datamodels.planes import Planes, with_whole_band
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.datamodels.units import JY_PER_PIXEL, KELVIN
from rascil_hvox.deconvolution.interface import Group, Psf
from rascil_hvox.deconvolution.major import MajorCycles
from rascil_hvox.deconvolution.restoring import (
    RestoringBeam,
    beams_on_icrs_axes,
    fit_joined_beam,
    fit_restoring_beams,
    restore,
)
from rascil_hvox.deconvolution.spectra import polynomial_fit
from rascil_hvox.imaging.brightness import janskys_per_kelvin
from rascil_hvox.imaging.sensitivity import true_flux
from rascil_hvox.io.component_table import component_table
from rascil_hvox.io.images.weight_fits import Blanked
from rascil_hvox.io.source_lists.writing import source_list_text
from rascil_hvox.messages import log, warn

from .imager import FirstImages
from .result import ContinuumResult
from .settings import Settings

# A grating lobe is where the PSF is above the first share of its peak, and the fitted beam under the second. Arbitrary.
_GRATING_LOBE = 0.8
_OUTSIDE_MAIN_LOBE = 0.01


def _warn_of_grating_lobes(image: np.ndarray, psf: Psf, mask: np.ndarray, beams: list[RestoringBeam]) -> None:
    channel, pol = min(psf.sketches)
    lobes = np.flatnonzero((image[channel, pol] > _GRATING_LOBE) & mask[channel, pol])
    main_lobe = beams[channel].response(psf.sky.lmn(lobes) - [0, 0, 1])
    if (main_lobe < _OUTSIDE_MAIN_LOBE).any():
        warn(
            f"the PSF has sidelobes above {_GRATING_LOBE:.0%} of its peak, so CLEAN may have put sources on them: "
            "pass a mask"
        )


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
    """Some planes, with their restoring beams. Arrays are (frequency, polarisation, size)."""

    template: xr.Dataset
    sky: Sky
    beams: list[RestoringBeam]

    def image(self, values: np.ndarray, **attrs: Any) -> xr.Dataset:
        return self.sky.filled(with_beams(self.template, beams_on_icrs_axes(self.beams, self.sky)), values, **attrs)

    def _restored(self, model: np.ndarray, residual: np.ndarray, unit: str) -> xr.Dataset:
        restored = restore(model, residual, self.sky, self.beams)
        if unit == KELVIN:
            directions = self.sky.lmn(np.arange(self.sky.size))
            for plane, beam, frequency in zip(restored, self.beams, Planes.of(self.template).frequency, strict=True):
                plane /= janskys_per_kelvin(frequency) * beam.solid_angles(directions)
        return self.image(restored, unit=unit)

    def cleaned(self, dirty: ContinuumResult, model: np.ndarray, residual: np.ndarray, unit: str) -> ContinuumResult:
        return replace(
            dirty,
            model=self.sky.filled(with_beams(self.template, None), model, unit=JY_PER_PIXEL),
            residual=self.image(residual),
            image=self._restored(model, residual, unit),
        )


class Products:
    def __init__(self, template: xr.Dataset, first: FirstImages, settings: Settings) -> None:
        self._first = first
        self._settings = settings
        psf = first.psf
        self._fitted = fit_restoring_beams(psf, len(psf.frequency))
        self._planes = _Cube(template, psf.sky, [beam.as_chosen(settings.restoring_beam) for beam in self._fitted])
        self._whole_band = None
        if settings.cleaning.join_channels:
            groups = Group.all_of(psf, joined=True)
            beams = [fit_joined_beam(psf, groups[0]).as_chosen(settings.restoring_beam)] if groups else []
            self._whole_band = _Cube(with_whole_band(template), psf.sky, beams)

    def _mean(self, cube: np.ndarray) -> np.ndarray:
        """The weighted mean over frequency, as a cube of one plane."""
        sumwt = self._first.psf.sumwt
        shares = np.divide(sumwt, sumwt.sum(axis=0), out=np.zeros(sumwt.shape), where=sumwt > 0)
        return np.einsum("fp,fps->ps", shares, cube)[None]

    def _sums(self, whole_band: bool) -> np.ndarray:
        """The sum of the weights times the primary beam squared."""
        assert self._first.sensitivity
        return self._first.sensitivity.sums.sum(axis=0, keepdims=True) if whole_band else self._first.sensitivity.sums

    def _shown(self, cube: np.ndarray, whole_band: bool, beam_cut: float | None = None) -> np.ndarray:
        """Turn the images that CLEAN sees into those for the user: of every plane, or of the whole band."""
        if self._first.sensitivity is None:
            return self._mean(cube) if whole_band else cube
        images = self._first.sensitivity.numerator(cube)
        images = images.sum(axis=0, keepdims=True) if whole_band else images
        return true_flux(images, self._sums(whole_band), self._settings.beam_cut if beam_cut is None else beam_cut)

    def _dirty(self, cube: _Cube, whole_band: bool) -> ContinuumResult:
        dirty = self._shown(self._first.dirty.images, whole_band)
        sumwt = self._first.psf.sumwt
        result = ContinuumResult(
            dirty=cube.image(dirty),
            psf=cube.image(self._shown(self._first.psf_images, whole_band)),
            sumwt=sumwt.sum(axis=0, keepdims=True) if whole_band else sumwt,
        )
        if self._first.sensitivity is None:
            return result
        blanked = Blanked.of(self._shown(self._first.dirty.images, whole_band, beam_cut=0), is_cut=np.isnan(dirty))
        weight = cube.sky.filled(with_beams(cube.template, None), self._sums(whole_band), unit=None)
        return replace(result, weight=weight, _blanked=blanked)

    def dirty(self) -> ContinuumResult:
        mfs = self._dirty(self._whole_band, whole_band=True) if self._whole_band else None
        return replace(self._dirty(self._planes, whole_band=False), mfs=mfs)

    def cleaned(self, cycles: MajorCycles, mask: np.ndarray) -> ContinuumResult:
        psf = self._first.psf
        _warn_of_grating_lobes(self._first.psf_images, psf, mask, self._fitted)
        shape = (self._whole_band or self._planes).beams[0].at_centre()
        major, minor = (format_angle(math.radians(shape[key])) for key in ("bmaj", "bmin"))
        log.info("restoring beam at the centre: %s by %s", major, minor)
        sensitivity = self._first.sensitivity
        components = cycles.model if sensitivity is None else sensitivity.in_true_flux(cycles.model)
        model = components.image(psf.sky)
        # Without a major cycle the residual is still the dirty image's own array.
        residual = cycles.residual if cycles.cycles else cycles.residual.copy()
        unit = self._settings.unit
        result = self._planes.cleaned(self.dirty(), model, self._shown(residual, whole_band=False), unit)
        if self._whole_band and result.mfs:
            mfs = self._whole_band.cleaned(result.mfs, self._mean(model), self._shown(residual, whole_band=True), unit)
            result = replace(result, mfs=mfs)
        if self._settings.save_source_list:
            sources = _sources_of(components, psf, terms=int(self._settings.cleaning.fit_spectral_pol or 1))
            result = replace(result, source_list=source_list_text(sources))
        return replace(
            result,
            components=component_table(components, psf.sky, Planes.of(result.dirty)),
            iterations=cycles.iterations,
            major_cycles=cycles.cycles,
            diverged=cycles.diverged,
        )
