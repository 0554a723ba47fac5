"""Sky chunks for a snapshot of a nearly flat array: boxes in the array's own plane, however the data are phased.

Each is resampled from the two sheets of one facet, which may cover the whole sphere: see evaluators/tuned/sheets.py.
"""

import math
from dataclasses import replace

import numpy as np

from rascil_hvox.gridder.blocks import Block
from rascil_hvox.gridder.evaluators.tuned.facet import Facet
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel, design, padded
from rascil_hvox.gridder.evaluators.tuned.resample import SUPPORTS
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples
from rascil_hvox.gridder.team import Team

from .caps import tangent_frames
from .cells import CellTiling, LatticeFamily, PixelSample
from .cost import BlockSetup, kernel_tolerance
from .cubemap import Cells, Lattice
from .shells import Shell
from .tiling import Interpolator, Offer, Tiling, pitch_for

_TRACKS_TRIED = 512  # To find the array's plane. Arbitrary.
_NARROW_SUPPORT = 8  # Of the interpolator that is also tried for a small array. Arbitrary.
_THICKEST = 8.0  # Wavelengths. For more the sheets would always need too fine a pitch.
_NARROWEST = 0.05  # The spread of the pixels' heights, below which caps are as thin.
_NEARLY_TO_HORIZON = 0.98  # A direction cosine in the array's plane. Arbitrary.
# Beyond the horizon the sheets, and the errors of the w kernel, grow as exp(2 pi w |z|). Both limits are measured.
_FURTHEST = 0.04  # How far beyond it the interpolation may reach.
_MOST_GROWTH = 2.5  # The exponent there.


def _pitches(shell: Shell, kernel: Kernel) -> tuple[np.ndarray, float]:
    """The coarsest along l and m that resolve the fringes, and the coarsest whose taps stay near the horizon."""
    w_max = _w_max(shell)
    # At the horizon the series in z^2 vary as fast as a fringe of 2 pi w^2 would.
    guard = w_max + 2 * math.pi * w_max**2
    margin = min(_FURTHEST, (_MOST_GROWTH / (2 * math.pi * w_max + 1e-9)) ** 2 / 2)
    resolving = [pitch_for(band + guard, w_max, Interpolator.of(kernel)) for band in (shell.extent.u, shell.extent.v)]
    return np.array(resolving), margin / (_reach(kernel) * math.sqrt(2))


def _w_max(shell: Shell) -> float:
    """With room for the rounding of the rotation into the array's frame."""
    return shell.extent.w * (1 + 1e-14) + 1e-15 * math.sqrt(shell.extent.length2)


def _reach(kernel: Kernel) -> float:
    """Of its taps, in pixels."""
    return kernel.support / 2 + 1


class Boxes(CellTiling):
    def __init__(self, family: "FlatFamily", lattice: Lattice, cells: Cells, members: list[Runs] | None) -> None:
        super().__init__(family, lattice, cells, members)
        self._whole = family.whole
        self._narrow = design(_NARROW_SUPPORT, kernel_tolerance(family.pixel_sample.budget.epsilon), corrected=False)
        self._frame = lattice.rotation
        self._low = cells.low
        self._high = cells.high

    def _offer(self, shell: Shell, kernel: Kernel) -> Offer:
        w_max = _w_max(shell)
        taps = _reach(kernel)
        pitch = np.minimum(*_pitches(shell, kernel))
        kernel = kernel if kernel.support in SUPPORTS else padded(kernel, min(SUPPORTS))
        first = np.floor(self._low / pitch) - kernel.support // 2
        stop = np.ceil(self._high / pitch) + kernel.support // 2 + 1
        columns, rows = np.ascontiguousarray((stop - first).T)

        def block(chunk: int, samples: Samples, setup: BlockSetup) -> Block:
            x, y = (int(pixel) for pixel in first[chunk])
            # A row is needed as far out as the taps of any point of the disc reach.
            nearest_m = np.maximum(abs(y + np.arange(int(rows[chunk]))) - taps, 0) * pitch[1]
            reach = np.where(nearest_m < 1, np.sqrt(np.maximum(1 - nearest_m**2, 0)) / pitch[0] + taps, -1)
            facet = Facet(
                frame=self._frame,
                shape=(int(rows[chunk]), int(columns[chunk])),
                first=(x, y),
                pitch=tuple(pitch),
                slope=(0, 0),
                height=-1.0,
                half_sag=1.0,
                spans=np.column_stack([-np.floor(reach), np.floor(reach) + 1]).astype(np.int64),
                sheets=2,
            )
            return self.block(chunk, facet, kernel, samples, setup)

        turns = np.full(len(rows), 2 * w_max)
        is_possible = np.full(len(rows), w_max <= _THICKEST)
        demand = self.demand(kernel, rows=rows, columns=columns, turns=turns, is_possible=is_possible, sheets=2)
        filled = 2 * pitch[1] * shell.extent.v * (1 + 1e-12)
        return Offer(demand._replace(filled=np.full(len(rows), filled)), block)

    def offers(self, shell: Shell) -> list[Offer]:
        shell = self._whole.like(shell)
        kernels = self.family.kernels
        if kernels and self._narrow:
            resolving, near_horizon = _pitches(shell, kernels[0])
            if near_horizon < resolving.min():  # A small array. A kernel of less reach may then have coarser pixels.
                kernels = [self._narrow, kernels[0]]
        return [self._offer(shell, kernel) for kernel in kernels]


class FlatFamily(LatticeFamily):
    def __init__(self, pixel_sample: PixelSample, frame: np.ndarray, whole: Shell) -> None:
        super().__init__(pixel_sample, frame, is_flat=True)
        self.whole = whole  # on the axes of `frame`

    @staticmethod
    def if_flat(samples: Samples, pixel_sample: PixelSample, team: Team) -> "FlatFamily | None":
        """None unless the samples lie near a plane, and the pixels at many heights above it."""
        some = samples.uvw[:: len(samples.uvw) // _TRACKS_TRIED + 1]
        _, axes = np.linalg.eigh(np.einsum("ki,kj->ij", some, some))
        normal = axes[:, 0]
        thickness = abs((some * normal).sum(axis=1)).max() * min(group.scales.min() for group in samples.groups)
        if thickness > _THICKEST or np.ptp((pixel_sample.offsets * normal).sum(axis=1)) < _NARROWEST:
            return None
        frame = tangent_frames(normal if normal[2] >= 0 else -normal, towards=axes[:, 2])
        whole = Shell.of(samples, team, frame)
        return FlatFamily(pixel_sample, frame, whole) if whole.extent.w <= _THICKEST else None

    def tiling_of(self, lattice: Lattice, cells: Cells, members: list[Runs] | None) -> Boxes:
        return Boxes(self, lattice, cells, members)

    def _estimated(self, level: int) -> Tiling | None:
        """The box from horizon to horizon holds any pixel. Where the pixels nearly fill it, none need be measured."""
        if level or self._outline.boxes.min() < _NEARLY_TO_HORIZON:
            return super()._estimated(level)
        whole_disc = replace(self._outline, boxes=np.ones((1, 4)))
        return self.tiling_of(self._whole_faces, whole_disc, members=[self.pixel_sample.selection])
