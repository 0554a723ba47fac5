"""RASCIL's deconvolution, by our CLEAN.

RASCIL's minor cycle returns a residual, which is the dirty image less the PSF at each component. Here that comes from
transforms over the baselines that the PSF carries, and several of our own minor cycles may lie between them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.attributes import with_beams
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.datamodels.units import JY_PER_PIXEL
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.deconvolution.interface import Group, Plane, Psf
from rascil_hvox.deconvolution.major import MajorCycles
from rascil_hvox.deconvolution.peaks import peak_within
from rascil_hvox.deconvolution.sketch import Baselines, Sketch
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.bound import Residuals
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.imaging.masks import mask_on
from rascil_hvox.imaging.patch_gridder import BandRows, PatchGridder
from rascil_hvox.imaging.response import Uniform, times
from rascil_hvox.imaging.sensitivity import Sensitivity, is_seen
from rascil_hvox.plugin.beamed import BeamSums
from rascil_hvox.plugin.psf import carrying, required_baselines

from .clean_keywords import CleanKeywords, window_on
from .images import filled, require_one_mesh

# A cycle cleans to just under a tenth of its peak, so the usual fractional thresholds take one cycle or two.
_MGAIN = 0.92
_ERROR_SIGMAS = 4  # Under this many of the carried baselines' own error, only the data can tell what is real.
_HIGHEST_PSF = 1.5  # A PSF that peaks above this has not been normalised. Arbitrary.


def _psf_of(psf_list: Sequence[xr.Dataset]) -> Psf:
    """One PSF, with the frequency planes of all the images in turn."""
    centre = required_baselines(psf_list[0]).centre
    sketches: dict[Plane, Sketch] = {}
    frequency: list[float] = []
    for image in psf_list:
        if np.nanmax(image["pixels"].values) > _HIGHEST_PSF:
            raise ValueError("the PSF's peak is above 1: make it and the dirty image with normalise=True")
        own = required_baselines(image).about(centre).in_planes_of(image)
        sketches |= {(len(frequency) + channel, pol): sketch for (channel, pol), sketch in own.items()}
        frequency.extend(Planes.of(image).frequency)
    sumwt = np.zeros((len(frequency), len(Planes.of(psf_list[0]).polarisation)))
    for plane, sketch in sketches.items():
        sumwt[plane] = sketch.total_weight()
    return Psf(sky=sky_of(psf_list[0], centre), sketches=sketches, sumwt=sumwt, frequency=np.array(frequency))


def _only(psf: Psf, group: Group) -> Psf:
    """As if the group's planes were all that there are."""
    sketches = {(k, 0): psf.sketches[channel, group.pol] for k, channel in enumerate(group.channels)}
    sumwt = psf.sumwt[group.channels, group.pol, None]
    return replace(psf, sketches=sketches, sumwt=sumwt, frequency=psf.frequency[group.channels])


def _gridder(baselines: Baselines, sky: Sky, gridding: Options) -> PatchGridder:
    # At this frequency a metre is a wavelength, which is the sketch's unit.
    rows = BandRows(baselines.uvw, frequency=np.array([SPEED_OF_LIGHT]), weight=baselines.weight[None, :, None])
    return PatchGridder([rows], None, Uniform().pixel_footprint(None, sky), sky, gridding)


def _clean_group(
    psf: Psf, name: str, dirty: np.ndarray, mask: np.ndarray, relative: np.ndarray | None, keywords: CleanKeywords
) -> MajorCycles:
    """Clean one group of planes, in the polarisation `name`. Arrays are (frequency, 1, size)."""
    (group,) = Group.all_of(psf, joined=keywords.options.join_channels)
    baselines = [psf.sketches[channel, 0].best_estimate() for channel in group.channels]
    gridders = [_gridder(of_plane, psf.sky, keywords.gridding) for of_plane in baselines]
    error = math.sqrt(Baselines.combined(baselines, group.shares).variance.sum() / 2)
    fraction = max(keywords.fractional_threshold, _ERROR_SIGMAS * error)
    threshold = max(keywords.threshold, fraction * peak_within(group.mean(dirty), group.mask(mask)))
    clean = Clean(psf, (name,), replace(keywords.options, mgain=_MGAIN, threshold=threshold), keywords.gridding)
    unknown_misfit = np.zeros(psf.sumwt.shape)

    def residuals_of(components: Components, cycle: int) -> Residuals:
        model = PixelFlux.of(components, psf.sky)
        images = dirty.copy()
        for gridder, flux, image in zip(gridders, model.flux, images, strict=True):
            image -= gridder.add_dirty(gridder.predict(flux, model.pixels, np.complex128), total=None)
        return Residuals(images=images, misfit=unknown_misfit)

    cycles = MajorCycles(
        clean=clean,
        planes=Planes(psf.frequency, (name,)),
        mask=mask,
        epsilon=keywords.gridding.epsilon,
        dirty=Residuals(images=dirty, misfit=unknown_misfit),
        sensitivity=replace(Sensitivity.uniform(psf.sumwt), relative=relative),
    )
    cycles.run(residuals_of)
    return cycles


