"""The transform between samples and a facet: a rectangle of regular pixels, seen from its own tangent plane.

In the facet's frame a pixel's n - 1 is a plane plus a small *sag*. The plane's tilt goes into u and v and its height
into a phase shift, so only the sag needs w planes:

    phase = shift(u, v, w) + (u + slope_l w) (l - l0) + (v + slope_m w) (m - m0) + w sag(l, m).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.gridder.blocks import PADDING, Block

from .columns import Surface, invert_columns, predict_columns
from .fft import output_slots, plan_fft
from .kernels import Kernel, tap_table
from .layout import TAPS, Layout, Work, working_arrays
from .locate import collect, locate
from .rows import invert_rows, predict_rows
from .spread import Tables


@dataclass(frozen=True)
class Recipe:
    """How one facet is gridded."""

    dtype: type
    uv_kernel: Kernel
    w_kernel: Kernel
    layout: Layout
    w_min: float
    crowd: int


@dataclass(frozen=True, eq=False)
class Facet:
    """Pixel (rows // 2, columns // 2) stands at `centre`. Pairs are in the order (l, m), within `frame`."""

    frame: np.ndarray  # rows: the facet's l, m and n axes
    shape: tuple[int, int]
    first: tuple[int, int]  # the first column and row, counted in pixels from the frame's origin
    pitch: tuple[float, float]
    slope: tuple[float, float]
    height: float  # n - 1 of the tangent plane at l = m = 0, lowered to the middle of the sag
    half_sag: float
    spans: np.ndarray | None = None  # each row's visible columns, counted as `first` is; None where all are

    def _w_step(self, recipe: Recipe) -> float:
        return 0.5 / (recipe.w_kernel.sigma * self.half_sag)

    def _matrix(self, recipe: Recipe) -> np.ndarray:
        along_l, along_m = self.frame[:2] + np.outer(self.slope, self.frame[2])
        x, y, z = self.frame[2]
        pole = np.array([x, y, -(x * x + y * y) / (1 + z) if z > 0 else z - 1])
        l0, m0 = (np.add(self.first, np.floor_divide(self.shape[::-1], 2))) * self.pitch
        return np.array(
            [
                along_l * self.pitch[0] * recipe.layout.size_x,
                along_m * self.pitch[1] * recipe.layout.size_y,
                self.frame[2] / self._w_step(recipe),
                pole + l0 * along_l + m0 * along_m + self.height * self.frame[2],
            ]
        )

    def _surface(self, recipe: Recipe) -> Surface:
        (rows, columns), layout, w_step = self.shape, recipe.layout, self._w_step(recipe)
        l = (self.first[0] + np.arange(columns + PADDING)) * self.pitch[0]
        m = (self.first[1] + np.arange(rows)) * self.pitch[1]
        spans = (
            np.tile([0, columns], (rows, 1)) if self.spans is None else np.clip(self.spans - self.first[0], 0, columns)
        )
        return Surface(
            columns,
            l,
            m,
            self.height + self.slope[0] * l,
            self.slope[1] * m,
            spans,
            self.half_sag,
            recipe.w_min + (1 - layout.depth / 2) * w_step,
            w_step,
            _axis(recipe.uv_kernel, layout.size_x, columns, recipe.dtype)[0],
            _axis(recipe.uv_kernel, layout.size_y, rows, recipe.dtype)[0],
            recipe.w_kernel.taper.astype(recipe.dtype),
        )

    def _locate(self, recipe: Recipe, uvw: np.ndarray, vis: np.ndarray, scratch: Scratch) -> Work:
        arrays = working_arrays(recipe.layout, *self.shape, len(uvw))
        work = Work(
            **{
                name: scratch.empty(size, recipe.dtype if kind == "real" else kind)
                for name, (size, kind) in arrays.items()
            }
        )
        locate(uvw, vis, self._matrix(recipe), recipe.w_min / self._w_step(recipe), recipe.layout, work)
        return work

    def invert(self, recipe: Recipe, uvw: np.ndarray, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> None:
        """Fill a flat image, which has PADDING to spare."""
        (rows, columns), layout, dtype = self.shape, recipe.layout, recipe.dtype
        work = self._locate(recipe, uvw, vis, scratch)
        slots = _axis(recipe.uv_kernel, layout.size_x, columns, dtype)[1]
        invert_rows(layout, _tables(recipe), plan_fft(layout.size_x, dtype), slots, work)
        slots = _axis(recipe.uv_kernel, layout.size_y, rows, dtype)[1]
        invert_columns(layout, self._surface(recipe), plan_fft(layout.size_y, dtype), slots, work, image)

    def predict(self, recipe: Recipe, uvw: np.ndarray, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> None:
        """The transpose of `invert`, conjugated."""
        layout, dtype = recipe.layout, recipe.dtype
        work = self._locate(recipe, uvw, np.empty(0, dtype), scratch)
        predict_columns(
            layout, self._surface(recipe), plan_fft(layout.size_y, dtype), _all_slots(layout.size_y), work, image
        )
        predict_rows(
            layout, _tables(recipe), plan_fft(layout.size_x, dtype), _all_slots(layout.size_x), self.shape[1], work
        )
        collect(work, vis[: 2 * len(uvw)])


@lru_cache(maxsize=32)
def _axis(kernel: Kernel, size: int, pixels: int, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """The padded taper along one axis of the image, and where the FFT leaves each pixel."""
    offsets = np.arange(pixels) - pixels // 2
    taper: np.ndarray = np.zeros(pixels + PADDING, dtype)
    taper[:pixels] = np.polyval(kernel.taper, (2 * kernel.sigma * offsets / size) ** 2)
    return taper, output_slots(size, offsets)


@lru_cache(maxsize=32)
def _all_slots(size: int) -> np.ndarray:
    return output_slots(size, np.arange(size))


def _tables(recipe: Recipe) -> Tables:
    uv, w, layout, dtype = recipe.uv_kernel, recipe.w_kernel, recipe.layout, recipe.dtype
    shifts = 1 if layout.pieces == 1 else layout.lanes // 2
    along_y = tap_table(uv, dtype, layout.lanes, shifts, repeat=2, pieces=layout.pieces)
    return Tables(
        tap_table(uv, dtype, TAPS), along_y, tap_table(w, dtype, TAPS), len(uv.taps), len(w.taps), recipe.crowd
    )


@dataclass(eq=False)
class FacetBlock(Block):
    """A rectangle of a SinGrid, gridded as it stands."""

    evaluator = "facet"
    facet: Facet
    recipe: Recipe

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> None:
        self.facet.invert(self.recipe, self.samples.uvw, vis, scratch, image)

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> None:
        self.facet.predict(self.recipe, self.samples.uvw, image, scratch, vis)
