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
from rascil_hvox.deconvolution.restoring import (
    RestoringBeam,
    beams_on_icrs_axes,
    fit_joined_beam,
    restore,
)
from rascil_hvox.deconvolution.solver import FirstImages, Solution
from rascil_hvox.deconvolution.spectra import polynomial_fit
from rascil_hvox.imaging.brightness import janskys_per_kelvin
from rascil_hvox.imaging.sensitivity import mean_over_frequency
from rascil_hvox.io.component_table import component_table
from rascil_hvox.io.images.weight_fits import Blanked
from rascil_hvox.io.source_lists.writing import source_list_text
from rascil_hvox.messages import log

from .result import ContinuumResult
from .settings import Settings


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
        chosen = [beam.as_chosen(settings.products.restoring_beam) for beam in first.fitted_beams]
        self._planes = _Cube(template, psf.sky, chosen)
        self._whole_band = None
        if settings.cleaning.join_channels:
            groups = Group.all_of(psf, joined=True)
            beams = [fit_joined_beam(psf, groups[0]).as_chosen(settings.products.restoring_beam)] if groups else []
            self._whole_band = _Cube(with_whole_band(template), psf.sky, beams)

    def _shown(self, even: np.ndarray, whole_band: bool) -> np.ndarray:
        return self._first.sensitivity.in_true_flux(even, whole_band, self._settings.products.beam_cut)

    def _dirty(self, cube: _Cube, whole_band: bool) -> ContinuumResult:
        first = self._first
        dirty = self._shown(first.dirty.images, whole_band)
        sumwt = first.psf.sumwt
        result = ContinuumResult(
            dirty=cube.image(dirty),
            psf=cube.image(self._shown(first.psf_images, whole_band)),
            sumwt=sumwt.sum(axis=0, keepdims=True) if whole_band else sumwt,
        )
        if first.sensitivity.relative is None:
            return result
        uncut = first.sensitivity.in_true_flux(first.dirty.images, whole_band, beam_cut=0)
        weight = cube.sky.filled(with_beams(cube.template, None), first.sensitivity.summed(whole_band), unit=None)
        variance = first.variance.sum(axis=0, keepdims=True) if whole_band else first.variance
        noise_scales = np.divide(result.sumwt, variance, out=np.zeros(variance.shape), where=variance > 0)
        blanked = Blanked.of(uncut, is_cut=np.isnan(dirty))
        return replace(result, weight=weight, _blanked=blanked, _noise_scales=noise_scales)

    def dirty(self) -> ContinuumResult:
        mfs = self._dirty(self._whole_band, whole_band=True) if self._whole_band else None
        return replace(self._dirty(self._planes, whole_band=False), mfs=mfs)

    def solved(self, solution: Solution) -> ContinuumResult:
        psf = self._first.psf
        shape = (self._whole_band or self._planes).beams[0].at_centre()
        major, minor = (format_angle(math.radians(shape[key])) for key in ("bmaj", "bmin"))
        log.info("restoring beam at the centre: %s by %s", major, minor)
        unit = self._settings.products.unit
        residual = self._shown(solution.residual, whole_band=False)
        result = self._planes.cleaned(self.dirty(), solution.model, residual, unit)
        if self._whole_band and result.mfs:
            model = mean_over_frequency(solution.model, psf.sumwt)
            residual = self._shown(solution.residual, whole_band=True)
            result = replace(result, mfs=self._whole_band.cleaned(result.mfs, model, residual, unit))
        if solution.components is not None:
            result = replace(result, components=component_table(solution.components, psf.sky, Planes.of(result.dirty)))
            if self._settings.products.save_source_list:
                terms = int(self._settings.cleaning.fit_spectral_pol or 1)
                result = replace(result, source_list=source_list_text(_sources_of(solution.components, psf, terms)))
        return replace(
            result, iterations=solution.iterations, major_cycles=solution.major_cycles, diverged=solution.diverged
        )
