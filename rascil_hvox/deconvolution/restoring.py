"""The restoring beam: one Gaussian in the 3-D difference d of two unit vectors, exp(-d . Q d / 2).

The PSF depends on d alone, so this one form follows the PSF's main lobe as it stretches and turns across the field.
"""

import math
from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.attributes import SHAPE_KEYS, Beams
from rascil_hvox.datamodels.directions import angles, basis, rotate
from rascil_hvox.datamodels.pixel_tree import Gaussians
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import exponential_sum
from rascil_hvox.options.products import BeamChoice

from .coverage import Coverage
from .interface import Group, Psf
from .sketch import SKETCH_SIZE, Baselines

_HALF_POWER = 2 * math.log(2)  # d . Q d where the beam is one half
_CUTOFF = 2 * math.log(1e7)  # The beam is drawn down to 1e-7 of its peak, which is the precision of float32.
_WIDEST = 0.5  # Radians: the farthest that it is drawn, since a flat array has no resolution across its own plane.
# Drawing one point without the sky's tree takes as long as putting this many pixels in the tree. Measured.
_PIXELS_PER_POINT = 1000
# The PSF is traced along rays from its peak. Those in the sky's plane at the centre count most in the fit, because the
# header's beam is the one there. All three are arbitrary.
_RAYS_IN_PLANE = 32
_RAYS_OVER_HEMISPHERE = 96
_IN_PLANE_WEIGHT = 30.0
_STEPS_AT_ONCE = 8  # Along the rays on which the PSF has not yet fallen to a half. Arbitrary.
# With primary beams the beam is fitted at several places, where the sensitivity is a fair share of its peak. Arbitrary.
_PLACES_FITTED = 8
_WELL_SEEN = 0.1
FIELD_SKETCH_SIZE = 4096  # Baselines in each of those fits.


