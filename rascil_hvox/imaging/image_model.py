"""An image as a model, and the checks that it must pass to be one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.attributes import attrs_of
from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.healpix import is_healpix
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import STOKES, conventions_differ
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.units import JY_PER_BEAM, JY_PER_PIXEL, KELVIN, brightness_unit, standard_unit
from rascil_hvox.deferred import xr
from rascil_hvox.gridder import Options
from rascil_hvox.messages import warn

from .brightness import janskys_per_kelvin, solid_angles
from .conventions import Convention
from .operator import Index
from .patch_gridder import BandRows, PatchGridder
from .refinement import Refinement
from .response import Footprint, Response

_KELVIN_FREQUENCY = 1e8  # Hz, at which a model in Kelvin is turned into Jy. Arbitrary.
_SPARSE = 0.1  # If under this share of a model's pixels have flux, a beam is evaluated only at those. Arbitrary.


@dataclass(frozen=True, eq=False)
class PixelFlux:
    """A model on the pixels and planes that are being imaged."""

    flux: np.ndarray  # (frequency, polarisation, pixel), Jy
    pixels: np.ndarray | None = None  # which pixels of the sky those are; None for all of them

    @staticmethod
    def of(components: Components, sky: Sky) -> PixelFlux:
        if components.are_points:
            return PixelFlux(flux=components.flux, pixels=components.pixels)
        return PixelFlux(flux=components.image(sky))


class _LitPixels(NamedTuple):
    numbers: np.ndarray
    icrs_vectors: np.ndarray


class _Footprints(NamedTuple):
    """A patch's footprint on any pixels: which ones a map of brightness needs depends on the baselines."""

    response: Response
    view: Any

    def on(self, sky: Sky, gridding: Options) -> Footprint:
        return self.response.pixel_footprint(self.view, sky, gridding)

    def on_lit(self, lit: _LitPixels) -> Footprint:
        """The response must not be uniform."""
        footprint = self.response.footprint(self.view, lit.icrs_vectors)
        return footprint._replace(places=lit.numbers[footprint.places])


def _transformed(
    flux: np.ndarray, sky: Sky, sampling: Sampling, footprint: Footprint, polarisations: Index, gridding: Options
) -> np.ndarray:
    """The visibilities of `flux` (polarisation, size), with each pixel a point."""
    bands = [BandRows(sampling.uvw, sampling.band.frequency)]
    gridder = PatchGridder(bands, sampling.phase_centre, footprint, sky, gridding)
    # Only what the patch sees is copied.
    seen = flux if footprint.places is None else flux.take(footprint.places, axis=1)
    (vis,) = gridder.predict(seen[polarisations], pixels=footprint.places, dtype=np.complex128)
    return vis


