"""`predict_hvox` and `invert_hvox`, which stand in for RASCIL's `predict_ng` and `invert_ng`."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.healpix import is_healpix
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import CONVENTIONS, combine, conventions_differ, planes_from_products
from rascil_hvox.datamodels.sky import SinSky, Sky, plan, shift_factor, sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM, JY_PER_PIXEL, check_model_unit
from rascil_hvox.datamodels.visibility import VisibilityArrays, wavelengths, with_vis
from rascil_hvox.gridder import TIGHTEST_EPSILON
from rascil_hvox.imaging.predictor import Predictor


class _NgSky(SinSky):
    """An image as ng sees it: centred on its middle pixel, to which the phases are moved but uvw is not turned."""

    def __init__(self, sky: SinSky) -> None:
        super().__init__(SinGeometry.centred(sky.geometry.shape, sky.geometry.cell[0], sky.centre))
        self._direction = sky.middle() @ sky.basis

    def rephase(self, uvw: np.ndarray, phase_centre: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        axes = basis(*phase_centre)
        return uvw, shift_factor(uvw, axes @ (self._direction - axes[2]))


class _Setup:
    """What both directions make of a Visibility, an image and the keywords."""

    def __init__(self, vis: xr.Dataset, model: xr.Dataset, keywords: dict[str, Any]) -> None:
        self.data = VisibilityArrays.of(vis)
        self.sky = sky_of(model, self.data.centre)
        self.planes = Planes.of(model)
        self.match_ng = bool(keywords.get("match_ng"))
        self.convention = keywords.get("polarisation_convention", "RASCIL")
        if self.convention not in CONVENTIONS:
            raise ValueError(f'polarisation_convention must be "RASCIL" or "IAU", not {self.convention!r}')
        epsilon = keywords.get("epsilon", TIGHTEST_EPSILON)
        if isinstance(epsilon, float) and 0 < epsilon < TIGHTEST_EPSILON:
            warnings.warn(f"epsilon={epsilon} is beyond float64 gridding; using {TIGHTEST_EPSILON}", stacklevel=3)
            epsilon = TIGHTEST_EPSILON
        self.options: dict[str, Any] = {
            "epsilon": epsilon,
            "w_term": bool(keywords.get("do_wstacking", True)),
            "method": keywords.get("hvox_method", "auto"),
            "threads": keywords.get("threads") or None,
            "max_memory": keywords.get("max_memory"),
            "verbose": bool(keywords.get("verbosity")),
        }
        self.n = None
        if isinstance(self.sky, SinSky):
            self.sky = _NgSky(self.sky) if self.match_ng else self.sky
            if self.options["w_term"] and keywords.get("divide_by_n", True):
                self.n = self.sky.n()


def _require_finite(values: np.ndarray, name: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"the Visibility has unflagged {name} that are NaN or infinite: flag them")


def predict_hvox(vis: xr.Dataset, model: xr.Dataset, **kwargs: Any) -> xr.Dataset:
    """A copy of `vis` that holds the model's visibilities, whatever the flags and weights:

        V = sum over pixels of I exp(-2 pi i (u l + v m + w (n - 1))) / n        (no 1/n for a HealpixImage)

    model: an Image or a HealpixImage, in Jy/pixel. NaN pixels of a HealpixImage predict nothing.
    Keywords: as for `invert_hvox`.
    """
    setup = _Setup(vis, model, kwargs)
    data, values = setup.data, setup.sky.values(model)
    _require_finite(data.uvw[(data.flags == 0).any(axis=(1, 2))], "uvw")
    check_model_unit(model.attrs.get("unit", JY_PER_PIXEL))
    stated = model.attrs.get("polarisation_convention", "RASCIL")
    if (
        stated != "RASCIL"
        and "polarisation_convention" not in kwargs
        and conventions_differ(setup.planes.polarisation, data.polarisation)
    ):
        warnings.warn(
            f"the model's Q and U are labelled {stated}, but circular feeds are predicted in RASCIL's convention: "
            'pass polarisation_convention="IAU" or "RASCIL"',
            stacklevel=2,
        )
    if is_healpix(model) and np.isnan(values).any():
        values = np.where(np.isnan(values), 0, values)
    predictor = Predictor(
        setup.sky, setup.planes, values if setup.n is None else values / setup.n, setup.convention, setup.options
    )
    return with_vis(vis, predictor.predict(data.uvw, data.frequency, data.polarisation, data.centre))


def _weighted(
    setup: _Setup, channels: np.ndarray | slice, matrix: np.ndarray, dopsf: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Weights and weighted visibilities of each polarisation plane, as (plane, row, channel)."""
    data = setup.data
    flagged, weight, vis = data.flags[:, channels] != 0, data.weight[:, channels], data.vis[:, channels]
    if setup.match_ng:
        vis = np.where(flagged, 0, vis)
    weights = np.empty((len(matrix), *vis.shape[:2]))
    values = np.zeros((1 if dopsf else len(matrix), *vis.shape[:2]), complex)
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
    _require_finite(weights, "weights")
    _require_finite(values, "visibilities")
    return weights, values


def _psf_shift(sky: Sky, uvw: np.ndarray) -> np.ndarray | None:
    """The PSF is of a source at the sky's centre, but for a facet at its middle pixel, where CLEAN looks for it."""
    if not isinstance(sky, SinSky) or sky.geometry.is_centred:
        return None
    return shift_factor(uvw, np.array([0, 0, 1]) - sky.middle())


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
    images and of partly flagged samples); `polarisation_convention` ("RASCIL", or "IAU"); `Gridder`'s
    `max_memory`, and its `method` as `hvox_method`.
    """
    setup = _Setup(vis, model, kwargs)
    matrix = planes_from_products(setup.planes.polarisation, setup.data.polarisation, setup.convention)
    pixels: np.ndarray = np.zeros((*setup.planes.shape, setup.sky.size))
    sumwt = np.zeros(setup.planes.shape)
    for plane, channels in setup.planes.groups(setup.data.frequency):
        weights, values = _weighted(setup, channels, matrix, dopsf)
        sumwt[plane], keep = weights.sum(axis=(1, 2)), np.asarray(weights.any(axis=0))
        uvw = wavelengths(setup.data.uvw, setup.data.frequency[channels]).compress(keep.reshape(-1), axis=0)
        _require_finite(uvw, "uvw")
        uvw, shift = setup.sky.rephase(uvw, setup.data.centre)
        if dopsf:
            shift = _psf_shift(setup.sky, uvw)
        values = values.reshape(len(values), -1).compress(keep.reshape(-1), axis=1)
        if shift is not None:
            values *= shift
        if normalise:
            total = sumwt[plane, : len(values), None]
            values *= np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        images = setup.sky.from_mesh(plan(uvw, setup.sky.mesh, **setup.options).invert(values))
        if setup.n is not None:
            images /= setup.n
        if images.size == pixels.size:  # No copy of a large image.
            pixels = images[None]
        else:
            pixels[plane, : len(images)] = images
    differ = conventions_differ(setup.planes.polarisation, setup.data.polarisation)
    labels = {"unit": JY_PER_BEAM, "polarisation_convention": setup.convention if differ else "IAU"}
    # RASCIL's own Images have neither attribute, and get one only where it would be misread without.
    attrs = {name: value for name, value in labels.items() if name in model.attrs or value == "RASCIL"}
    return setup.sky.filled(model, pixels, **attrs), sumwt