def _cube(sky: Sky, images: Sequence[xr.Dataset]) -> np.ndarray:
    return np.concatenate([sky.values(image) for image in images], dtype=float)


def _relative_sensitivity(dirty_list: Sequence[xr.Dataset], joined: bool) -> np.ndarray:
    """What evens out the noise of images that were made through a primary beam; 0 where they are blank."""
    carried = BeamSums.of_all(dirty_list)
    if not carried:
        return np.ones((1, 1, 1))
    sums = np.concatenate([each.sensitivity for each in carried])
    is_shown = is_seen(sums, carried[0].beam_cut)
    return times(is_shown, Sensitivity.of(sums, sums.max(axis=-1), joined).relative)


def _residual(sky: Sky, dirty: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """It keeps the dirty image's sensitivity, so that it can be cleaned further."""
    sums = BeamSums.of(dirty)
    own = None if sums is None else replace(sums, images=values * sums.sensitivity)
    return carrying(sky.filled(dirty, values), baselines=None, sums=own)


def deconvolve_list(
    dirty_list: Sequence[xr.Dataset],
    psf_list: Sequence[xr.Dataset],
    sensitivity_list: Sequence[xr.Dataset] | None = None,
    prefix: str = "",
    **kwargs: Any,
) -> tuple[list[xr.Dataset], list[xr.Dataset]]:
    """The components and the residuals, each a list like `dirty_list`."""
    require_one_mesh([*dirty_list, *psf_list, *(sensitivity_list or [])], "the dirty images, PSFs and sensitivities")
    if [Planes.of(image).shape for image in dirty_list] != [Planes.of(image).shape for image in psf_list]:
        raise ValueError("each dirty image needs a PSF with the same planes")
    psf = _psf_of(psf_list)
    sky = psf.sky
    keywords = CleanKeywords.of(kwargs, sky.pixel_size)
    polarisation = Planes.of(dirty_list[0]).polarisation
    residual = _cube(sky, dirty_list)
    is_blank = ~np.isfinite(residual)
    mask = mask_on(kwargs.get("mask"), sky, Planes(psf.frequency, polarisation))
    mask = mask & window_on(dirty_list[0], kwargs) & ~is_blank
    if sensitivity_list:
        mask &= _cube(sky, sensitivity_list) > 0
    residual[is_blank] = 0
    relative = _relative_sensitivity(dirty_list, joined=keywords.options.join_channels)
    residual *= relative
    mask &= (relative > 0).all(axis=0) if keywords.options.join_channels else relative > 0

    model = np.zeros(residual.shape)
    for group in Group.all_of(psf, joined=keywords.options.join_channels):
        planes = group.channels, slice(group.pol, group.pol + 1)
        own = np.broadcast_to(relative, residual.shape)[planes] if relative.size > 1 else None
        cycles = _clean_group(_only(psf, group), polarisation[group.pol], residual[planes], mask[planes], own, keywords)
        model[planes] = cycles.model.image(sky)
        residual[planes] = cycles.residual
    for images in model, residual:
        images *= np.divide(1, relative, out=np.zeros(relative.shape), where=relative > 0)
    residual[is_blank] = np.nan

    cuts = np.cumsum([len(Planes.of(image).frequency) for image in dirty_list])[:-1]
    components = [
        filled(sky, with_beams(dirty, None), values, unit=JY_PER_PIXEL)
        for dirty, values in zip(dirty_list, np.split(model, cuts), strict=True)
    ]
    residuals = [
        _residual(sky, dirty, values) for dirty, values in zip(dirty_list, np.split(residual, cuts), strict=True)
    ]
    return components, residuals


def deconvolve_cube(
    dirty: xr.Dataset, psf: xr.Dataset, sensitivity: xr.Dataset | None = None, prefix: str = "", **kwargs: Any
) -> tuple[xr.Dataset, xr.Dataset]:
    kwargs["sensitivity_list"] = None if sensitivity is None else [sensitivity]
    (components,), (residual,) = deconvolve_list([dirty], [psf], **kwargs)
    return components, residual
