"""One small interface over both kinds of image: where the pixels are. Pixels are counted flat."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.deferred import xr
from rascil_hvox.gridder import LazyPoints, Mesh, SinGrid

from . import healpix, image
from .attributes import attrs_of, remember_attrs
from .directions import Direction, angles, basis, frame_axes, rotate
from .healpix_vectors import pixel_vectors
from .image import SinGeometry
from .pixel_tree import PixelTree
from .schema import variable, with_values

_BATCH = 1 << 18  # Pixels whose coordinates are made at once. Arbitrary: it bounds the temporary arrays.
_OUTLINE_PIXELS = 1 << 16  # Arbitrary.


class Extent(NamedTuple):
    """The field's size along one axis."""

    pixels: int
    cell: float  # radians


class Rephased(NamedTuple):
    """Baselines about a new phase centre."""

    uvw: np.ndarray  # (row, 3), metres
    delay: np.ndarray | None  # (row,), metres, by which phases advance; None if the centre has not moved


def delay_towards(uvw: np.ndarray, phase_centre: Direction, direction: np.ndarray) -> np.ndarray:
    """The delay that moves each row's phase centre to an ICRS unit vector."""
    axes = basis(*phase_centre)
    offset = axes @ (direction - axes[2])
    return rotate(uvw, offset[:, None])[:, 0]


def float_type(pixels: np.ndarray | xr.DataArray) -> np.dtype:
    """That of the images which are made from a template with these pixels."""
    return pixels.dtype if pixels.dtype.kind == "f" else np.dtype(float)