@dataclass(frozen=True, eq=False)
class ImageModel:
    """An image as a `Model`."""

    directions: Sky
    planes: Planes
    flux: np.ndarray  # (frequency, polarisation, size), Jy
    is_temperature: bool = False  # `flux` is then that at `_KELVIN_FREQUENCY`, and rises as the square of the frequency
    is_diffuse: bool = False  # Each pixel's flux then fills the pixel, and is not a point.

    @property
    def polarisation(self) -> tuple[str, ...]:
        return self.planes.polarisation

    @cached_property
    def has_flux(self) -> np.ndarray:
        return np.logical_or.reduce(self.flux != 0, axis=(0, 2))

    def check(self, band: Band) -> None:
        self.planes.assign(band.frequency)

    def planes_of(self, frequency: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
        return self.planes.groups(frequency)

    def flux_at(self, frequency: np.ndarray) -> np.ndarray:
        """(frequency, polarisation, size), in Jy."""
        flux = self.flux[self.planes.assign(frequency)].astype(float, copy=False)
        return flux * ((frequency / _KELVIN_FREQUENCY) ** 2)[:, None, None] if self.is_temperature else flux

    def footprint(self, response: Response, view: Any) -> _Footprints:
        return _Footprints(response, view)

    @cached_property
    def _few_lit(self) -> _LitPixels | None:
        """The pixels that have flux; None if they are many."""
        sky = self.directions
        is_lit = self.flux.any(axis=(0, 1))
        if np.count_nonzero(is_lit) >= _SPARSE * sky.size:
            return None
        numbers = np.flatnonzero(is_lit)
        return _LitPixels(numbers, icrs_vectors=rotate(sky.lmn(numbers), sky.basis))

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(self.directions, self.flux)

    def _diffuse_visibilities(
        self, sampling: Sampling, footprints: _Footprints, plane: int, polarisations: Index, gridding: Options
    ) -> np.ndarray:
        """Each sample from pixels that resolve its fringe and the primary beam: see `refinement.py`."""
        refinement = self._refinement
        aperture = 0.0 if footprints.response.is_uniform else sampling.site.dish_diameter or 0.0
        count = np.arange(len(self.polarisation))[polarisations].size
        vis = np.zeros((count, *sampling.shape[:2]), complex)
        for level, share in refinement.shares(sampling, has_w_term=gridding.w_term, aperture=aperture):
            rows = np.flatnonzero(share.any(axis=1))
            channels = np.flatnonzero(share.any(axis=0))
            some = sampling.rows(rows).in_channels(channels)
            sky = refinement.sky(level)
            seen = footprints.on(sky, gridding)
            made = _transformed(refinement.flux(level, plane), sky, some, seen, polarisations, gridding)
            made *= share[rows[:, None], channels]
            vis[:, rows[:, None], channels] += made
        return vis

    def visibilities(
        self, sampling: Sampling, footprint: _Footprints, plane: int, polarisations: Index, gridding: Options
    ) -> np.ndarray:
        if self.is_diffuse:
            vis = self._diffuse_visibilities(sampling, footprint, plane, polarisations, gridding)
        else:
            sky = self.directions
            lit = None if footprint.response.is_uniform else self._few_lit
            seen = footprint.on(sky, gridding) if lit is None else footprint.on_lit(lit)
            vis = _transformed(self.flux[plane], sky, sampling, seen, polarisations, gridding)
        if self.is_temperature:
            vis *= (sampling.band.frequency / _KELVIN_FREQUENCY) ** 2
        return vis


def is_brightness(image: xr.Dataset) -> bool:
    """Whether it is in Kelvin or Jy/sr."""
    return brightness_unit(str(getattr(image, "attrs", {}).get("unit") or "")) is not None


def _check_unit(image: xr.Dataset, strict: bool) -> None:
    # RASCIL's own Images state no unit.
    unit = standard_unit(image.attrs.get("unit", None if strict else JY_PER_PIXEL))
    if unit == JY_PER_PIXEL or is_brightness(image):
        return
    if strict:
        stated = f"is in {unit}" if unit else "does not state its unit"
        raise ValueError(
            f"the model {stated}, and must be in {JY_PER_PIXEL}, Jy/sr or K: "
            'if it is, pass model_unit="Jy/pixel" or the like'
        )
    remedy = f'set attrs["unit"] = "{JY_PER_PIXEL}"'
    if unit not in (None, JY_PER_BEAM):  # A model often starts as a copy of a dirty image.
        raise ValueError(f"a model must be in {JY_PER_PIXEL}, Jy/sr or K, not {unit}: convert it, and {remedy}")
    warn(f"the model's unit is {unit or 'not stated'}, and is taken as {JY_PER_PIXEL}; if so, {remedy}")


def _check_planes(planes: Planes) -> None:
    if len(planes.frequency) > 1 and np.isnan(planes.frequency).any():
        raise ValueError(
            f"the model has {len(planes.frequency)} columns of unknown frequency: choose one with model_column="
        )
    if not set(planes.polarisation) <= set(STOKES):
        raise ValueError(f"a model must hold Stokes parameters, not {' '.join(planes.polarisation)}")


def _without_blanks(image: xr.Dataset, sky: Sky, convention: Convention, strict: bool) -> np.ndarray:
    values = sky.values(image)
    is_nan = np.isnan(values)
    if not is_nan.any():
        return values
    visible = sky.visible()
    blank = is_nan & visible
    if strict and (blank == visible).all():
        raise ValueError("every pixel of the model is blank")
    if blank.any() and not is_healpix(image):  # On HEALPix a NaN is how a map says UNSEEN.
        if convention.not_finite == "refuse":
            raise ValueError(f"the model image must be finite, but {blank.sum()} of its pixels are NaN")
        warn(f"{blank.sum()} pixels of the model are NaN, and predict nothing")
    return np.where(is_nan, 0, values)


def _check_stokes(
    image: xr.Dataset, values: np.ndarray, correlations: Iterable[Sequence[str]], stokes: str, strict: bool
) -> None:
    names = Planes.of(image).polarisation
    label = attrs_of(image).get("polarisation_convention", stokes)
    if label == stokes:
        return
    if strict and values[:, [name in ("Q", "U") for name in names]].any():
        raise ValueError(
            f"the model's Q and U follow the convention {label!r}, not {stokes!r} (card POLCCONV): convert them, "
            "or take Stokes I alone with model_column=0"
        )
    if not strict and any(conventions_differ(names, products) for products in correlations):
        warn(
            f"the model's Q and U are labelled {label}, but circular feeds are predicted in the {stokes} convention: "
            'pass polarisation_convention="IAU" or "RASCIL"'
        )


def warn_of_spectral_frames(planes: Planes, stated: str | None, specsys: str | None) -> None:
    """`stated` is the frame of an image's frequencies, and `specsys` of the data's. One plane serves any."""
    if specsys and stated and stated != specsys and len(planes.frequency) > 1:
        warn(
            f"the image's frequencies are in the frame {stated} and the data's in {specsys}. Neither is shifted, so a "
            "line may be misplaced by 50 km/s or more: regrid the data first, as CASA's mstransform does"
        )


def checked_model(
    image: xr.Dataset, sky: Sky, correlations: Iterable[Sequence[str]], convention: Convention, *, strict: bool
) -> ImageModel:
    """An image as a model for data with these sets of correlations. Blank pixels hold no flux.

    `strict` is for a prediction that is written into a file: what is doubtful is then refused.
    """
    _check_unit(image, strict)
    if strict:
        _check_planes(Planes.of(image))
    values = _without_blanks(image, sky, convention, strict)
    _check_stokes(image, values, correlations, convention.stokes, strict)
    brightness = brightness_unit(str(image.attrs.get("unit") or ""))
    if brightness is None:
        return ImageModel(sky, Planes.of(image), flux=values)
    unit, factor = brightness
    if unit == KELVIN:
        factor *= float(janskys_per_kelvin(_KELVIN_FREQUENCY))
    flux = values * (factor * solid_angles(sky))
    return ImageModel(sky, Planes.of(image), flux=flux, is_temperature=unit == KELVIN, is_diffuse=True)
