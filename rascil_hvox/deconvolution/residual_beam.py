"""Brings a residual from its own beam, the PSF, to a restoring beam that is not the fitted one.

The residual is smoothed by the Gaussian that widens the fitted beam to the restoring beam, and is then scaled:

- Where the restoring beam has the larger area, a point source in the residual keeps its peak. For a Gaussian PSF that
  scale is the ratio of the two areas. A real PSF has wings or a bowl, so the scale is measured on the PSF.
- Smoothing cannot narrow an axis. If the restoring beam is the narrower on one axis, the other axis is widened only
  until the areas agree, so that both peak and flux are kept.
- Where the restoring beam has the smaller area, nothing is smoothed. The ratio of the areas keeps extended flux.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.pixel_tree import GAUSSIAN_REACH, Ellipses, Gaussians
from rascil_hvox.datamodels.smoothing import smoothed
from rascil_hvox.gridder import Team
from rascil_hvox.messages import warn

from .coverage import choose_nodes
from .interface import Group, Psf
from .restoring import RestoringBeam, baselines_of
from .sketch import SKETCH_SIZE

# The most that the PSF's shape may raise the scale. Uniform weights over a full disc of uv need 1.8; the need for much
# more shows that the array hardly measures the restoring beam's size. Arbitrary.
_MOST_CORRECTION = 5.0
# A warning needs a restoring beam with under the first share of the fitted area, over the second share of the image.
# Both are arbitrary.
_NARROWER = 0.8
_NOTABLE = 0.1
_EXTENDED = 3.0  # The width of a source that stands for extended emission, in restoring beams. Arbitrary.
_HELD = 0.99  # Of a Gaussian, that the PSF's image must hold to be measured under it. Arbitrary.
_BATCH = 1 << 18  # Pixels whose coordinates are made at once. Arbitrary: it bounds the temporary arrays.


class _Covariances(NamedTuple):
    """Of Gaussians in the sky's plane at some directions, each (direction, 2, 2)."""

    axes: np.ndarray  # (direction, 2, 3): two unit vectors that span each plane
    restoring: np.ndarray
    smoothing: np.ndarray


def _tangents(directions: np.ndarray) -> np.ndarray:
    farthest_axis = np.eye(3)[abs(directions).argmin(axis=1)]
    first = np.cross(directions, farthest_axis)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(directions, first)], axis=1)


def _covariances(fitted: RestoringBeam, restoring: RestoringBeam, directions: np.ndarray) -> _Covariances:
    axes = _tangents(directions)
    fitted_form, restoring_form = (axes @ beam.form @ axes.transpose(0, 2, 1) for beam in (fitted, restoring))
    wanted = np.linalg.inv(restoring_form)
    # On axes that make the fitted beam round, these two eigenvalues are the ratios of the beams' variances.
    ratios = wanted @ fitted_form
    product = np.linalg.det(ratios)
    mean = np.trace(ratios, axis1=1, axis2=2) / 2
    half_gap = np.sqrt(np.maximum(mean**2 - product, 0))
    least = mean - half_gap
    widening = wanted - np.minimum(least, 1)[:, None, None] * np.linalg.inv(fitted_form)
    # The share of it that gives the restoring beam's area: 1 if both axes widen, and 0 if the area is to shrink.
    share = np.clip((product - 1) / np.maximum(2 * half_gap, 1e-12), 0, 1)
    return _Covariances(axes, restoring=wanted, smoothing=share[:, None, None] * widening)


