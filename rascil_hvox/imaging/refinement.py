"""Finer pixels for a map of brightness, on the baselines whose fringes its own pixels do not resolve.

A transform takes each pixel for a point. A mesh of points has grating lobes: a fringe as fine as the mesh meets every
pixel in the same phase, and sees the whole flux again. So each sample is predicted from the coarsest *level* that
resolves its fringe. Level 0 is the map, and each further level cuts every pixel of the last into four.

A fringe that is too fine for the finest level gets no flux: the map holds no detail on that scale. What is lost comes
from the sky's sharp edges, and from where the baseline is seen end on, and falls as 1 / length or faster. A warning
tells when the map leaves the long baselines in doubt, either because it is rough or because that loss may matter.
"""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels import healpix
from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, angles, basis, rotate
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.sky import HealpixSky, SinSky, Sky
from rascil_hvox.deferred import sparse
from rascil_hvox.messages import warn

from .beams.view import cosines
from .brightness import solid_angles
from .flux_probes import pixel_probes
from .ratios import ratio
from .resample import directions_in

MOST_PIXELS = 1 << 22  # Of a level that is made: a sphere of nside 512, or a grid of 2048 x 2048. Arbitrary.
# A level fades into the next between these turns of a fringe per pixel, so that no spectrum has a step.
_RESOLVED = 0.5  # Nyquist's limit.
_UNRESOLVED = 0.6  # Safely under HEALPix's first grating lobe, which is at 0.8 near the poles.
_LEAST_N = 0.3  # The fringes on a grid are judged no nearer to its horizon, where they crowd without limit. Arbitrary.
_PIXELS_PROBED = 4096  # Arbitrary.
_FLUX_PROBES = 512  # Arbitrary.
_ROWS_PROBED = 2048  # Of a patch. Arbitrary.
_UNLIT = 1e-6  # Of the mean flux. Pixels under it hold at most this share of the whole. Arbitrary.
_NEGLIGIBLE = 0.01  # Of the flux. Arbitrary.
_OUTLINE_PIXELS = 1 << 16  # Arbitrary.
_ROUGH = 0.1  # Of the peak. A Gaussian exceeds it if its FWHM is under 5 pixels. Arbitrary.
_REFINING = threading.RLock()  # The threads of a Dask worker share a model. A lock of its own could not be pickled.


def _quartered_grid(sky: SinSky) -> tuple[Sky, np.ndarray]:
    ny, nx = sky.geometry.shape
    dl, dm = sky.geometry.cell
    column, row = sky.geometry.reference
    geometry = SinGeometry(
        shape=(2 * ny, 2 * nx), cell=(dl / 2, dm / 2), centre=sky.centre, reference=(2 * column + 0.5, 2 * row + 0.5)
    )
    parents = np.add.outer(np.arange(2 * ny) // 2 * nx, np.arange(2 * nx) // 2)
    return SinSky(geometry), parents.ravel()


def _quartered_healpix(sky: HealpixSky) -> tuple[Sky, np.ndarray]:
    """By the coordinates within each face, which serve every nside and both orders."""
    import healpy

    is_nested = sky.order == "nested"
    nside = 2 * sky.nside
    x, y, face = healpy.pix2xyf(sky.nside, sky.indices, nest=is_nested)
    quarters = [healpy.xyf2pix(nside, 2 * x + i, 2 * y + j, face, nest=is_nested) for i in (0, 1) for j in (0, 1)]
    indices = np.concatenate(quarters)
    rising = np.argsort(indices)
    scheme = healpix.Scheme(nside=nside, order=sky.order, frame=sky.frame, indices=indices[rising])
    return HealpixSky(scheme, sky.centre), rising % sky.size


def _interpolation(sky: Sky, lmn: np.ndarray) -> sparse.csr_matrix:
    """(direction, pixel): bilinear, among the neighbours that the sky has. A NaN direction has none."""
    is_on_sky = np.isfinite(lmn[:, 2])
    places, weights = sky.neighbours(np.where(is_on_sky[:, None], lmn, [0, 0, 1]))
    weights = np.where((places >= 0) & is_on_sky, weights, 0)
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    starts = len(places) * np.arange(len(lmn) + 1)
    return sparse.csr_matrix((weights.T.ravel(), np.maximum(places, 0).T.ravel(), starts), shape=(len(lmn), sky.size))


class _Quartering:
    """From one level to the next. Each pixel keeps its flux, and shares it out by the slope that its neighbours give.

    This is average-interpolating subdivision. Its grating lobes are far fainter than those of flat pixels.
    """

    def __init__(self, coarse: Sky) -> None:
        if isinstance(coarse, SinSky):
            self.fine, self._parents = _quartered_grid(coarse)
        else:
            assert isinstance(coarse, HealpixSky)
            self.fine, self._parents = _quartered_healpix(coarse)
        self._coarse_areas = solid_angles(coarse)
        self._areas = solid_angles(self.fine)
        batches = directions_in(self.fine, np.arange(self.fine.size), coarse)
        self._interpolation = sparse.vstack([_interpolation(coarse, lmn) for _, lmn in batches], format="csr")
        self._summed_areas = self._summed(self._areas)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._parents, values, minlength=len(self._coarse_areas))

    def refined(self, flux: np.ndarray) -> np.ndarray:
        """Of one image, in Jy."""
        brightness = self._interpolation @ ratio(flux, self._coarse_areas)
        missing = flux - self._summed(brightness * self._areas)
        brightness += ratio(missing, self._summed_areas)[self._parents]
        return brightness * self._areas


