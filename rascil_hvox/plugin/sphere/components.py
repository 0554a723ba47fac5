"""RASCIL's sky components, on HEALPix pixels."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import interp1d

from rascil_hvox.datamodels.directions import basis, ra_dec
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import STOKES, frame_names
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.messages import warn

from .images import require_fluxes

_INTERPOLATING = ("Lanczos", "Sinc", "PSWF")
_CUBIC_POINTS = 4  # The fewest frequencies through which a cubic can be drawn.


def listed(sc: Any) -> list[Any]:
    return list(sc) if isinstance(sc, Iterable) else [sc]


def icrs_vectors(components: Sequence[Any]) -> np.ndarray:
    return np.array([basis(*ra_dec(component.direction))[2] for component in components]).reshape(-1, 3)


def directions_of(components: Sequence[Any], sky: Sky) -> np.ndarray:
    """The components' (l, m, n) about the sky's centre."""
    return icrs_vectors(components) @ sky.basis.T


def _spectrum(component: Any, frequency: np.ndarray) -> np.ndarray:
    """(frequency, the component's polarisation), interpolated as RASCIL does."""
    own = np.asarray(component.frequency, float)
    flux = np.real(component.flux)
    if len(own) == 1 or (own.shape == frequency.shape and np.allclose(own, frequency, rtol=1e-12, atol=0)):
        return np.broadcast_to(flux, (len(frequency), flux.shape[1]))
    if frequency.min() < own.min() or frequency.max() > own.max():
        raise ValueError(
            f"a component has fluxes from {own.min() / 1e6:.9g} to {own.max() / 1e6:.9g} MHz, which do not cover the "
            "image's planes"
        )
    return interp1d(own, flux, kind="cubic" if len(own) >= _CUBIC_POINTS else "linear", axis=0)(frequency)


def _flux(component: Any, planes: Planes) -> np.ndarray:
    if component.shape != "Point":
        raise ValueError(f"only a Point can be put in an image, not a {component.shape}: keep it in the SkyModel")
    names = frame_names(component.polarisation_frame)
    if names != planes.polarisation and not {*names, *planes.polarisation} <= set(STOKES):
        raise ValueError(f"a component of {' '.join(names)} cannot go in an image of {' '.join(planes.polarisation)}")
    return _spectrum(component, planes.frequency) @ np.equal.outer(np.array(names, object), planes.polarisation)


def flux_in(components: Sequence[Any], planes: Planes) -> np.ndarray:
    """(frequency, polarisation, component). Stokes parameters that a component lacks are zero."""
    return np.stack([_flux(component, planes) for component in components], axis=-1).astype(float)


def insert_skycomponent(
    im: xr.Dataset, sc: Any, insert_method: str = "Nearest", bandwidth: float = 1.0, support: int = 8
) -> xr.Dataset:
    """In place, at the nearest pixels."""
    if insert_method in _INTERPOLATING:
        raise ValueError(
            f'insert_method="{insert_method}" needs a rectangular grid: use "Nearest", or for exact positions keep the '
            "components in the SkyModel"
        )
    require_fluxes(im, "insert_skycomponent")
    components = listed(sc)
    if not components:
        return im
    sky = sky_of(im)
    flux = flux_in(components, Planes.of(im))
    pixels = sky.nearest(directions_of(components, sky))
    is_inside = pixels >= 0
    if not is_inside.all():
        warn(f"{np.count_nonzero(~is_inside)} of {len(components)} components lie outside the image, and are left out")
    values = im["pixels"].data
    lit = pixels[is_inside]
    values[..., lit] = np.nan_to_num(values[..., lit])  # A blank pixel would swallow the flux.
    np.add.at(values.T, lit, flux.T[is_inside])
    return im


def apply_beam_to_skycomponent(sc: Any, beam: xr.Dataset, phasecentre: Any = None, inverse: bool = False) -> Any:
    """Copies, times the beam at the nearest pixel. Outside the image the beam is 0."""
    components = listed(sc)
    sky = sky_of(beam)
    values = sky.values(beam)
    seen = []
    for component, pixel in zip(components, sky.nearest(directions_of(components, sky)), strict=True):
        response = np.nan_to_num(values[..., pixel]) if pixel >= 0 else np.zeros(values.shape[:2])
        apparent = copy.copy(component)
        apparent.flux = component.flux / response if inverse and response.all() else component.flux * response
        seen.append(apparent)
    return seen if isinstance(sc, Iterable) else seen[0]
