"""The gridder's arrays, checked."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .runs import Runs
from .samples import UvwBand

SPEED_OF_LIGHT = 299792458.0
_LONGEST_BASELINE = 1e15  # Wavelengths. Beyond it float64 holds no phase at all.
_TIGHTEST_SINGLE = 1e-6  # The least epsilon that a result in float32 can be held to.


def numeric_array(name: str, value: ArrayLike, kinds: str) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked elements: fill them, or leave them out")
    array = np.asarray(value)
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must hold {'numbers' if 'c' in kinds else 'real numbers'}, not {array.dtype}")
    return array


def coordinates(name: str, value: ArrayLike, rows: str) -> np.ndarray:
    array = numeric_array(name, value, "fiu")
    if array.ndim != 2 or array.shape[1] != 3:
        raise ValueError(f"{name} must have shape ({rows}, 3), not {array.shape}")
    return np.ascontiguousarray(array, np.float64)


def check_baselines(band: UvwBand) -> None:
    """Refuse uvw that is not finite or is absurdly long, in any row that has a weight."""
    limit = _LONGEST_BASELINE / band.scales.max(initial=1e-100)
    energy, _ = Runs.whole(band.uvw.size).survey(band.uvw.reshape(-1))
    if energy < limit**2:
        return
    bad = np.flatnonzero(~(abs(band.uvw) < limit).all(axis=1))
    if band.weight is not None:
        bad = bad[band.weight[:, bad].any(axis=(0, 2))]
    if len(bad):
        raise ValueError(
            f"uvw must be finite and below {_LONGEST_BASELINE:g} wavelengths, but row {bad[0]} is {band.uvw[bad[0]]}"
        )


class GivenSamples(NamedTuple):
    band: UvwBand
    shape: tuple[int, ...]  # the trailing axes of the user's visibilities
    weight_planes: tuple[int, ...]  # the leading axes of the user's weights


def _scales(frequency: ArrayLike) -> np.ndarray:
    hertz = np.atleast_1d(numeric_array("frequency", frequency, "fiu")).astype(np.float64)
    if hertz.ndim != 1:
        raise ValueError(f"frequency must have shape (nchan,), not {hertz.shape}")
    bad = np.flatnonzero(~(np.isfinite(hertz) & (hertz > 0)))
    if len(bad):
        raise ValueError(f"frequency must be positive and finite, but channel {bad[0]} is at {hertz[bad[0]]} Hz")
    return hertz / SPEED_OF_LIGHT


def checked_samples(uvw: ArrayLike, frequency: ArrayLike | None, weight: ArrayLike | None) -> GivenSamples:
    rows = coordinates("uvw", uvw, "nvis" if frequency is None else "nrow")
    band = UvwBand.plain(rows) if frequency is None else UvwBand(uvw=rows, scales=_scales(frequency))
    shape = band.shape[:1] if frequency is None else band.shape
    leading: tuple[int, ...] = ()
    if weight is not None:
        weights = numeric_array("weight", weight, "fiub")
        leading = weights.shape[: max(weights.ndim - len(shape), 0)]
        trailing = weights.shape[len(leading) :]
        # An axis of length 1 serves all rows or all channels. A missing axis is refused, since it could be either.
        if len(trailing) < len(shape) or any(
            given not in (1, size) for given, size in zip(trailing, shape, strict=True)
        ):
            raise ValueError(f"weight must have shape (..., {', '.join(map(str, shape))}), not {weights.shape}")
        real = np.float32 if np.can_cast(weights.dtype, np.float32) else np.float64
        planes = np.ascontiguousarray(np.broadcast_to(weights, leading + shape), real)
        band = UvwBand(uvw=band.uvw, scales=band.scales, weight=planes.reshape(math.prod(leading), *band.shape))
    check_baselines(band)
    return GivenSamples(band=band, shape=shape, weight_planes=leading)


def result_precision(dtype: DTypeLike | None, epsilon: float) -> type:
    """The real type of results."""
    if dtype is None or np.dtype(dtype) in (np.float64, np.complex128):
        return np.float64
    if np.dtype(dtype) not in (np.float32, np.complex64):
        raise TypeError(f"dtype must be float32, complex64, float64 or complex128, not {np.dtype(dtype)}")
    if 0 < epsilon < _TIGHTEST_SINGLE * 0.999:
        raise ValueError(f"results of dtype {np.dtype(dtype)} cannot meet epsilon={epsilon:g}: use 1e-6 or more")
    return np.float32
