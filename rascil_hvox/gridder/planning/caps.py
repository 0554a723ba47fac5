"""Sky chunks for any points: cells of a cube map, each resampled from a facet in its own rotated frame."""

import numpy as np

from rascil_hvox.gridder.blocks import Block
from rascil_hvox.gridder.evaluators.tuned.facet import Facet
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel
from rascil_hvox.gridder.meshes import height
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples

from .cells import CellTiling, LatticeFamily, PixelSample
from .cost import Outfit
from .cubemap import FACES, Cells, Lattice
from .shells import Shell
from .tiling import WIDEST, Offer, chirp_guard


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt((vectors**2).sum(axis=-1, keepdims=True))


def tangent_frames(directions: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Rotations whose third rows point along `directions`, and whose first are as near `towards` as they can be."""
    z = _unit(directions)
    x = _unit(towards - z * (towards * z).sum(axis=-1, keepdims=True))
    y = z[..., [1, 2, 0]] * x[..., [2, 0, 1]] - z[..., [2, 0, 1]] * x[..., [1, 2, 0]]  # np.cross is slower.
    return np.stack([x, y, z], axis=-2)


class Caps(CellTiling):
    def __init__(self, family: "CapFamily", lattice: Lattice, cells: Cells, members: list[Runs] | None) -> None:
        super().__init__(family, lattice, cells, members)
        faces = FACES[cells.faces] @ lattice.turn
        low = -cells.boxes[:, :2]
        high = cells.boxes[:, 2:]
        on_face = [np.column_stack([a[:, 0], b[:, 1], np.ones(len(a))]) for a in (low, high) for b in (low, high)]
        corners = np.stack(on_face, axis=1) @ faces
        self._frames = tangent_frames(corners.mean(axis=1), faces[:, 0])
        # A cell's sides are great circles, so in any gnomonic projection its corners bound it.
        local = corners @ self._frames.transpose(0, 2, 1)
        tangents = abs(local[..., :2] / local[..., 2:]).max(axis=1)
        self._extents = tangents / np.sqrt(1 + tangents**2) + 1e-15  # (cap, l or m)

    def _pitches(self, shell: Shell, kernel: Kernel, guard: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """For each cap along l and m, where the sphere slopes by up to `tilt` from its tangent plane."""
        axes = self._frames[:, :2]
        lean = self._frames[:, 2:] * tilt[..., None]
        x, y, z = np.stack([axes + lean, axes - lean]).transpose(3, 0, 1, 2)
        return 0.5 / kernel.sigma / (shell.reach(x, y, z).max(axis=0) + guard)

    def _offer(self, shell: Shell, kernel: Kernel, w_max: np.ndarray) -> Offer:
        guard = chirp_guard(w_max, kernel)[:, None]
        # The pitch depends on the slope at the facet's edge, whose margin is widest at the pitch for no slope.
        edges = self._extents + (kernel.width / 2 + 1) * self._pitches(shell, kernel, guard, 0 * self._extents)
        tilt = edges / np.sqrt(1 - np.minimum((edges**2).sum(axis=1, keepdims=True), WIDEST))
        pitches = self._pitches(shell, kernel, guard, tilt)
        halves = np.ceil(self._extents / pitches) + kernel.width // 2  # Pixels from the middle to the edge.
        radius2 = ((halves * pitches) ** 2).sum(axis=1)
        sags = -height(np.minimum(radius2, WIDEST))

        def block(chunk: int, samples: Samples, outfit: Outfit) -> Block:
            x, y = (int(half) for half in halves[chunk])
            facet = Facet(
                frame=self._frames[chunk],
                shape=(2 * y + 1, 2 * x + 1),
                first=(-x, -y),
                pitch=tuple(pitches[chunk]),
                slope=(0, 0),
                height=-sags[chunk] / 2,
                half_sag=sags[chunk] / 2,
            )
            return self.block(chunk, facet, kernel, samples, outfit)

        rows = 2 * halves[:, 1] + 1
        columns = 2 * halves[:, 0] + 1
        return Offer(self.demand(kernel, rows, columns, w_max * sags, radius2 <= WIDEST, sheets=1), block)

    def offers(self, shell: Shell) -> list[Offer]:
        w_max = shell.reach(*self._frames[:, 2].T) * (1 + 1e-14)
        return [self._offer(shell, kernel, w_max) for kernel in self.family.kernels]


class CapFamily(LatticeFamily):
    """The first face of its cube looks at the middle of the pixels."""

    def __init__(self, few: PixelSample) -> None:
        middle = few.offsets.mean(axis=0) + np.array([0, 0, 1])
        length2 = (middle**2).sum()
        turn = np.eye(3)
        if length2 >= 0.01:
            is_along_l = middle[0] ** 2 > 0.8 * length2
            turn = tangent_frames(middle, towards=np.eye(3)[1 if is_along_l else 0])
        super().__init__(few, turn, is_flat=False)

    def tiling_of(self, lattice: Lattice, cells: Cells, members: list[Runs] | None) -> Caps:
        return Caps(self, lattice, cells, members)
