"""`Gridder`, `vis2dirty` and `dirty2vis`: the public face of the transform."""

import math
import textwrap
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rascil_hvox import defaults
from rascil_hvox.messages import names_unknown_options
from rascil_hvox.progress import Progress

from .arrays import checked_samples, coordinates, numeric_array, result_precision
from .meshes import LazyPoints, Mesh, Points, SinGrid
from .options import Options
from .samples import UvwBand
from .transform import Transform

Documented = TypeVar("Documented")

_OPTIONS = """\
frequency : (nchan,) float, optional
    In Hz, in any order and spacing. With it, `uvw` is (nrow, 3) in metres, and visibilities are (..., nrow, nchan).
    This is much faster than giving every channel its own row.
weight : float array, optional
    Multiplies each visibility, in either direction. It has their shape, with or without their leading axes. A weight
    of 0 drops a sample, even a NaN; and a row with no weight may have any uvw.
dtype : dtype, optional
    float32 or complex64 makes results of single precision, for epsilon from 1e-6 up. By default they are double.
epsilon : float
    Bound on the relative l2 error of each result, from 1e-12 to 1e-1; or 0 for the direct sum. A source outside
    the image that far outshines all within it adds an error relative to its own brightness.
threads : int, optional
    By default, the cores that this process may use; in a Dask task, 1.
max_memory : float, optional
    Bytes of working memory over all threads, inputs and results aside. By default, a quarter of the job's.
method : {"auto", "paper", "monolithic", "direct"}
    How the transform is cut into blocks.
w_term : bool
    False drops w (n - 1) from the phase.
linear : bool
    By default the work depends on the values: a result that nearly cancels is redone with tighter kernels, and a
    sparse image is predicted from its lit pixels. The two directions are then linear and adjoint only to epsilon.
    True always runs the one plan, so that they are so to rounding, as iterative solvers need. The error of a result
    that cancels is then relative to the size that it would have had otherwise.
vis_chunks, sky_chunks : lists of integer arrays, optional
    Your own partitions of the samples and the pixels, as flat indices. With method="paper" each pair of chunks is
    one block; "auto" may split a pair further.
anisotropy : float
    For method="paper": the limit alpha of its Algorithm 1.
direct_below : int, optional
    For method="paper": blocks with fewer sample-pixel pairs are summed directly. By default, as is cheaper.
progress : callable, optional
    Called with the fraction done of each transform."""


def _documents_options(item: Documented) -> Documented:
    """Put the one description of the options where a docstring says {options}."""
    before, mark, after = (item.__doc__ or "").partition("{options}")
    if mark:
        margin = before.rpartition("\n")[2]
        item.__doc__ = before + textwrap.indent(_OPTIONS, margin).lstrip() + after
    return item


class BlockInfo(NamedTuple):
    evaluator: str  # "direct", "finufft", "facet" or "resampled"
    samples: int  # as gridded: a few of a row's channels may stand for all
    pixels: int
    memory: int  # bytes, while it runs