class _GridFringes:
    """On a grid the phase's slope is u - w l / n along l, and v - w m / n along m. Each is steepest at a corner."""

    def __init__(self, sky: SinSky, lit: np.ndarray) -> None:
        self._cell = sky.geometry.cell
        rows, columns = np.divmod(lit, len(sky.l))
        self._corners = list(itertools.product(sky.l[[columns.min(), columns.max()]], sky.m[rows[[0, -1]]]))

    def turns(self, uvw: np.ndarray) -> np.ndarray:
        u, v, w = uvw.T
        dl, dm = self._cell
        turns = np.zeros(len(uvw))
        for l, m in self._corners:
            n = math.sqrt(max(1 - l * l - m * m, _LEAST_N**2))
            turns = np.maximum.reduce([turns, dl * abs(u - w * l / n), dm * abs(v - w * m / n)])
        return turns


class _CapFringes:
    """On the sphere the phase's slope is the projected baseline. It is bounded over a cap that holds the pixels."""

    def __init__(self, sky: Sky, lit: np.ndarray) -> None:
        self._pixel_size = sky.pixel_size
        outline = sky.lmn(lit[:: len(lit) // _OUTLINE_PIXELS + 1])
        self._middle = basis(*map(float, angles(outline.mean(axis=0))))[2]
        self._radius = math.acos(np.clip(cosines(outline, self._middle).min(), -1, 1))

    def turns(self, uvw: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(uvw, axis=1)
        from_end_on = np.arccos(np.minimum(ratio(abs(cosines(uvw, self._middle)), length), 1))
        return self._pixel_size * length * np.sin(np.minimum(from_end_on + self._radius, math.pi / 2))


def _is_rough(sky: Sky, flux: np.ndarray) -> bool:
    """Whether a bright pixel of `flux` (polarisation, size) differs much from those around it."""
    brightness = ratio(flux, solid_angles(sky))
    strength = abs(brightness).max(axis=0)
    brightest = np.argpartition(-strength, min(_PIXELS_PROBED, sky.size - 1))[:_PIXELS_PROBED]
    brightest = brightest[strength[brightest] > 0]
    lmn = sky.lmn(brightest)
    longitude, _ = angles(lmn)
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(lmn))])
    north = np.cross(lmn, east)
    steps = east, -east, north, -north
    around = sum(_interpolation(sky, np.cos(sky.pixel_size) * lmn + np.sin(sky.pixel_size) * to) for to in steps)
    excess = brightness.T[brightest] * (around @ np.ones((sky.size, 1))) - around @ brightness.T
    return bool(abs(excess).max(initial=0) / len(steps) > _ROUGH * strength.max())


def _share_resolved(turns: np.ndarray) -> np.ndarray:
    """1 for a fringe that a level resolves, falling smoothly to 0."""
    fade = np.clip((turns - _RESOLVED) / (_UNRESOLVED - _RESOLVED), 0, 1)
    return 1 - fade * fade * (3 - 2 * fade)