@dataclass(frozen=True, eq=False)
class ResidualBeam:
    """The PSF of the mean of a group's planes, as it compares with their restoring beam."""

    psf: Psf
    group: Group
    fitted: RestoringBeam
    restoring: RestoringBeam
    image: np.ndarray  # the PSF in true flux, flat; NaN where every product is blank
    place: np.ndarray  # (l, m, n) of the source in `image`

    def _is_shown(self) -> np.ndarray:
        return self.psf.sky.visible() & np.isfinite(self.image)

    def _area_ratios(self, directions: np.ndarray) -> np.ndarray:
        return self.restoring.solid_angles(directions) / self.fitted.solid_angles(directions)

    def _smoothing(self, directions: np.ndarray) -> Ellipses:
        covariances = _covariances(self.fitted, self.restoring, directions)
        variances, vectors = np.linalg.eigh(covariances.smoothing)
        major_first = vectors.transpose(0, 2, 1)[:, ::-1] @ covariances.axes
        return Ellipses(
            axes=np.concatenate([major_first, directions[:, None]], axis=1),
            sigmas=np.sqrt(np.maximum(variances[:, ::-1], 0)),
        )

    @cached_property
    def nodes(self) -> np.ndarray:
        """Some directions, spread evenly over the pixels that are shown."""
        return self.psf.sky.lmn(choose_nodes(self.psf.sky, self._is_shown()))

    def _sketched_peaks(self, directions: np.ndarray, axes: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """In each direction, the peak of the PSF once it is smoothed by a Gaussian of unit integral."""
        baselines = baselines_of(self.psf, self.group, SKETCH_SIZE)
        coverage = self.psf.coverage
        seen = coverage.seen(directions, baselines.tags, baselines.weight, self.group.pol) if coverage else None
        products = np.einsum("ki,kj->ijk", baselines.uvw, baselines.uvw).reshape(9, -1)
        forms = 2 * math.pi**2 * axes.transpose(0, 2, 1) @ covariances @ axes
        peaks = np.empty(len(forms))
        for node, form in enumerate(forms):
            weight = baselines.weight
            if seen and seen.amplitudes.size:
                weight = weight * seen.amplitudes[seen.nodes[node]] ** 2
            peaks[node] = np.einsum("k,k", weight, np.exp(-np.einsum("i,ik", form.ravel(), products)))
        return peaks

    def _imaged_peak(self) -> float | None:
        """The peak of the PSF's image once it is smoothed; None if its pixels cannot hold the smoothing Gaussian."""
        sky = self.psf.sky
        ellipse = self._smoothing(self.place[None])
        major, minor = ellipse.sigmas[0]
        if minor < sky.pixel_size:
            return None
        pixels = sky.near(self.place, GAUSSIAN_REACH * major)
        pixels = pixels[np.isfinite(self.image[pixels])]
        lmn = sky.lmn(pixels)
        exponents = np.square(rotate(lmn - self.place, ellipse.roots()[0].T)).sum(axis=1)
        weights = np.exp(-exponents) * sky.solid_angles(lmn) / (2 * math.pi * major * minor)
        return float(np.average(self.image[pixels], weights=weights)) if weights.sum() > _HELD else None

    def _correction_of(self, peaks: np.ndarray | float, directions: np.ndarray) -> np.ndarray:
        """The peak that a Gaussian PSF would keep in smoothing, over the peaks that the real PSF keeps."""
        gaussian = np.minimum(1 / self._area_ratios(directions), 1)
        return gaussian / np.maximum(peaks, gaussian / _MOST_CORRECTION)

    @cached_property
    def _corrections(self) -> np.ndarray:
        """Of the ratio of the areas, at each node.

        The sketch tells how they change across the field. Few of its baselines see a wide Gaussian, however, so their
        level is taken from the PSF's image where it can be.
        """
        directions = np.r_[self.nodes, [self.place]]
        axes, _, smoothing = _covariances(self.fitted, self.restoring, directions)
        corrections = self._correction_of(self._sketched_peaks(directions, axes, smoothing), directions)
        imaged = self._imaged_peak()
        if imaged is not None:
            corrections *= self._correction_of(imaged, directions[-1:]) / corrections[-1]
        return np.minimum(corrections[:-1], _MOST_CORRECTION)

    def _scales(self) -> np.ndarray:
        """For each pixel. The corrections are interpolated between the nodes."""
        sky = self.psf.sky
        shown = np.flatnonzero(self._is_shown())
        spacing = sky.pixel_size * math.sqrt(len(shown) / len(self.nodes))
        peaks = np.stack([self._corrections, np.ones(len(self.nodes))])
        sums = np.zeros((2, sky.size), np.float32)
        sky.tree.add_gaussians(sums, [Gaussians.round(self.nodes, peaks, spacing)])
        scales = np.divide(sums[0], sums[1], out=np.ones(sky.size), where=sums[1] > 0)
        for first in range(0, len(shown), _BATCH):
            pixels = shown[first : first + _BATCH]
            scales[pixels] *= self._area_ratios(sky.lmn(pixels))
        return scales

    def brought(self, residual: np.ndarray, team: Team) -> np.ndarray:
        """A flat residual, in Jy per restoring beam."""
        return smoothed(self.psf.sky, residual, self._smoothing, team) * self._scales()

    def response_to_extended(self) -> float:
        """The typical peak of an extended source in the residual, once that is brought, over its right peak."""
        axes, restoring, smoothing = _covariances(self.fitted, self.restoring, self.nodes)
        peaks = self._sketched_peaks(self.nodes, axes, smoothing + _EXTENDED**2 * restoring)
        scales = self._corrections * self._area_ratios(self.nodes)
        return float(np.median(peaks * scales)) * (1 + _EXTENDED**2)

    def is_narrower(self) -> bool:
        """Whether the restoring beam is narrower than the PSF over much of the image."""
        return bool(np.mean(self._area_ratios(self.nodes) < _NARROWER) > _NOTABLE)

    def is_unmeasured(self) -> bool:
        """Whether, over much of the image, too little weight lies on baselines that see the restoring beam's size."""
        return bool(np.mean(self._corrections > 0.99 * _MOST_CORRECTION) > _NOTABLE)

    def fitted_width(self) -> float:
        """The FWHM of a round beam that has at least the fitted beam's area over most of the image."""
        solid_angle = np.quantile(self.fitted.solid_angles(self.nodes), 1 - _NOTABLE)
        return math.sqrt(solid_angle * 4 * math.log(2) / math.pi)


def warn_of_unlike_beams(beams: Sequence[ResidualBeam]) -> None:
    """Warn, once for all the planes, where no smoothing or scale can make the residual right."""
    if any(beam.is_narrower() for beam in beams):
        width = format_angle(max(beam.fitted_width() for beam in beams))
        warn(
            "the restoring beam is narrower than the PSF, so the residual is scaled down to keep extended flux, and "
            f'the noise and any uncleaned point sources look too faint: pass restoring_beam="{width}" or wider, '
            "or leave that option out"
        )
    if any(beam.is_unmeasured() for beam in beams):
        warn(
            "few baselines are short enough to measure the restoring beam's size, so the residual is too faint in the "
            "restored image: pass a narrower restoring_beam="
        )
