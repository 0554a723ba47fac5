"""Sums of Gaussians over the pixels of any mesh: smoothing an image, and drawing sources on one.

Pixels are held in leaves of 4 x 4, each one SIMD vector. A tree of bounding spheres finds the leaves near a direction.
A round Gaussian is exp(-d^2 / 2 sigma^2) in the chord d between two unit vectors, so it has one shape everywhere.
"""

from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.compiled.exponential import decay
from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.compiled.simd import Vec, fma, if_less, load, store, total, zeros
from rascil_hvox.gridder import Team, even_ranges

_LEAF = 16  # pixels
_BRANCHES = 4
_BATCH = 1 << 18  # Pixels whose coordinates are made at once. Arbitrary: it bounds the temporary arrays.
_TASK_CENTRES = 64  # The fewest that are worth a task. Arbitrary.
GAUSSIAN_REACH = 5.0  # Sigmas. Beyond them lies 4e-6 of the flux.


class Pixels(Protocol):
    """What the tree needs of a `Sky`."""

    def visible(self) -> np.ndarray: ...
    def lattice(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def lmn(self, pixels: np.ndarray) -> np.ndarray: ...
    def solid_angles(self, lmn: np.ndarray) -> np.ndarray: ...


class _Spheres(NamedTuple):
    """Level 0 is the leaves. Sphere i of a level holds spheres 4 i to 4 i + 3 of the level below."""

    centres: np.ndarray  # (sphere, 3), level after level
    radii: np.ndarray
    starts: np.ndarray  # of each level, and the end of the last
    offsets: np.ndarray  # (leaf, 3, 16), float32: of the pixels from their leaf's centre


@helper
def _find_leaves(spheres: _Spheres, centre: np.ndarray, reach: float, found: np.ndarray) -> int:
    """List in `found` the leaves that come within `reach` of a point, and return their number.

    The walk is depth first. It needs no stack, because a sphere's place gives that of its parent.
    """
    top = len(spheres.starts) - 2
    level = top
    place = count = 0
    while True:
        at = spheres.starts[level] + place
        if at < spheres.starts[level + 1]:
            squared = 0.0
            for axis in range(3):
                squared += (spheres.centres[at, axis] - centre[axis]) ** 2
            if squared <= (reach + spheres.radii[at]) ** 2:
                if level:
                    level -= 1
                    place *= _BRANCHES
                    continue
                found[count] = place
                count += 1
        place += 1
        while level < top and place % _BRANCHES == 0:
            level += 1
            place //= _BRANCHES
        if level == top:
            return count


@helper
def _differences(spheres: _Spheres, leaf: int, centre: np.ndarray) -> tuple[Vec, Vec, Vec]:
    """From a point to a leaf's pixels."""
    like = zeros(spheres.offsets, 1)
    at = 3 * _LEAF * leaf
    x = load(spheres.offsets, at, like) + (spheres.centres[leaf, 0] - centre[0])
    y = load(spheres.offsets, at + _LEAF, like) + (spheres.centres[leaf, 1] - centre[1])
    z = load(spheres.offsets, at + 2 * _LEAF, like) + (spheres.centres[leaf, 2] - centre[2])
    return x, y, z


@kernel
def _gather(
    spheres: _Spheres, values: np.ndarray, centres: np.ndarray, sigma: float, found: np.ndarray, sums: np.ndarray
) -> None:
    """For each centre, the sum of `values` times a round Gaussian of peak 1. `found` is scratch, an item a leaf."""
    like = zeros(values, 1)
    reach = GAUSSIAN_REACH * sigma
    for k in range(len(centres)):
        centre = centres[k]
        partial = like
        for number in range(_find_leaves(spheres, centre, reach, found)):
            x, y, z = _differences(spheres, found[number], centre)
            squared = fma(x, x, fma(y, y, z * z))
            shape = if_less(squared, reach * reach, decay(squared * (0.5 / sigma**2)), 0)
            partial = fma(shape, load(values, _LEAF * found[number], like), partial)
        sums[k] = total(partial)


@kernel
def _scatter(
    spheres: _Spheres,
    centres: np.ndarray,
    peaks: np.ndarray,
    root: np.ndarray,
    reaches: np.ndarray,
    found: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add Gaussians to `values`. Each is exp(-|root d|^2), where d runs from its centre to a pixel."""
    like = zeros(values, 1)
    for k in range(len(centres)):
        centre = centres[k]
        for number in range(_find_leaves(spheres, centre, reaches[k], found)):
            x, y, z = _differences(spheres, found[number], centre)
            exponent = like
            for row in range(3):
                along = fma(x, root[row, 0], fma(y, root[row, 1], z * root[row, 2]))
                exponent = fma(along, along, exponent)
            shape = if_less(fma(x, x, fma(y, y, z * z)), reaches[k] ** 2, decay(exponent), 0)
            for plane in range(len(values)):
                at = plane * values.shape[1] + _LEAF * found[number]
                store(values, at, fma(shape, peaks[k, plane], load(values, at, like)))


def _morton_order(across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Keys that interleave the bits of two coordinates."""
    keys = np.zeros(len(across), np.int64)
    for bit in range(int(max(across.max(), down.max())).bit_length()):
        keys |= ((across >> bit & 1) << 2 * bit) | ((down >> bit & 1) << 2 * bit + 1)
    return keys


def _leaves(sky: Pixels) -> np.ndarray:
    """(leaf, 16): the pixel in each lane, or -1. Leaves that are near in this order are near on the sky."""
    visible = np.flatnonzero(sky.visible())
    blocks = np.empty(len(visible), np.int64)
    lanes = np.empty(len(visible), np.uint8)
    batches = [slice(first, first + _BATCH) for first in range(0, len(visible), _BATCH)]
    for batch in batches:
        x, y = sky.lattice(visible[batch])
        blocks[batch] = (y >> 2 << 32) | x >> 2  # The leaf's row and column, as one number.
        lanes[batch] = 4 * (y & 3) + (x & 3)
    distinct = np.unique(np.concatenate([np.unique(blocks[batch]) for batch in batches]))
    ranks = np.argsort(np.argsort(_morton_order(distinct & 0xFFFFFFFF, distinct >> 32)))
    members = np.full((len(distinct), _LEAF), -1, np.int32 if visible[-1] < 1 << 31 else np.int64)
    for batch in batches:
        members[ranks[np.searchsorted(distinct, blocks[batch])], lanes[batch]] = visible[batch]
    return members


def _bounding_spheres(centres: np.ndarray, radii: np.ndarray, offsets: np.ndarray) -> _Spheres:
    """All levels of the tree, from the spheres of its leaves."""
    levels = [(centres, radii)]
    while len(radii) > 1:
        groups = ceil_div(len(radii), _BRANCHES)
        children = np.minimum(np.arange(groups * _BRANCHES), len(radii) - 1).reshape(groups, _BRANCHES)
        middles = centres[children].mean(axis=1)
        radii = (np.linalg.norm(centres[children] - middles[:, None], axis=2) + radii[children]).max(axis=1)
        centres = middles
        levels.append((centres, radii))
    return _Spheres(
        centres=np.concatenate([centres for centres, _ in levels]),
        radii=np.concatenate([radii for _, radii in levels]),
        starts=np.cumsum([0] + [len(radii) for _, radii in levels]),
        offsets=offsets,
    )


class Integrand(NamedTuple):
    """An image times its pixels' solid angles, in the tree's order."""

    values: np.ndarray  # (leaf, 16), float32
    unit: float  # The values were divided by this, to keep them within the range of float32.


class Gaussians(NamedTuple):
    """Of one shape: peak times exp(-d . form d / 2), where d is the difference of two unit vectors."""

    centres: np.ndarray  # (gaussian, 3)
    peaks: np.ndarray  # (plane, gaussian)
    form: np.ndarray  # (3, 3)
    reaches: np.ndarray  # (gaussian,), the length of d at which each is cut off

    @staticmethod
    def round(centres: np.ndarray, peaks: np.ndarray, sigma: float) -> "Gaussians":
        return Gaussians(centres, peaks, np.eye(3) / sigma**2, np.full(len(centres), GAUSSIAN_REACH * sigma))


class PixelTree:
    """A sky's pixels, arranged so that those near a direction are found quickly. Sums are made in float32."""

    def __init__(self, sky: Pixels) -> None:
        self._members = _leaves(sky)
        count = len(self._members)
        centres = np.empty((count, 3))
        offsets = np.empty((count, 3, _LEAF), np.float32)
        radii = np.empty(count)
        self._solid_angles = np.empty((count, _LEAF), np.float32)  # 0 in an empty lane
        for batch in self._batches():
            members = self._members[batch]
            # An empty lane repeats a pixel of its leaf, so that it does not widen the leaf's sphere.
            lmn = sky.lmn(np.where(members < 0, members.max(axis=1, keepdims=True), members).reshape(-1))
            self._solid_angles[batch] = sky.solid_angles(lmn).reshape(members.shape) * (members >= 0)
            by_leaf = np.ascontiguousarray(lmn.reshape(-1, _LEAF, 3).transpose(0, 2, 1))
            centres[batch] = by_leaf.mean(axis=2)
            offsets[batch] = by_leaf - centres[batch, :, None]
            # The margin covers the rounding of float32.
            radii[batch] = np.sqrt(np.square(offsets[batch]).sum(axis=1).max(axis=1)) * (1 + 1e-6)
        self._spheres = _bounding_spheres(centres, radii, offsets)

    def _batches(self) -> list[slice]:
        """Slices of the leaves, each of `_BATCH` pixels."""
        step = _BATCH // _LEAF
        return [slice(first, first + step) for first in range(0, len(self._members), step)]

    def integrand(self, image: np.ndarray | None) -> Integrand:
        """A flat image, made ready for `integrals`. None stands for 1 everywhere."""
        if image is None:
            return Integrand(self._solid_angles, unit=1.0)
        unit = float(max(image.max(), -image.min())) or 1.0
        values = np.empty_like(self._solid_angles)
        for batch in self._batches():
            np.multiply(image.take(self._members[batch]) / unit, self._solid_angles[batch], out=values[batch])
        return Integrand(values, unit)

    def integrals(
        self, integrand: Integrand, centres: np.ndarray, sigma: float, team: Team | None = None
    ) -> np.ndarray:
        """The integral of an image times a round Gaussian of peak 1, centred on each of some unit vectors."""
        sums = np.empty(len(centres))
        centres = np.ascontiguousarray(centres)
        team = team or Team(1)

        def integrate(part: range) -> None:
            some = slice(part.start, part.stop)
            found = np.empty(len(self._members), np.int32)
            _gather(self._spheres, integrand.values, centres[some], float(sigma), found, sums[some])

        tasks = min(4 * team.threads, len(centres) // _TASK_CENTRES)  # Several to a thread, to even out the load.
        team.map(integrate, even_ranges(len(centres), tasks))
        return sums * integrand.unit

    def add_gaussians(self, images: np.ndarray, gaussians: list[Gaussians], *, per_pixel: bool = False) -> None:
        """Add to images (plane, size). With `per_pixel`, the Gaussians are per steradian, and the images per pixel."""
        unit = max(float(abs(some.peaks).max(initial=0)) for some in gaussians) or 1.0
        values = np.zeros((len(images), self._members.size), np.float32)
        found = np.empty(len(self._members), np.int32)
        for centres, peaks, form, reaches in gaussians:
            root = np.ascontiguousarray(np.linalg.cholesky(form / 2).T)
            scaled = np.ascontiguousarray(peaks.T / unit)
            _scatter(self._spheres, np.ascontiguousarray(centres), scaled, root, reaches, found, values)
        for batch in self._batches():
            is_held = self._members[batch] >= 0
            pixels = self._members[batch][is_held]
            factors = unit * (self._solid_angles[batch][is_held].astype(float) if per_pixel else np.ones(1))
            for image, plane in zip(images, values.reshape(len(images), -1, _LEAF), strict=True):
                image[pixels] += plane[batch][is_held] * factors