class Sky(ABC):
    """The directions of an image's pixels, whatever its mesh."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    centre: Direction  # ICRS; the origin of (l, m, n)
    pixel_size: float  # radians

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def basis(self) -> np.ndarray:
        return basis(*self.centre)

    @abstractmethod
    def lmn(self, pixels: np.ndarray) -> np.ndarray:
        """Unit vectors, shape (len(pixels), 3); NaN for a pixel that is not on the sky."""

    @abstractmethod
    def near(self, lmn: np.ndarray, radius: float) -> np.ndarray:
        """At least those pixels on the sky that are within `radius` of a direction."""

    @abstractmethod
    def nearest(self, lmn: np.ndarray) -> np.ndarray:
        """The pixel that holds each direction; -1 where there is none."""

    @abstractmethod
    def neighbours(self, lmn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four pixels around each direction (-1 for one that is not held) and their bilinear weights."""

    @abstractmethod
    def lattice(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two whole coordinates, from 0 up, in which nearly all neighbouring pixels differ by 1."""

    def nodes(self, spacing: float) -> np.ndarray:
        """Pixels on the sky that are about `spacing` radians apart, each way."""
        stride = max(round(spacing / self.pixel_size), 1)
        visible = np.flatnonzero(self.visible())
        found = []
        for first in range(0, len(visible), _BATCH):
            pixels = visible[first : first + _BATCH]
            x, y = self.lattice(pixels)
            on_line = np.flatnonzero(y % stride == stride // 2)
            found.append(pixels[on_line[x[on_line] % stride == stride // 2]])
        return np.concatenate(found)

    @cached_property
    def icrs_vectors(self) -> np.ndarray:
        """The direction of every pixel, shape (size, 3); NaN for one that is not on the sky."""
        vectors = np.empty((self.size, 3))
        for first in range(0, self.size, _BATCH):
            pixels = np.arange(first, min(first + _BATCH, self.size))
            vectors[first : first + _BATCH] = rotate(self.lmn(pixels), self.basis)
        return vectors

    @cached_property
    def tree(self) -> PixelTree:
        return PixelTree(self)

    def solid_angles(self, lmn: np.ndarray) -> np.ndarray:
        """Of the pixels in these directions, in steradians."""
        return np.full(len(lmn), self.pixel_size**2)

    def visible(self) -> np.ndarray:
        """Whether each pixel is on the sky."""
        return np.ones(self.size, bool)

    @property
    @abstractmethod
    def extent(self) -> tuple[Extent, Extent]:
        """Along l, and along m."""

    @property
    def listed(self) -> np.ndarray | None:
        """The pixels that `mesh` holds, where that is not all of them."""
        return None

    @cached_property
    def mesh(self) -> Mesh:
        """What the gridder takes as `sky`."""
        listed = self.listed
        if listed is None:
            return LazyPoints(self.size, self.lmn)
        return LazyPoints(len(listed), lambda positions: self.lmn(listed[positions]))

    def to_mesh(self, values: np.ndarray) -> np.ndarray:
        """(..., size) to what the gridder predicts from."""
        return values if self.listed is None else values[..., self.listed]

    def from_mesh(self, values: np.ndarray) -> np.ndarray:
        """What the gridder made, (planes, ...), to (planes, size)."""
        if self.listed is None:
            return values.reshape(len(values), self.size)
        out = np.zeros((len(values), self.size))
        out[:, self.listed] = values
        return out

    def rephase(self, uvw: np.ndarray, phase_centre: Direction) -> Rephased:
        """Baselines in metres, about this sky's centre."""
        if phase_centre == self.centre:
            return Rephased(uvw=uvw, delay=None)
        turned = rotate(uvw, basis(*phase_centre) @ self.basis.T)
        return Rephased(uvw=turned, delay=delay_towards(uvw, phase_centre, self.basis[2]))

    def values(self, dataset: xr.Dataset) -> np.ndarray:
        """An image's pixels as (frequency, polarisation, size)."""
        pixels = variable(dataset, "pixels", self.dims, "an image")
        return pixels.reshape(*pixels.shape[:2], self.size)

    def filled(self, template: xr.Dataset, values: np.ndarray, **attrs: Any) -> xr.Dataset:
        """A copy of `template` with these values, given as (frequency, polarisation, size)."""
        pixels = values.reshape(*values.shape[:2], *self.shape).astype(float_type(template["pixels"]), copy=False)
        result = with_values(template, "pixels", self.dims, pixels)
        result.attrs = attrs_of(result) | attrs
        remember_attrs(result)
        return result

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached arrays, which are large, and quicker to make again than to send."""
        return {name: value for name, value in vars(self).items() if name not in ("mesh", "tree", "icrs_vectors")}


class SinSky(Sky):
    dims = image.DIMS

    def __init__(self, geometry: SinGeometry) -> None:
        self.geometry = geometry
        self.shape = geometry.shape
        self.centre = geometry.centre
        self.pixel_size = max(geometry.cell)
        ny, nx = geometry.shape
        column, row = geometry.reference
        dl, dm = geometry.cell
        # The cells of a centred grid differ only by rounding, which is least along the longer axis.
        self._grid = SinGrid(geometry.shape, dm if nx < ny else dl) if geometry.is_centred else None
        self.l = self._grid.l if self._grid else -(np.arange(nx) - column) * dl
        self.m = self._grid.m if self._grid else (np.arange(ny) - row) * dm

    @property
    def middle_pixel(self) -> int:
        """(ny // 2, nx // 2), which for a facet is not the reference pixel."""
        return len(self.m) // 2 * len(self.l) + len(self.l) // 2

    def middle(self) -> np.ndarray:
        """(l, m, n) of the middle pixel."""
        return self.lmn(np.array([self.middle_pixel]))[0]

    def n(self) -> np.ndarray:
        """Of every pixel; infinite beyond the horizon, so that dividing by it gives 0."""
        n = np.add.outer(self.m**2, self.l**2).reshape(-1)
        beyond = n >= 1
        np.sqrt(np.subtract(1, n, out=n), out=n, where=~beyond)
        n[beyond] = np.inf
        return n

    def lmn(self, pixels: np.ndarray) -> np.ndarray:
        l = self.l[pixels % len(self.l)]
        m = self.m[pixels // len(self.l)]
        r2 = l * l + m * m
        return np.column_stack([l, m, np.sqrt(np.where(r2 < 1, 1 - r2, np.nan))])

    def near(self, lmn: np.ndarray, radius: float) -> np.ndarray:
        rows = np.flatnonzero(abs(self.m - lmn[1]) <= radius)
        columns = np.flatnonzero(abs(self.l - lmn[0]) <= radius)
        is_on_sky = np.add.outer(self.m[rows] ** 2, self.l[columns] ** 2) < 1
        return np.add.outer(rows * len(self.l), columns)[is_on_sky]

    def _position(self, lmn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractional row and column of each direction. One behind the grid gets a row well outside it."""
        column, row = self.geometry.reference
        dl, dm = self.geometry.cell
        l, m, n = lmn.T
        return np.where(n > 0, row + m / dm, -2), column - l / dl

    def _held(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The flat number of each pixel; -1 if it is outside the grid or beyond the horizon."""
        inside = (row >= 0) & (row < len(self.m)) & (column >= 0) & (column < len(self.l))
        row = np.where(inside, row, 0).astype(int)
        column = np.where(inside, column, 0).astype(int)
        return np.where(inside & (self.l[column] ** 2 + self.m[row] ** 2 < 1), row * len(self.l) + column, -1)

    def nearest(self, lmn: np.ndarray) -> np.ndarray:
        return self._held(*np.rint(self._position(lmn)))

    def neighbours(self, lmn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = self._position(lmn)
        rows = np.floor(row) + np.c_[[0, 0, 1, 1]]
        columns = np.floor(column) + np.c_[[0, 1, 0, 1]]
        return self._held(rows, columns), (1 - abs(rows - row)) * (1 - abs(columns - column))

    def lattice(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.divmod(pixels, len(self.l))
        return columns, rows

    def solid_angles(self, lmn: np.ndarray) -> np.ndarray:
        return math.prod(self.geometry.cell) / lmn[:, 2]

    def visible(self) -> np.ndarray:
        if (self.m**2).max() + (self.l**2).max() < 1:
            return super().visible()
        return np.isfinite(self.n())

    @property
    def extent(self) -> tuple[Extent, Extent]:
        dl, dm = self.geometry.cell
        return Extent(pixels=len(self.l), cell=dl), Extent(pixels=len(self.m), cell=dm)

    @cached_property
    def listed(self) -> np.ndarray | None:
        return None if self._grid else np.flatnonzero(self.visible())

    @cached_property
    def mesh(self) -> Mesh:
        return self._grid or super().mesh


class HealpixSky(Sky):
    dims = healpix.DIMS

    def __init__(self, scheme: healpix.Scheme, centre: Direction) -> None:
        self.nside, self.order, self.frame, self.indices = scheme
        self.shape = self.indices.shape
        self.centre = centre
        self.pixel_size = healpix.pixel_size(self.nside)
        self.to_lmn = frame_axes(self.frame) @ self.basis.T
        self._nest = self.order == "nested"

    def lmn(self, pixels: np.ndarray) -> np.ndarray:
        return pixel_vectors(self.nside, self.indices[pixels], self._nest, self.to_lmn)

    @cached_property
    def _sorter(self) -> np.ndarray | None:
        return None if (self.indices[1:] > self.indices[:-1]).all() else np.argsort(self.indices)

    def find(self, indices: np.ndarray) -> np.ndarray:
        """Where these HEALPix indices are held; -1 for those that are not."""
        places = np.minimum(np.searchsorted(self.indices, indices, sorter=self._sorter), self.size - 1)
        places = places if self._sorter is None else self._sorter[places]
        return np.where(self.indices[places] == indices, places, -1)

    def near(self, lmn: np.ndarray, radius: float) -> np.ndarray:
        if healpix.disc_pixel_count(self.nside, 2 * min(radius, math.pi)) > self.size:
            return np.arange(self.size)
        disc = healpix.disc_pixels(self.nside, self.order, self.frame, direction=lmn @ self.basis, radius=radius)
        places = self.find(disc)
        return places[places >= 0]

    def nearest(self, lmn: np.ndarray) -> np.ndarray:
        import healpy

        return self.find(healpy.vec2pix(self.nside, *rotate(lmn, self.to_lmn.T).T, nest=self._nest))

    def neighbours(self, lmn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import healpy

        longitude, latitude = angles(rotate(lmn, self.to_lmn.T))
        indices, weights = healpy.get_interp_weights(self.nside, np.pi / 2 - latitude, longitude, nest=self._nest)
        return self.find(indices), weights

    def lattice(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """HEALPix's x and y within each of its twelve faces, with the faces laid out four by three."""
        import healpy

        x, y, face = healpy.pix2xyf(self.nside, self.indices[pixels], nest=self._nest)
        pitch = 1 << (self.nside - 1).bit_length()  # nside, rounded up to a power of two
        return x + pitch * (face % 4), y + pitch * (face // 4)

    def outline(self) -> np.ndarray:
        """(l, m, n) of enough pixels to tell how far the field reaches."""
        return self.lmn(np.unique(np.linspace(0, self.size - 1, _OUTLINE_PIXELS).astype(int)))

    @cached_property
    def extent(self) -> tuple[Extent, Extent]:
        span = np.ptp(self.outline(), axis=0).max()
        across = Extent(pixels=int(span / self.pixel_size) + 1, cell=self.pixel_size)
        return across, across


def layout_of(dataset: xr.Dataset) -> SinGeometry | healpix.Scheme:
    return healpix.scheme_of(dataset) if healpix.is_healpix(dataset) else SinGeometry.of(dataset)


def sky_on(layout: SinGeometry | healpix.Scheme, healpix_centre: Direction) -> Sky:
    return SinSky(layout) if isinstance(layout, SinGeometry) else HealpixSky(layout, healpix_centre)


def sky_of(dataset: xr.Dataset, healpix_centre: Direction | None = None) -> Sky:
    """An Image has its own centre; a HealpixImage can be seen about any, by default that of its disc."""
    return sky_on(layout_of(dataset), healpix_centre or healpix.disc_centre(dataset) or (0.0, 0.0))