@_documents_options
class Gridder:
    """A reusable plan for an adjoint pair of transforms, with no 1/n and no normalisation.

        dirty(r) = Re sum_k vis[k] exp(+2 pi i (u l + v m + w (n - 1)))      invert
        vis[k]   = sum_r image(r) exp(-2 pi i (u l + v m + w (n - 1)))       predict

    The plan copies `uvw`, `weight` and `sky` if they take less than an eighth of `max_memory`. Larger ones must not
    be changed while it is in use. `Gridder.borrowing` takes the same arguments, and never copies them.

    Parameters
    ----------
    uvw : (nvis, 3) float
        Baselines, in wavelengths; but see `frequency`.
    sky : SinGrid or (npix, 3) float
        A regular grid, or unit vectors (l, m, n) anywhere on the sphere.
    {options}
    """

    borrowing: ClassVar[type["Gridder"]]
    _copies_inputs = True
    _plans_at_once = True

    @names_unknown_options
    def __init__(
        self,
        uvw: ArrayLike,
        sky: SinGrid | ArrayLike,
        *,
        frequency: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        epsilon: float = defaults.ARRAY_EPSILON,
        threads: int | None = None,
        max_memory: float | None = None,
        method: str = defaults.METHOD,
        w_term: bool = True,
        linear: bool = False,
        vis_chunks: Sequence[ArrayLike] | None = None,
        sky_chunks: Sequence[ArrayLike] | None = None,
        anisotropy: float = defaults.ANISOTROPY,
        direct_below: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._options = Options(
            epsilon=epsilon,
            threads=threads,
            max_memory=max_memory,
            method=method,
            w_term=w_term,
            linear=linear,
            vis_chunks=vis_chunks,
            sky_chunks=sky_chunks,
            anisotropy=anisotropy,
            direct_below=direct_below,
            progress=progress,
        )
        self._held_bytes = 0
        self._real = result_precision(dtype, self._options.epsilon)
        given = checked_samples(uvw, frequency, weight)
        self._shape = given.shape
        self._weight_planes = given.weight_planes
        kept_weight = None if given.band.weight is None else self._keep(given.band.weight)
        band = UvwBand(uvw=self._keep(given.band.uvw), scales=given.band.scales, weight=kept_weight)
        mesh = self._mesh_of(sky)
        self._transform = Transform([band], mesh, self._options, self._held_bytes)
        if self._plans_at_once:
            _ = self._transform.plan

    def _mesh_of(self, sky: SinGrid | ArrayLike) -> Mesh:
        if isinstance(sky, SinGrid | LazyPoints):
            return sky
        return Points(self._keep(coordinates("sky", sky, "npix")), self._options.resources().threads)

    def _keep(self, array: np.ndarray) -> np.ndarray:
        _, max_memory = self._options.resources()
        if self._copies_inputs and self._held_bytes + array.nbytes <= max_memory // 8:
            self._held_bytes += array.nbytes
            return array.copy()
        return array

    @property
    def blocks(self) -> list[BlockInfo]:
        """The plan's blocks, longest first."""
        return [
            BlockInfo(
                evaluator=block.evaluator,
                samples=len(block.span),
                pixels=block.pixels.size,
                memory=block.cost.scratch_bytes + block.cost.loose_bytes,
            )
            for block in self._transform.plan.blocks
        ]

    @property
    def memory(self) -> int:
        """The most working memory that the plan and a transform take together, in bytes."""
        return self._transform.plan.nbytes

    def describe(self) -> str:
        """The plan in a few lines: its blocks, their evaluators, and its memory."""
        return self._transform.describe(self._transform.plan)

    def __repr__(self) -> str:
        return f"<Gridder: {self.describe()}>"

    def invert(self, vis: ArrayLike) -> np.ndarray:
        """dirty(r) = Re sum_k vis[k] exp(+2 pi i (u l + v m + w (n - 1)))

        Parameters
        ----------
        vis : (..., nvis) or (..., nrow, nchan) complex
            Visibilities, in any unit. Leading axes share the plan.

        Returns
        -------
        (..., ny, nx) or (..., npix) float
            The dirty images, in the unit of `vis`.
        """
        values = numeric_array("vis", vis, "cfiub")
        planes, leading = _planes("vis", values, self._shape, np.complex64, np.complex128)
        self._check_leading("vis", leading)
        (band,) = self._transform.bands
        images = self._transform.invert([planes.reshape(len(planes), *band.shape)], self._real)
        return images.reshape(leading + self._transform.mesh.shape)

    def predict(self, image: ArrayLike) -> np.ndarray:
        """vis[k] = sum_r image(r) exp(-2 pi i (u l + v m + w (n - 1)))

        Parameters
        ----------
        image : (..., ny, nx) or (..., npix) float
            Flux in each pixel, in any unit. Leading axes share the plan.

        Returns
        -------
        (..., nvis) or (..., nrow, nchan) complex
            The visibilities, in the unit of `image`.
        """
        values = numeric_array("image", image, "fiub")
        planes, leading = _planes("image", values, self._transform.mesh.shape, np.float32, np.float64)
        self._check_leading("image", leading)
        (vis,) = self._transform.predict(planes, np.result_type(self._real, np.complex64))
        return vis.reshape(leading + self._shape)

    def _check_leading(self, name: str, leading: tuple[int, ...]) -> None:
        if self._weight_planes not in ((), leading):
            raise ValueError(f"weight has the leading axes {self._weight_planes}, but {name} has {leading}")


class _Borrowing(Gridder):
    """A `Gridder` that never copies `uvw` and `sky`, which must not be changed while it is in use."""

    _copies_inputs = False


class _SingleUse(_Borrowing):
    """It plans only once it has seen the values, which may be sparse."""

    _plans_at_once = False


Gridder.borrowing = _Borrowing


def _planes(
    name: str, array: np.ndarray, trailing: tuple[int, ...], single: type, double: type
) -> tuple[np.ndarray, tuple[int, ...]]:
    """The array as (planes, flat), and its leading shape."""
    leading = array.shape[: max(array.ndim - len(trailing), 0)]
    if array.shape[len(leading) :] != trailing:
        raise ValueError(f"{name} must have shape (..., {', '.join(map(str, trailing))}), not {array.shape}")
    flat: np.ndarray = np.ascontiguousarray(array, single if array.dtype == single else double)
    return flat.reshape(math.prod(leading), math.prod(trailing)), leading


@names_unknown_options
@_documents_options
def vis2dirty(
    uvw: ArrayLike,
    vis: ArrayLike,
    sky: SinGrid | ArrayLike,
    *,
    frequency: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    epsilon: float = defaults.ARRAY_EPSILON,
    threads: int | None = None,
    max_memory: float | None = None,
    method: str = defaults.METHOD,
    w_term: bool = True,
    linear: bool = False,
    vis_chunks: Sequence[ArrayLike] | None = None,
    sky_chunks: Sequence[ArrayLike] | None = None,
    anisotropy: float = defaults.ANISOTROPY,
    direct_below: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """The dirty image, with no 1/n and no normalisation.

        dirty(r) = Re sum_k vis[k] exp(+2 pi i (u l + v m + w (n - 1)))

    Parameters
    ----------
    uvw : (nvis, 3) float
        Baselines, in wavelengths; but see `frequency`.
    vis : (..., nvis) or (..., nrow, nchan) complex
        Visibilities, in any unit. Leading axes share one plan.
    sky : SinGrid or (npix, 3) float
        A regular grid, or unit vectors (l, m, n) anywhere on the sphere.
    {options}

    Returns
    -------
    (..., ny, nx) or (..., npix) float
        The dirty images, in the unit of `vis`.
    """
    gridder = _SingleUse(
        uvw,
        sky,
        frequency=frequency,
        weight=weight,
        dtype=dtype,
        epsilon=epsilon,
        threads=threads,
        max_memory=max_memory,
        method=method,
        w_term=w_term,
        linear=linear,
        vis_chunks=vis_chunks,
        sky_chunks=sky_chunks,
        anisotropy=anisotropy,
        direct_below=direct_below,
        progress=progress,
    )
    return gridder.invert(vis)


@names_unknown_options
@_documents_options
def dirty2vis(
    uvw: ArrayLike,
    image: ArrayLike,
    sky: SinGrid | ArrayLike,
    *,
    frequency: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    epsilon: float = defaults.ARRAY_EPSILON,
    threads: int | None = None,
    max_memory: float | None = None,
    method: str = defaults.METHOD,
    w_term: bool = True,
    linear: bool = False,
    vis_chunks: Sequence[ArrayLike] | None = None,
    sky_chunks: Sequence[ArrayLike] | None = None,
    anisotropy: float = defaults.ANISOTROPY,
    direct_below: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """The visibilities of an image, with no 1/n.

        vis[k] = sum_r image(r) exp(-2 pi i (u l + v m + w (n - 1)))

    Parameters
    ----------
    uvw : (nvis, 3) float
        Baselines, in wavelengths; but see `frequency`.
    image : (..., ny, nx) or (..., npix) float
        Flux in each pixel, in any unit. Leading axes share one plan.
    sky : SinGrid or (npix, 3) float
        A regular grid, or unit vectors (l, m, n) anywhere on the sphere.
    {options}

    Returns
    -------
    (..., nvis) or (..., nrow, nchan) complex
        The visibilities, in the unit of `image`.
    """
    gridder = _SingleUse(
        uvw,
        sky,
        frequency=frequency,
        weight=weight,
        dtype=dtype,
        epsilon=epsilon,
        threads=threads,
        max_memory=max_memory,
        method=method,
        w_term=w_term,
        linear=linear,
        vis_chunks=vis_chunks,
        sky_chunks=sky_chunks,
        anisotropy=anisotropy,
        direct_below=direct_below,
        progress=progress,
    )
    return gridder.predict(image)