def _hemisphere(count: int) -> np.ndarray:
    """Unit vectors, spread evenly on a Fibonacci spiral."""
    z = (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * math.pi * (3 - math.sqrt(5))
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def _half_power_distances(uvw: np.ndarray, weight: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Where the PSF falls to one half along each ray, in units of the ray's length; infinite if it never does."""
    # On rays of unit curvature the PSF cannot fall to a half before 1. The growth and the count are arbitrary.
    steps = np.r_[0, 0.9 * 1.12 ** np.arange(48)]
    weights = weight.astype(np.complex64).view(np.float32)
    psf = np.ones((len(rays), len(steps)))
    for first in range(1, len(steps), _STEPS_AT_ONCE):
        some = slice(first, first + _STEPS_AT_ONCE)
        is_high = psf.min(axis=1) >= 0.5
        if not is_high.any():
            break
        offsets = rays[is_high, None] * steps[some, None]
        psf[is_high, some] = exponential_sum(offsets.reshape(-1, 3), uvw, weights)[0].reshape(offsets.shape[:2])
    ray = np.arange(len(rays))
    after = np.maximum((psf < 0.5).argmax(axis=1), 1)  # the first step beyond the crossing
    high = psf[ray, after - 1]
    low = psf[ray, after]
    crossing = steps[after - 1] + (steps[after] - steps[after - 1]) * (high - 0.5) / np.maximum(high - low, 1e-30)
    return np.where(low < 0.5, crossing, np.inf)


@dataclass(frozen=True, eq=False)
class RestoringBeam:
    form: np.ndarray  # Q on the (l, m, n) axes

    @staticmethod
    def fit(baselines: Baselines) -> "RestoringBeam":
        """Fit the PSF's half-power surface, in coordinates where the PSF's curvature at its peak is 1 every way."""
        uvw = baselines.uvw
        weight = baselines.weight
        curvature, axes = np.linalg.eigh(4 * np.pi**2 * np.einsum("k,ki,kj->ij", weight, uvw, uvw))
        scales = np.sqrt(np.maximum(curvature, 1e-12 * curvature.max()))
        sky_plane = np.linalg.qr((axes * scales)[:2].T)[0].T  # Two unit vectors that span l and m.
        azimuth = np.arange(_RAYS_IN_PLANE) * math.pi / _RAYS_IN_PLANE
        in_plane = np.column_stack([np.cos(azimuth), np.sin(azimuth)]) @ sky_plane
        rays = np.r_[in_plane, _hemisphere(_RAYS_OVER_HEMISPHERE)]
        ray_weight = np.r_[np.full(_RAYS_IN_PLANE, _IN_PLANE_WEIGHT), np.ones(_RAYS_OVER_HEMISPHERE)]
        wanted = _HALF_POWER / _half_power_distances(uvw, weight, rays / scales @ axes.T) ** 2
        products = (rays[:, :, None] * rays[:, None, :]).reshape(-1, 9)
        form = np.linalg.lstsq(products * ray_weight[:, None], wanted * ray_weight, rcond=1e-9)[0].reshape(3, 3)
        return RestoringBeam.nearest_to(axes @ (form * np.outer(scales, scales)) @ axes.T)

    @staticmethod
    def nearest_to(form: np.ndarray) -> "RestoringBeam":
        """The beam of this form, narrowed along any axis on which it would be wider than the sky."""
        values, vectors = np.linalg.eigh(form)
        return RestoringBeam(vectors * np.maximum(values, _HALF_POWER / math.pi**2) @ vectors.T)

    @staticmethod
    def round(width: float) -> "RestoringBeam":
        """With this FWHM, in radians, in every direction."""
        return RestoringBeam(np.eye(3) * 4 * _HALF_POWER / width**2)

    @staticmethod
    def elliptical(bmaj: float, bmin: float, bpa: float) -> "RestoringBeam":
        """The reverse of `at_centre`. Along n it is as wide as a round beam of the same area."""
        major, minor, angle = np.radians([bmaj, bmin, bpa])
        axes = np.array([[math.sin(angle), math.cos(angle), 0], [math.cos(angle), -math.sin(angle), 0], [0, 0, 1]])
        return RestoringBeam(axes.T * (4 * _HALF_POWER / np.array([major**2, minor**2, major * minor])) @ axes)

    def as_chosen(self, choice: BeamChoice) -> "RestoringBeam":
        if choice is None:
            return self
        if isinstance(choice, str):
            shape = self.at_centre()
            return RestoringBeam.round(math.radians(math.sqrt(shape["bmaj"] * shape["bmin"])))
        return RestoringBeam.elliptical(*map(math.degrees, choice))

    def at_centre(self) -> dict[str, float]:
        """Full widths at half maximum, and the major axis's angle from north through east; degrees."""
        values, vectors = np.linalg.eigh(self.form[:2, :2])
        major, minor = np.degrees(2 * np.sqrt(_HALF_POWER / values))
        east, north = vectors[:, 0]
        position_angle = (math.degrees(math.atan2(east, north)) + 90) % 180 - 90
        return {"bmaj": float(major), "bmin": float(minor), "bpa": position_angle}

    def response(self, d: np.ndarray) -> np.ndarray:
        """The beam, with a peak of 1, at differences (n, 3) of unit vectors."""
        return np.exp(-0.5 * (np.einsum("ki,ij->kj", d, self.form) * d).sum(axis=1))

    def _determinants(self, centres: np.ndarray) -> np.ndarray:
        """Of the form in the tangent plane at each unit vector."""
        adjugate = np.cross(self.form[[1, 2, 0]], self.form[[2, 0, 1]])
        return np.einsum("ki,ij,kj->k", centres, adjugate, centres)

    def solid_angles(self, centres: np.ndarray) -> np.ndarray:
        """Of the beam with a peak of 1, at each unit vector."""
        return 2 * math.pi / np.sqrt(self._determinants(centres))

    def _reaches(self, centres: np.ndarray) -> np.ndarray:
        """How far from each unit vector the beam is worth drawing, by its gentlest curvature along the sky there."""
        # The sum and the product of the form's two eigenvalues in the tangent plane.
        trace = np.trace(self.form) - np.einsum("ki,ij,kj->k", centres, self.form, centres)
        product = self._determinants(centres)
        gentlest = 2 * product / (trace + np.sqrt(np.maximum(trace**2 - 4 * product, 0)))
        return np.sqrt(_CUTOFF / np.maximum(gentlest, _CUTOFF / _WIDEST**2))

    def add_to(self, sky: Sky, centres: np.ndarray, flux: np.ndarray, image: np.ndarray) -> None:
        """Add to `image` (polarisation, size) a beam of peak `flux` (polarisation, component) at each (l, m, n)."""
        if _suit_tree(len(centres), sky):
            sky.tree.add_gaussians(image, [Gaussians(centres, flux, self.form, self._reaches(centres))])
        else:
            _add_one_by_one([self], sky, centres, flux[None], image[None])


def _suit_tree(points: int, sky: Sky) -> bool:
    return points * _PIXELS_PER_POINT > sky.size


def _add_one_by_one(
    beams: list[RestoringBeam], sky: Sky, centres: np.ndarray, flux: np.ndarray, images: np.ndarray
) -> None:
    """As `add_to`, with a first axis of frequency planes. They share the search for the pixels about each centre."""
    exponents = np.array([-0.5 * beam.form.ravel() for beam in beams])
    reaches = np.array([beam._reaches(centres) for beam in beams])
    for number, centre in enumerate(centres):
        channels = np.flatnonzero(flux[..., number].any(axis=1))
        around = sky.near(centre, reaches[channels, number].max(initial=0))
        d = np.ascontiguousarray((sky.lmn(around) - centre).T)
        shapes = np.exp(np.einsum("fi,ik->fk", exponents[channels], (d[:, None] * d).reshape(9, -1)))
        for channel, shape in zip(channels, shapes, strict=True):
            for image, peak in zip(images[channel], flux[channel, :, number], strict=True):
                image[around] += peak * shape


def _fit_over_field(baselines: Baselines, coverage: Coverage, channel: int, pol: int) -> RestoringBeam:
    """Each part of the sky has its own mix of baselines. This is the one form that is nearest to all their beams."""
    amplitudes = coverage.amplitudes(baselines.tags, baselines.weight, pol)
    sensitivity = coverage.sensitivity[channel, pol]
    good = np.flatnonzero((sensitivity >= _WELL_SEEN * sensitivity.max()) & amplitudes.any(axis=1))
    if not len(good) or np.ptp(baselines.tags) == 0:
        return RestoringBeam.fit(baselines)
    forms = []
    products = []
    wanted = []
    for node in np.unique(good[np.linspace(0, len(good) - 1, _PLACES_FITTED).astype(int)]):
        axes = basis(*map(float, angles(coverage.nodes[node])))
        local = baselines._replace(uvw=rotate(baselines.uvw, axes.T), weight=baselines.weight * amplitudes[node] ** 2)
        form = RestoringBeam.fit(local).form
        forms.append(axes.T @ form @ axes)
        for i, j in np.ndindex(2, 2):
            products.append(np.outer(axes[i], axes[j]).ravel())
            wanted.append(form[i, j])
    mean = np.mean(forms, axis=0).ravel()  # It stands wherever the field is too small to say otherwise.
    change = np.linalg.lstsq(np.array(products), np.array(wanted) - np.array(products) @ mean, rcond=0.05)[0]
    return RestoringBeam.nearest_to((mean + change).reshape(3, 3))


def _fit(psf: Psf, baselines: Baselines, channel: int, pol: int) -> RestoringBeam:
    if psf.coverage is None:
        return RestoringBeam.fit(baselines)
    return _fit_over_field(baselines, psf.coverage, channel, pol)


def _fitted_size(psf: Psf) -> int:
    return SKETCH_SIZE if psf.coverage is None else FIELD_SKETCH_SIZE


def baselines_of(psf: Psf, group: Group, size: int) -> Baselines:
    """Of the mean of a group's planes. One plane has `size` baselines, and several share up to four times as many."""
    each = min(4 * size // len(group.channels) + 1, size)
    parts = [psf.sketches[channel, group.pol].estimate(each) for channel in group.channels]
    return Baselines.combined(parts, group.shares)


def fit_joined_beam(psf: Psf, group: Group) -> RestoringBeam:
    """The beam of the mean of a group's planes."""
    middle = group.channels[len(group.channels) // 2]
    return _fit(psf, baselines_of(psf, group, _fitted_size(psf)), middle, group.pol)


def fit_restoring_beams(psf: Psf, count: int) -> list[RestoringBeam]:
    """One for each of `count` frequency planes, from its first polarisation with data. An empty plane borrows one."""
    fitted: dict[int, RestoringBeam] = {}
    for (channel, pol), sketch in sorted(psf.sketches.items()):
        if channel not in fitted:
            fitted[channel] = _fit(psf, sketch.estimate(_fitted_size(psf)), channel, pol)
    if not fitted:
        return []
    first = fitted[min(fitted)]
    return [fitted.get(channel, first) for channel in range(count)]


def beams_on_icrs_axes(beams: list[RestoringBeam], sky: Sky) -> Beams | None:
    """As an image records them."""
    if not beams:
        return None
    shapes = [[shape[key] for key in SHAPE_KEYS] for shape in map(RestoringBeam.at_centre, beams)]
    return Beams(shapes=np.array(shapes), forms=np.array([sky.basis.T @ beam.form @ sky.basis for beam in beams]))


def restore(model: np.ndarray, residual: np.ndarray, sky: Sky, beams: list[RestoringBeam]) -> np.ndarray:
    """The residual plus a model (Jy/pixel) seen through each plane's beam. All are (frequency, polarisation, size)."""
    image = residual.copy()
    lit = np.flatnonzero(model.any(axis=(0, 1)))
    if not _suit_tree(len(lit), sky):
        _add_one_by_one(beams, sky, sky.lmn(lit), model[..., lit], image)
        return image
    for beam, flux, plane in zip(beams, model, image, strict=True):
        lit = np.flatnonzero(flux.any(axis=0))
        beam.add_to(sky, sky.lmn(lit), flux[:, lit], plane)
    return image
