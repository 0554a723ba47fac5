"""The keywords of RASCIL's CLEAN, with its defaults, in the terms of ours."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.healpix import disc_centre
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.deconvolution.scales import SMALLEST_SIZE
from rascil_hvox.gridder import Options
from rascil_hvox.messages import check_choice, check_count, check_number
from rascil_hvox.options.clean import LARGEST_SCALE, CleanOptions
from rascil_hvox.options.running import RunOptions

_JOINED = ("mmclean", "msmfsclean", "mfsmsclean")
_ALGORITHMS = ("hogbom", "msclean", *_JOINED)
_DEFAULTS = {
    "algorithm": "msclean",
    "niter": 100,
    "threshold": 0.0,
    "fractional_threshold": 0.01,
    "scales": (0, 3, 10, 30),  # pixels
    "nmoment": 3,
    "window_edge": 16,  # pixels
}
_GAIN = 0.1
_JOINED_GAIN = 0.7


def _scales(pixels: Any, pixel_size: float) -> tuple[float, ...]:
    """Radians. RASCIL's smallest blobs are nearly points, and are taken for them."""
    for count in pixels:
        check_number("each of scales=", count, "a number of pixels, 0 or more", lambda count: count >= 0)
    sizes = {float(count * pixel_size) if count >= SMALLEST_SIZE else 0.0 for count in pixels}
    return tuple(sorted(size for size in sizes if size <= LARGEST_SCALE)) or (0.0,)


@dataclass(frozen=True)
class CleanKeywords:
    options: CleanOptions
    gridding: Options
    threshold: float  # Jy/beam
    fractional_threshold: float  # of the dirty image's peak

    @staticmethod
    def of(keywords: Mapping[str, Any], pixel_size: float) -> "CleanKeywords":
        given: dict[str, Any] = _DEFAULTS | dict(keywords)
        check_choice("on HEALPix, algorithm=", given["algorithm"], _ALGORITHMS)
        check_number("threshold", given["threshold"], "0 or more", lambda flux: flux >= 0)
        check_number(
            "fractional_threshold", given["fractional_threshold"], "from 0 to 1", lambda share: 0 <= share <= 1
        )
        is_joined = given["algorithm"] in _JOINED
        if is_joined:
            check_count("nmoment", given["nmoment"])
        scales = (0.0,) if given["algorithm"] == "hogbom" else _scales(given["scales"], pixel_size)
        options = CleanOptions(
            niter=given["niter"],
            gain=given.get("gain", _JOINED_GAIN if is_joined else _GAIN),
            multiscale=any(scales),
            scales=scales if any(scales) else None,
            join_channels=is_joined,
            fit_spectral_pol=given["nmoment"] if is_joined else None,
        )
        gridding = Options(
            epsilon=RunOptions.epsilon, threads=given.get("threads") or None, max_memory=given.get("max_memory")
        )
        return CleanKeywords(
            options=options,
            gridding=gridding,
            threshold=given["threshold"],
            fractional_threshold=given["fractional_threshold"],
        )


def window_on(disc: xr.Dataset, keywords: Mapping[str, Any]) -> np.ndarray | bool:
    """The pixels that `window_shape` admits: the inner quarter of a disc, or all but its edge."""
    shape = keywords.get("window_shape")
    if shape is None:
        return True
    check_choice("window_shape", shape, ("quarter", "no_edge"))
    if disc_centre(disc) is None:
        raise ValueError("window_shape= needs a HealpixImage that is a disc: pass mask= instead")
    sky = sky_of(disc)
    distance = np.arccos(np.minimum(sky.lmn(np.arange(sky.size))[:, 2], 1))
    edge = keywords.get("window_edge", _DEFAULTS["window_edge"]) * sky.pixel_size
    return distance < (distance.max() / 2 if shape == "quarter" else distance.max() - edge)
