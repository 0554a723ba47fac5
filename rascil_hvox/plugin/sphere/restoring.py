"""RASCIL's clean beam, which on the sphere stretches and turns across the field as the PSF does."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.attributes import SHAPE_KEYS, Beams, with_beams
from rascil_hvox.datamodels.healpix import disc_centre
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM
from rascil_hvox.deconvolution.interface import Psf
from rascil_hvox.deconvolution.restoring import RestoringBeam, beams_on_icrs_axes, fit_restoring_beams, restore
from rascil_hvox.plugin.psf import required_baselines

from .components import directions_of, flux_in, listed
from .images import filled, require_fluxes, require_one_mesh


class FittedBeam(dict[str, float]):
    """RASCIL's dict of bmaj, bmin and bpa, which also knows the beam away from the centre."""

    fitted: Beams


def _fitted_beams(psf: xr.Dataset) -> Beams:
    baselines = required_baselines(psf)
    sky = sky_of(psf, baselines.centre)
    planes = Planes.of(psf)
    described = Psf(sky, baselines.in_planes_of(psf), sumwt=np.ones(planes.shape), frequency=planes.frequency)
    beams = beams_on_icrs_axes(fit_restoring_beams(described, len(planes.frequency)), sky)
    if beams is None:
        raise ValueError("no beam can be fitted to the PSF: all its data are flagged")
    return beams


def fit_psf(psf: xr.Dataset, **kwargs: Any) -> FittedBeam:
    """The beam of the first frequency plane."""
    first = _fitted_beams(psf).take([0])
    beam = FittedBeam(first.attrs()["clean_beam"])
    beam.fitted = first
    return beam


def _stated_beams(clean_beam: Mapping[str, Any] | None, image: xr.Dataset) -> Beams:
    """`clean_beam`, repeated for each of the image's frequency planes."""
    every_plane = [0] * len(Planes.of(image).frequency)
    if clean_beam is None or not set(SHAPE_KEYS) <= clean_beam.keys():
        raise ValueError(f"clean_beam must be a dict of bmaj, bmin and bpa in degrees, not {clean_beam!r}")
    shape = [float(clean_beam[key]) for key in SHAPE_KEYS]  # rascil_imager leaves them as text.
    bmaj, bmin, bpa = shape
    if isinstance(clean_beam, FittedBeam) and shape == clean_beam.fitted.shapes[0].tolist():
        return clean_beam.fitted.take(every_plane)
    if not (bmaj > 0 and bmin > 0 and math.isfinite(bmaj + bmin + bpa)):
        raise ValueError(f"the widths of clean_beam must be above 0, and finite: {clean_beam!r}")
    if bmaj != bmin and disc_centre(image) is None:
        raise ValueError("the image has no centre at which bpa could hold: pass a round clean_beam, or that of fit_psf")
    axes = sky_of(image).basis
    form = axes.T @ RestoringBeam.elliptical(bmaj, bmin, bpa).form @ axes
    return Beams(shapes=np.array([shape]), forms=(form + form.T)[None] / 2).take(every_plane)


def _on_axes_of(sky: Sky, beams: Beams) -> list[RestoringBeam]:
    assert beams.forms is not None
    return [RestoringBeam(sky.basis @ form @ sky.basis.T) for form in beams.forms]


def restore_cube(
    model: xr.Dataset,
    psf: xr.Dataset | None = None,
    residual: xr.Dataset | None = None,
    clean_beam: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Without `clean_beam`, each frequency plane has the beam of its own PSF."""
    require_one_mesh([model, residual], "the model and the residual")
    require_fluxes(model, "restoring")
    if clean_beam is None and psf is None:
        raise ValueError("restoring needs a psf or a clean_beam")
    beams = _fitted_beams(psf) if clean_beam is None and psf is not None else _stated_beams(clean_beam, model)
    sky = sky_of(model)
    flux = np.nan_to_num(sky.values(model).astype(float))
    left = np.zeros(flux.shape) if residual is None else sky.values(residual).astype(float)
    if left.shape != flux.shape or len(beams.shapes) != len(flux):
        raise ValueError("the model, the residual and the PSF must have the same planes")
    return filled(sky, with_beams(model, beams), restore(flux, left, sky, _on_axes_of(sky, beams)), unit=JY_PER_BEAM)


def restore_list(
    model_list: Sequence[xr.Dataset],
    psf_list: Sequence[xr.Dataset] | None = None,
    residual_list: Sequence[xr.Dataset] | None = None,
    clean_beam: Mapping[str, Any] | None = None,
) -> list[xr.Dataset]:
    nothing = [None] * len(model_list)
    sets = zip(model_list, psf_list or nothing, residual_list or nothing, strict=True)
    return [restore_cube(model, psf, residual, clean_beam) for model, psf, residual in sets]


def restore_skycomponent(
    im: xr.Dataset, sc: Any, clean_beam: Mapping[str, Any] | None = None, support: int = 8
) -> xr.Dataset:
    """In place. Components need not lie on pixels."""
    beams = _stated_beams(clean_beam, im)
    components = listed(sc)
    if components:
        sky = sky_of(im)
        directions = directions_of(components, sky)
        flux = flux_in(components, Planes.of(im))
        added = np.zeros((*flux.shape[:2], sky.size))
        for beam, peaks, plane in zip(_on_axes_of(sky, beams), flux, added, strict=True):
            beam.add_to(sky, directions, peaks, plane)
        im["pixels"].data += added
    labelled = with_beams(im, beams)
    im.coords.update({name: labelled.coords[name].variable for name in beams.columns()})
    im.attrs = labelled.attrs | {"unit": JY_PER_BEAM}
    return im
