"""Makes the products of continuum imaging from its arrays."""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.attributes import with_beams
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.directions import angles, rotate
from rascil_hvox.datamodels.planes import Planes, with_whole_band
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.datamodels.units import JY_PER_PIXEL
from rascil_hvox.deconvolution.interface import Group, Psf
from rascil_hvox.deconvolution.restoring import (
    RestoringBeam,
    beams_on_icrs_axes,
    fit_restoring_beams,
    joined_baselines,
    restore,
)
from rascil_hvox.deconvolution.spectra import polynomial_fit
from rascil_hvox.io.component_table import component_table
from rascil_hvox.io.source_lists.writing import source_list_text
from rascil_hvox.messages import log, warn

from .imager import FirstImages
from .major import MajorCycles
from .result import ContinuumResult
from .settings import Settings

_GRATING_LOBE = 0.8  # Of the PSF's peak. Arbitrary.


def _warn_of_grating_lobes(image: np.ndarray, psf: Psf, mask: np.ndarray, beams: list[RestoringBeam]) -> None:
    channel, pol = min(psf.sketches)
    lobes = np.flatnonzero((image[channel, pol] > _GRATING_LOBE) & mask[channel, pol])
    main_lobe = beams[channel].response(psf.sky.lmn(lobes) - [0, 0, 1])
    if (main_lobe < 0.01).any():
        warn(
            f"the PSF has sidelobes above {_GRATING_LOBE:.0%} of its peak, so CLEAN may have put sources on them: "
            "pass a mask"
        )


def _sources_of(model: Components, psf: Psf, terms: int) -> SourceList:
    """Of the first polarisation, brightest first."""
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

    def image(self, values: np.ndarray) -> xr.Dataset:
        return self.sky.filled(with_beams(self.template, beams_on_icrs_axes(self.beams, self.sky)), values)

    def cleaned(self, dirty: ContinuumResult, model: np.ndarray, residual: np.ndarray) -> ContinuumResult:
        return replace(
            dirty,
            model=self.sky.filled(with_beams(self.template, None), model, unit=JY_PER_PIXEL),
            residual=self.image(residual),
            image=self.image(restore(model, residual, self.sky, self.beams)),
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
            fitted = [RestoringBeam.fit(joined_baselines(psf, group)) for group in Group.all_of(psf, joined=True)[:1]]
            beams = [beam.as_chosen(settings.restoring_beam) for beam in fitted]
            self._whole_band = _Cube(with_whole_band(template), psf.sky, beams)

    def _mean(self, cube: np.ndarray) -> np.ndarray:
        """Over frequency, by weight."""
        sumwt = self._first.psf.sumwt
        shares = np.divide(sumwt, sumwt.sum(axis=0), out=np.zeros(sumwt.shape), where=sumwt > 0)
        return np.einsum("fp,fps->ps", shares, cube)[None]

    def dirty(self) -> ContinuumResult:
        dirty = self._first.dirty.images
        psf = self._first.psf_images
        sumwt = self._first.psf.sumwt
        mfs = None
        if self._whole_band:
            mfs = ContinuumResult(
                dirty=self._whole_band.image(self._mean(dirty)),
                psf=self._whole_band.image(self._mean(psf)),
                sumwt=sumwt.sum(axis=0, keepdims=True),
            )
        return ContinuumResult(dirty=self._planes.image(dirty), psf=self._planes.image(psf), sumwt=sumwt, mfs=mfs)

    def cleaned(self, cycles: MajorCycles, mask: np.ndarray) -> ContinuumResult:
        psf = self._first.psf
        _warn_of_grating_lobes(self._first.psf_images, psf, mask, self._fitted)
        shape = (self._whole_band or self._planes).beams[0].at_centre()
        major, minor = (format_angle(math.radians(shape[key])) for key in ("bmaj", "bmin"))
        log.info("restoring beam at the centre: %s by %s", major, minor)
        model = cycles.model.image(psf.sky)
        # Without a major cycle the residual is still the dirty image's own array.
        residual = cycles.residual if cycles.cycles else cycles.residual.copy()
        result = self._planes.cleaned(self.dirty(), model, residual)
        if self._whole_band and result.mfs:
            result = replace(result, mfs=self._whole_band.cleaned(result.mfs, self._mean(model), self._mean(residual)))
        if self._settings.save_source_list:
            sources = _sources_of(cycles.model, psf, terms=int(self._settings.cleaning.fit_spectral_pol or 1))
            result = replace(result, source_list=source_list_text(sources))
        return replace(
            result,
            components=component_table(cycles.model, psf.sky, Planes.of(result.dirty)),
            iterations=cycles.iterations,
            major_cycles=cycles.cycles,
            diverged=cycles.diverged,
        )
