"""Draws any model on the pixels and planes that are being imaged, for a solver to start from.

On the same mesh that is exact. Otherwise it is approximate, and the solver mends the difference, since its residuals
are those of the drawing.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import products_from_planes
from rascil_hvox.datamodels.sky import Sky

from .brightness import solid_angles
from .image_model import ImageModel
from .resample import directions_in, interpolated
from .source_model import SourceModel
from .source_shapes import shapes_about

_LEAST_SHARE = (
    1e-3  # Of a point's flux. A smaller share goes to no pixel, so that one on a pixel stays on it. Arbitrary.
)
_NARROWEST = 0.6  # Pixels. The pixels under a Gaussian of this sigma sum to its flux within 0.4%.
_REACH = 5.0  # Sigmas, to which a Gaussian is drawn. Arbitrary.
_FINER = 0.9  # A map of brightness is averaged if its pixels are under this share of the image's. Arbitrary.


class Drawing(NamedTuple):
    flux: np.ndarray  # (frequency, polarisation, size), Jy
    outside: ImageModel | SourceModel | None  # what the image does not hold, if that has any flux


def _add_points(sky: Sky, lmn: np.ndarray, flux: np.ndarray, images: np.ndarray) -> None:
    """Share `flux` (..., point) among the pixels around each direction, which keeps its centroid."""
    places, shares = sky.neighbours(lmn)
    shares = np.where((places >= 0) & (shares > _LEAST_SHARE), shares, 0)
    is_alone = ~shares.any(axis=0)  # As in a HEALPix image of scattered pixels.
    places[0, is_alone] = sky.nearest(lmn[is_alone])
    shares[0, is_alone] = 1
    shares /= shares.sum(axis=0)
    _, points = is_shared = np.nonzero(shares)
    for plane in np.ndindex(images.shape[:-1]):
        np.add.at(images[plane], places[is_shared], flux[plane][points] * shares[is_shared])


def _add_gaussian(sky: Sky, lmn: np.ndarray, axes: np.ndarray, flux: np.ndarray, images: np.ndarray) -> None:
    """`axes` is (2, 3), each one sigma long."""
    tangents = np.linalg.svd(np.eye(3) - np.outer(lmn, lmn))[0][:, :2]
    in_plane = axes @ tangents
    variances, principal = np.linalg.eigh(in_plane.T @ in_plane)
    sigmas = np.sqrt(np.maximum(variances, (_NARROWEST * sky.pixel_size) ** 2))
    pixels = sky.near(lmn, min(_REACH * sigmas.max(), math.pi / 2))
    directions = sky.lmn(pixels)
    squares = np.square(directions @ tangents @ principal / sigmas).sum(axis=1)
    is_drawn = (squares < _REACH**2) & (directions @ lmn > 0)
    shares = np.exp(-squares / 2) * sky.solid_angles(directions) / (2 * math.pi * sigmas.prod())
    images[..., pixels[is_drawn]] += flux[..., None] * shares[is_drawn]


def _drawn_sources(model: SourceModel, sky: Sky, frequency: np.ndarray) -> Drawing:
    sources = model.directions
    shapes = shapes_about(sources, sky.centre)
    is_inside = sky.nearest(shapes.lmn) >= 0
    flux = sources.spectra(frequency).transpose(2, 0, 1)
    images = np.zeros((*flux.shape[:2], sky.size))
    is_point = np.linalg.norm(shapes.axes, axis=2).max(axis=1) < _NARROWEST * sky.pixel_size / 2
    _add_points(sky, shapes.lmn[is_inside & is_point], flux[..., is_inside & is_point], images)
    for source in np.flatnonzero(is_inside & ~is_point):
        _add_gaussian(sky, shapes.lmn[source], shapes.axes[source], flux[..., source], images)
    return Drawing(images, outside=None if is_inside.all() else SourceModel(sources.take(~is_inside)))


def _inside(source: Sky, pixels: np.ndarray, sky: Sky) -> np.ndarray:
    """Those of some pixels whose centres lie in another sky."""
    held = [batch[sky.nearest(lmn) >= 0] for batch, lmn in directions_in(source, pixels, sky)]
    return np.concatenate([pixels[:0], *held])


def _moved(flux: np.ndarray, source: Sky, pixels: np.ndarray, sky: Sky) -> np.ndarray:
    """The fluxes (..., size) of some pixels, as points on another sky."""
    images = np.zeros((*flux.shape[:-1], sky.size))
    for batch, lmn in directions_in(source, pixels, sky):
        _add_points(sky, lmn, flux[..., batch], images)
    return images


def _spread(flux: np.ndarray, source: Sky, sky: Sky) -> np.ndarray:
    """Fluxes that fill their pixels. Moved as points, they would show the beat of one mesh against the other."""
    areas = solid_angles(source)
    if source.pixel_size >= _FINER * sky.pixel_size:
        brightness = interpolated(flux / np.where(areas > 0, areas, np.inf), source, sky)
    else:
        inside = _inside(source, np.flatnonzero(areas), sky)
        (covered,) = _moved(areas[None], source, inside, sky)
        brightness = _moved(flux, source, inside, sky) / np.where(covered > 0, covered, np.inf)
    return brightness * solid_angles(sky)


def _drawn_image(model: ImageModel, sky: Sky, frequency: np.ndarray) -> Drawing:
    source = model.directions
    flux = model.flux_at(frequency)
    is_lit = model.flux.any(axis=(0, 1)) & source.visible()
    inside = _inside(source, np.flatnonzero(is_lit), sky)
    images = _spread(flux, source, sky) if model.is_diffuse else _moved(flux, source, inside, sky)
    is_lit[inside] = False
    return Drawing(images, outside=replace(model, flux=model.flux * is_lit) if is_lit.any() else None)


def draw(model: ImageModel | SourceModel, sky: Sky, planes: Planes) -> Drawing:
    """Each plane takes the model's flux at its own frequency."""
    if isinstance(model, SourceModel):
        drawing = _drawn_sources(model, sky, planes.frequency)
    else:
        drawing = _drawn_image(model, sky, planes.frequency)
    mixing = products_from_planes(planes.polarisation, model.polarisation, "IAU").real
    return drawing._replace(flux=np.einsum("ps,fsk->fpk", mixing, drawing.flux))
