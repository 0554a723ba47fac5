"""`MeasurementOperator`: the operator of `continuum_imaging`, for solvers of the user's own."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.messages import names_unknown_options
from rascil_hvox.options.data import FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.options.record import documents
from rascil_hvox.options.running import RunOptions
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.progress import StageProgress

from .binding import bind
from .imager import FirstPass, first_pass
from .settings import RECORDS, Settings

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@documents(*RECORDS)
class MeasurementOperator:
    """The data, beam and weights of `continuum_imaging`, as the normal equations that a solver of your own needs.

        V = A x = sum over pixels of B x exp(-2 pi i (u l + v m + w (n - 1)))

    x is the true sky in Jy/pixel, B the primary beam, V the visibilities of each Stokes plane, and W their imaging
    weights. The least-squares sky solves `normal(x) = dirty()`. Every array is float64, and has the shape of
    `template["pixels"]`. Samples and plans are kept between calls as far as memory and disk allow; the rest
    are read again, so the inputs must not be changed while it is in use.

    Parameters
    ----------
    inputs : Visibility, path, or a list of them
        The data, as for `continuum_imaging`.
    template : HealpixImage or Image
        Gives the pixels and the planes; see `create_template`.
    join_channels : bool
        Weight the frequency planes as one, so that their mean has the weights of the whole band.
    {options}
    """

    @names_unknown_options
    def __init__(
        self,
        inputs: Any,
        template: xr.Dataset,
        *,
        field: FieldChoice = None,
        data_column: str | None = None,
        weight_column: str | None = None,
        spw: WindowChoice = None,
        channel_range: RangeChoice = None,
        time_range: RangeChoice = None,
        weighting: str | None = None,
        robust: float | None = None,
        rank_filter: float = Weighting.rank_filter,
        taper: Any = None,
        min_uv: float = Weighting.min_uv,
        max_uv: float = Weighting.max_uv,
        join_channels: bool = False,
        primary_beam: Any = None,
        min_elevation: Any = None,
        subtract: Any = None,
        model_unit: str | None = None,
        model_column: Sequence[str | int] | str | int | None = None,
        model_frame: str | None = None,
        epsilon: float = RunOptions.epsilon,
        threads: int | None = None,
        max_memory: float | str | None = None,
        chunk_samples: int | None = None,
        client: Any = None,
        progress: StageProgress | None = None,
    ) -> None:
        keywords = dict(locals())
        del keywords["self"], keywords["inputs"], keywords["template"]
        settings = Settings.of(keywords)
        settings.warn_of_idle_options()
        opened = open_inputs(inputs, settings.data, settings.running.threads)
        self._bound = bind(opened, PlainImage.of_template(template), settings, iterates=True).operator
        self._dims = template["pixels"].dims
        self._shape = template["pixels"].shape

    @cached_property
    def _first(self) -> FirstPass:
        return first_pass(self._bound)

    def _as_template(self, cube: np.ndarray) -> np.ndarray:
        """From (frequency, polarisation, size). The template may lack a plane's axis, or have its axes reordered."""
        sky = self._bound.sky
        values = xr.Variable(sky.dims, cube.reshape(*cube.shape[:2], *sky.shape))
        return values.squeeze([dim for dim in sky.dims if dim not in self._dims]).transpose(*self._dims).values

    def _as_cube(self, pixels: ArrayLike) -> np.ndarray:
        values = np.asarray(pixels)
        if values.shape != self._shape or values.dtype.kind not in "fiub":
            raise ValueError(
                f"pixels must be real numbers of the template's shape {self._shape}, not {values.dtype} of shape "
                f"{values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError(f"pixels must be finite, and {np.count_nonzero(~np.isfinite(values))} are not")
        ordered = xr.Variable(self._dims, values).set_dims(self._bound.sky.dims).values
        return ordered.reshape(*self._bound.planes.shape, -1)

    def dirty(self) -> np.ndarray:
        """N = A^H W V, which is not normalised."""
        return self._as_template(self._first.dirty.images.copy())

    def sensitivity(self) -> np.ndarray:
        """S, the diagonal of A^H W A: the sum of W B^2. N / S is the dirty image of `continuum_imaging`."""
        return self._as_template(self._first.sensitivity.sums * self._bound.sky.visible())

    def normal(self, pixels: ArrayLike) -> np.ndarray:
        """A^H W A pixels, in one pass over the samples. It is one fixed map, linear and self-adjoint to rounding.

        Parameters
        ----------
        pixels : float array
            Jy/pixel, in the shape of `template["pixels"]`.
        """
        model = PixelFlux(self._as_cube(pixels))
        _ = self._first  # It refuses data with nothing to image, and gives the warnings.
        return self._as_template(self._bound.normal(model, stage="normal map"))

    def as_linear_operator(self) -> "LinearOperator":
        """`normal` for the solvers of `scipy.sparse.linalg`, on flat vectors such as `dirty().ravel()`."""
        from scipy.sparse.linalg import LinearOperator

        def apply(vector: np.ndarray) -> np.ndarray:
            return self.normal(vector.reshape(self._shape)).ravel()

        size = math.prod(self._shape)
        return LinearOperator((size, size), matvec=apply, rmatvec=apply, dtype=np.float64)
