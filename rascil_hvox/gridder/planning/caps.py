"""Sky chunks for any points: cells of a cube map, each resampled from a facet in its own rotated frame."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.gridder.blocks import Block
from rascil_hvox.gridder.evaluators.tuned.facet import Facet
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel
from rascil_hvox.gridder.meshes import scalar_height
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples

from .cells import CellTiling, LatticeFamily, PixelSample
from .cost import BlockSetup
from .cubemap import FACES, Cells, Lattice
from .shells import Greatest, Shell, reach
from .tiling import WIDEST, Interpolator, Offer, pitch_for, tilts_at

_SHORTEST_MEAN = 0.01  # Squared. Pixels whose mean vector is shorter lie all round, and have no middle. Arbitrary.
_NEARLY_PARALLEL = 0.8  # A squared cosine. Arbitrary.


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt((vectors**2).sum(axis=-1, keepdims=True))


def tangent_frames(directions: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Rotations whose third rows point along `directions`, and whose first are as near `towards` as they can be."""
    z = _unit(directions)
    x = _unit(towards - z * (towards * z).sum(axis=-1, keepdims=True))
    y = z[..., [1, 2, 0]] * x[..., [2, 0, 1]] - z[..., [2, 0, 1]] * x[..., [1, 2, 0]]  # np.cross is slower.
    return np.stack([x, y, z], axis=-2)


class _Facets(NamedTuple):
    """Each array has a float for each cap. A facet's middle pixel is on its frame's third axis."""

    pitch_l: np.ndarray
    pitch_m: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    radius2: np.ndarray  # l^2 + m^2 in the corners
    sag: np.ndarray  # how far the sphere lies below the tangent plane there
    turns: np.ndarray  # the greatest |w| times that


@helper
def _band(extent: Greatest, frame: np.ndarray, axis: int, tilt: float) -> float:
    """The highest local frequency along an axis of a frame, where the sphere slopes by up to `tilt`."""
    band = 0.0
    for slope in (tilt, -tilt):
        x = frame[axis, 0] + slope * frame[2, 0]
        y = frame[axis, 1] + slope * frame[2, 1]
        z = frame[axis, 2] + slope * frame[2, 2]
        band = max(band, reach(extent, x, y, z))
    return band


@kernel
def _size_facets(
    frames: np.ndarray, half_widths: np.ndarray, extent: Greatest, interpolator: Interpolator, facets: _Facets
) -> None:
    """`half_widths` (cap, l or m) is how far each cap reaches from its middle."""
    margin = interpolator.support / 2 + 1  # In pixels: how far the taps reach beyond a point.
    for cap in range(len(frames)):
        frame = frames[cap]
        w_max = reach(extent, frame[2, 0], frame[2, 1], frame[2, 2]) * (1 + 1e-14)  # Rounded up.
        # The pitch depends on the slope at the facet's edge, whose margin is widest at the pitch for no slope.
        edge_l = half_widths[cap, 0] + margin * pitch_for(_band(extent, frame, 0, 0.0), w_max, interpolator)
        edge_m = half_widths[cap, 1] + margin * pitch_for(_band(extent, frame, 1, 0.0), w_max, interpolator)
        tilt_l, tilt_m = tilts_at(edge_l, edge_m)
        pitch_l = pitch_for(_band(extent, frame, 0, tilt_l), w_max, interpolator)
        pitch_m = pitch_for(_band(extent, frame, 1, tilt_m), w_max, interpolator)
        last_column = np.ceil(half_widths[cap, 0] / pitch_l) + interpolator.support // 2
        last_row = np.ceil(half_widths[cap, 1] / pitch_m) + interpolator.support // 2
        facets.pitch_l[cap] = pitch_l
        facets.pitch_m[cap] = pitch_m
        facets.columns[cap] = 2 * last_column + 1
        facets.rows[cap] = 2 * last_row + 1
        facets.radius2[cap] = (last_column * pitch_l) ** 2 + (last_row * pitch_m) ** 2
        facets.sag[cap] = -scalar_height(min(facets.radius2[cap], WIDEST))
        facets.turns[cap] = w_max * facets.sag[cap]


def _corners(cells: Cells) -> np.ndarray:
    """Of each cell's box, as (cell, corner, 3) on the a, b and outward axes of its face."""
    outward = np.ones(len(cells.ids))
    ends_a = cells.low[:, 0], cells.high[:, 0]
    ends_b = cells.low[:, 1], cells.high[:, 1]
    return np.stack([np.column_stack([a, b, outward]) for a in ends_a for b in ends_b], axis=1)


class Caps(CellTiling):
    """A cap is the pixels of one cell. Its frame's third axis points at the middle of their box."""

    def __init__(self, family: "CapFamily", lattice: Lattice, cells: Cells, members: list[Runs] | None) -> None:
        super().__init__(family, lattice, cells, members)
        faces = FACES[cells.faces] @ lattice.rotation
        corners = _corners(cells) @ faces
        self._frames = tangent_frames(corners.mean(axis=1), faces[:, 0])
        # A cell's sides are great circles, so in any gnomonic projection its corners bound it.
        local = corners @ self._frames.transpose(0, 2, 1)
        tangents = abs(local[..., :2] / local[..., 2:]).max(axis=1)
        sines = tangents / np.sqrt(1 + tangents**2)
        self._half_widths = sines + 1e-15  # (cap, l or m), rounded up

    def _offer(self, shell: Shell, interpolator: Kernel) -> Offer:
        facets = _Facets(*np.empty((len(_Facets._fields), len(self._frames))))
        _size_facets(self._frames, self._half_widths, shell.extent, Interpolator.of(interpolator), facets)

        def block(chunk: int, samples: Samples, setup: BlockSetup) -> Block:
            rows = int(facets.rows[chunk])
            columns = int(facets.columns[chunk])
            facet = Facet(
                frame=self._frames[chunk],
                shape=(rows, columns),
                first=(-(columns // 2), -(rows // 2)),
                pitch=(facets.pitch_l[chunk], facets.pitch_m[chunk]),
                slope=(0, 0),
                height=-facets.sag[chunk] / 2,
                half_sag=facets.sag[chunk] / 2,
            )
            return self.block(chunk, facet, interpolator, samples, setup)

        is_possible = facets.radius2 <= WIDEST
        demand = self.demand(
            interpolator,
            rows=facets.rows,
            columns=facets.columns,
            turns=facets.turns,
            is_possible=is_possible,
            sheets=1,
        )
        return Offer(demand, block)

    def offers(self, shell: Shell) -> list[Offer]:
        return [self._offer(shell, interpolator) for interpolator in self.family.kernels]


class CapFamily(LatticeFamily):
    """The first face of its cube looks at the middle of the pixels."""

    def __init__(self, pixel_sample: PixelSample) -> None:
        middle = pixel_sample.offsets.mean(axis=0) + np.array([0, 0, 1])
        length2 = (middle**2).sum()
        rotation = np.eye(3)
        if length2 >= _SHORTEST_MEAN:
            is_along_l = middle[0] ** 2 > _NEARLY_PARALLEL * length2
            rotation = tangent_frames(middle, towards=np.eye(3)[1 if is_along_l else 0])
        super().__init__(pixel_sample, rotation, is_flat=False)

    def tiling_of(self, lattice: Lattice, cells: Cells, members: list[Runs] | None) -> Caps:
        return Caps(self, lattice, cells, members)
