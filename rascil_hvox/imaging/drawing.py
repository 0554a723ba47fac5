"""Draws any model on the pixels and planes that are being imaged, for a solver to start from.

On the same mesh that is exact. Otherwise it is approximate, and the solver mends the difference, since its residuals
are those of the drawing. No solver can mend what lies outside, so that must be exact: where extended emission crosses
the image's edge, the outside is the whole of it less its drawing.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import FWHM_PER_SIGMA, Components
from rascil_hvox.datamodels.directions import angles
from rascil_hvox.datamodels.pixel_tree import GAUSSIAN_REACH, Ellipses, Gaussians
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky

from .brightness import solid_angles
from .image_model import ImageModel
from .refinement import MOST_PIXELS, Refinement
from .resample import directions_in, interpolated
from .source_model import SourceModel
from .source_shapes import Shapes, shapes_about

_LEAST_SHARE = 1e-3  # Of a point's flux. No pixel takes less, so that a point on a pixel stays on it. Arbitrary.
_NARROWEST = 0.6  # Pixels. The pixels under a Gaussian of this sigma sum to its flux within 0.4%. Measured.
_WHOLE = 4.0  # Sigmas. An edge that is farther from a Gaussian cuts off under 4e-5 of its flux. Arbitrary.
_WHOLE_COMPONENT = 3.0  # Sigmas. CLEAN's own Gaussians come nearly so close to an edge; see `scales.py`.
_OUTLINE_POINTS = 8  # Around an ellipse, to tell whether a sky holds it. Arbitrary.
_FINER = 0.9  # A map of brightness is averaged if its pixels are under this share of the image's. Arbitrary.
_MOST_LEVELS = 2  # Of refining a coarse map. Each quarters the blur of the interpolation that follows. Arbitrary.


@dataclass(frozen=True, eq=False)
class Drawing:
    """A model in Jy. It is the sum of its two parts."""

    pixels: np.ndarray  # (frequency, polarisation, size)
    gaussians: Components  # those that CLEAN might have found, which keep their shapes

    @staticmethod
    def of_pixels(pixels: np.ndarray) -> "Drawing":
        return Drawing(pixels, gaussians=Components.none((pixels.shape[0], pixels.shape[1])))

    def __add__(self, other: "Drawing") -> "Drawing":
        return Drawing(self.pixels + other.pixels, gaussians=self.gaussians + other.gaussians)

    @property
    def has_flux(self) -> bool:
        return bool(self.pixels.any() or self.gaussians.flux.any())

    def image(self, sky: Sky) -> np.ndarray:
        return self.pixels + self.gaussians.image(sky) if len(self.gaussians) else self.pixels


class Drawn(NamedTuple):
    inside: Drawing
    outside: list[ImageModel | SourceModel]  # They add up to the rest of the model.


class Canvas(NamedTuple):
    """What a model is drawn on."""

    sky: Sky
    planes: Planes
    channels: np.ndarray  # the frequencies of the data, in Hz
    from_stokes: np.ndarray  # (the planes' polarisation, the model's)

    def mixed(self, flux: np.ndarray) -> np.ndarray:
        """From (frequency, the model's polarisation, place)."""
        return self.from_stokes @ flux


def summed(components: Components) -> Components:
    """Of components that may share both pixel and width, which `Components.merged` does not allow within a part."""
    keys, slots = np.unique(np.column_stack([components.pixels, components.widths]), axis=0, return_inverse=True)
    flux = np.zeros((*components.flux.shape[:2], len(keys)))
    np.add.at(flux.T, slots.ravel(), components.flux.T)
    return Components(pixels=keys[:, 0].astype(int), widths=keys[:, 1], flux=flux)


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


def _outline(ellipses: Ellipses, sigmas: float) -> Iterator[np.ndarray]:
    """A point at a time, on each ellipse."""
    major, minor, centres = ellipses.axes.transpose(1, 0, 2)
    radii = sigmas * ellipses.sigmas
    for angle in np.linspace(0, math.tau, _OUTLINE_POINTS, endpoint=False):
        points = centres + math.cos(angle) * radii[:, :1] * major + math.sin(angle) * radii[:, 1:] * minor
        yield points / np.linalg.norm(points, axis=1, keepdims=True)


def _holds(sky: Sky, ellipses: Ellipses, sigmas: float) -> np.ndarray:
    """For each ellipse: whether it lies in the sky, out to so many sigmas."""
    return np.all([sky.nearest(points) >= 0 for points in _outline(ellipses, sigmas)], axis=0)


def _ellipses(shapes: Shapes, least: float) -> Ellipses:
    """Each in the sky's plane at its own direction, with no sigma under `least`."""
    lmn = shapes.lmn[:, None]
    tangents = shapes.axes - (shapes.axes * lmn).sum(axis=2, keepdims=True) * lmn
    _, sigmas, principal = np.linalg.svd(tangents, full_matrices=False)
    # The principal axes of a point are arbitrary, and need not lie in that plane.
    major = np.where(sigmas[:, :1] > 0, principal[:, 0], _circles(shapes.lmn, least).axes[:, 0])
    axes = np.stack([major, np.cross(shapes.lmn, major), shapes.lmn], axis=1)
    return Ellipses(axes, np.maximum(sigmas, least))


def _circles(lmn: np.ndarray, radius: float) -> Ellipses:
    longitude, _ = angles(lmn)
    across = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(lmn))])
    return Ellipses(np.stack([across, np.cross(lmn, across), lmn], axis=1), np.full((len(lmn), 2), radius))


