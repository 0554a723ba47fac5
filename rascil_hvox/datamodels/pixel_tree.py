"""Sums of Gaussians over the pixels of any mesh: smoothing an image, and drawing sources on one.

Pixels are held in leaves of 4 x 4, each one SIMD vector. A tree of bounding spheres finds the leaves near a direction.
A round Gaussian is exp(-d^2 / 2 sigma^2) in the chord d between two unit vectors, so it has one shape everywhere.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.compiled.exponential import decay
from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.compiled.simd import Vec, fma, if_less, lane, load, store, total, zeros
from rascil_hvox.gridder import Team, even_ranges

_LEAF = 16  # pixels
_BRANCHES = 4
_BATCH = 1 << 18  # Pixels whose coordinates are made at once. Arbitrary: it bounds the temporary arrays.
_TASK_CENTRES = 64  # The fewest that are worth a task. Arbitrary.
_LEAF_RADIUS = 1.5 * math.sqrt(2)  # Of a full leaf of square pixels, in pixels.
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


@helper
def _along(axis: np.ndarray, x: Vec, y: Vec, z: Vec) -> Vec:
    return fma(x, axis[0], fma(y, axis[1], z * axis[2]))


@kernel
def _convolve(
    sources: _Spheres,
    values: np.ndarray,
    targets: _Spheres,
    leaves: np.ndarray,
    roots: np.ndarray,
    reaches: np.ndarray,
    found: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Convolve two images (2, leaf, 16) on the `sources`, for the pixels in some `leaves` of the `targets`.

    Each of those leaves has its own Gaussian, exp(-|root d|^2). A source is skipped where its second value is 0.
    """
    like = zeros(values, 1)
    for k in range(len(leaves)):
        leaf = leaves[k]
        centre = targets.centres[leaf]
        root = roots[k]
        x, y, z = _differences(targets, leaf, centre)
        major = _along(root[0], x, y, z)
        minor = _along(root[1], x, y, z)
        radial = _along(root[2], x, y, z)
        first = second = like
        reach = reaches[k] + targets.radii[leaf]
        # The same along the minor axis, in the units of `root`. It spares most of the work of a long, thin Gaussian.
        per_radian = math.sqrt(root[1, 0] ** 2 + root[1, 1] ** 2 + root[1, 2] ** 2)
        minor_reach = GAUSSIAN_REACH / math.sqrt(2) + per_radian * targets.radii[leaf]
        for number in range(_find_leaves(sources, centre, reach, found)):
            source = found[number]
            x, y, z = _differences(sources, source, centre)
            squared = fma(x, x, fma(y, y, z * z))
            source_major = _along(root[0], x, y, z)
            source_minor = _along(root[1], x, y, z)
            source_radial = _along(root[2], x, y, z)
            for pixel in range(_LEAF):
                is_reached = abs(lane(source_minor, pixel)) <= minor_reach and lane(squared, pixel) <= reach * reach
                if not (is_reached and values[1, source, pixel]):
                    continue
                a = major - lane(source_major, pixel)
                b = minor - lane(source_minor, pixel)
                c = radial - lane(source_radial, pixel)
                shape = decay(fma(a, a, fma(b, b, c * c)))
                first = fma(shape, values[0, source, pixel], first)
                second = fma(shape, values[1, source, pixel], second)
        store(sums[0], _LEAF * leaf, first)
        store(sums[1], _LEAF * leaf, second)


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


class Ellipses(NamedTuple):
    """Gaussians of peak 1, each in the sky's plane at its own direction."""

    axes: np.ndarray  # (direction, 3, 3): the major axis, the minor axis and the direction, as unit vectors
    sigmas: np.ndarray  # (direction, 2): along the major and the minor axis, in radians

    def roots(self) -> np.ndarray:
        """Each Gaussian is exp(-|root d|^2). Off the sky's plane it falls as along its major axis."""
        return self.axes / (math.sqrt(2) * self.sigmas[:, [0, 1, 0], None])


EllipsesAt = Callable[[np.ndarray], Ellipses]  # From unit vectors (direction, 3).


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

    def _in_leaves(self, image: np.ndarray) -> np.ndarray:
        """A flat image as (leaf, 16). An empty lane holds 0."""
        return np.where(self._members >= 0, image.take(self._members), 0)

    def _directions(self, leaves: np.ndarray) -> np.ndarray:
        centres = self._spheres.centres[leaves]
        return centres / np.linalg.norm(centres, axis=1, keepdims=True)

    def _leaves_with(self, is_chosen: np.ndarray) -> list[np.ndarray]:
        """The leaves that hold a chosen pixel, in batches."""
        leaves = np.flatnonzero(self._in_leaves(is_chosen).any(axis=1))
        return np.array_split(leaves, ceil_div(len(leaves) * _LEAF, _BATCH) or 1)

    def _spacings(self, leaves: np.ndarray) -> np.ndarray:
        """The radius tells of pixels that are stretched, and the area of those that have no neighbours."""
        sides = np.sqrt(self._solid_angles[leaves].max(axis=1))
        return np.maximum(self._spheres.radii[leaves] / _LEAF_RADIUS, sides)

    def widest_spacing(self) -> float:
        """Of the pixels, in radians."""
        return float(self._spacings(np.arange(len(self._members))).max())

    def narrowest(self, ellipses_at: EllipsesAt, is_chosen: np.ndarray) -> float:
        """The least sigma that some ellipses have about the chosen pixels, in units of those pixels' spacing."""
        least = math.inf
        for leaves in self._leaves_with(is_chosen):
            sigmas = ellipses_at(self._directions(leaves)).sigmas[:, 1]
            least = (sigmas / self._spacings(leaves)).min(initial=least)
        return float(least)

    def convolved(
        self, pair: np.ndarray, ellipses_at: EllipsesAt, onto: "PixelTree", is_wanted: np.ndarray, team: Team
    ) -> np.ndarray:
        """Values and their weights (2, size), each integrated under a Gaussian about the wanted pixels of `onto`.

        The pixels of a leaf share one shape. The two integrals are known up to one factor, so their ratio is a mean.
        """
        values = np.array([self._in_leaves(image) * self._solid_angles for image in pair], np.float32)
        values /= values[1].max(initial=0) or 1
        sums = np.zeros((2, *onto._members.shape), np.float32)

        def convolve(leaves: np.ndarray) -> None:
            ellipses = ellipses_at(onto._directions(leaves))
            reaches = GAUSSIAN_REACH * ellipses.sigmas[:, 0]
            found = np.empty(len(self._members), np.int32)
            roots = np.ascontiguousarray(ellipses.roots())
            _convolve(self._spheres, values, onto._spheres, leaves, roots, reaches, found, sums)

        team.map(convolve, onto._leaves_with(is_wanted))
        is_held = onto._members >= 0
        images = np.zeros((2, len(is_wanted)), np.float32)
        images[:, onto._members[is_held]] = sums[:, is_held]
        return images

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
