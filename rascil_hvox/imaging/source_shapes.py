"""The positions and shapes of a list's sources, in the (l, m, n) of a phase centre."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.components import FWHM_PER_SIGMA
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, Direction, basis
from rascil_hvox.datamodels.sources import ShapeFrame, SourceList

_COMPARED_ROWS = 32  # The baselines on which two frames are compared. Arbitrary.
_FIELD_RADII = 2  # A list whose middle is more than so many of its radii from the phase centre lies aside. Arbitrary.


class Shapes(NamedTuple):
    """A source's part at x sigmas along its axes lies at lmn + sum of (x_i axes_i - x_i^2 bends_i normal / 2)."""

    lmn: np.ndarray  # (source, 3)
    axes: np.ndarray  # (source, 2, 3), each one sigma long
    normal: np.ndarray  # (source, 3)
    bends: np.ndarray  # (source, 2)
    is_on_sphere: np.ndarray
    is_point: np.ndarray


def _lifted(axes: np.ndarray, lmn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axes and bends of ellipses that are given in (l, m), where n follows the sphere."""
    n = lmn[:, 2:]
    tangents = axes.copy()
    tangents[..., 2] = -np.einsum("sai,si->sa", axes, lmn) / n
    _, sigmas, principal = np.linalg.svd(tangents, full_matrices=False)
    return sigmas[..., None] * principal, sigmas**2 / n


def shapes_about(sources: SourceList, phase_centre: Direction) -> Shapes:
    own_axes = sources.axes() @ basis(*phase_centre).T
    lmn = np.ascontiguousarray(own_axes[:, 2])
    is_in_image = (sources.frame == ShapeFrame.IMAGE_PLANE) & (lmn[:, 2] > 0)
    # No image about this centre reaches behind it, so a component there is from another, and keeps its shape.
    is_on_sphere = np.isin(sources.frame, [ShapeFrame.SPHERE, ShapeFrame.IMAGE_PLANE]) & ~is_in_image
    east, north, normal = np.where(is_on_sphere[:, None, None], own_axes, np.eye(3)).transpose(1, 0, 2)
    sin = np.sin(sources.orientation)[:, None]
    cos = np.cos(sources.orientation)[:, None]
    sigmas = np.column_stack([sources.major, sources.minor]) / FWHM_PER_SIGMA
    axes = np.stack([sin * east + cos * north, cos * east - sin * north], axis=1) * sigmas[..., None]
    bends = sigmas**2 * is_on_sphere[:, None]
    axes[is_in_image], bends[is_in_image] = _lifted(axes[is_in_image], lmn[is_in_image])
    return Shapes(lmn, axes, np.ascontiguousarray(normal), bends, is_on_sphere, sources.is_point)


def is_in_doubt(sources: SourceList, phase_centre: Direction) -> np.ndarray:
    """Which sources are Gaussians that may not be meant in the plane of this phase centre.

    WSClean's are, unless the list lies off to one side, and so is probably of another field.
    """
    frames = [ShapeFrame.UNSTATED]
    if (sources.frame == ShapeFrame.IMAGE_PLANE).any():
        middle = sources.icrs_vectors.mean(axis=0)
        radius = np.linalg.norm(sources.icrs_vectors - middle, axis=1).max()
        if np.linalg.norm(basis(*phase_centre)[2] - middle) > _FIELD_RADII * radius:
            frames.append(ShapeFrame.IMAGE_PLANE)
    return np.isin(sources.frame, frames) & ~sources.is_point


def _amplitudes(sources: SourceList, phase_centre: Direction, uvw: np.ndarray) -> np.ndarray:
    """(source, row), for 1 Jy and baselines in wavelengths, without the sky's curvature."""
    return np.exp(-2 * np.pi**2 * ((shapes_about(sources, phase_centre).axes @ uvw.T) ** 2).sum(axis=1))


def doubt_of_frames(sources: SourceList, sampling: Sampling) -> np.ndarray:
    """For each source: the most that its visibilities would change, as a share of its flux, were it on the sphere."""
    by_length = np.argsort(np.linalg.norm(sampling.uvw, axis=1))
    rows = by_length[np.linspace(0, len(by_length) - 1, _COMPARED_ROWS).astype(int)]
    uvw = sampling.uvw[rows] * sampling.band.frequency.mean() / SPEED_OF_LIGHT
    on_sphere = replace(sources, frame=np.full(len(sources), ShapeFrame.SPHERE))
    change = _amplitudes(sources, sampling.phase_centre, uvw) - _amplitudes(on_sphere, sampling.phase_centre, uvw)
    return abs(change).max(axis=1)