def _gaussian_images(sky: Sky, ellipses: Ellipses, flux: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(frequency, polarisation, size), of the Gaussians where `chosen` is True."""
    images = np.zeros((*flux.shape[:2], sky.size))
    peaks = flux.reshape(-1, len(chosen)) / (math.tau * ellipses.sigmas.prod(axis=1))
    roots = ellipses.roots()
    gaussians = [
        Gaussians(
            centres=ellipses.axes[[k], 2],
            peaks=peaks[:, [k]],
            form=2 * roots[k].T @ roots[k],
            reaches=GAUSSIAN_REACH * ellipses.sigmas[[k], 0],
        )
        for k in np.flatnonzero(chosen)
    ]
    if gaussians:
        sky.tree.add_gaussians(images.reshape(-1, sky.size), gaussians, per_pixel=True)
    return images


def _may_be_component(sky: Sky, ellipses: Ellipses) -> np.ndarray:
    """For each: whether it is round, on a pixel, wide enough to draw, and inside the image."""
    major, minor = ellipses.sigmas.T
    centres = ellipses.axes[:, 2]
    pixels = sky.nearest(centres)
    offsets = np.linalg.norm(sky.lmn(np.maximum(pixels, 0)) - centres, axis=1)
    is_on_pixel = (pixels >= 0) & (offsets < _LEAST_SHARE * sky.pixel_size)
    is_round = np.isclose(major, minor, atol=0) & (minor > _NARROWEST * sky.pixel_size)
    return is_on_pixel & is_round & _holds(sky, ellipses, _WHOLE_COMPONENT)


def _as_components(sky: Sky, ellipses: Ellipses, flux: np.ndarray, chosen: np.ndarray) -> Components:
    """Widths that differ only by rounding become one, since each is drawn by itself."""
    pixels = sky.nearest(ellipses.axes[chosen, 2])
    widths = [float(f"{FWHM_PER_SIGMA * sigma:.9g}") for sigma in ellipses.sigmas[chosen, 0]]
    return summed(Components(pixels=pixels, widths=np.array(widths), flux=flux[..., chosen]))


def _drawn_sources(model: SourceModel, canvas: Canvas) -> Drawn:
    """Each plane takes the fluxes at its own frequency."""
    sky = canvas.sky
    sources = model.directions
    stokes = sources.spectra(canvas.planes.frequency).transpose(2, 0, 1)
    flux = canvas.mixed(stokes)
    shapes = shapes_about(sources, sky.centre)
    is_point = np.linalg.norm(shapes.axes, axis=2).max(axis=1) < _NARROWEST * sky.pixel_size / 2
    ellipses = _ellipses(shapes, least=_NARROWEST * sky.pixel_size)
    is_component = _may_be_component(sky, ellipses)
    is_inside = sky.nearest(shapes.lmn) >= 0
    is_inside &= is_point | is_component | _holds(sky, ellipses, _WHOLE)

    pixels = _gaussian_images(sky, ellipses, flux, chosen=~is_point & ~is_component)
    _add_points(sky, shapes.lmn[is_point & is_inside], flux[..., is_point & is_inside], pixels)
    inside = Drawing(pixels, gaussians=_as_components(sky, ellipses, flux, chosen=is_component))
    if is_inside.all():
        return Drawn(inside, outside=[])
    outside: list[ImageModel | SourceModel] = [SourceModel(sources.take(~is_inside))]
    is_cut = ~is_point & ~is_inside
    if is_cut.any():
        lit = np.flatnonzero(model.has_flux)
        planes = replace(canvas.planes, polarisation=tuple(model.polarisation[k] for k in lit))
        outside.append(ImageModel(sky, planes, flux=_gaussian_images(sky, ellipses, -stokes[:, lit], chosen=is_cut)))
    return Drawn(inside, outside)


def _inside(source: Sky, pixels: np.ndarray, sky: Sky) -> np.ndarray:
    """Those of some pixels whose centres lie in another sky."""
    held = [batch[sky.nearest(lmn) >= 0] for batch, lmn in directions_in(source, pixels, sky)]
    return np.concatenate([pixels[:0], *held])


def _lit(model: ImageModel) -> np.ndarray:
    return np.flatnonzero(model.flux.any(axis=(0, 1)) & model.directions.visible())


def _moved(flux: np.ndarray, source: Sky, pixels: np.ndarray, sky: Sky) -> np.ndarray:
    """The fluxes (..., size) of some pixels, as points on another sky."""
    images = np.zeros((*flux.shape[:-1], sky.size))
    for batch, lmn in directions_in(source, pixels, sky):
        _add_points(sky, lmn, flux[..., batch], images)
    return images


def _averaged(flux: np.ndarray, source: Sky, sky: Sky) -> np.ndarray:
    """The fluxes of finer pixels. Merely moved, they would show the beat of one mesh against the other."""
    areas = solid_angles(source)
    inside = _inside(source, np.flatnonzero(areas), sky)
    images = _moved(flux, source, inside, sky)
    covered = _moved(areas, source, inside, sky)
    own_areas = solid_angles(sky)
    for pixels, lmn in directions_in(sky, np.flatnonzero(covered), source):
        # At the map's own edge a pixel is only partly covered, and has its true flux already.
        filled = pixels[_holds(source, _circles(lmn, sky.pixel_size), sigmas=1)]
        images[..., filled] *= own_areas[filled] / covered[filled]
    return images


def _spread(flux: np.ndarray, source: Sky, sky: Sky) -> np.ndarray:
    """Fluxes that fill their pixels."""
    if source.pixel_size < _FINER * sky.pixel_size:
        return _averaged(flux, source, sky)
    areas = solid_angles(source)
    return interpolated(flux / np.where(areas > 0, areas, np.inf), source, sky) * solid_angles(sky)


def _refined(model: ImageModel, sky: Sky) -> ImageModel:
    """A map of brightness on pixels nearer to a sky's in size, as it would be refined to be predicted."""
    source = model.directions
    wanted = round(math.log2(source.pixel_size / sky.pixel_size))
    fitting = int(math.log(MOST_PIXELS / source.size, 4))
    level = min(wanted, fitting, _MOST_LEVELS)
    if level <= 0:
        return model
    refinement = Refinement(source, model.flux)
    flux = np.array([refinement.flux(level, plane) for plane in range(len(model.flux))])
    return replace(model, directions=refinement.sky(level), flux=flux)


def _in_planes(model: ImageModel, canvas: Canvas) -> ImageModel:
    """A cube in the image's planes: each is the mean over its channels of the data, and 0 if it has none."""
    if len(model.flux) == 1:
        return model
    counts = np.zeros((len(canvas.planes.frequency), len(model.flux)))
    np.add.at(counts, (canvas.planes.assign(canvas.channels), model.planes.assign(canvas.channels)), 1)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    planes = replace(canvas.planes, polarisation=model.polarisation)
    return replace(model, planes=planes, flux=np.tensordot(shares, model.flux, axes=1))


def _drawing_of(on_sky: ImageModel, canvas: Canvas) -> Drawing:
    return Drawing.of_pixels(canvas.mixed(on_sky.flux_at(canvas.planes.frequency)))


def _drawn_points(model: ImageModel, canvas: Canvas) -> Drawn:
    lit = _lit(model)
    inside = _inside(model.directions, lit, canvas.sky)
    binned = _in_planes(model, canvas)
    on_sky = replace(binned, directions=canvas.sky, flux=_moved(binned.flux, model.directions, inside, canvas.sky))
    if len(inside) == len(lit):
        return Drawn(_drawing_of(on_sky, canvas), outside=[])
    rest = model.flux.copy()
    rest[..., inside] = 0
    return Drawn(_drawing_of(on_sky, canvas), outside=[replace(model, flux=rest)])


def _drawn_brightness(model: ImageModel, canvas: Canvas) -> Drawn:
    sky = canvas.sky
    fine = _refined(_in_planes(model, canvas), sky)
    on_sky = replace(fine, directions=sky, flux=_spread(fine.flux, fine.directions, sky), is_diffuse=False)
    lit = _lit(fine)
    is_whole = len(_inside(fine.directions, lit, sky)) == len(lit)
    return Drawn(_drawing_of(on_sky, canvas), outside=[] if is_whole else [model, replace(on_sky, flux=-on_sky.flux)])


def draw(model: ImageModel | SourceModel, canvas: Canvas) -> Drawn:
    """The model must have some flux."""
    if isinstance(model, SourceModel):
        drawn = _drawn_sources(model, canvas)
    else:
        drawn = _drawn_brightness(model, canvas) if model.is_diffuse else _drawn_points(model, canvas)
    return drawn._replace(outside=[part for part in drawn.outside if part.has_flux.any()])
