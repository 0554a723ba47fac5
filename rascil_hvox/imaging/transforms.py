"""`predict_hvox` and `invert_hvox`, which stand in for RASCIL's `predict_ng` and `invert_ng`."""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..gridder import Gridder
from ..models.directions import basis
from ..models.healpix import is_healpix
from ..models.image import SinGeometry
from ..models.planes import Planes
from ..models.polarisation import combine, planes_from_products, products_from_planes
from ..models.units import JY_PER_BEAM, JY_PER_PIXEL, check_model_unit
from ..models.visibility import VisibilityArrays, wavelengths, with_vis
from .sky import SinSky, shift_factor, sky_of

log = logging.getLogger("rascil_hvox")
_TIGHTEST = 1e-12


class _Setup:
    """What both directions make of a Visibility, an image and the keywords."""

    def __init__(self, vis: xr.Dataset, model: xr.Dataset, keywords: dict[str, Any]) -> None:
        self.data = VisibilityArrays.of(vis)
        self.sky = sky_of(model, self.data.centre)
        self.planes = Planes.of(model)
        self.match_ng, self.verbose = bool(keywords.get("match_ng")), bool(keywords.get("verbosity"))
        epsilon = keywords.get("epsilon", _TIGHTEST)
        if isinstance(epsilon, float) and 0 < epsilon < _TIGHTEST:
            warnings.warn(f"epsilon={epsilon} is beyond float64 gridding; using {_TIGHTEST}", stacklevel=3)
            epsilon = _TIGHTEST
        w_term = bool(keywords.get("do_wstacking", True))
        self.options = {"epsilon": epsilon, "w_term": w_term, "method": keywords.get("hvox_method", "auto")}
        self.options |= {name: keywords.get(name) or None for name in ("threads", "max_memory")}
        self._ng_offset: np.ndarray | None = None
        if self.match_ng and isinstance(self.sky, SinSky):
            self._centre_as_ng(self.sky)
        self.n = self.sky.n() if isinstance(self.sky, SinSky) and w_term and keywords.get("divide_by_n", True) else None

    def _centre_as_ng(self, sky: SinSky) -> None:
        """ng moves the phase centre to the middle pixel, but leaves uvw unrotated."""
        ny, nx = sky.shape
        middle, axes = sky.lmn(np.array([ny // 2 * nx + nx // 2]))[0] @ sky.basis, basis(*self.data.centre)
        self._ng_offset = axes @ (middle - axes[2])
        self.sky = SinSky(SinGeometry.centred((ny, nx), sky.geometry.cell[0], sky.centre))

    def channel_groups(self) -> Iterator[tuple[int, np.ndarray | slice]]:
        """Each image plane that has channels, with them."""
        assigned = self.planes.assign(self.data.frequency)
        for plane in np.unique(assigned).tolist():
            yield plane, slice(None) if (assigned == plane).all() else np.flatnonzero(assigned == plane)

    def gridder(self, channels: np.ndarray | slice, keep: np.ndarray) -> tuple[Gridder, np.ndarray | None]:
        """A plan for the samples (row, channel) to `keep`, and the factor that moves them to the image's centre."""
        uvw = wavelengths(self.data.uvw, self.data.frequency[channels])
        uvw = uvw if keep.all() else uvw[keep.reshape(-1)]
        if not np.isfinite(uvw).all():
            raise ValueError("the Visibility has unflagged samples whose uvw is not finite")
        if self._ng_offset is None:
            uvw, shift = self.sky.rephase(uvw, self.data.centre)
        else:
            shift = shift_factor(uvw, self._ng_offset)
        gridder = Gridder.borrowing(uvw, self.sky.mesh, **self.options)
        if self.verbose:
            log.info("hvox: %s", gridder.describe())
        return gridder, shift


def predict_hvox(vis: xr.Dataset, model: xr.Dataset, **kwargs: Any) -> xr.Dataset:
    """A copy of `vis` that holds the model's visibilities, whatever the flags and weights:

        V = sum over pixels of I exp(-2 pi i (u l + v m + w (n - 1))) / n        (no 1/n for a HealpixImage)

    model: an Image or a HealpixImage, in Jy/pixel. NaN pixels of a HealpixImage predict nothing.
    Keywords: as for `invert_hvox`.
    """
    setup = _Setup(vis, model, kwargs)
    data, sky = setup.data, setup.sky
    matrix = products_from_planes(data.polarisation, setup.planes.polarisation, "RASCIL")
    if is_healpix(model):
        check_model_unit(model.attrs.get("unit", JY_PER_PIXEL))
    pixels, needed = sky.values(model), np.flatnonzero(matrix.any(axis=0))
    predicted = np.zeros(data.vis.shape, complex)
    for plane, channels in setup.channel_groups():
        keep = np.isfinite(data.uvw).all(axis=1)[:, None] | (data.flags[:, channels] == 0).any(axis=2)
        image = pixels[plane] if len(needed) == len(pixels[plane]) else pixels[plane, needed]
        if is_healpix(model) and np.isnan(image).any():
            image = np.where(np.isnan(image), 0, image)
        gridder, shift = setup.gridder(channels, keep)
        values = gridder.predict(sky.to_mesh(image if setup.n is None else image / setup.n))
        if shift is not None:
            values *= shift.conj()
        products = np.zeros((keep.size, len(matrix)), complex)
        for k, row in enumerate(matrix[:, needed]):
            products[slice(None) if keep.all() else keep.reshape(-1), k] = combine(row, values.T)
        predicted[:, channels] = products.reshape(*keep.shape, len(matrix))
    return with_vis(vis, predicted)


def _weighted(
    setup: _Setup, channels: np.ndarray | slice, matrix: np.ndarray, dopsf: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Weights and weighted visibilities of each polarisation plane, as (plane, row, channel)."""
    data = setup.data
    flagged, weight, vis = data.flags[:, channels] != 0, data.weight[:, channels], data.vis[:, channels]
    if setup.match_ng:
        vis = np.where(flagged, 0, vis)
    weights, values = (
        np.empty((len(matrix), *vis.shape[:2])),
        np.zeros((1 if dopsf else len(matrix), *vis.shape[:2]), complex),
    )
    for plane, row in enumerate(matrix):
        # RASCIL does not convert weights: plane p takes those of product p.
        own = plane if matrix.shape[0] == matrix.shape[1] else int(np.flatnonzero(row)[0])
        dropped = flagged[..., own] if setup.match_ng else flagged[..., row != 0].any(axis=2)
        weights[plane] = np.where(dropped, 0, weight[..., own])
        if not np.isfinite(weights[plane]).all():
            weights[plane][flagged[..., own]] = 0
        if plane < len(values):
            np.multiply(
                1 + 0j if dopsf else combine(row, vis), weights[plane], out=values[plane], where=weights[plane] != 0
            )
    for name, array in ("weights", weights), ("visibilities", values):
        if not np.isfinite(array).all():
            raise ValueError(f"the Visibility has unflagged {name} that are NaN or infinite: flag them")
    return weights, values


def invert_hvox(
    vis: xr.Dataset, model: xr.Dataset, dopsf: bool = False, normalise: bool = True, **kwargs: Any
) -> tuple[xr.Dataset, np.ndarray]:
    """The dirty image on the pixels of `model`, and the sum of weights of each (frequency, polarisation) plane:

        D = Re sum of W V exp(+2 pi i (u l + v m + w (n - 1))) / n               (no 1/n for a HealpixImage)

    W is the imaging weight, and 0 where a product that the plane needs is flagged.

    model: an Image or a HealpixImage; only its geometry is used.
    dopsf: image a point source in the first polarisation, at an Image's centre or, on HEALPix, at the phase centre.
    normalise: divide each plane by its sum of weights.

    Keywords (any others are ignored): `epsilon` (1e-12); `threads`; `do_wstacking` (True; False takes n = 1);
    `verbosity` (0; 1 logs the plan); `divide_by_n` (True); `match_ng` (False; True copies ng's treatment of offset
    images and of partly flagged samples); `Gridder`'s `max_memory`, and its `method` as `hvox_method`.
    """
    setup = _Setup(vis, model, kwargs)
    matrix = planes_from_products(setup.planes.polarisation, setup.data.polarisation, "RASCIL")
    pixels: np.ndarray = np.zeros((*setup.planes.shape, setup.sky.size))
    sumwt = np.zeros(setup.planes.shape)
    for plane, channels in setup.channel_groups():
        weights, values = _weighted(setup, channels, matrix, dopsf)
        sumwt[plane], keep = weights.sum(axis=(1, 2)), np.asarray(weights.any(axis=0))
        gridder, shift = setup.gridder(channels, keep)
        values = values.reshape(len(values), -1).compress(keep.reshape(-1), axis=1)
        if shift is not None and not dopsf:
            values *= shift
        if normalise:
            total = sumwt[plane, : len(values), None]
            values *= np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        images = setup.sky.from_mesh(gridder.invert(values))
        if setup.n is not None:
            images /= setup.n
        if images.size == pixels.size:  # No copy of a large image.
            pixels = images[None]
        else:
            pixels[plane, : len(images)] = images
    attrs = {}
    if is_healpix(model):
        is_iau = np.array_equal(matrix, planes_from_products(setup.planes.polarisation, setup.data.polarisation, "IAU"))
        attrs = {"unit": JY_PER_BEAM, "polarisation_convention": "IAU" if is_iau else "RASCIL"}
    return setup.sky.filled(model, pixels, **attrs), sumwt
