"""The options of CLEAN."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rascil_hvox.angles import positive_angle

from .kinds import COUNT, NOT_NEGATIVE, SHARE, SWITCH, Kind, count, parse_angle_or, with_units
from .record import Record, option
from .solving import LEAST_SQUARES

LARGEST_SCALE = math.radians(60)  # The pursuit takes a component to lie on a paraboloid, which fails for larger ones.
# Joining also weights the planes as one. The options of scales are refused without multiscale, which is idle itself.
_NEVER_IDLE = ("niter", "join_channels", "scales", "scale_bias")


def _scales(name: str, scales: Any) -> tuple[float, ...]:
    """Radians, rising, from a list of angles and zeros."""
    if isinstance(scales, str) or not isinstance(scales, Iterable) or getattr(scales, "isscalar", False):
        raise ValueError(f'{name} must be a list of angles, such as [0, "2arcmin", "8arcmin"], not {scales!r}')
    sizes = {0.0 if scale in ("0", 0) else positive_angle("a scale", scale, most=LARGEST_SCALE) for scale in scales}
    if not sizes:
        raise ValueError(f"{name} must not be empty")
    return tuple(sorted(sizes))


_FLUX = with_units("0.01, 0.01Jy or 10mJy", {"": 1, "jy": 1, "mjy": 1e-3, "ujy": 1e-6}, NOT_NEGATIVE).shown_as("JY")
_SIGMAS = NOT_NEGATIVE.shown_as("SIGMAS")
_SIZES = Kind("list of angles", {"type": parse_angle_or("0"), "nargs": "+", "metavar": "SIZE"}, _scales)


@dataclass(frozen=True, eq=False)
class CleanOptions(Record):
    niter: int = option(
        0,
        count(least=0),
        "The most iterations in each plane, or in each set of joined planes; 0 for no CLEAN. Least squares takes up to "
        "300 unless it is given.",
    )
    gain: float = option(0.1, SHARE, "The share of a peak that an iteration takes.")
    mgain: float = option(0.8, SHARE, "The share of the peak that a major cycle cleans.")
    threshold: float = option(0.0, _FLUX, "CLEAN stops at this residual peak: in Jy/beam, or with a unit, as in 10mJy.")
    auto_threshold: float = option(
        0.0,
        _SIGMAS,
        "CLEAN stops at this multiple of the measured noise, or at threshold= if that is higher.",
    )
    nmajor: int = option(100, COUNT, "The most major cycles.")
    mask: Any = option(
        None,
        Kind("array or image", {"metavar": "MASK.fits"}),
        "The solver puts flux only where it is not zero. An image may be on any mesh. In Python it may also be an "
        "array, with the shape of the template or of one of its planes.",
    )
    multiscale: bool = option(False, SWITCH, "Look for round Gaussians of several sizes, as well as points.")
    scales: tuple[float, ...] | None = option(
        None,
        _SIZES,
        "The sizes for multiscale=True, with 0 for points. A Gaussian's FWHM is 0.44 of its size. By default they "
        "double from four beams.",
    )
    scale_bias: float = option(
        0.6, SHARE, "Each doubling of the size divides a peak by this, so a lower value favours larger scales."
    )
    auto_mask: float = option(
        0.0,
        _SIGMAS,
        "New components need a peak of this many sigmas. Below that, CLEAN goes on to the thresholds only at the "
        "components that it has. 0 for no automatic mask.",
    )
    local_rms: bool = option(False, SWITCH, "Measure the noise around each pixel, and compare peaks by it.")
    no_negative: bool = option(
        False, SWITCH, "No component of Stokes I or of a parallel hand ends with a negative flux."
    )
    join_channels: bool = option(
        False,
        SWITCH,
        "Weight the frequency planes as one, find peaks in their mean, and take a flux in each. In Q, U and V, "
        "whose sign may turn across the band, peaks are also found in the planes' rms. The whole band then "
        "has images too: the result's `mfs`, and PREFIX-MFS-*.fits.",
    )
    fit_spectral_pol: int | None = option(
        None, COUNT.shown_as("TERMS"), "With joined channels, hold each spectrum to a polynomial of this many terms."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.auto_mask <= self.auto_threshold:
            raise ValueError(
                f"auto_mask= must be above auto_threshold= ({self.auto_threshold:g}), since CLEAN goes on inside the "
                f"mask down to that, but is {self.auto_mask:g}"
            )
        for name in "scales", "scale_bias":
            if name in self.changed() and not self.multiscale:
                raise ValueError(f"{name}= needs multiscale=True")
        if self.fit_spectral_pol is not None and not self.join_channels:
            raise ValueError("fit_spectral_pol= needs join_channels=True")

    @classmethod
    def idle(cls, given: Mapping[str, Any]) -> Iterator[str]:
        if given.get("solver") == LEAST_SQUARES:
            return
        for name in cls.options():
            if name in given and name not in _NEVER_IDLE and "niter" not in given:
                yield f"{name}= is for CLEAN, which needs niter="