class Refinement:
    """The levels of a map of brightness, each made when a sample first needs it.

    `flux` is (frequency, polarisation, size), in Jy. Only one frequency plane of the finer levels is held at a time.
    """

    def __init__(self, sky: Sky, flux: np.ndarray) -> None:
        self._sky = sky
        self._flux = flux
        self._quarterings: list[_Quartering] = []
        self._held: dict[int, list[np.ndarray]] = {}  # by frequency plane, the flux of each level
        self._warned: set[str] = set()
        self._finest = max(int(math.log2(MOST_PIXELS / sky.size) / 2), 0)
        if isinstance(sky, HealpixSky):
            self._finest = min(self._finest, int(math.log2(healpix.MAX_NSIDE / sky.nside)))

    def sky(self, level: int) -> Sky:
        with _REFINING:
            while len(self._quarterings) < level:
                self._quarterings.append(_Quartering(self.sky(len(self._quarterings))))
        return self._quarterings[level - 1].fine if level else self._sky

    def flux(self, level: int, plane: int) -> np.ndarray:
        """(polarisation, size)."""
        self.sky(level)
        with _REFINING:
            levels = self._held.get(plane, [self._flux[plane]])
            self._held = {plane: levels}
            for quartering in self._quarterings[len(levels) - 1 : level]:
                levels.append(np.array([quartering.refined(image) for image in levels[-1]]))
        return levels[level]

    @cached_property
    def _fringes(self) -> _GridFringes | _CapFringes:
        """Pixels with next to no flux need not resolve anything."""
        is_lit = np.zeros(self._sky.size, bool)
        for image in self._flux.reshape(-1, self._sky.size):
            strength = abs(image)
            is_lit |= strength > _UNLIT * strength.mean()
        lit = np.flatnonzero(is_lit) if is_lit.any() else np.arange(1)
        return _GridFringes(self._sky, lit) if isinstance(self._sky, SinSky) else _CapFringes(self._sky, lit)

    @cached_property
    def _warning_of_roughness(self) -> str | None:
        if not any(_is_rough(self._sky, plane) for plane in self._flux):
            return None
        return (
            f"the model's pixels, of {format_angle(self._sky.pixel_size)}, are too wide for the longest baselines, and "
            "its brightness changes much from pixel to pixel. It is interpolated smoothly, so those baselines may get "
            "too little flux: use a finer map, or give compact sources in Jy/pixel or as a list"
        )

    @cached_property
    def _probes(self) -> np.ndarray:
        return pixel_probes(self._sky, self._flux, _FLUX_PROBES)

    def _warning_of_loss(self, uvw: np.ndarray, scales: np.ndarray, turns: np.ndarray) -> str | None:
        """A baseline that is too long for most of the map may yet be short as seen from where some flux is."""
        is_cut = turns > _RESOLVED * 2**self._finest
        rows = np.flatnonzero(is_cut.any(axis=1))
        if not len(rows):
            return None
        rows = rows[:: len(rows) // _ROWS_PROBED + 1]
        shortest = uvw[rows] * np.where(is_cut[rows], scales, np.inf).min(axis=1, keepdims=True)
        projected_squared = (shortest**2).sum(axis=1, keepdims=True) - rotate(shortest, self._probes.T) ** 2
        is_resolved = projected_squared * self._sky.pixel_size**2 < _RESOLVED**2
        if is_resolved.sum(axis=1).max() <= _NEGLIGIBLE * _FLUX_PROBES:
            return None
        return (
            f"the model, with pixels of {format_angle(self._sky.pixel_size)}, is too large to refine for the longest "
            "baselines. They get no flux, though some are foreshortened enough to see a part of it: cut the model "
            "down to the sky that matters, or predict its parts as separate models"
        )

    def _warn_once(self, *warnings: str | None) -> None:
        for warning in warnings:
            if warning and warning not in self._warned:
                self._warned.add(warning)
                warn(warning)

    def shares(self, sampling: Sampling, has_w_term: bool, aperture: float) -> Iterator[tuple[int, np.ndarray]]:
        """Each level that some samples need, and its share in every sample, as (row, channel).

        A primary beam has detail as fine as the fringe of its `aperture`, in metres, which every sample must resolve.
        """
        scales = sampling.band.frequency / SPEED_OF_LIGHT
        uvw = self._sky.rephase(sampling.uvw, sampling.phase_centre).uvw * [1, 1, has_w_term]
        turns = np.outer(self._fringes.turns(uvw), scales)  # the most, from one pixel of the map to the next
        if turns.max(initial=0) > _RESOLVED:
            self._warn_once(self._warning_of_roughness, self._warning_of_loss(uvw, scales, turns))
        turns_of_beam = np.minimum(self._sky.pixel_size * aperture * scales, _RESOLVED * 2**self._finest)
        turns = np.maximum(turns, turns_of_beam)
        coarser: np.ndarray | float = 0.0
        for level in range(self._finest + 1):
            resolved = _share_resolved(turns / 2**level)
            share = resolved - coarser
            if share.any():
                yield level, share
            if (resolved == 1).all():
                return
            coarser = resolved
