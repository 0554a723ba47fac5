"""The options of CLEAN that say how it looks for components, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from rascil_hvox import defaults
from rascil_hvox.datamodels.directions import positive_angle
from rascil_hvox.messages import check_count, check_number

LARGEST_SCALE = math.radians(60)  # The pursuit takes a component to lie on a paraboloid, which fails for larger ones.


def checked_scales(scales: Any) -> tuple[float, ...]:
    """Radians, rising, from a list of angles and zeros."""
    if isinstance(scales, str) or not isinstance(scales, Iterable) or getattr(scales, "isscalar", False):
        raise ValueError(f'scales must be a list of angles, such as [0, "2arcmin", "8arcmin"], not {scales!r}')
    sizes = {0.0 if scale in ("0", 0) else positive_angle("a scale", scale, most=LARGEST_SCALE) for scale in scales}
    if not sizes:
        raise ValueError("scales must not be empty")
    return tuple(sorted(sizes))


@dataclass(frozen=True)
class CleanOptions:
    """See `continuum_imaging`."""

    gain: float = defaults.GAIN
    multiscale: bool = False
    scales: tuple[float, ...] | None = None  # radians, rising
    scale_bias: float = defaults.SCALE_BIAS
    local_rms: bool = False
    no_negative: bool = False
    join_channels: bool = False
    fit_spectral_pol: int | None = None

    def __post_init__(self) -> None:
        check_number("gain", self.gain, "above 0 and at most 1", lambda gain: 0 < gain <= 1)
        check_number("scale_bias", self.scale_bias, "above 0 and at most 1", lambda bias: 0 < bias <= 1)
        if self.scales is not None and not self.multiscale:
            raise ValueError("scales= needs multiscale=True")
        if self.scale_bias != defaults.SCALE_BIAS and not self.multiscale:
            raise ValueError("scale_bias= needs multiscale=True")
        if self.fit_spectral_pol is not None:
            check_count("fit_spectral_pol", self.fit_spectral_pol)
            if not self.join_channels:
                raise ValueError("fit_spectral_pol= needs join_channels=True")
